"""The sandwich under a design: the fits' scores by row, summed as the design says, for all fits at once."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.designs.refitting import replicate_estimates
from linkspark.inference.designs.study import Study
from linkspark.inference.designs.variance import Columns, Kernel, Pair, RowTerms, covariances, replicate_shifts
from linkspark.inference.fit import Fit
from linkspark.inference.sandwich import Point, outside_meat
from linkspark.inference.units import Rows


def add_design_covariances(
    study: Study, shards: ShardSet, fits: Mapping[str, Fit], references: Collection[str], compared: Collection[str]
) -> None:
    """As `add_covariances`. Under replicates, only the fits that are `compared` are solved again for each."""
    points = {name: _by_row(Point.of(fit)) for name, fit in fits.items()}
    ends = np.cumsum([len(point.theta) for point in points.values()])
    columns = {name: slice(end - len(points[name].theta), end) for name, end in zip(points, ends, strict=True)}
    pairs = [(name, name) for name in fits]
    related = [name for name in fits if name in references or name in compared]
    pairs += [(name, other) for name in related for other in references if other in fits and other != name]
    kernel = partial(_terms, list(points.values()), study.propensity is not None)
    if study.replicates:
        found = _by_replicates(study, shards, kernel, fits, columns, pairs, compared)
    else:
        meat = covariances(study, shards, kernel, columns, pairs)[0]
        found = {(a, b): fits[a].bread @ meat[a, b] @ fits[b].bread.T for a, b in pairs}

    for (name, other), covariance in found.items():
        fit, d = fits[name], len(fits[name].beta)
        unseen = np.zeros_like(covariance) + outside_meat(fit, fits[other])
        if name == other and fit.solution.evaluation.extra_meat is not None:
            unseen += fit.solution.evaluation.extra_meat
        covariance = covariance + fit.bread @ unseen @ fits[other].bread.T
        if name == other:
            _finish(fit, (covariance + covariance.T) / 2, study)
        else:
            fit.covariance_with[other] = covariance[:d, :d]


def _finish(fit: Fit, covariance: Array, study: Study) -> None:
    fit.covariance, fit.units = covariance, study.degrees_of_freedom
    fit.details |= fit.estimator.details(fit.solution, covariance)
    fit.details["design_based"] = True
    fit.details["degrees_of_freedom"] = min(fit.details.get("degrees_of_freedom", fit.units), fit.units)


def _by_row(point: Point) -> Point:
    estimator = point.estimator
    return replace(point, estimator=replace(estimator, problem=replace(estimator.problem, other_units=Rows())))


def _terms(points: list[Point], has_propensity: bool, shard: Shard) -> RowTerms:
    scores = side_by_side([point.scores(shard)[0] for point in points])
    if not has_propensity:
        return RowTerms(scores)
    return RowTerms(scores, side_by_side([p.estimator.weighted_scores(p.theta, p.state, shard) for p in points]))


def _by_replicates(
    study: Study,
    shards: ShardSet,
    kernel: Kernel,
    fits: Mapping[str, Fit],
    columns: Columns,
    pairs: list[Pair],
    refitted: Collection[str],
) -> dict[Pair, Array]:
    assert study.replicates
    shifts = replicate_shifts(study, shards, kernel)[0]
    moves = replicate_estimates(shards, fits, {name: shifts[:, span] for name, span in columns.items()}, refitted)
    deviations = {name: study.replicates.deviations(move) for name, move in moves.items()}
    return {(a, b): deviations[a].T @ deviations[b] for a, b in pairs}
