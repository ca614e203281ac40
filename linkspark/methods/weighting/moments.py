"""The mismatch rate from moments, needing only the mean model, and the weighting estimators that use it.

Lahiri-Larsen with a = 1 is consistent whatever the rate. Given its β, the within-block slope of y on μ
estimates 1 − a. Those equations are stacked under the estimator's own, θ = (β, Lahiri-Larsen's β, the
rates), so that one sandwich carries the uncertainty of each step into the next.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, Matrix, ratio, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, Solution
from linkspark.inference.passes import Steps, together
from linkspark.inference.problem import SIZE_CLASSES, Anchorable, Guess, over_rows, size_class
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import LinkedMoments
from linkspark.methods.weighting.equations import (
    Instrument,
    Weighting,
    WeightingState,
    WeightingSums,
    is_spurious,
    lahiri_larsen,
)

_VAGUE_RATE = 0.1
"""With a prior weight of one, it settles the rate where μ does not vary within blocks, and so Q does nothing."""


_NO_TOTALS: Stats = {"first": {}, "second": {}}


@frozen
class _Sums(Sums):
    score: Array
    jacobian: Array
    first: WeightingSums
    second: WeightingSums | None


class _Equation(NamedTuple):
    mixed: LinkedMoments
    g: Blend


class _Parts(NamedTuple):
    first: _Equation
    second: _Equation | None
    at_rates: LinkedMoments
    """At Lahiri-Larsen's β."""
    group: Array
    """By block: its class."""
    weight: Array
    """By row: its weight in its rate's equation."""


@frozen
class EstimatedRate(Anchorable):
    instrument: Instrument | None
    """None for the rate alone, with Lahiri-Larsen's β first."""
    weighting_rates: Array
    """Rough rates by size class. They weight the rows, and cannot bias the result."""

    @cached_property
    def _first(self) -> Weighting:
        return Weighting(self.problem, lahiri_larsen)

    @cached_property
    def _second(self) -> Weighting | None:
        return Weighting(self.problem, self.instrument, known_rate=True) if self.instrument else None

    @cached_property
    def _class_rows(self) -> Array:
        sizes = self.problem.facts.open_sizes
        return np.bincount(size_class(sizes.values), sizes.values * sizes.counts, len(SIZE_CLASSES))

    @cached_property
    def _classes(self) -> Array:
        return np.flatnonzero(self._class_rows)

    @property
    def _slices(self) -> tuple[slice, slice, slice]:
        """Where the estimator's β, Lahiri-Larsen's β and the rates lie in θ."""
        d = self.problem.columns
        own = d if self._second else 0
        return slice(0, own), slice(own, own + d), slice(own + d, None)

    def start(self, guess: Guess) -> Array:
        return np.concatenate([guess.beta[self._slices[0]], guess.beta, guess.rates[self._classes]])

    def search(self) -> Search:
        problem = self.problem
        rates = np.diag(self._class_rows[self._classes] * problem.share * problem.family.scale)
        return replace(super().search(), metric=linalg.block_diag(*[problem.metric] * (1 + bool(self._second)), rates))

    def _parts(self, theta: Array, totals: Stats, shard: Shard) -> _Parts:
        means = self._first.means(theta[self._slices[1]], totals["first"], shard)
        group = np.minimum(np.searchsorted(self._classes, size_class(shard.size)), len(self._classes) - 1)
        rough = LinkedMoments(means, self.weighting_rates[size_class(shard.size)] * means.reach)
        weight = ratio(means.rate_slope, rough.variance) * shard.blocks.spread(self._first.included(shard))
        weight = self.problem.weighted(shard, weight * self.problem.family.scale)
        a, averaged, second = theta[self._slices[2]][group] * means.reach, LinkedMoments(means, None), None
        if self._second:
            mixed = LinkedMoments(self._second.means(theta[self._slices[0]], totals["second"], shard), a)
            second = _Equation(mixed, self._second.weights(mixed))
        return _Parts(
            _Equation(averaged, self._first.weights(averaged)), second, LinkedMoments(means, a), group, weight
        )

    def sums(self, theta: Array, fixed: Stats | None, shard: Shard) -> _Sums:
        """`fixed` holds the totals of the split blocks."""
        return self._sums_of(self._parts(theta, fixed or _NO_TOTALS, shard), len(theta))

    def sums_and_scores(self, theta: Array, fixed: None, shard: Shard) -> tuple[_Sums, Matrix, Stats]:
        parts = self._parts(theta, _NO_TOTALS, shard)
        return self._sums_of(parts, len(theta)), self._scores_of(parts), {}

    def score(self, theta: Array, fixed: None, shard: Shard) -> Array:
        parts = self._parts(theta, _NO_TOTALS, shard)
        equations = [one.g.times(one.mixed.residual).total() for one in (parts.second, parts.first) if one]
        return np.concatenate([*equations, -self._by_class(parts, parts.at_rates.residual)])

    def _by_class(self, parts: _Parts, values: Array) -> Array:
        by_block = parts.at_rates.means.shard.blocks.sum(values, parts.weight)
        return np.bincount(parts.group, by_block, len(self._classes))

    def _sums_of(self, parts: _Parts, size: int) -> _Sums:
        own, first, rates = self._slices
        mixed, group, classes = parts.at_rates, parts.group, len(self._classes)
        score, jacobian = np.zeros(size), np.zeros((size, size))
        of_first, of_second = self._first.sums_with(*parts.first), None
        score[first], jacobian[first, first] = of_first.score, of_first.jacobian
        score[rates] = -self._by_class(parts, mixed.residual)
        jacobian[rates, rates] = np.diag(self._by_class(parts, mixed.means.rate_slope))
        jacobian[rates, first] = -mixed.slope.times(parts.weight).totals_by(group, classes)
        if self._second and parts.second:
            of_second = self._second.sums_with(*parts.second)
            score[own], jacobian[own, own] = of_second.score, of_second.jacobian
            jacobian[own, rates] = (
                -parts.second.g.times(parts.second.mixed.means.rate_slope).totals_by(group, classes).T
            )
        return _Sums(score, jacobian, of_first, of_second)

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        own, first, _ = self._slices
        wanted = {"first": self._first.totals(theta[first])}
        if self._second:
            wanted["second"] = self._second.totals(theta[own])
        totals = yield from together(wanted)
        return self.evaluation_of(theta, totals, (yield from over_rows(partial(self.sums, theta, totals))))

    def evaluation_of(self, theta: Array, fixed: Stats | None, sums: _Sums) -> Evaluation:
        _, first, rates = self._slices
        scale, score, jacobian = self.problem.family.scale, sums.score, sums.jacobian
        prior = scale * np.eye(len(self._classes))
        score[rates] += prior @ (_VAGUE_RATE - theta[rates])
        jacobian[rates, rates] += prior
        meat = np.zeros_like(jacobian)
        meat[first, first], meat[rates, rates] = self._first.extra_meat(sums.first), scale * prior
        state = WeightingState(fixed or _NO_TOTALS, is_spurious(sums.second))
        passes = 1 + self.problem.has_split_blocks
        return Evaluation(score, jacobian, self.problem.rows * scale, None, False, passes, state, meat)

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self._scores_of(self._parts(theta, state.totals, shard))

    def _scores_of(self, parts: _Parts) -> Matrix:
        shard = parts.at_rates.means.shard
        units = self.problem.units(shard)
        of_rates = np.zeros((len(units), len(self._classes)))
        group = parts.group[shard.blocks.index[units.starts]]
        of_rates[np.arange(len(units)), group] = -units.sum(parts.at_rates.residual, parts.weight)
        own = [self._second.unit_scores(*parts.second)] if self._second and parts.second else []
        return side_by_side([*own, self._first.unit_scores(*parts.first), of_rates])

    def rates(self, theta: Array) -> Array:
        """By size class, kept where they can serve as weights and starting values."""
        rates = self.weighting_rates.copy()
        rates[self._classes] = theta[self._slices[2]]
        return np.clip(rates, 1e-3, 1 - 1 / SIZE_CLASSES)

    def why_hopeless(self, solution: Solution) -> str | None:
        return self._first.why_hopeless(solution)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        rates, facts = self._slices[2], self.problem.facts
        share = self._class_rows[self._classes] / facts.rows
        return self._first.details(solution, covariance) | {
            "mismatch_rate": share @ solution.theta[rates],
            "mismatch_rate_se": np.sqrt(share @ covariance[rates, rates] @ share),
        }
