"""The mixture likelihood of a survival model. Row i's follow-up yᵢ has the density

    (1 − σ)(1 − a)·f(yᵢ | xᵢ) + (1 − σ)·a·(the mean of f(yᵢ | x) over its block's pool) + σ·(that mean over the file),

where σ is its chance of a stray, and a that of a fresh draw from its block. f is in `smooth_hazards`. The product over
rows is a composite likelihood, whose score is unbiased however the wrong links depend on each other. It learns from
wrong links too, through the rows that they probably came from, and so still works where ties were broken at random.

Censoring and entry travel with the response, so each f should be multiplied by their density given x. That factor
cancels only if it is the same for every x. Otherwise an early censoring, or a late entry, tells whose follow-up it is,
and a likelihood that ignores this is biased. `mixture_checks` tests it. Unmixing needs no such assumption.

θ is that of the hazards, which begins with β, and then the log-odds of the rate if that is estimated.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array, Matrix, cross, take_rows
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, Sums, total
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation, Search, Solution, solve, toward_zero
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Estimator, over_rows
from linkspark.linkage.mismatch import Mismatch, Uniform
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.methods.likelihood.estimator import LikelihoodState
from linkspark.methods.survival_mixture.checks import Checks, CheckSums
from linkspark.methods.survival_mixture.donors import BLOCK, OWN, Pooling, prior_chances
from linkspark.methods.survival_mixture.smooth_hazards import SmoothHazards
from linkspark.methods.survival_mixture.terms import MixtureTerms
from linkspark.models.survival.baselines import Baseline
from linkspark.models.survival.cox.estimator import LAST_STEP, fewest_events, loose_tolerance

_RATE_STEP = 1e-6
"""The step of the finite difference in the rate."""
_CHUNK = 8192
"""Responses whose pairs with their donors are held at one time."""
_LONGEST_STEP = 1.0
"""In the baseline's parameters and the rate's, which are all logarithms."""
_MANY_ROWS = 100_000
"""From this size it stops sooner."""
_ERROR_LEFT = 0.002
"""In standard errors. A Newton step of s of them leaves about s² over the root of the events."""
_MOSTLY_WRONG = 0.9


@frozen
class _Sums(Sums):
    log: float
    score: Array
    jacobian: Array | None = None
    in_rate: Array | None = None
    """The score's derivative in the rate."""
    rate: Array | None = None
    """Where the rate is estimated: its score, and the sum of their squares."""
    wrong: Array | None = None
    """There too: the expected number of wrong links, and its derivative."""


@frozen
class SurvivalMixture(Estimator):
    hazards: SmoothHazards
    pooling: Pooling
    rate: RateEstimate | None
    """None to estimate it, for wrong partners of the kinds that `pooling` has."""
    event_share: float
    """Events over rows."""
    checks: Checks
    rough_jacobian: Array | None = None
    """The sample's at the start, scaled up. It serves the first step, whose pass then takes only the score."""

    def pair_log_likelihood(self, theta: Array, rows: Pool | Shard, row: Array, shard: Shard, response: Array) -> Array:
        """See `SmoothHazards.pair_log_likelihood`."""
        return self.hazards.pair_log_likelihood(theta, rows, row, shard, response)

    def mismatch_at(self, theta: Array) -> Mismatch:
        if self.rate:
            return self.rate.mismatch
        return replace(self.pooling.mismatch, rate=Uniform(float(special.expit(theta[-1]))))

    def estimated_mismatch(self, theta: Array) -> Mismatch | None:
        return None if self.rate else self.mismatch_at(theta)

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error if self.rate else None

    @property
    def unit(self) -> float:
        return self.problem.rows * self.event_share * self.problem.facts.weight

    def search(self) -> Search:
        problem = self.problem
        of_baseline = np.full(self.hazards.size - problem.columns, self.unit / self.hazards.strata)
        metric = linalg.block_diag(problem.metric, np.diag(np.append(of_baseline, [] if self.rate else self.unit / 20)))
        return replace(super().search(), metric=metric, tolerance=self._tolerance(), bend=self._bend)

    def _tolerance(self) -> float:
        problem = self.problem
        if problem.rows < _MANY_ROWS:
            return TOLERANCE
        # A rate that is estimated may lie near zero, where a short step is far from straight.
        last_step = _ERROR_LEFT * np.sqrt(fewest_events(problem, self.event_share)) if self.rate else 0.0
        return loose_tolerance(problem, self.event_share, max(last_step, LAST_STEP))

    def _bend(self, step: Array) -> Array:
        step = step if self.rate else np.append(step[:-1], toward_zero(step[-1]))
        return step / max(1.0, np.abs(step[self.problem.columns : self.hazards.size]).max() / _LONGEST_STEP)

    def _terms(self, theta: Array, pools: Stats, shard: Shard) -> Iterator[tuple[MixtureTerms, Array]]:
        """With the slopes of their chances in the rate, which are zero where nothing needs them."""
        mismatch, psi = self.mismatch_at(theta), self.hazards.parameters(theta)[0]
        chances = prior_chances(mismatch, shard)
        is_exact = self.rate and not self.rate.error
        slopes = 0 * chances if is_exact else (prior_chances(mismatch, shard, _RATE_STEP) - chances) / _RATE_STEP
        donors = self.pooling.donors(shard, pools, np.sum(chances + np.abs(slopes), axis=1) > 0)
        for first in range(0, len(shard), _CHUNK):
            some = slice(first, min(first + _CHUNK, len(shard)))
            yield MixtureTerms(self.hazards, psi, shard, some, donors, chances[:, some]), slopes[:, some]

    def _sums(self, theta: Array, pools: Stats, with_jacobian: bool, shard: Shard) -> _Sums:
        gradient = self.stacked.gradient(shard) if self.stacked and with_jacobian else None

        def of_chunk(terms: MixtureTerms, slopes: Array) -> _Sums:
            w = terms.weight
            sums = _Sums(log=w @ terms.log, score=terms.score(), jacobian=terms.jacobian() if with_jacobian else None)
            if gradient is not None:
                rows = np.arange(len(shard))[terms.responses]
                sums = replace(sums, in_rate=cross(terms.scores_in_rate(slopes), take_rows(gradient, rows), w))
            if not self.rate:
                scores, in_rate = terms.rate_scores(slopes), w @ terms.scores_in_rate(slopes) if with_jacobian else None
                sums = replace(sums, in_rate=in_rate, rate=np.array([scores, scores**2]) @ w)
            return sums

        sums = total(of_chunk(*chunk) for chunk in self._terms(theta, pools, shard))
        if not self.rate:
            before, after = (self.mismatch_at(theta).chances(shard, by).wrong.sum() for by in (0.0, _RATE_STEP))
            sums = replace(sums, wrong=np.array([before, (after - before) / _RATE_STEP]))
        return sums

    def _evaluation(self, theta: Array, pools: Stats, sums: _Sums) -> Evaluation:
        own, slopes, roughness = theta[: self.hazards.size], self.hazards.parameters(theta)[1], self.hazards.roughness()
        score, objective = sums.score @ slopes - roughness @ own, own @ roughness @ own / 2 - sums.log
        jacobian = self._jacobian(theta, sums)
        found = Evaluation(score, jacobian, self.unit, objective, state=LikelihoodState(pools), extra_meat=roughness)
        if self.rate:
            return replace(found, stacked_slope=None if sums.in_rate is None else slopes.T @ sums.in_rate)
        assert sums.rate is not None and sums.wrong is not None
        # Half a wrong link and half a right one keep a clean file's log-odds finite.
        rate, (wrong, wrong_slope) = special.expit(theta[-1]), sums.wrong
        change = rate * (1 - rate)
        return replace(
            found,
            score=np.append(score, change * sums.rate[0] + 0.5 - rate),
            objective=objective + np.logaddexp(0, theta[-1]) - theta[-1] / 2,
            state=LikelihoodState(pools, wrong, np.array([change * wrong_slope])),
            extra_meat=linalg.block_diag(roughness, 1.0),
        )

    def _jacobian(self, theta: Array, sums: _Sums) -> Array:
        if sums.jacobian is None:
            assert self.rough_jacobian is not None
            return self.rough_jacobian
        hazards, slopes = self.hazards, self.hazards.parameters(theta)[1]
        jacobian = slopes.T @ sums.jacobian @ slopes - hazards.bending(theta, sums.score) + hazards.roughness()
        if self.rate:
            return np.asarray(jacobian)
        assert sums.rate is not None and sums.in_rate is not None
        rate, (rate_score, squares) = special.expit(theta[-1]), sums.rate
        change = rate * (1 - rate)
        mixed = -change * sums.in_rate @ slopes
        curvature = change * (change * squares - (1 - 2 * rate) * rate_score + 1)
        return np.block([[jacobian, mixed[:, None]], [mixed, curvature]])

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return replace(self, rough_jacobian=None).evaluator()(theta)

    def evaluator(self) -> Evaluate:
        """The pools that span shards do not depend on θ, so they take one pass, before the first evaluation."""
        pools: Stats = {}
        has_stepped = self.rough_jacobian is None

        def evaluate(theta: Array) -> Steps[Evaluation]:
            nonlocal has_stepped
            gathers = not pools and (self.problem.has_split_blocks or self.pooling.needs_file)
            if gathers:
                pools.update((yield from one_pass(self.pooling.pool_sums)))
            sums = yield from over_rows(partial(self._sums, theta, pools, has_stepped))
            has_stepped = True
            return replace(self._evaluation(theta, pools, sums), passes=1 + gathers)

        return evaluate

    def finish(self, solution: Solution) -> Steps[Solution]:
        if solution.evaluation.jacobian is self.rough_jacobian:  # The sandwich needs the file's own.
            again = yield from solve(replace(self, rough_jacobian=None).evaluator(), solution.theta, self.search())
            solution = replace(again, passes=again.passes + solution.passes)
        return replace(solution, stopped_early=self.problem.rows >= _MANY_ROWS)

    def _row_scores(self, theta: Array, terms: MixtureTerms, slopes: Array) -> list[Array]:
        """In ψ, and then in the rate if that is estimated. Each has a column for each response."""
        if self.rate:
            return [terms.scores.T * terms.weight]
        rate = special.expit(theta[-1])
        return [terms.scores.T * terms.weight, (rate * (1 - rate) * terms.rate_scores(slopes) * terms.weight)[None]]

    def _by_unit(self, theta: Array, chunks: Iterator[list[Array]], further: int, shard: Shard) -> Array:
        """The scores in θ, and not in ψ, and then the `further` columns."""
        slopes = self.hazards.parameters(theta)[1]
        width = len(slopes) + (not self.rate) + further
        by_row = np.empty((len(shard), width))
        for first, parts in zip(range(0, len(shard), _CHUNK), chunks, strict=True):
            np.concatenate(parts, out=by_row[first : first + _CHUNK].T)
        by_unit = self.problem.units(shard).sum(by_row)
        return np.hstack([by_unit[:, : len(slopes)] @ slopes, by_unit[:, len(slopes) :]])

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        chunks = (self._row_scores(theta, *chunk) for chunk in self._terms(theta, state.pools, shard))
        return self._by_unit(theta, chunks, 0, shard)

    def scores_and_checks(self, theta: Array, state: Any, shard: Shard) -> tuple[Matrix, CheckSums]:
        members = shard.blocks.spread(shard.size + shard.lost)

        def with_moments(terms: MixtureTerms, slopes: Array) -> list[Array]:
            right = terms.own_over_all * (terms.chances[OWN] + terms.chances[BLOCK] / members[terms.responses])
            return [*self._row_scores(theta, terms, slopes), self.checks.moments(terms) * (right * terms.weight)]

        chunks = starmap(with_moments, self._terms(theta, state.pools, shard))
        by_unit = self._by_unit(theta, chunks, self.checks.count, shard)
        return by_unit[:, : len(theta)], self.checks.sums(by_unit, shard)

    def why_hopeless(self, solution: Solution) -> str | None:
        if not self.rate and solution.evaluation.state.mismatches > _MOSTLY_WRONG * self.problem.rows:
            return "nearly all links seem wrong, and the few right ones cannot be told from chance"
        return None

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        return self.hazards.baseline(fit, times)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        details, state = self.hazards.details(solution.theta, covariance), solution.evaluation.state
        if self.rate:
            return details
        error = abs(state.slope[0]) * np.sqrt(max(covariance[-1, -1], 0.0))
        wrong = state.mismatches + state.slope[0] * (solution.theta - solution.evaluated_at)[-1]
        return details | {"mismatch_rate": wrong / self.problem.rows, "mismatch_rate_se": error / self.problem.rows}
