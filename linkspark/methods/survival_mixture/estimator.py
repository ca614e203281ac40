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
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array, Matrix, cross, take_rows
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, Sums, total
from linkspark.inference.fit import Fit
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation, Search, Solution, toward_zero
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
from linkspark.models.survival.cox.estimator import loose_tolerance

_RATE_STEP = 1e-6
"""The step of the finite difference in the rate."""
_CHUNK = 4096
"""Responses whose pairs with their donors are held at one time."""
_LONGEST_STEP = 1.0
"""In the baseline's parameters and the rate's, which are all logarithms."""
_MANY_ROWS = 100_000
"""From this size it stops sooner."""
_MOSTLY_WRONG = 0.9


@dataclass(frozen=True)
class _Sums(Sums):
    log: float
    score: Array
    jacobian: Array
    in_rate: Array | None = None
    """The score's derivative in the rate."""
    rate: Array | None = None
    """Where the rate is estimated: its score, and the sum of their squares."""
    wrong: Array | None = None
    """There too: the expected number of wrong links, and its derivative."""


@dataclass(frozen=True)
class SurvivalMixture(Estimator):
    hazards: SmoothHazards
    pooling: Pooling
    rate: RateEstimate | None
    """None to estimate it, for wrong partners of the kinds that `pooling` has."""
    event_share: float
    """Events over rows."""
    checks: Checks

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
        is_large = problem.rows >= _MANY_ROWS
        tolerance = loose_tolerance(problem, self.event_share) if is_large else TOLERANCE
        return replace(super().search(), metric=metric, tolerance=tolerance, bend=self._bend)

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

    def _sums(self, theta: Array, pools: Stats, shard: Shard) -> _Sums:
        gradient = self.stacked.gradient(shard) if self.stacked else None

        def of_chunk(terms: MixtureTerms, slopes: Array) -> _Sums:
            w = terms.weight
            sums = _Sums(log=w @ terms.log, score=w @ terms.scores, jacobian=terms.jacobian())
            if gradient is not None:
                rows = np.arange(len(shard))[terms.responses]
                sums = replace(sums, in_rate=cross(terms.scores_in_rate(slopes), take_rows(gradient, rows), w))
            if not self.rate:
                scores = terms.rate_scores(slopes)
                sums = replace(sums, in_rate=w @ terms.scores_in_rate(slopes), rate=np.array([scores, scores**2]) @ w)
            return sums

        sums = total(of_chunk(*chunk) for chunk in self._terms(theta, pools, shard))
        if not self.rate:
            before, after = (self.mismatch_at(theta).chances(shard, by).wrong.sum() for by in (0.0, _RATE_STEP))
            sums = replace(sums, wrong=np.array([before, (after - before) / _RATE_STEP]))
        return sums

    def _evaluation(self, theta: Array, pools: Stats, sums: _Sums) -> Evaluation:
        own, slopes, roughness = theta[: self.hazards.size], self.hazards.parameters(theta)[1], self.hazards.roughness()
        score = sums.score @ slopes - roughness @ own
        jacobian = slopes.T @ sums.jacobian @ slopes - self.hazards.bending(theta, sums.score) + roughness
        objective = own @ roughness @ own / 2 - sums.log
        found = Evaluation(score, jacobian, self.unit, objective, state=LikelihoodState(pools), extra_meat=roughness)
        if self.rate:
            return replace(found, stacked_slope=slopes.T @ sums.in_rate if self.stacked else None)
        assert sums.rate is not None and sums.wrong is not None and sums.in_rate is not None
        # Half a wrong link and half a right one keep a clean file's log-odds finite.
        rate, (rate_score, squares), (wrong, wrong_slope) = special.expit(theta[-1]), sums.rate, sums.wrong
        change = rate * (1 - rate)
        mixed = -change * sums.in_rate @ slopes
        curvature = change * (change * squares - (1 - 2 * rate) * rate_score + 1)
        return replace(
            found,
            score=np.append(score, change * rate_score + 0.5 - rate),
            jacobian=np.block([[jacobian, mixed[:, None]], [mixed, curvature]]),
            objective=objective + np.logaddexp(0, theta[-1]) - theta[-1] / 2,
            state=LikelihoodState(pools, wrong, np.array([change * wrong_slope])),
            extra_meat=linalg.block_diag(roughness, 1.0),
        )

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluator()(theta)

    def evaluator(self) -> Evaluate:
        """The pools that span shards do not depend on θ, so they take one pass, before the first evaluation."""
        pools: Stats = {}

        def evaluate(theta: Array) -> Steps[Evaluation]:
            gathers = not pools and (self.problem.has_split_blocks or self.pooling.needs_file)
            if gathers:
                pools.update((yield from one_pass(self.pooling.pool_sums)))
            sums = yield from over_rows(partial(self._sums, theta, pools))
            return replace(self._evaluation(theta, pools, sums), passes=1 + gathers)

        return evaluate

    def finish(self, solution: Solution) -> Steps[Solution]:
        yield from ()
        return replace(solution, stopped_early=self.problem.rows >= _MANY_ROWS)

    def _row_scores(self, theta: Array, terms: MixtureTerms, slopes: Array) -> Array:
        scores = terms.scores @ self.hazards.parameters(theta)[1]
        if not self.rate:
            rate = special.expit(theta[-1])
            scores = np.column_stack([scores, rate * (1 - rate) * terms.rate_scores(slopes)])
        return scores * terms.weight[:, None]

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        by_row = [self._row_scores(theta, *chunk) for chunk in self._terms(theta, state.pools, shard)]
        return self.problem.units(shard).sum(np.concatenate(by_row))

    def scores_and_checks(self, theta: Array, state: Any, shard: Shard) -> tuple[Matrix, CheckSums]:
        by_row, members = [], shard.blocks.spread(shard.size + shard.lost)
        for terms, slopes in self._terms(theta, state.pools, shard):
            right = terms.own_over_all * (terms.chances[OWN] + terms.chances[BLOCK] / members[terms.responses])
            moments = self.checks.moments(terms) * (right * terms.weight)[:, None]
            by_row.append(np.hstack([self._row_scores(theta, terms, slopes), moments]))
        by_unit = self.problem.units(shard).sum(np.concatenate(by_row))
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
