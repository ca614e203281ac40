"""Solving a fit again under every replicate's weights, all replicates in each pass.

With fᵣ the replicate's weights over the full sample's, and s a row's own term, its move δ from the estimate solves

    Lᵣ + Σ fᵣ·(s(θ + δ) − s(θ)) − (J − J_s)·δ = 0.

Lᵣ is how far the replicate moves the whole linearised score, and J_s is the part of the Jacobian J that the own terms
make. For the plain fit that is the replicate's score exactly. After unmixing or reweighting, what acts through a
block's mean, the rate or the chance of being linked enters to first order. A fit that has no such terms takes one step.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, cross, dense, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats, total
from linkspark.inference.fit import Fit, succeeded
from linkspark.inference.passes import Steps, run, together
from linkspark.inference.points import Points
from linkspark.inference.problem import over_rows
from linkspark.inference.sandwich import Point

_MOST_PASSES = 25
_TOLERANCE = 1e-5
"""On a Newton step, as a share of the usual replicate's move. The step is still taken, which squares the error."""
_MOST_JACOBIAN_CELLS = 1_000_000
"""Over all replicates. Beyond it they share the full sample's Jacobian, and take more passes of less work."""
_CHUNK_CELLS = 1 << 17
"""Floats in a temporary array, which then stays in the processor's cache."""
_FLAT = 1e-9
"""A replicate's curvature, against the full sample's, below which it has left out all the rows of some column."""


def replicate_estimates(
    shards: ShardSet, fits: Mapping[str, Fit], shifts: Mapping[str, Array], refitted: Collection[str]
) -> dict[str, Array]:
    """By fit: each replicate's θ, less the full sample's. `shifts` are the Lᵣ."""
    one_step = {name: shifts[name] @ fit.bread.T for name, fit in fits.items()}
    drivers = {
        name: _solve(fit, shifts[name], one_step[name])
        for name, fit in fits.items()
        if name in refitted and fit.converged and fit.estimator.has_points
    }
    return one_step | succeeded(run(shards, together(drivers)))


def _solve(fit: Fit, shifts: Array, one_step: Array) -> Steps[Array]:
    point, d, jacobian = Point.of(fit), len(fit.beta), fit.solution.evaluation.jacobian
    metric, free = fit.estimator.search().metric, np.flatnonzero(fit.solution.free)
    has_own_jacobians = len(shifts) * d * d <= _MOST_JACOBIAN_CELLS

    def lengths(steps: Array) -> Array:
        return np.sqrt(np.abs(np.sum(steps @ metric * steps, axis=1)))

    limit = _TOLERANCE * np.sqrt(np.mean(lengths(one_step) ** 2)) * (1 if has_own_jacobians else 0.01)
    moves, solved, active = np.zeros_like(shifts), np.zeros(len(shifts), bool), np.arange(len(shifts))
    for _ in range(_MOST_PASSES):
        sums = yield from over_rows(partial(_sums, point, active, moves[active, :d], has_own_jacobians))
        rest = jacobian - np.pad(sums["own_jacobian"], (0, len(jacobian) - d))
        score = shifts[active] - moves[active] @ rest.T
        score[:, :d] += sums["change"]
        steps = score @ fit.bread.T
        if has_own_jacobians:
            relative = fit.bread @ (rest + _squares(sums["jacobians"], d, len(jacobian)))
            steps[:, free] = _newton_steps(relative[:, free][:, :, free], steps[:, free])
        moves[active] += steps
        solved[active] = lengths(steps) <= limit
        active = active[lengths(steps) > limit]  # NaN leaves too, unsolved.
        if not len(active):
            break
    if not solved.all():
        fit.warnings.append(
            f"{np.sum(~solved):,} of the {len(solved):,} replicates have no solution, as when one leaves out all the "
            "rows of a level. They take one Newton step from the estimate, so some standard errors may be too small."
        )
    return np.where(solved[:, None], moves, one_step)


def _squares(triangles: Array, d: int, size: int) -> Array:
    squares, (row, column) = np.zeros((len(triangles), size, size)), np.triu_indices(d)
    squares[:, row, column] = squares[:, column, row] = triangles
    return squares


def _newton_steps(relative: Array, shared_steps: Array) -> Array:
    """`relative` are the replicates' Jacobians over the full sample's. A singular one gives NaN."""
    steps, sound = np.full_like(shared_steps, np.nan), np.isfinite(relative.sum(axis=(1, 2)))
    sound[sound] = np.abs(np.linalg.eigvals(relative[sound])).min(axis=1) > _FLAT
    steps[sound] = np.linalg.solve(relative[sound], shared_steps[sound, :, None])[:, :, 0]
    return steps


def _sums(point: Point, replicates: Array, moves: Array, with_jacobians: bool, shard: Shard) -> Stats:
    assert shard.sampling.replicates is not None
    if sums := point.estimator.replicate_sums(point.theta, point.state, shard, replicates, moves, with_jacobians):
        return sums
    own, d = point.estimator.points(point.theta, point.state, shard), moves.shape[1]
    eta, (row, column) = shard.predictor(point.theta[:d]), np.triu_indices(d if with_jacobians else 0)
    step = max(_CHUNK_CELLS // max(len(moves), len(row)), 256)

    def chunk_sums(rows: slice) -> Stats:
        assert shard.sampling.replicates is not None
        x, factors = shard.x[rows], shard.sampling.replicates[rows][:, replicates]
        mu = own.family.mean(eta[rows, None] + x @ moves.T)
        moved: Points = replace(own, mu=mu, data=own.data[rows, :, None])
        sums = {"change": cross(factors * (moved.score - own.score[rows, None]), x)}
        if with_jacobians:
            x = dense(x)
            sums["jacobians"] = cross(factors * moved.curvature(), x[:, row] * x[:, column])
        return sums

    chunks = (chunk_sums(slice(first, first + step)) for first in range(0, len(shard), step))
    return total(chunks) | {"own_jacobian": gram(shard.x, own.curvature())}
