"""Matrices whose rows mix a row of X with a mean of its block, as QX does. They are never formed."""

from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, cross, dense, gram, scale_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.precision import x_for_jacobian, x_for_meat


@frozen
class Blend:
    """Row i is own[i]·x[i] + pooled[i]·means[block of i]. None stands for zeros."""

    shard: Shard
    own: Array | None
    pooled: Array | None = None
    means: Matrix = None
    multiple_of: "Blend | None" = None
    """The one from which it came by scaling rows. Their product is symmetric."""

    def times(self, factor: Array) -> "Blend":
        own, pooled = (None if part is None else part * factor for part in (self.own, self.pooled))
        return Blend(self.shard, own, pooled, self.means, self.multiple_of or self)

    def total(self) -> Array:
        total = np.zeros(self.shard.x.shape[1])
        if self.own is not None:
            total += self.shard.x.T @ self.own
        if self.pooled is not None:
            total += self.means.T @ self.shard.blocks.sum(self.pooled)
        return total

    def cross(self, other: "Blend") -> Array:
        """selfᵀ·other."""
        x, blocks = x_for_meat(self.shard), self.shard.blocks
        product = np.zeros((x.shape[1], x.shape[1]))
        if self.own is not None and other.own is not None:
            product += gram(x_for_jacobian(self.shard), self.own * other.own)
        if self.own is not None and other.pooled is not None:
            mixed = cross(blocks.sum(x, self.own * other.pooled), other._rough_means)
            product += mixed
        if self.pooled is not None and other.own is not None:
            if self.multiple_of is other:
                product += mixed.T
            else:
                product += cross(self._rough_means, blocks.sum(x, self.pooled * other.own))
        if self.pooled is not None and other.pooled is not None:
            product += cross(self._rough_means, other._rough_means, blocks.sum(self.pooled * other.pooled))
        return product

    @cached_property
    def _rough_means(self) -> Matrix:
        """As precise as the pass's products are."""
        if self.multiple_of:
            return self.multiple_of._rough_means
        return self.means.astype(x_for_meat(self.shard).dtype, copy=False)

    def totals_by(self, group: Array, groups: int) -> Array:
        """Column sums for each group of blocks."""
        if groups == 1:
            return self.times(self.shard.blocks.spread(group == 0)).total()[None]
        blocks, present = np.arange(len(group)), group < groups
        member = sparse.csr_array((present.astype(float), (group * present, blocks)), (groups, len(group)))
        return dense(member @ self.unit_sums(self.shard.blocks))

    def unit_sums(self, units: Segments) -> Matrix:
        x = x_for_meat(self.shard)
        if self.pooled is None:
            return units.sum(x, np.zeros(len(self.shard)) if self.own is None else self.own)
        if units is self.shard.blocks and sparse.issparse(x) == sparse.issparse(self.means):
            pooled = scale_rows(self._rough_means, units.sum(self.pooled))
        else:
            block = self.shard.blocks.index[units.starts]
            picker = sparse.csr_array(
                (units.sum(self.pooled), block, np.arange(len(units) + 1)), (len(units), len(self.shard.blocks))
            )
            picker.eliminate_zeros()
            pooled = picker @ sparse.csr_array(self.means) if sparse.issparse(x) else dense(picker @ self.means)
        return pooled if self.own is None else units.sum(x, self.own) + pooled
