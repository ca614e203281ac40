"""A table that needs block totals, as under ties. Its cells' means are those of the saturated `unmixed` regression.

Each function of the response is fitted on indicators of the cells, and each row then stands in with its cell's means.
That assumes that a cell has one mean in all kinds of block.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from linkspark.arrays import Array, Matrix, side_by_side
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError
from linkspark.families.glm import Gaussian
from linkspark.frozen import frozen
from linkspark.inference.cells.sums import Estimated, Summed, sums_by_cell
from linkspark.inference.cells.terms import CellEquations, by_place
from linkspark.inference.designs.mates import mates_covariance
from linkspark.inference.pairs import AsLinked
from linkspark.inference.passes import Steps, T, run, together
from linkspark.inference.problem import over_rows
from linkspark.inference.sandwich import Point
from linkspark.inference.units import Rows
from linkspark.linkage.wrong_partners import WrongPartners
from linkspark.methods.unmixed.estimator import Unmixed

MOST_FIGURES = 1_000
"""Cells times levels. Every block bears on every cell, so the equations are dense."""
_LEAST_INFORMATION = 1e-6
"""Against that of blocks which each lie in one cell."""


def needs_totals(summed: Summed, shards: ShardSet) -> bool:
    """Whether any block has lost so much of the information within it that a fit would use its total."""
    correction = summed.correction
    if not (isinstance(correction, WrongPartners) and correction.rate.mismatch.closed and summed.sums.loses_weight):
        return False
    return bool(run(shards, over_rows(partial(_blocks_on_totals, correction))))


def _blocks_on_totals(correction: WrongPartners, shard: Shard) -> int:
    return 0 if shard.decoys else int(np.count_nonzero(correction.links(shard).unmixing.totals_share()))


def _regression(equations: CellEquations, function: int, shard: Shard) -> Shard:
    """Of one function on the cells."""

    def indicators(base: Shard | Pool) -> dict[str, Matrix]:
        cell = equations.cell_of(base)
        return {"x": by_place(cell, np.ones((1, len(cell))), equations.shape[0]), "offset": np.zeros(len(cell))}

    pool = shard.other_pool and replace(shard.other_pool, **indicators(shard.other_pool))
    y = equations.responses(shard)[function]
    return replace(shard, y=y, weight=np.ones(len(y)), other_pool=pool, **indicators(shard))


def _viewed(kernel: Callable[[Shard], object], view: Callable[[Shard], Shard], shard: Shard) -> object:
    return kernel(view(shard))


def _on(view: Callable[[Shard], Shard], steps: Steps[T]) -> Steps[T]:
    sums: Any = None
    while True:
        try:
            kernels = steps.send(sums)
        except StopIteration as finished:
            return finished.value
        sums = yield [partial(_viewed, kernel, view) for kernel in kernels]


def _fitted(estimator: Unmixed, weight: Array) -> Steps[tuple[Point, Array]]:
    """With the inverse of its Jacobian. The equations are linear, so one step solves them."""
    evaluate, is_empty = estimator.evaluator(), weight <= 0
    first = yield from evaluate(np.zeros(len(weight)))
    jacobian, scale = first.jacobian * np.outer(~is_empty, ~is_empty) + np.diag(is_empty), np.sqrt(weight + is_empty)
    if linalg.svdvals(jacobian / np.outer(scale, scale))[-1] < _LEAST_INFORMATION:
        raise EstimationError("those cannot tell the cells apart")
    bread = np.linalg.inv(jacobian) * ~is_empty
    means = bread @ first.score
    at = yield from evaluate(means)
    return Point(estimator, means, at.state, at.stacked_slope), bread


@frozen
class _StandIns(CellEquations):
    actual: CellEquations
    means: Array
    """By function and cell."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.actual.shape

    def cell_of(self, base: Shard | Pool) -> Array:
        return self.actual.cell_of(base)

    def fitted(self, base: Shard | Pool) -> Array:
        return self.actual.scores(self.actual.fitted(base), self.means[:, self.cell_of(base)])

    def responses(self, rows: Shard) -> Array:
        return np.ones((len(self.means), len(rows)))

    def scores(self, fitted: Array, responses: Array) -> Array:
        return np.asarray(fitted * responses)


@frozen
class _CellMeans(Estimated):
    equations: CellEquations
    points: list[Point]
    """By function."""

    def scores(self, shard: Shard, by_row: bool) -> tuple[Matrix, Matrix | None, Array | None]:
        scores, weighted, of_mates = [], [], []
        for function, point in enumerate(self.points):
            rows, estimator = _regression(self.equations, function, shard), point.estimator
            if by_row:
                estimator = replace(estimator, problem=replace(estimator.problem, other_units=Rows()))
                weighted.append(estimator.weighted_scores(point.theta, point.state, rows))
                found = mates_covariance(rows, estimator.mates(point.theta, point.state, rows))
                of_mates.append(np.zeros((len(point.theta),) * 2) if found is None else found)
            scores.append(replace(point, estimator=estimator).scores(rows)[0])
        if not by_row:
            return side_by_side(scores), None, None
        return side_by_side(scores), side_by_side(weighted), linalg.block_diag(*of_mates)


def on_totals(summed: Summed, shards: ShardSet) -> Summed:
    """Raises `EstimationError` if the blocks cannot tell the cells apart."""
    equations, problem, correction = summed.equations, summed.problem, summed.correction
    assert isinstance(correction, WrongPartners)
    (cells, functions), weight = equations.shape, summed.sums.weight
    # Where hardly any link keeps its weight, the cells' sizes are taken as they were linked.
    counting = AsLinked() if correction.rate.rests_on_totals else correction
    counted = run(shards, sums_by_cell(_StandIns(equations, np.ones((functions, cells))), counting, problem))
    sizes = counted.sums.signed
    whole = shards.sum(partial(_function_totals, equations)) / problem.facts.rows

    def fit(function: int) -> Steps[tuple[Point, Array]]:
        facts = replace(problem.facts, weight=1.0, mean=whole[function])
        estimator = Unmixed(replace(problem, family=Gaussian(), facts=facts), replace(correction, has_safe_rows=True))
        return _on(partial(_regression, equations, function), _fitted(estimator, weight))

    points, breads = [], []
    for found in run(shards, together({function: fit(function) for function in range(functions)})).values():
        if isinstance(found, EstimationError):
            raise found
        points.append(found[0])
        breads.append(found[1])
    # The scores' columns go by function and then by cell, and the sums the other way round.
    in_sums = sparse.block_diag([bread.T * size for bread, size in zip(breads, sizes.T, strict=True)], format="csc")
    in_sums = sparse.csr_array(in_sums[:, np.arange(cells * functions).reshape(functions, cells).T.ravel()])
    outside = np.zeros((cells * functions,) * 2)
    if correction.stacked and (covariance := correction.stacked.outside_covariance()) is not None:
        slope = np.vstack([np.asarray(point.stacked_slope) for point in points])
        outside = slope @ covariance @ slope.T
    means = _StandIns(equations, np.array([point.theta for point in points]))
    sums = replace(counted.sums, signed=means.means.T * sizes)
    if correction.rate.rests_on_totals:
        sums = replace(sums, gain=weight * np.sqrt(np.maximum(np.diag(breads[-1]) * weight, 1)))
    bases = {name: sparse.csr_array(one * means.means.T.ravel()) for name, one in sums.bases.items()}
    estimated = _CellMeans(in_sums, outside, equations, points)
    return replace(counted, equations=means, sums=replace(sums, bases=bases), estimated=estimated)


def _function_totals(equations: CellEquations, shard: Shard) -> Array:
    return np.asarray(equations.responses(shard).sum(axis=1))
