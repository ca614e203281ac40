"""The mismatch offsets o = √n·ξ of an ℓ1 fit, on the file that was fitted or on another."""

from dataclasses import field, replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.methods.l1.constrained import Constrained, Imbalance, next_multipliers, root_range
from linkspark.methods.l1.penalized import OffsetState, Penalized

_MOST_PASSES = 60
"""Newton's method takes a handful. Bisection, on which it falls back, has run out of digits by then."""
_SETTLED = 1e-9
"""A multiplier is found once a step would move it by less than this share of the price."""


@frozen
class L1Offsets:
    estimator: Penalized
    beta: Array
    multipliers: dict[int, float] = field(default_factory=dict)
    """ν, by split block. They belong to one file. A whole block finds its own ν, in its task."""

    def __call__(self, shard: Shard) -> Array:
        return self.estimator.offsets(self.beta, OffsetState(multipliers=self.multipliers), shard).offset

    def balanced_on(self, shards: ShardSet) -> "L1Offsets":
        """With the multipliers at which the offsets of each split block of this file sum to zero. β stays."""
        if not isinstance(self.estimator, Constrained):
            return self
        found = replace(self, multipliers={})
        low, high = np.array(-np.inf), np.array(np.inf)
        for _ in range(_MOST_PASSES):
            sums = shards.sum(partial(_imbalance, found))
            blocks = sorted(sums)
            if not blocks:
                break
            excess, slope = (np.array([getattr(sums[block], name) for block in blocks]) for name in ("excess", "t"))
            ends = np.array([sums[block].ends.value for block in blocks])
            nu = np.array([found.multipliers.get(block, 0.0) for block in blocks])
            low, high = np.maximum(low, -ends[:, 0]), np.minimum(high, ends[:, 1])
            with np.errstate(all="ignore"):
                settled = np.abs(ratio(excess, slope)) <= _SETTLED * self.estimator.price
                settled &= np.isfinite(excess)
                guess, low, high = next_multipliers(nu, excess, slope, low, high)
            if settled.all():
                break
            found = replace(found, multipliers=dict(zip(blocks, np.where(settled, nu, guess), strict=True)))
        return found


def _imbalance(offsets: L1Offsets, shard: Shard) -> Stats:
    """For a part of a complete split block: Σo, −dΣo/dν, and the ends of the range in which the root lies."""
    if shard.part_of is None or not (len(shard) and shard.complete[0]):
        return {}
    estimator, beta = offsets.estimator, offsets.beta
    rows, found = (
        estimator.rows(beta, shard),
        estimator.offsets(beta, OffsetState(multipliers=offsets.multipliers), shard),
    )
    return {shard.part_of: Imbalance(found.offset.sum(), np.sum(1 / found.curvature), root_range(rows))}
