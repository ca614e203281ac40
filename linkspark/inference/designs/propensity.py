"""The chance of being linked: a logistic regression π = expit(zᵀγ), under the survey weights w.

A linked row's analysis weight is w/π. γ solves Σ w·(linked − π)·z = 0 over the linked and the unlinked, and that
equation is stacked under every other, so that standard errors show what estimating γ gains and costs.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from linkspark.arrays import Array, Matrix, cross, dense, gram, scale_rows
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, solve
from linkspark.inference.passes import Steps, one_pass, run
from linkspark.prepare.aliasing import independent_columns

_MOST_PASSES = 100
"""A group that is all linked, or all unlinked, takes about thirty to reach its limit."""
_FLAT = 1e-9
"""The information left in such a group's direction, against that at π = ½. No weight moves along it."""


@frozen
class Propensity:
    coefficients: Array
    """γ, with zeros for aliased columns."""
    inverse_information: Array

    def chance(self, shard: Shard) -> Array:
        assert shard.sampling.link_predictors is not None
        return special.expit(shard.sampling.link_predictors @ self.coefficients)

    def weighted(self, shard: Shard) -> Shard:
        """A row of weight zero keeps its zero, even if its chance is none."""
        if shard.analysis_weight is None:
            return shard
        chance = np.maximum(self.chance(shard), 1e-300)
        return replace(
            shard,
            analysis_weight=shard.analysis_weight / chance,
            link_weight=None if shard.link_weight is None else shard.link_weight / chance,
            decoys={kind: replace(some, rows=self.weighted(some.rows)) for kind, some in shard.decoys.items()},
        )

    def scores(self, shard: Shard, linked: Array | float) -> Array:
        assert shard.sampling.survey_weight is not None
        return dense(
            scale_rows(shard.sampling.link_predictors, shard.sampling.survey_weight * (linked - self.chance(shard)))
        )

    def slope(self, shard: Shard, weighted: Matrix) -> Array:
        """d/dγ of the column sums of terms that are proportional to 1/π."""
        return cross(weighted, shard.sampling.link_predictors, self.chance(shard) - 1)

    def leverage(self, slope: Array) -> Array:
        """How those sums move with this model's score."""
        return slope @ self.inverse_information


@frozen
class _Moments(Sums):
    gram: Array
    weight: float
    linked: float


@frozen
class _LogisticSums(Sums):
    loss: float
    score: Array
    information: Array


def fit_propensity(rows: ShardSet) -> Propensity:
    """`rows` are the linked and the unlinked, with y saying which."""
    moments = rows.sum(_moments)
    columns = independent_columns(moments.gram)
    inner, width = np.ix_(columns, columns), len(moments.gram)

    def widened(theta: Array) -> Array:
        return np.bincount(columns, theta, width)

    def evaluate(theta: Array) -> Steps[Evaluation]:
        sums = yield from one_pass(partial(_sums, widened(theta)))
        return Evaluation(sums.score[columns], sums.information[inner], moments.weight, sums.loss)

    metric = moments.gram[inner] / 4
    start = np.zeros(len(columns))
    start[0] = special.logit(moments.linked / moments.weight)
    solution = run(rows, solve(evaluate, start, Search(metric, _MOST_PASSES)))
    if not solution.converged:
        raise InputError("The model of being linked did not converge. Give reweight_by fewer or coarser predictors.")
    inverse = np.zeros((width, width))
    inverse[inner] = _inverse_where_curved(solution.evaluation.jacobian, metric)
    return Propensity(widened(solution.theta), inverse)


def _inverse_where_curved(information: Array, metric: Array) -> Array:
    scale = np.sqrt(np.diag(metric))
    root = np.linalg.inv(np.linalg.cholesky(metric / np.outer(scale, scale))) / scale
    values, vectors = np.linalg.eigh(root @ information @ root.T)
    curved = root.T @ vectors[:, values > _FLAT]
    return curved / values[values > _FLAT] @ curved.T


def _moments(shard: Shard) -> _Moments:
    weight = shard.sampling.survey_weight
    assert weight is not None
    return _Moments(gram(shard.sampling.link_predictors, weight), weight.sum(), float(weight @ shard.y))


def _sums(coefficients: Array, shard: Shard) -> _LogisticSums:
    z, weight = shard.sampling.link_predictors, shard.sampling.survey_weight
    assert z is not None and weight is not None
    eta = z @ coefficients
    chance = special.expit(eta)
    loss = weight @ np.logaddexp(0, np.where(shard.y > 0, -eta, eta))
    return _LogisticSums(loss, z.T @ (weight * (shard.y - chance)), gram(z, weight * chance * special.expit(-eta)))
