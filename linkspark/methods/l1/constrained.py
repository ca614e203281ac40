"""The ℓ1 estimator whose offsets sum to zero in each complete block.

A block's multiplier ν shifts the clipping: s = clip(r, ν − c, ν + c), with ν the root of the decreasing
Σo(ν). With a = Σx and t = Σ1/w over its active rows, the block adds aaᵀ/t to the curvature. A split block
cannot find ν in one task, so the driver holds it, and corrects each pass for what ν still lacks.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, dense, gram, ratio, scale_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Largest, Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.methods.blend import Blend
from linkspark.methods.l1.penalized import Offsets, OffsetState, OffsetSums, Penalized, Rows, offsets_at

_ROOT_STEPS = 120


@frozen
class Imbalance(Sums):
    """Of a split block, at its present ν."""

    excess: float
    """Σo."""
    t: float
    ends: Largest
    """Of the range in which the root lies, the lower one negated."""
    a: Array | None = None


def next_multipliers(nu: Array, excess: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """One Newton step toward Σo = 0 that falls back on bisection, and the narrowed bracket."""
    low, high = np.where(excess > 0, nu, low), np.where(excess < 0, nu, high)
    newton = nu + excess / slope
    return np.where((newton >= low) & (newton <= high), newton, (low + high) / 2), low, high


def root_range(rows: Rows) -> Largest:
    return Largest(np.array([-np.min(rows.score + rows.price), np.max(rows.score - rows.price)]))


def _flexibility(found: Offsets, blocks: Segments) -> Array:
    """t = −dΣo/dν."""
    return np.bincount(blocks.index[found.active], 1 / found.curvature, len(blocks))


def multipliers(family: Family, rows: Rows, blocks: Segments, constrained: Array) -> Array:
    """Each block's ν; zero for a block without the constraint."""
    low, high = blocks.min(rows.score + rows.price), blocks.max(rows.score - rows.price)
    # Where low ≥ high, any ν between them leaves every offset at zero.
    result = np.where(constrained, (low + high) / 2, 0.0)
    unsolved = constrained & (low < high)
    number, nu = np.arange(len(blocks)), result.copy()
    for _ in range(_ROOT_STEPS):
        if not unsolved.any():
            break
        if not unsolved.all():
            rows = rows.take(np.flatnonzero(blocks.spread(unsolved)))
            blocks = Segments.of_sizes(blocks.sizes[unsolved])
            number, nu, low, high = (values[unsolved] for values in (number, nu, low, high))
        found = offsets_at(family, rows, blocks.spread(nu))
        excess, slope = blocks.sum(found.offset), _flexibility(found, blocks)
        guess, low, high = next_multipliers(nu, excess, slope, low, high)
        # A root can lie within rounding of a pole, as next to a zero count: keep the last finite point.
        reach = np.minimum(1 + np.abs(rows.eta[blocks.starts]), rows.price[blocks.starts] * slope)
        finite, settled = (
            np.isfinite(excess),
            np.abs(excess) < 1e-8 * reach,
        )
        result[number[finite]] = np.where(settled, guess, nu)[finite]
        unsolved, nu = ~settled & (guess != nu), guess
    return result


@frozen
class Constrained(Penalized):
    def _solved(self, beta: Array, split: dict[int, float], shard: Shard) -> tuple[Rows, Offsets, Array]:
        family, rows = self.problem.family, self.rows(beta, shard)
        if shard.part_of is None:
            nu = multipliers(family, rows, shard.blocks, shard.complete)
        else:
            nu = np.array([split.get(shard.part_of, 0.0)])
        return rows, offsets_at(family, rows, shard.blocks.spread(nu)), nu

    def _sensitivity(self, shard: Shard, found: Offsets) -> tuple[Matrix, Array]:
        """Each block's a and t. An unconstrained block has t = 0."""
        active = np.zeros(len(shard))
        active[found.active] = 1.0
        return shard.blocks.sum(shard.x, active), _flexibility(found, shard.blocks) * shard.complete

    def sums(self, theta: Array, fixed: dict[int, float] | None, shard: Shard) -> OffsetSums:
        """`fixed` holds the multipliers of the split blocks."""
        rows, found, nu = self._solved(theta, fixed or {}, shard)
        sums, excess = self.sums_at(shard, rows, found), shard.blocks.sum(found.offset)
        # The Lagrangian is flat in ν at the root, so a small error in ν does not show in it.
        sums, (a, t) = replace(sums, objective=sums.objective + nu @ excess), self._sensitivity(shard, found)
        if shard.part_of is None and not self.alternating:
            return replace(sums, curvature=sums.curvature + gram(a, ratio(np.ones(len(t)), t)))
        if shard.part_of is not None and shard.complete[0]:
            return replace(sums, split={shard.part_of: Imbalance(excess[0], t[0], root_range(rows), dense(a)[0])})
        return sums

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluator()(theta)

    def evaluator(self) -> Evaluate:
        return _SplitMultipliers(self).evaluate

    def offsets(self, theta: Array, state: Any, shard: Shard) -> Offsets:
        return self._solved(theta, state.multipliers if state else {}, shard)[1]

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        """A row also acts through ν. That sums to nothing over a block, but large blocks count by row."""
        found, units = self.offsets(theta, state, shard), self.problem.units(shard)
        if units is shard.blocks:
            return units.sum(shard.x, found.score)
        if shard.part_of is None:
            a, t = self._sensitivity(shard, found)
            slope = scale_rows(a, ratio(np.ones(len(t)), t))
        else:
            slope = state.multiplier_slopes.get(shard.part_of, np.zeros(self.problem.columns))[None, :]
        return Blend(shard, found.score, found.offset, slope).unit_sums(units)


@dataclass
class _SplitMultipliers:
    """The multipliers of split blocks, carried from one evaluation to the next."""

    estimator: Constrained
    beta: Array | None = None
    nu: dict[int, float] = field(default_factory=dict)
    slopes: dict[int, Array] = field(default_factory=dict)

    def evaluate(self, beta: Array) -> Steps[Evaluation]:
        estimator, problem = self.estimator, self.estimator.problem
        # The root moves with β by −a/t.
        nu = {block: self.nu[block] - slope @ (beta - self.beta) for block, slope in self.slopes.items()}
        low: Any = -np.inf
        high: Any = np.inf
        passes = 0
        while (passes := passes + 1) < 40:
            sums = yield from over_rows(partial(estimator.sums, beta, nu))
            blocks = sorted(sums.split)
            if not blocks:
                return estimator.evaluation_of(beta, None, sums)
            excess, a, t = (np.array([getattr(sums.split[b], name) for b in blocks]) for name in ("excess", "a", "t"))
            ends = np.array([sums.split[block].ends.value for block in blocks])
            current, change = np.array([nu.get(block, 0.0) for block in blocks]), ratio(excess, t)
            gap, score = excess @ change / 2, sums.score + change @ a
            progress = score @ np.linalg.solve(problem.metric, score)
            if gap <= max(0.05 * progress, 1e-3 * TOLERANCE * problem.rows * problem.family.scale):
                break
            if not np.isfinite(ends).all():
                break
            low, high = np.maximum(low, -ends[:, 0]), np.minimum(high, ends[:, 1])
            guess, low, high = next_multipliers(current, excess, t, low, high)
            nu = dict(zip(blocks, guess, strict=True))
        slopes = ratio(a, t[:, None])
        if np.isfinite(gap):
            self.beta, self.nu = beta, dict(zip(blocks, current + change, strict=True))
            self.slopes = dict(zip(blocks, slopes, strict=True))
        curvature = sums.curvature + (0 if estimator.alternating else a.T @ slopes)
        sums = replace(sums, score=score, objective=sums.objective + gap, curvature=curvature)
        state = OffsetState(round(sums.active), nu, self.slopes)
        return replace(estimator.evaluation_of(beta, None, sums), state=state, passes=passes)
