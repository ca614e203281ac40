"""The one sandwich, J⁻¹MJ⁻ᵀ with M = Σ ssᵀ over independent units, for all fits in one pass.

The same pass gives Σ s₁s₂ᵀ for pairs of fits, and so the variance of their difference.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, cross, dense, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Estimator, over_rows


@frozen
class Point:
    """As much of a fit as a task needs."""

    estimator: Estimator
    theta: Array
    state: Any
    stacked_slope: Array | None

    @classmethod
    def of(cls, fit: Fit) -> "Point":
        at = fit.solution.evaluation
        return cls(fit.estimator, fit.solution.evaluated_at, at.state, at.stacked_slope)

    def scores(self, shard: Shard) -> tuple[Matrix, Any]:
        scores, checks = self.estimator.scores_and_checks(self.theta, self.state, shard)
        if self.estimator.stacked and self.stacked_slope is not None:
            influence = self.estimator.stacked.influence_of_links(shard, self.estimator.problem.units(shard))
            if influence is not None:
                scores = dense(scores) + influence @ self.stacked_slope.T
        return scores, checks


@frozen
class MeatSums(Sums):
    meat: Array
    units: float
    checks: Any
    """Those by which the estimator checks its own assumptions."""
    shared: dict[str, Array] = field(default_factory=dict)
    """By reference: the products of its scores with this fit's."""


@dataclass
class Meat:
    """The products of one shard's scores. Only those of fits that will be compared are held."""

    references: list[str]
    compared: list[str]
    _held: dict[str, Matrix] = field(default_factory=dict)
    _sums: dict[str, MeatSums] = field(default_factory=dict)

    def add(self, name: str, scores: Matrix, checks: Any) -> None:
        self._sums[name] = MeatSums(meat=gram(scores), units=scores.shape[0], checks=checks)
        if name in self.references or name in self.compared:
            self._held[name] = scores

    def sums(self) -> dict[str, MeatSums]:
        for name, scores in self._held.items():
            products = self._sums[name].shared
            for other in self.references:
                if name in self._sums[other].shared:
                    products[other] = self._sums[other].shared[name].T
                elif other != name:
                    products[other] = cross(scores, self._held[other])
        return self._sums


def _meat(points: Mapping[str, Point], references: list[str], compared: list[str], shard: Shard) -> dict[str, MeatSums]:
    meat = Meat(references, compared)
    for name, point in points.items():
        meat.add(name, *point.scores(shard))
    return meat.sums()


def add_covariances(
    fits: Mapping[str, Fit], references: Collection[str] = (), compared: Collection[str] = ()
) -> Steps[None]:
    """Give each fit its covariance, and those `compared` their covariance with each of the `references`."""
    points = {name: Point.of(fit) for name, fit in fits.items()}
    present = [name for name in references if name in fits]
    sums = yield from over_rows(partial(_meat, points, present, list(compared)))
    set_covariances(fits, sums)


@frozen
class _SampleSums(Sums):
    meat: Array
    units: int
    fourth_powers: Array
    """By coefficient, of the units' effects on it. Their sum is about the variance of its estimated variance."""


def _of_sample(point: Point, bread: Array, shard: Shard) -> _SampleSums:
    scores = point.scores(shard)[0]
    squares = np.square(scores @ bread.T)
    return _SampleSums(gram(scores), scores.shape[0], np.einsum("ij,ij->j", squares, squares))


def add_covariance_from_sample(fit: Fit, sample: ShardSet, share: float, allowed: float) -> None:
    """The file's bread with the sample's meat, unless that leaves a standard error unsure by more than `allowed`."""
    sums = sample.sum(partial(_of_sample, Point.of(fit), fit.bread[: len(fit.beta)]))
    variances = np.diag(fit.bread @ sums.meat @ fit.bread.T)[: len(fit.beta)]
    if (np.sqrt(sums.fourth_powers) / 2 <= allowed * variances).all():
        set_covariances({"": fit}, {"": MeatSums(sums.meat / share, sums.units / share, checks=None)})


def set_covariances(fits: Mapping[str, Fit], sums: Mapping[str, MeatSums]) -> None:
    """From the sums of `Meat`. A fit that has its covariance already keeps it."""
    for name, fit in fits.items():
        if fit.covariance is None:
            fit.units, fit.checks = round(sums[name].units), sums[name].checks
    for name, fit in fits.items():
        if fit.covariance is None:
            fit.covariance = _covariance(fit, sums[name].meat)
            fit.details |= fit.estimator.details(fit.solution, fit.covariance)
        for other, products in sums[name].shared.items():
            fit.covariance_with[other] = _shared_covariance(fit, fits[other], products)


def _covariance(fit: Fit, products: Array) -> Array:
    meat = products * _small_sample_factor(fit) + outside_meat(fit, fit)
    if (unseen := fit.solution.evaluation.extra_meat) is not None:
        meat = meat + unseen
    covariance = fit.bread @ meat @ fit.bread.T
    return (covariance + covariance.T) / 2


def _shared_covariance(fit: Fit, other: Fit, products: Array) -> Array:
    d = len(fit.beta)
    meat = products * np.sqrt(_small_sample_factor(fit) * _small_sample_factor(other)) + outside_meat(fit, other)
    return fit.bread[:d] @ meat @ other.bread[:d].T


def outside_meat(fit: Fit, other: Fit) -> Array | float:
    stacked = fit.estimator.stacked
    slope, other_slope = (one.solution.evaluation.stacked_slope for one in (fit, other))
    if stacked is None or stacked is not other.estimator.stacked or slope is None or other_slope is None:
        return 0.0
    covariance = stacked.outside_covariance()
    return 0.0 if covariance is None else slope @ covariance @ other_slope.T


def _small_sample_factor(fit: Fit) -> float:
    """Residuals are smaller than errors. The plain fit goes without, to agree with other software's HC0."""
    columns = len(fit.beta) // fit.estimator.problem.facts.predictors
    return fit.units / max(fit.units - columns, 1) if fit.estimator.corrects_sandwich() else 1.0


def add_hidden_variance(fit: Fit, meat: Array) -> None:
    """`meat` is on the scale of the plain score, which a likelihood divides by its dispersion."""
    assert fit.covariance is not None
    d, estimator = len(fit.beta), fit.estimator
    bread = fit.bread[:d, :d] * estimator.search().metric[0, 0] / estimator.problem.metric[0, 0]
    fit.rough_covariance = bread @ meat @ bread.T
    fit.covariance[:d, :d] += fit.rough_covariance
