"""The sandwich under a design: the fits' scores by row, summed as the design says, for all fits at once."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.inference.designs.mates import mates_covariance, with_mates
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
    kernel = partial(_terms, points, study.propensity is not None)
    if study.replicates:
        found, of_mates = _by_replicates(study, shards, kernel, fits, columns, pairs, compared)
    else:
        meat, of_mates = covariances(study, shards, kernel, columns, pairs)
        found = {(a, b): fits[a].bread @ meat[a, b] @ fits[b].bread.T for a, b in pairs}

    for (name, other), covariance in found.items():
        fit, d = fits[name], len(fits[name].beta)
        unseen = np.zeros_like(covariance) + outside_meat(fit, fits[other])
        if name == other and fit.solution.evaluation.extra_meat is not None:
            unseen += fit.solution.evaluation.extra_meat
        covariance = covariance + fit.bread @ unseen @ fits[other].bread.T
        if name == other:
            added = fit.bread @ of_mates[name] @ fit.bread.T if of_mates.get(name) is not None else None
            _finish(fit, with_mates((covariance + covariance.T) / 2, added), study)
            fit.mates_covariance = (fit.covariance - covariance)[:d, :d] if added is not None else 0.0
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


def _terms(points: Mapping[str, Point], has_propensity: bool, shard: Shard) -> RowTerms:
    scores = side_by_side([point.scores(shard)[0] for point in points.values()])
    of_mates = {name: mates_covariance(shard, p.estimator.mates(p.theta, p.state, shard)) for name, p in points.items()}
    if not has_propensity:
        return RowTerms(scores, sums=of_mates)
    weighted = [point.estimator.weighted_scores(point.theta, point.state, shard) for point in points.values()]
    return RowTerms(scores, side_by_side(weighted), of_mates)


def _by_replicates(
    study: Study,
    shards: ShardSet,
    kernel: Kernel,
    fits: Mapping[str, Fit],
    columns: Columns,
    pairs: list[Pair],
    refitted: Collection[str],
) -> tuple[dict[Pair, Array], Stats]:
    assert study.replicates
    shifts, sums = replicate_shifts(study, shards, kernel)
    moves = replicate_estimates(shards, fits, {name: shifts[:, span] for name, span in columns.items()}, refitted)
    deviations = {name: study.replicates.deviations(move) for name, move in moves.items()}
    return {(a, b): deviations[a].T @ deviations[b] for a, b in pairs}, sums
