"""Weibull regression, log T = η + σ·ε, on the file as it was linked and unmixed. θ is β, then log σ.

With k = 1/σ and z = k·(log t − η), a spell from s to t that ends in d events has the log-likelihood

    d·(z − log σ) − H,    H = (tᵏ − sᵏ)·exp(−k·η).

This and its derivatives are linear in five functions of the response: d, d·log t, and the change of tᵏ·logʲ t over the
spell for j = 0, 1, 2. The unmixed fit puts their unmixed values (see `unmixed/unmixing.py`) in their place.

A row of high risk with a long-lived partner has a huge H, and its decoys a hugely negative one. One such row can
outweigh the file, and leave the equations without a root. So a row whose noise from the linkage nears the whole file's
standard deviation loses weight, and more rows do if there is still no root. That weight depends on the covariates
alone, so it brings no bias under the model. It is 1 at a rate of zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array, Matrix, cross, dense, gram, scale_rows, side_by_side
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, total
from linkspark.inference.fit import Fit
from linkspark.inference.newton import TOLERANCE, Evaluation, Search, Solution
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Estimator, over_rows
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.linkage.unmixing import Unmixing
from linkspark.models.survival.baselines import Baseline, weibull_baseline
from linkspark.models.survival.cox.corrections import AsLinked

_NUDGE = 1e-5
"""The step of the finite difference in the rate."""
NOISE_LIMITS = (1.0, 0.1, 0.03, 0.01)
"""A row's noise, over the standard deviation of the number of events, at which it begins to lose weight. The first
leaves real cohorts' fits as they were. The others move them by up to two standard errors, and so are last resorts."""
_LONGEST_STEP = 0.5
"""In log σ."""
_SIX_DIGITS = 1e-15
"""Standard errors are taken one step before the solution. This tolerance leaves them right to six digits."""
_IN_SCORE = 4
"""The last function of the response is only in the Jacobian."""
_FILE = "file"
_HIGH_RISKS_LOSE_WEIGHT = (
    "Rows of very high risk lost weight, as their wrong partners left the equations without a solution. If the model "
    "fits those rows badly, the estimates lean toward the others."
)


def response_functions(shard: Shard, shape: float, log_unit: float) -> Array:
    """The five, times the case weight. Time is counted in a unit that keeps tᵏ near 1."""

    def powers(time: Array) -> tuple[Array, Array]:
        log_time = np.log(time, out=np.full(len(time), log_unit), where=time > 0) - log_unit
        power = np.exp(shape * log_time) * (time > 0)
        return log_time, np.array([power, power * log_time, power * log_time**2])

    log_time, change = powers(shard.spell.time)
    if shard.spell.entry is not None:
        change -= powers(shard.spell.entry)[1]
    return (np.vstack([shard.spell.event, shard.spell.event * log_time, change]) * shard.weight).T


def squared_exposure(shape: float, log_unit: float, shard: Shard) -> Stats:
    exposure = response_functions(replace(shard, weight=np.ones(len(shard))), shape, log_unit)[:, 2]
    return {"squares": shard.weight @ exposure**2, "weight": shard.weight.sum()}


@dataclass(frozen=True)
class _Rows:
    """Covariate rows at some θ. Their methods take values of the `response_functions`."""

    x: Matrix
    eta: Array
    """Less the log of the unit of time."""
    shape: float
    weight: Array
    weight_slopes: tuple[Array, Array] | None = None
    """Of the weight's log, in η and in log σ."""

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Of the scores for η and for log σ, in each function of the response."""
        k, one = self.shape, np.ones(len(self.eta))
        risk = np.exp(-k * self.eta)
        for_eta, for_scale = [-one, 0 * one, risk, 0 * one], [self.eta - 1 / k, -one, -risk * self.eta, risk]
        return (np.array(for_eta) * (k * self.weight)).T, (np.array(for_scale) * (k * self.weight)).T

    def terms(self, values: Array) -> Matrix:
        for_eta, for_scale = (np.einsum("if,if->i", slope, values[:, :_IN_SCORE]) for slope in self.slopes)
        return side_by_side([scale_rows(self.x, for_eta), for_scale[:, None]])

    def levers(self, pool: Pool, share: Array) -> Array:
        """By function, block and parameter: how the score moves if each row gets its share of one more unit."""
        (for_eta, for_scale), add = self.slopes, pool.blocks.sum
        return np.array(
            [
                np.column_stack([dense(add(self.x, share * by_eta)), add(share * by_scale)])
                for by_eta, by_scale in zip(for_eta.T, for_scale.T, strict=True)
            ]
        )

    def sums(self, values: Array) -> Stats:
        k, eta, x = self.shape, self.eta, self.x
        events, event_logs, *powers = values.T * self.weight
        risk, event_z = np.exp(-k * eta), k * (event_logs - eta * events)
        hazard, hazard_z = risk * powers[0], k * risk * (powers[1] - eta * powers[0])
        hazard_zz = k * k * risk * (powers[2] - eta * (2 * powers[1] - eta * powers[0]))
        for_eta, for_scale = k * (hazard - events), hazard_z - event_z - events
        eta_eta, scale_scale = k * k * hazard, hazard_z + hazard_zz - event_z
        eta_scale = scale_eta = for_eta + k * hazard_z
        if self.weight_slopes:
            in_eta, in_scale = self.weight_slopes
            eta_eta, eta_scale = eta_eta - for_eta * in_eta, eta_scale - for_eta * in_scale
            scale_eta, scale_scale = scale_eta - for_scale * in_eta, scale_scale - for_scale * in_scale
        return {
            "score": np.append(x.T @ for_eta, for_scale.sum()),
            "jacobian": np.block(
                [[gram(x, eta_eta), (x.T @ eta_scale)[:, None]], [x.T @ scale_eta, scale_scale.sum()]]
            ),
            "log": np.sum(event_z + np.log(k) * events - hazard),
        }


def scale_details(theta: Array, covariance: Array, position: int) -> dict[str, Any]:
    scale = float(np.exp(theta[position]))
    return {"scale": scale, "scale_se": scale * float(np.sqrt(max(covariance[position, position], 0.0)))}


@dataclass(frozen=True)
class _Weibull(Estimator):
    log_unit: float
    """The log of a typical time."""
    event_share: float
    """Events over rows."""

    @property
    def unit(self) -> float:
        return self.problem.rows * self.event_share * self.problem.facts.weight

    def corrects_sandwich(self) -> bool:
        return False

    def search(self) -> Search:
        return replace(super().search(), metric=linalg.block_diag(self.problem.metric, self.unit), bend=_shortened)

    def _values(self, theta: Array, shard: Shard) -> Array:
        return response_functions(shard, np.exp(-theta[-1]), self.log_unit)

    def _rows(self, theta: Array, rows: Shard | Pool) -> _Rows:
        weight = np.ones(len(rows.offset))
        weight = self.problem.weighted(rows, weight) if isinstance(rows, Shard) else weight
        return _Rows(rows.x, rows.predictor(theta[:-1]) - self.log_unit, np.exp(-theta[-1]), weight)

    def _by_unit(self, terms: Matrix, shard: Shard) -> Matrix:
        units = self.problem.units(shard)
        return terms if len(units) == len(shard) else units.sum(terms)

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        return weibull_baseline(fit, times)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        return scale_details(solution.theta, covariance, self.problem.columns)


def _shortened(step: Array) -> Array:
    return step / max(1.0, abs(step[-1]) / _LONGEST_STEP)


@dataclass(frozen=True)
class PlainWeibull(_Weibull):
    links: AsLinked

    def search(self) -> Search:
        search = super().search()
        return search if search.trust_contraction else replace(search, tolerance=_SIX_DIGITS)

    def _linked(self, theta: Array, shard: Shard) -> tuple[_Rows, Array]:
        shard = self.links.view(shard) if self.links.view else shard
        return self._rows(theta, shard), self._values(theta, shard)

    def _sums(self, theta: Array, shard: Shard) -> Stats:
        rows, values = self._linked(theta, shard)
        return rows.sums(values)

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        sums = yield from over_rows(partial(self._sums, theta))
        return Evaluation(sums["score"], sums["jacobian"], self.unit, -sums["log"])

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        rows, values = self._linked(theta, shard)
        return self._by_unit(rows.terms(values), shard)


@dataclass(frozen=True)
class UnmixedWeibull(_Weibull):
    """Its unit of time is the one at which a partner's tᵏ has a root mean square of 1."""

    rate: RateEstimate
    noise_limit: float = NOISE_LIMITS[0]
    tolerance: float = TOLERANCE

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error

    @property
    def _spans_shards(self) -> bool:
        """The sums that span shards depend on σ, so each evaluation then begins with a light pass."""
        return self.problem.has_split_blocks or self.rate.mismatch.has_strays

    def search(self) -> Search:
        passes = self.problem.max_passes * (1 + self._spans_shards)
        return replace(super().search(), tolerance=self.tolerance, max_passes=passes)

    def _rows(self, theta: Array, rows: Shard | Pool) -> _Rows:
        found, share = super()._rows(theta, rows), min(self.rate.share, 0.5)
        if share <= 0:
            return found
        allowed = self.noise_limit * np.sqrt(self.problem.rows * self.event_share)
        log_risk = -found.shape * found.eta
        excess = 4 * (log_risk + np.log(np.sqrt(share) / (1 - share) / allowed))
        # The weight is 1/√(1 + (noise/allowed)⁴).
        weight, fall = np.exp(-np.logaddexp(0, excess) / 2), 2 * special.expit(excess)
        return replace(found, weight=found.weight * weight, weight_slopes=(fall * found.shape, fall * log_risk))

    def _unmixing(self, theta: Array, wide: Stats | None, shard: Shard) -> Unmixing:
        return Unmixing(self.rate.mismatch, shard, self._values(theta, shard), wide=wide)

    def _wide_sums(self, theta: Array, shard: Shard) -> Stats:
        return self._unmixing(theta, None, shard).wide_sums()

    def _block_levers(self, theta: Array, unmixing: Unmixing) -> Array:
        """For what is drawn from each block."""
        shard = unmixing.shard
        if shard.other_pool:
            return self._rows(theta, shard.other_pool).levers(shard.pool, -unmixing.pool_shares())
        share = unmixing.from_block / shard.blocks.spread(unmixing.by_block["weight"])
        return self._rows(theta, shard).levers(shard.pool, -share)

    def _sums(self, theta: Array, wide: Stats | None, shard: Shard) -> Stats:
        unmixing, rows, levers = self._unmixing(theta, wide, shard), self._rows(theta, shard), {}
        at_rows, at_pool = unmixing.unmixed()
        parts = [rows.sums(at_rows)] + ([] if at_pool is None else [self._rows(theta, shard.pool).sums(at_pool)])
        if shard.part_of is not None:
            levers[str(shard.part_of)] = self._block_levers(theta, unmixing)
        if self.rate.mismatch.has_strays:
            share, (for_eta, for_scale) = -unmixing.kept * unmixing.file_weight, rows.slopes
            levers[_FILE] = np.column_stack([cross(for_eta, shard.x, share), share @ for_scale])
        return total(parts) | {"levers": levers}

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        wide = (yield from one_pass(partial(self._wide_sums, theta))) if self._spans_shards else None
        sums = yield from one_pass(partial(self._sums, theta, wide))
        state = {"wide": wide, "levers": sums["levers"]}
        return Evaluation(sums["score"], sums["jacobian"], self.unit, passes=1 + self._spans_shards, state=state)

    def _through_block(self, theta: Array, state: Any, unmixing: Unmixing) -> Array:
        """By row: what its response does to the score as a decoy of its block's rows."""
        shard = unmixing.shard
        levers = self._block_levers(theta, unmixing) if shard.part_of is None else state["levers"][str(shard.part_of)]
        drawn = unmixing.without_strays
        if not shard.other_pool:
            drawn = drawn - unmixing.not_stray[:, None] * unmixing.block_mean
        pulls = drawn.T[:_IN_SCORE] * unmixing.block_weight
        return np.asarray(sum(shard.blocks.spread(by) * pull[:, None] for by, pull in zip(levers, pulls, strict=True)))

    def _own_terms(self, theta: Array, state: Any, unmixing: Unmixing) -> Array:
        """A register's rows, or candidates, are no units. Their decoys count for the row that has the response."""
        terms = dense(self._rows(theta, unmixing.shard).terms(unmixing.unmixed().at_rows))
        return terms + self._through_block(theta, state, unmixing) if unmixing.shard.other_pool else terms

    def weighted_scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self._own_terms(theta, state, self._unmixing(theta, state["wide"], shard))

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        unmixing = self._unmixing(theta, state["wide"], shard)
        terms = self._own_terms(theta, state, unmixing)
        # Over a whole block this sums to nothing.
        if not (shard.other_pool or self.problem.sandwich_units.whole_blocks(shard).all()):
            terms += self._through_block(theta, state, unmixing)
        if _FILE in state["levers"] and (weight := state["wide"][_FILE]["weight"]):
            pulls = (unmixing.values - unmixing.file_mean)[:, :_IN_SCORE] * (unmixing.file_weight / weight)[:, None]
            terms += pulls @ state["levers"][_FILE]
        return self._by_unit(terms, shard)

    def _rate_slope(self, theta: Array, state: Any, shard: Shard) -> Stats:
        assert self.rate.error
        unmixing = self._unmixing(theta, state["wide"], shard)
        if shard.other_pool:
            before, after = (self._own_terms(theta, state, replace(unmixing, nudge=by)) for by in (0.0, _NUDGE))
            change = after - before
        else:
            change = self._rows(theta, shard).terms(unmixing.rows_at(_NUDGE) - unmixing.rows_at(0.0))
        return {"slope": cross(change, self.rate.error.gradient(shard)) / _NUDGE}

    def finish(self, solution: Solution) -> Steps[Solution]:
        solution = replace(solution, stopped_early=self.tolerance > TOLERANCE)
        if not self.rate.error:
            return solution
        sums = yield from over_rows(partial(self._rate_slope, solution.evaluated_at, solution.evaluation.state))
        evaluation = replace(solution.evaluation, stacked_slope=sums["slope"])
        return replace(solution, evaluation=evaluation, passes=solution.passes + 1)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        rate = {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}
        note = {"note": _HIGH_RISKS_LOSE_WEIGHT} if self.noise_limit < NOISE_LIMITS[0] else {}
        return super().details(solution, covariance) | rate | note
