"""Matrices whose rows mix a row of X with a mean of its block, as QX does. They are never formed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, cross, dense, gram
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard


@dataclass(frozen=True)
class Blend:
    """Row i is own[i]·x[i] + pooled[i]·means[block of i]. None stands for zeros."""

    shard: Shard
    own: Array | None
    pooled: Array | None = None
    means: Matrix = None

    def times(self, factor: Array) -> "Blend":
        own, pooled = (None if part is None else part * factor for part in (self.own, self.pooled))
        return Blend(self.shard, own, pooled, self.means)

    def total(self) -> Array:
        total = np.zeros(self.shard.x.shape[1])
        if self.own is not None:
            total += self.shard.x.T @ self.own
        if self.pooled is not None:
            total += self.means.T @ self.shard.blocks.sum(self.pooled)
        return total

    def cross(self, other: "Blend") -> Array:
        """selfᵀ·other."""
        x, blocks = self.shard.x, self.shard.blocks
        product = np.zeros((x.shape[1], x.shape[1]))
        if self.own is not None and other.own is not None:
            product += gram(x, self.own * other.own)
        if self.own is not None and other.pooled is not None:
            product += cross(blocks.sum(x, self.own * other.pooled), other.means)
        if self.pooled is not None and other.own is not None:
            product += cross(self.means, blocks.sum(x, self.pooled * other.own))
        if self.pooled is not None and other.pooled is not None:
            product += cross(self.means, other.means, blocks.sum(self.pooled * other.pooled))
        return product

    def totals_by(self, group: Array, groups: int) -> Array:
        """Column sums for each group of blocks."""
        return np.array([self.times(self.shard.blocks.spread(group == g)).total() for g in range(groups)])

    def unit_sums(self, units: Segments) -> Matrix:
        x = self.shard.x
        sums = units.sum(x, np.zeros(len(self.shard)) if self.own is None else self.own)
        if self.pooled is None:
            return sums
        block = self.shard.blocks.index[units.starts]
        picker = sparse.csr_array(
            (units.sum(self.pooled), block, np.arange(len(units) + 1)), (len(units), len(self.shard.blocks))
        )
        picker.eliminate_zeros()
        if not sparse.issparse(sums):
            return sums + dense(picker @ self.means)
        return sums + picker @ sparse.csr_array(self.means)
