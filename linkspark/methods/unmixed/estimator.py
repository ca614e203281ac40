"""The family's ordinary score, at unmixed responses.

A row's score is w·h(μ)·(y − μ)·x, which is linear in the two things that travel with a response: w and w·y. With W
and T their unmixed values (see `unmixing`), β solves

    Σ h(μᵢ)·(Tᵢ − Wᵢμᵢ)·xᵢ  +  Σ over blocks of (1 − κ)·G·Σ(yᵢ − μ̄)  =  0.

The first sum is unbiased for the clean file's score under no model. The second takes over as a block loses the
information within it. It is the quasi-score of the block's total, G = Σ(∂μ/∂β)/ΣVar(y), and needs the mean model.
Both are the plain score in a block of one row, so the estimand is the family's.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, Matrix, cross, dense, gram, ratio, scale_rows, side_by_side
from linkspark.engine.shard import Shard, is_nearly_known
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation, Search, Solution
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.points import WEIGHT, WEIGHTED_Y, Points
from linkspark.inference.precision import x_for_jacobian, x_for_meat
from linkspark.inference.problem import Anchorable, Guess, split_totals
from linkspark.linkage.even import unmixing_of_responses
from linkspark.linkage.mismatch import Uniform
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.linkage.unmixing import Unmixing, file_weight_at, weight_at
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans, leaves_out_blocks
from linkspark.methods.naive.estimator import bend_dispersion
from linkspark.methods.residuals import Window

_NUDGE = 1e-5
"""The step of the finite differences in the rate and in log(dispersion)."""
_ROUNDING = 1e-12
_SIGNS = np.array([1.0, -1.0])
"""The score rises with the weight that is drawn from a pool, and falls with the weighted response."""

_TotalsTerm: TypeAlias = tuple[Blend, Array, Blend]
"""(1 − κ)·G, the residuals, and the slope of their means."""


def _drawn(unmixing: Unmixing) -> Array:
    """By row: what it adds to the sum that is drawn from its block."""
    return unmixing.block_weight[:, None] * unmixing.without_strays


@dataclass(frozen=True)
class Unmixed(Anchorable):
    rate: RateEstimate
    window: Window | None = None
    """Pairs of a row and a response outside it are ignored, the decoys' as well as the links'."""
    tolerance: float = TOLERANCE
    has_safe_rows: bool = True
    """False if it is known that there are none."""
    has_points = True

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error

    @property
    def fits_dispersion(self) -> bool:
        """The negative binomial's k is the clean file's maximum likelihood estimate, where the rows can tell it."""
        return self.problem.family.dispersion_shapes_score and not (self.window or self.rate.rests_on_totals)

    def corrects_sandwich(self) -> bool:
        return self.rate.rests_on_totals

    def start(self, guess: Guess) -> Array:
        return np.append(guess.beta, np.log(self.problem.family.dispersion)) if self.fits_dispersion else guess.beta

    def search(self) -> Search:
        problem, search = self.problem, replace(super().search(), tolerance=self.tolerance)
        if not self.fits_dispersion:
            return search
        lower = np.append(np.full(problem.columns, -np.inf), np.log(problem.family.least_dispersion))
        metric = linalg.block_diag(problem.metric, 0.2 * problem.rows)
        return replace(search, metric=metric, lower=lower, bend=bend_dispersion)

    def family_at(self, theta: Array) -> Family:
        family = self.problem.family
        return family.with_dispersion(np.exp(theta[-1])) if self.fits_dispersion else family

    def _unmixing(self, wide: Stats | None, shard: Shard) -> Unmixing:
        return unmixing_of_responses(
            self.rate.mismatch, shard, self.window.ranges(shard) if self.window else None, wide
        )

    def fixed_sums(self) -> Steps[Stats | None]:
        """The sums that span shards. Where all rows have one chance of a stray, the file's means tell them."""
        problem, mismatch = self.problem, self.rate.mismatch
        if not (problem.has_split_blocks or mismatch.has_strays):
            return None
        if self._wide_sums_take_a_pass:
            return (yield from one_pass(self._wide_sums))
        assert isinstance(mismatch.rate, Uniform)
        facts = problem.facts
        weight = facts.rows * file_weight_at(np.minimum(mismatch.rate.value * mismatch.to_strays, 1.0))
        return {"file": {"values": weight * facts.weight * np.array([[1.0, facts.mean]]), "weight": weight}}

    @property
    def _wide_sums_take_a_pass(self) -> bool:
        problem, mismatch = self.problem, self.rate.mismatch
        if problem.has_split_blocks or not mismatch.has_strays:
            return problem.has_split_blocks
        is_even = isinstance(mismatch.rate, Uniform) and mismatch.to_strays == mismatch.to_strays_if_alone
        return bool(not is_even or self.has_safe_rows or self.window or problem.mean_weight or problem.share < 1)

    def _wide_sums(self, shard: Shard) -> Stats:
        sums = self._unmixing(None, shard).wide_sums()
        if self.fits_dispersion and self.problem.mean_weight:
            sums["file"]["of_weights"] = self._unmixing_of_weights(None, shard).wide_sums()
        return sums

    def _unmixing_of_weights(self, wide: Stats | None, shard: Shard) -> Unmixing:
        weights = self.problem.weighted(shard, np.ones((len(shard), 1)))
        return Unmixing(self.rate.mismatch, shard, weights, wide=wide and wide["file"]["of_weights"])

    def _weight_of_response(self, unmixing: Unmixing) -> Array:
        """κ times the analysis weight of the row that each response truly belongs to. Q is symmetric, so it unmixes."""
        if not self.problem.mean_weight or unmixing.shard.other_pool:
            return unmixing.kept
        return self._unmixing_of_weights(unmixing.wide, unmixing.shard).unmixed().at_rows[:, 0]

    def _points(self, theta: Array, unmixing: Unmixing) -> list[Points]:
        family, beta, shard = self.family_at(theta), theta[: self.problem.columns], unmixing.shard
        at_rows, at_pool = unmixing.unmixed()
        points = [Points(family, shard.x, family.mean(shard.predictor(beta)), self.problem.weighted(shard, at_rows))]
        if at_pool is not None:
            points.append(Points(family, shard.pool.x, family.mean(shard.pool.predictor(beta)), at_pool))
        return points

    def _block_means(self, theta: Array, totals: Stats, shard: Shard) -> BlockMeans:
        beta, facts = theta[: self.problem.columns], self.problem.facts
        return BlockMeans(self.family_at(theta), beta, shard, totals.get(shard.part_of), facts.weight, facts.mean)

    def _totals_term(self, theta: Array, totals: Stats, unmixing: Unmixing) -> _TotalsTerm | None:
        """None if every block has its full weight."""
        shard, spread = unmixing.shard, unmixing.shard.blocks.spread
        share = unmixing.totals_share()
        if leaves_out_blocks(self.problem):
            share *= is_nearly_known(shard.size, shard.unknown)
        if not (share.any() and len(shard)):
            return None
        means = self._block_means(theta, totals, shard)
        precision = ratio(share * means.block_weight * means.family.scale, means.mean("variance"))
        if self.problem.mean_weight:
            precision *= means.analysis_weight / self.problem.mean_weight
        slope = Blend(shard, None, np.ones(len(shard)), means.mean("slope_x"))
        y = shard.y
        if self.rate.mismatch.has_strays and not self.window:
            stranger = ratio(unmixing.file_mean[:, WEIGHTED_Y], unmixing.file_mean[:, WEIGHT])
            y = (y - unmixing.chances.stray * stranger) / unmixing.not_stray
        return slope.times(spread(precision)), y - spread(means.mean("mu")), slope

    def _dispersion_scores(self, points: list[Points], unmixing: Unmixing) -> list[Array]:
        """The likelihood's terms in y alone need no unmixing, but for their weights: a permutation keeps their sum."""
        shard, own = unmixing.shard, points[0]
        scores = [some.dispersion_score() for some in points]
        if len(shard):
            whole = own.family.density(shard.y, own.family.link.predictor(own.mu), shard.weight).rho
            in_y_alone = whole - own.family.dispersion_score(shard.y, own.mu, shard.weight)
            scores[0] += self._weight_of_response(unmixing) * in_y_alone
        return scores

    def _objective(self, points: list[Points], unmixing: Unmixing) -> float:
        """Minus the unmixed log-likelihood. The score in log k also vanishes as k does, which only this can tell."""
        shard, family = unmixing.shard, points[0].family
        eta = family.link.predictor(points[0].mu)
        in_y_alone = family.density(shard.y, eta, shard.weight).log + shard.weight * family.loss(shard.y, eta)
        return sum(some.loss() for some in points) - float(self._weight_of_response(unmixing) @ in_y_alone)

    def _score(self, points: list[Points], unmixing: Unmixing) -> Array:
        score = np.sum([some.x.T @ some.score for some in points], axis=0)
        if not self.fits_dispersion:
            return score
        return np.append(score, sum(part.sum() for part in self._dispersion_scores(points, unmixing)))

    def sums(self, theta: Array, fixed: Stats | None, shard: Shard) -> Stats:
        return self._sums(theta, fixed, {}, shard)

    def _sums(self, theta: Array, wide: Stats | None, totals: Stats, shard: Shard) -> Stats:
        unmixing = self._unmixing(wide, shard)
        return self._sums_of(theta, self._points(theta, unmixing), self._totals_term(theta, totals, unmixing), unmixing)

    def sums_and_scores(self, theta: Array, fixed: Stats | None, shard: Shard) -> tuple[Stats, Matrix, Stats]:
        unmixing = self._unmixing(fixed, shard)
        points, term = self._points(theta, unmixing), self._totals_term(theta, {}, unmixing)
        sums = self._sums_of(theta, points, term, unmixing)
        scores = self._with_other_terms(self._row_scores(points, unmixing, {}), term, points, unmixing)
        if self._acts_through_file_mean(fixed, sums["levers"]):
            scores = side_by_side([scores, self._pull_on_file_mean(unmixing)])
        return sums, scores, {}

    def score(self, theta: Array, fixed: Stats | None, shard: Shard) -> Array:
        unmixing = self._unmixing(fixed, shard)
        score = self._score(self._points(theta, unmixing), unmixing)
        if term := self._totals_term(theta, {}, unmixing):
            score[: self.problem.columns] += term[0].times(term[1]).total()
        return score

    def loading(self, at: Evaluation) -> Array:
        loading, state = super().loading(at), at.state
        if not self._acts_through_file_mean(state["wide"], state["levers"]):
            return loading
        return np.hstack([loading, loading[:, : self.problem.columns] @ state["levers"]["file"].T])

    def evaluation_of(self, theta: Array, fixed: Stats | None, sums: Stats) -> Evaluation:
        unit = self.problem.rows * self.problem.family.scale
        found = Evaluation(sums["score"], sums["jacobian"], unit, sums.get("objective"), "uses_totals" in sums)
        state = {"wide": fixed, "totals": {}, "levers": sums["levers"]}
        return replace(found, state=state, stacked_slope=_whole_rate_slope(sums))

    def _sums_of(self, theta: Array, points: list[Points], term: _TotalsTerm | None, unmixing: Unmixing) -> Stats:
        d, shard = self.problem.columns, unmixing.shard
        score, jacobian = self._score(points, unmixing), np.zeros((len(theta), len(theta)))
        jacobian[:d, :d] = gram(x_for_jacobian(shard), points[0].curvature())
        for pool in points[1:]:
            jacobian[:d, :d] += gram(pool.x, pool.curvature())
        if self.fits_dispersion:
            family = self.family_at(theta + _NUDGE)
            nudged = self._score([replace(some, family=family) for some in points], unmixing)
            jacobian[-1] = jacobian[:, -1] = (score - nudged) / _NUDGE
        sums = {"score": score, "jacobian": jacobian, "levers": self._wide_levers(points, unmixing)}
        if self.fits_dispersion:
            sums["objective"] = self._objective(points, unmixing)
        if self.rate.error and len(shard):
            sums["rate_slope"] = self._rate_slope(points, unmixing)
        if term:
            instrument, residual, slope = term
            sums["uses_totals"] = 1
            score[:d] += instrument.times(residual).total()
            jacobian[:d, :d] += instrument.cross(slope)
        return sums

    def _rate_slope(self, points: list[Points], unmixing: Unmixing) -> Stats:
        """dS/dγ, from the change in each row's term when every rate is nudged."""
        assert self.rate.error
        shard, own, gradient = unmixing.shard, points[0], self.rate.error.gradient(unmixing.shard)
        if not shard.other_pool:
            before, after = (replace(own, data=unmixing.rows_at(nudge)).score for nudge in (0.0, _NUDGE))
            return {"slope": cross(shard.x, gradient, self.problem.weighted(shard, (after - before) / _NUDGE))}
        nudged = replace(unmixing, nudge=_NUDGE)
        moved = replace(own, data=nudged.own[:, None] * nudged.without_strays)
        slope = cross(shard.x, gradient, (moved.score - own.score) / _NUDGE)
        drawn = (_drawn(nudged) - _drawn(unmixing)) * _SIGNS / _NUDGE
        if shard.part_of is not None:  # Its pool is spread over shards, so the driver finishes the product.
            return {"slope": slope, "split": {str(shard.part_of): cross(drawn, gradient)}}
        for lever, by_row in zip(self._block_levers(points, unmixing), drawn.T, strict=True):
            slope += cross(lever, shard.blocks.sum(gradient, by_row))
        return {"slope": slope}

    def _block_levers(self, points: list[Points], unmixing: Unmixing) -> list[Matrix]:
        """By block: how the score moves with what was drawn from the block, in weight and in weighted response."""
        shard, own = unmixing.shard, points[0]
        if shard.other_pool:
            pool = points[1]
            weight = unmixing.pool_shares() * pool.slope_in_y()
            return [shard.pool.blocks.sum(pool.x, factor) for factor in (weight * pool.mu, weight)]
        weight = unmixing.from_block * own.slope_in_y() / shard.blocks.spread(unmixing.by_block["weight"])
        weight = self.problem.weighted(shard, weight)
        return [shard.blocks.sum(shard.x, factor) for factor in (weight * own.mu, weight)]

    def _wide_levers(self, points: list[Points], unmixing: Unmixing) -> Stats:
        """The levers that span shards. A window leaves them next to nothing, as it keeps residuals of both signs."""
        shard, own, levers = unmixing.shard, points[0], {}
        if self.window:
            return {}
        if shard.part_of is not None:
            levers[str(shard.part_of)] = np.array([dense(part) for part in self._block_levers(points, unmixing)])
        if self.rate.mismatch.has_strays:
            weight = self.problem.weighted(shard, unmixing.kept * unmixing.file_weight * own.slope_in_y())
            levers["file"] = np.array([shard.x.T @ (weight * own.mu), shard.x.T @ weight])
        return levers

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluator()(theta)

    def evaluator(self) -> Evaluate:
        return _Evaluations(self).evaluate

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        unmixing = self._unmixing(state["wide"], shard)
        points = self._points(theta, unmixing)
        scores = self._row_scores(points, unmixing, state["levers"])
        if self._acts_through_file_mean(state["wide"], state["levers"]):
            scores = dense(scores) + self._pull_on_file_mean(unmixing) @ state["levers"]["file"]
        return self._with_other_terms(scores, self._totals_term(theta, state["totals"], unmixing), points, unmixing)

    def _acts_through_file_mean(self, wide: Stats | None, levers: Stats) -> bool:
        return bool("file" in levers and wide and wide["file"]["weight"])

    def _pull_on_file_mean(self, unmixing: Unmixing) -> Array:
        """By unit."""
        assert unmixing.wide
        units, share = self.problem.units(unmixing.shard), unmixing.file_weight / unmixing.wide["file"]["weight"]
        away = (unmixing.values - unmixing.file_mean).T
        return np.column_stack([sign * units.sum(column, share) for sign, column in zip(_SIGNS, away, strict=True)])

    def weighted_scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        unmixing = self._unmixing(state["wide"], shard)
        points, term = self._points(theta, unmixing), self._totals_term(theta, state["totals"], unmixing)
        return self._with_other_terms(scale_rows(shard.x, points[0].score), term, points, unmixing)

    def points(self, theta: Array, state: Any, shard: Shard) -> Points:
        return self._points(theta, self._unmixing(state["wide"], shard))[0]

    def _with_other_terms(
        self, scores: Matrix, term: _TotalsTerm | None, points: list[Points], unmixing: Unmixing
    ) -> Matrix:
        """Those of the block totals, and the dispersion's."""
        units = self.problem.units(unmixing.shard)
        if term:
            scores = scores + term[0].times(term[1]).unit_sums(units)
        if not self.fits_dispersion:
            return scores
        return side_by_side([scores, units.sum(self._dispersion_scores(points, unmixing)[0])[:, None]])

    def _row_scores(self, points: list[Points], unmixing: Unmixing, wide_levers: Stats) -> Matrix:
        """A row also acts through its block's mean. That sums to nothing over a block, but large ones count by row."""
        shard, units = unmixing.shard, self.problem.units(unmixing.shard)
        if self.window or (units is shard.blocks and not shard.other_pool):
            return units.sum(x_for_meat(shard), points[0].score)
        levers = self._block_levers(points, unmixing) if shard.part_of is None else wide_levers[str(shard.part_of)]
        # With a pool of its own, the row's response is paired with every row of that pool.
        pull = _drawn(unmixing)
        if not shard.other_pool:
            pull -= (unmixing.block_weight * unmixing.not_stray)[:, None] * unmixing.block_mean
        by_y = Blend(shard, points[0].score, -pull[:, WEIGHTED_Y], levers[WEIGHTED_Y]).unit_sums(units)
        if self.problem.mean_weight and np.abs(pull[:, WEIGHT]).max() < _ROUNDING * _drawn(unmixing)[:, WEIGHT].max():
            return by_y  # The responses all have one weight. By row, its term is dear.
        return by_y + Blend(shard, None, pull[:, WEIGHT], levers[WEIGHT]).unit_sums(units)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        details: dict[str, Any] = {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}
        if self.fits_dispersion:
            details["dispersion"] = self.family_at(solution.theta).dispersion
        if self.rate.rests_on_totals:
            details["degrees_of_freedom"] = max(self.problem.facts.blocks - self.problem.columns, 1)
        return details


@dataclass
class _Evaluations:
    """The sums that span shards do not depend on θ, so they take one pass, before the first evaluation."""

    estimator: Unmixed
    wide: Stats | None = None

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        estimator, problem, passes = self.estimator, self.estimator.problem, 1
        if self.wide is None:
            self.wide = yield from estimator.fixed_sums()
            passes += estimator._wide_sums_take_a_pass
        totals: Stats = {}
        if self._a_split_block_rests_on_its_total():
            totals = yield from split_totals(problem, partial(_part_totals, estimator, theta))
            passes += 1
        sums = yield from one_pass(partial(estimator._sums, theta, self.wide, totals))
        found = estimator.evaluation_of(theta, self.wide, sums)
        return replace(found, passes=passes, state=found.state | {"totals": totals})

    def _a_split_block_rests_on_its_total(self) -> bool:
        blocks = [sums for name, sums in (self.wide or {}).items() if name != "file"]
        return any(weight_at(1 - block["redrawn"] / np.maximum(block["rows"], 1)) < 1 for block in blocks)


def _whole_rate_slope(sums: Stats) -> Array | None:
    if "rate_slope" not in sums:
        return None
    slope = sums["rate_slope"]["slope"]
    for block, drawn in sums["rate_slope"].get("split", {}).items():
        slope = slope + sums["levers"][block][:, 0].T @ drawn
    # The dispersion's own equation is taken not to move with the rate.
    return np.pad(slope, [(0, len(sums["score"]) - len(slope)), (0, 0)])


def _part_totals(estimator: Unmixed, theta: Array, shard: Shard) -> Stats:
    return estimator._block_means(theta, {}, shard).totals()
