"""`mixture` and `block_likelihood`: one likelihood in θ = (β, ρ, γ), whose prior says how blocks enter it.

A row that cannot be mismatched has its plain density. The block likelihood sums small complete blocks
over their permutations. Every other row has a mixture term: pairwise in small complete blocks, else binned.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array, Matrix, gram, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, Solution, toward_zero
from linkspark.inference.passes import Steps
from linkspark.inference.precision import x_for_jacobian, x_for_meat
from linkspark.inference.problem import Anchorable, Guess, Problem, over_rows, split_totals
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.likelihood.binned import Grid, add_binned, part_histogram
from linkspark.methods.likelihood.goodness import MomentSums, goodness_sums, verdict_is_clear
from linkspark.methods.likelihood.pairwise import add_pairwise
from linkspark.methods.likelihood.permutations import add_permutations, prior_moments
from linkspark.methods.likelihood.priors import Known, Prior
from linkspark.methods.likelihood.terms import Need, Terms, add_certain

LARGEST_PAIRWISE = 64
"""In larger blocks, pairing every row with every response costs more than a histogram."""
_MOSTLY_WRONG = 0.9


@frozen
class _Sums(Sums):
    log: float
    score: Array
    jacobian: Array
    binned: float
    """Blocks."""
    mismatches: float
    mismatches_slope: Array


class LikelihoodState(NamedTuple):
    pools: Stats
    """The histograms of the pools that span shards."""
    mismatches: float = 0.0
    """The expected number of wrong links."""
    slope: Array | None = None
    """Its derivative in the rate's parameters."""


def grid_at(problem: Problem, beta: Array) -> Grid:
    facts = problem.facts
    centre, spread = facts.predictor_moments(beta)
    # Where η hardly varies, the noise sets the least width of the grid.
    noise = np.sqrt(problem.family.scale * facts.gram[0, 0] / problem.information[0, 0])
    return Grid(centre, max(spread, 1e-3 * noise), facts.weight)


def _is_binned(shard: Shard) -> Array:
    small = shard.complete & (shard.size <= LARGEST_PAIRWISE) & (shard.part_of is None)
    return ~small & ~shard.certain


def add_all_blocks(terms: Terms, permuted: Array, grid: Grid, beta: Array, histograms: Stats) -> None:
    """Each block's term, of the kind that it needs. `permuted` marks those to be summed over permutations."""
    shard, blocks = terms.shard, terms.shard.blocks
    certain, binned = shard.certain, _is_binned(shard)
    if certain.any():
        add_certain(terms, np.flatnonzero(blocks.spread(certain)))
    for size in np.unique(shard.size[permuted]):
        cells = (1 << 17) * int(size) // 2 ** int(size)  # The recursion holds 2^size subsets for each block.
        for rows in blocks.by_size(permuted & (shard.size == size), cells):
            add_permutations(terms, rows)
    for rows in blocks.by_size(~(certain | permuted | binned), cells=1 << 16):
        add_pairwise(terms, rows)
    if binned.any():
        add_binned(terms, binned, grid, beta, histograms.get(shard.part_of))


def _total_score(terms: Terms) -> Array:
    return np.concatenate([terms.shard.x.T @ terms.eta_score, [terms.rho_score.sum()], terms.logit_score @ terms.z])


@frozen
class Likelihood(Anchorable):
    prior: Prior
    fixed_beta: Array | None = None
    """To fit only the rates and the dispersion, around another method's coefficients."""

    def start(self, guess: Guess) -> Array:
        return np.concatenate([guess.beta, [np.log(self.problem.family.dispersion)], self.prior.start(guess.rates)])

    def search(self) -> Search:
        problem, family, d = self.problem, self.problem.family, self.problem.columns
        metric = linalg.block_diag(
            problem.metric / family.scale, 0.3 * problem.rows, self.prior.metric() * problem.share
        )
        rho = np.log([family.least_dispersion, np.inf] if family.free_dispersion else [family.dispersion] * 2)
        beta = np.full((2, d), [[-np.inf], [np.inf]]) if self.fixed_beta is None else [self.fixed_beta] * 2
        lower = np.concatenate([beta[0], rho[:1], self.prior.lower()])
        upper = np.concatenate([beta[1], rho[1:], self.prior.upper()])
        return replace(super().search(), metric=metric, lower=lower, upper=upper, bend=self._bend)

    def _bend(self, step: Array) -> Array:
        d = self.problem.columns
        # Only a dispersion that adds to the variance can head for zero.
        rho = toward_zero(step[d]) if self.problem.family.dispersion_shapes_score else np.clip(step[d], -1, 1)
        return np.concatenate([step[:d], [rho], self.prior.bend(step[d + 1 :])])

    def family_at(self, theta: Array) -> Family:
        return self.problem.family.with_dispersion(np.exp(theta[self.problem.columns]))

    def _grid(self, theta: Array) -> Grid:
        return grid_at(self.problem, theta[: self.problem.columns])

    def terms(self, theta: Array, histograms: Stats, shard: Shard, need: Need) -> Terms:
        d = self.problem.columns
        offset, z = self.prior.design(shard)
        terms = Terms(self.family_at(theta), shard, shard.predictor(theta[:d]), offset + z.dot(theta[d + 1 :]), z, need)
        add_all_blocks(terms, self.prior.permuted(shard), self._grid(theta), theta[:d], histograms)
        return terms

    def sums(self, theta: Array, fixed: Stats | None, shard: Shard) -> _Sums:
        """`fixed` holds the histograms of the split blocks."""
        return self._sums_of(self.terms(theta, fixed or {}, shard, Need.JACOBIAN))

    def sums_and_scores(self, theta: Array, fixed: None, shard: Shard) -> tuple[_Sums, Matrix, MomentSums]:
        terms = self.terms(theta, {}, shard, Need.JACOBIAN | Need.SCORES)
        return self._sums_of(terms), self._unit_scores(terms), goodness_sums(self.problem, theta, terms)

    def score(self, theta: Array, fixed: None, shard: Shard) -> Array:
        return _total_score(self.terms(theta, {}, shard, Need.TOTAL_SCORE))

    def checks(self, theta: Array, fixed: None, shard: Shard) -> MomentSums:
        return goodness_sums(self.problem, theta, self.terms(theta, {}, shard, Need.SCORES))

    def checks_are_clear(self, by_part: list[MomentSums]) -> bool:
        return verdict_is_clear(by_part, self.problem.facts.rows)

    def _sums_of(self, terms: Terms) -> _Sums:
        shard = terms.shard
        terms.jacobian[terms.beta, terms.beta] += gram(x_for_jacobian(shard), terms.eta_eta)
        terms.jacobian[terms.gamma, terms.gamma] += gram(terms.z, terms.logit_logit)
        terms.add_both_ways(terms.beta, terms.rho, shard.x.T @ terms.eta_rho)
        rate, slope = self._prior_rates(terms)
        return _Sums(
            log=terms.log,
            score=_total_score(terms),
            jacobian=terms.jacobian,
            binned=int(_is_binned(shard).sum()),
            mismatches=rate.sum(),
            mismatches_slope=slope @ terms.z,
        )

    def _prior_rates(self, terms: Terms) -> tuple[Array, Array]:
        """Each row's prior chance of a mismatch, and its derivative in the row's logit."""
        shard = terms.shard
        permuted = self.prior.permuted(shard)
        by_row = shard.blocks.spread(~(shard.certain | permuted))
        rate = np.zeros(len(shard))
        rate[by_row] = special.expit(terms.logit[by_row])
        slope = rate * (1 - rate)
        for rows in shard.blocks.by_size(permuted, cells=1 << 30):
            _, mean, variance = prior_moments(len(rows), terms.logit[rows[0, 0]])
            rate[rows], slope[rows] = mean / len(rows), variance / len(rows)
        return rate, slope

    def histograms(self, theta: Array) -> Steps[Stats]:
        return split_totals(self.problem, partial(part_histogram, self._grid(theta), theta[: self.problem.columns]))

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        histograms = yield from self.histograms(theta)
        return self.evaluation_of(theta, histograms, (yield from over_rows(partial(self.sums, theta, histograms))))

    def evaluation_of(self, theta: Array, fixed: Stats | None, sums: _Sums) -> Evaluation:
        first, histograms = self.problem.columns + 1, fixed or {}
        penalty, push, stiffness = self.prior.penalty(theta[first:])
        curvature = np.diag(np.append(np.zeros(first), stiffness))
        return Evaluation(
            sums.score + np.append(np.zeros(first), push),
            sums.jacobian + curvature,
            self.problem.rows,
            penalty - sums.log,
            objective_is_guide=bool(sums.binned),
            passes=1 + bool(histograms),
            state=LikelihoodState(pools=histograms, mismatches=sums.mismatches, slope=sums.mismatches_slope),
            extra_meat=np.diag(np.append(np.zeros(first), self.prior.penalty_variance(theta[first:]))),
        )

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self._unit_scores(self.terms(theta, state.pools, shard, Need.SCORES))

    def scores_and_checks(self, theta: Array, state: Any, shard: Shard) -> tuple[Matrix, MomentSums]:
        terms = self.terms(theta, state.pools, shard, Need.SCORES)
        return self._unit_scores(terms), goodness_sums(self.problem, theta, terms)

    def _unit_scores(self, terms: Terms) -> Matrix:
        units = self.problem.units(terms.shard)
        rest = [units.sum(terms.rho_score)[:, None], units.sum(terms.z, terms.logit_score)]
        return side_by_side([units.sum(x_for_meat(terms.shard), terms.eta_score), *rest])

    def estimated_mismatch(self, theta: Array) -> Mismatch | None:
        """None if the rates were the user's."""
        rate = self.prior.rate_at(theta[self.problem.columns + 1 :])
        return Mismatch(rate, at_most_random=False) if rate else None

    def why_hopeless(self, solution: Solution) -> str | None:
        at = solution.evaluation
        if at.objective_is_guide and at.state.mismatches > _MOSTLY_WRONG * at.unit:
            return "nearly all links seem wrong, and in large blocks the few right ones cannot be told from chance"
        return None

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        first, rows, state = self.problem.columns + 1, self.problem.rows, solution.evaluation.state
        inner = covariance[first:, first:]
        details = {"dispersion": self.family_at(solution.theta).dispersion}
        if not isinstance(self.prior, Known) or self.prior.audit_size:
            error = np.sqrt(state.slope @ inner @ state.slope)
            details |= {"mismatch_rate": state.mismatches / rows, "mismatch_rate_se": error / rows}
        return details | self.prior.details(solution.theta[first:], inner)
