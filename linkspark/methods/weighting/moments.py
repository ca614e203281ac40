"""The mismatch rate from moments, needing only the mean model, and the weighting estimators that use it.

Lahiri-Larsen with a = 1 is consistent whatever the rate. Given its β, the within-block slope of y on μ
estimates 1 − a. Those equations are stacked under the estimator's own, θ = (β, Lahiri-Larsen's β, the
rates), so that one sandwich carries the uncertainty of each step into the next.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, Matrix, ratio, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.methods.block_means import BlockMeans, LinkedMoments
from linkspark.methods.weighting.equations import Equations, Instrument, is_spurious, lahiri_larsen
from linkspark.solver.newton import Evaluation, Search, Solution
from linkspark.solver.passes import Steps, together
from linkspark.solver.problem import SIZE_CLASSES, Estimator, Guess, over_rows, size_class

_VAGUE_RATE = 0.1
"""With a prior weight of one, it settles the rate where μ does not vary within blocks, and so Q does nothing."""


@dataclass(frozen=True)
class EstimatedRate(Estimator):
    instrument: Instrument | None
    """None for the rate alone, with Lahiri-Larsen's β first."""
    weighting_rates: Array
    """Rough rates by size class. They weight the rows, and cannot bias the result."""

    @cached_property
    def _first(self) -> Equations:
        return Equations(self.problem, lahiri_larsen)

    @cached_property
    def _second(self) -> Equations | None:
        return Equations(self.problem, self.instrument, known_rate=True) if self.instrument else None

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

    def _parts(self, theta: Array, totals: Any, shard: Shard) -> tuple[BlockMeans, Array, Array, Array]:
        """Lahiri-Larsen's means; each block's class and a; each row's weight in its rate's equation."""
        means = self._first.means(theta[self._slices[1]], totals["first"], shard)
        group = np.minimum(np.searchsorted(self._classes, size_class(shard.size)), len(self._classes) - 1)
        rough = LinkedMoments(means, self.weighting_rates[size_class(shard.size)] * means.reach)
        weight = ratio(means.pull, rough.variance) * shard.blocks.spread(self._first.included(shard))
        weight = self.problem.weighted(shard, weight * self.problem.family.scale)
        return means, group, theta[self._slices[2]][group] * means.reach, weight

    def _sums(self, theta: Array, totals: Any, shard: Shard) -> Stats:
        own, first, rates = self._slices
        means, group, a, weight = self._parts(theta, totals, shard)
        averaged, mixed, classes = LinkedMoments(means, None), LinkedMoments(means, a), len(self._classes)
        score, jacobian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        sums = {"first": self._first.sums(averaged, self._first.weights(averaged)), "second": {}}
        score[first], jacobian[first, first] = sums["first"].pop("score"), sums["first"].pop("jacobian")
        by_row = shard.blocks.spread(group)
        score[rates] = -np.bincount(by_row, weight * mixed.residual, classes)
        jacobian[rates, rates] = np.diag(np.bincount(by_row, weight * means.pull, classes))
        jacobian[rates, first] = -mixed.slope.times(weight).totals_by(group, classes)
        if self._second:
            mixed = LinkedMoments(self._second.means(theta[own], totals["second"], shard), a)
            g = self._second.weights(mixed)
            sums["second"] = self._second.sums(mixed, g)
            score[own], jacobian[own, own] = sums["second"].pop("score"), sums["second"].pop("jacobian")
            jacobian[own, rates] = -g.times(mixed.means.pull).totals_by(group, classes).T
        return sums | {"score": score, "jacobian": jacobian}

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        own, first, rates = self._slices
        wanted = {"first": self._first.totals(theta[first])}
        if self._second:
            wanted["second"] = self._second.totals(theta[own])
        totals = yield from together(wanted)
        sums = yield from over_rows(partial(self._sums, theta, totals))
        scale, score, jacobian = self.problem.family.scale, sums["score"], sums["jacobian"]
        prior = scale * np.eye(len(self._classes))
        score[rates] += prior @ (_VAGUE_RATE - theta[rates])
        jacobian[rates, rates] += prior
        meat = np.zeros_like(jacobian)
        meat[first, first], meat[rates, rates] = self._first.extra_meat(sums["first"]), scale * prior
        state = {"totals": totals, "spurious": is_spurious(sums["second"])}
        passes = 1 + self.problem.has_split_blocks
        return Evaluation(score, jacobian, self.problem.rows * scale, None, False, passes, state, meat)

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        means, group, a, weight = self._parts(theta, state["totals"], shard)
        terms = np.zeros((len(shard), len(self._classes)))
        terms[np.arange(len(shard)), shard.blocks.spread(group)] = -weight * LinkedMoments(means, a).residual
        parts = [self._first.unit_scores(LinkedMoments(means, None)), self.problem.units(shard).sum(terms)]
        if self._second:
            own = self._second.means(theta[self._slices[0]], state["totals"]["second"], shard)
            parts.insert(0, self._second.unit_scores(LinkedMoments(own, a)))
        return side_by_side(parts)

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
