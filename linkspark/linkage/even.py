"""Unmixing at one rate, in blocks that have lost no row.

A row's chances then follow from the size of its block. So the coefficients are worked out once for each size, and the
block's mean, which is the same at every rate, once for each pass.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.inference.passes import once_a_pass
from linkspark.linkage import pool_sums
from linkspark.linkage.mismatch import Mismatch, Uniform
from linkspark.linkage.pool_sums import Ranges
from linkspark.linkage.unmixing import UnmixedValues, Unmixing, weight_at


class _Kinds(NamedTuple):
    """Blocks are of one kind if they have the same size, and both are safe matches or neither is."""

    one_of_each: Shard
    of_block: Array
    of_row: Array


@once_a_pass
def _kinds(shard: Shard) -> _Kinds | None:
    """None if more than a block's size matters."""
    if shard.other_pool or shard.lost.any() or not len(shard):
        return None
    code = shard.size * ~shard.safe[shard.blocks.starts]
    if len(code) == 1:  # It may be a part of a huge block.
        codes, of_block = code, np.zeros(1, int)
    else:
        is_used = np.bincount(code) > 0
        codes, of_block = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[code]
    zeros, blocks = np.zeros(len(codes)), Segments.of_sizes(np.ones(len(codes), int))
    rows = Shard(zeros[:, None], zeros, zeros, zeros, zeros, codes == 0, blocks, np.maximum(codes, 1), zeros, zeros)
    return _Kinds(rows, of_block, shard.blocks.spread(of_block))


@once_a_pass
def _responses(shard: Shard) -> Array:
    return np.array([shard.weight, shard.weight * shard.y]).T  # NumPy is quicker down long columns.


@once_a_pass
def _mean_responses(shard: Shard) -> Array:
    return _block_means(shard, None)


def _block_means(shard: Shard, ranges: Ranges | None) -> Array:
    return pool_sums.within_blocks(shard.blocks, _responses(shard), ranges) / shard.blocks.spread(shard.size)[:, None]


def unmixing_of_responses(mismatch: Mismatch, shard: Shard, ranges: Ranges | None, wide: Stats | None) -> Unmixing:
    """Of the weight and the weighted response."""
    is_even = isinstance(mismatch.rate, Uniform) and _kinds(shard) is not None
    return (_EvenUnmixing if is_even else Unmixing)(mismatch, shard, _responses(shard), ranges, wide)


@dataclass(frozen=True)
class _EvenUnmixing(Unmixing):
    @cached_property
    def _kinds(self) -> _Kinds:
        kinds = _kinds(self.shard)
        assert kinds
        return kinds

    @cached_property
    def _by_kind(self) -> Unmixing:
        return Unmixing(self.mismatch, self._kinds.one_of_each, np.zeros((0, 0)), nudge=self.nudge)

    def _by_row(self, by_kind: Array) -> Array:
        return by_kind.take(self._kinds.of_row)

    @cached_property
    def kept(self) -> Array:
        return self._by_row(self._by_kind.kept)

    @cached_property
    def from_block(self) -> Array:
        return self._by_row(self._by_kind.from_block)

    @cached_property
    def not_stray(self) -> Array:
        return self._by_row(self._by_kind.not_stray)

    @cached_property
    def block_weight(self) -> Array:
        return self._by_row(self._by_kind.block_weight)

    @cached_property
    def file_weight(self) -> Array:
        return self._by_row(self._by_kind.file_weight)

    def totals_share(self) -> Array:
        return (1 - weight_at(1 - self._by_kind.chances.redrawn)).take(self._kinds.of_block)

    @cached_property
    def _linked(self) -> tuple[Array, Array]:
        """By row: f(y), and its mean over the block."""
        shard, ranges = self.shard, self.ranges
        values = self.values if ranges is None else self.values * ranges.holds_own[:, None]
        if shard.part_of is not None:
            sums = pool_sums.from_histogram(self.by_block["values"], ranges)
            return values, sums / (self._by_kind.block_weight * shard.size)
        return values, _mean_responses(shard) if ranges is None else _block_means(shard, ranges)

    def _combined(self, own: Array, from_mean: Array, stray: Array) -> Array:
        """own·(f(y) − σF) − from_mean·(its mean − σF), for coefficients by kind."""
        (values, means), kind = self._linked, self._kinds.of_row
        found = values.T * own.take(kind) - means.T * from_mean.take(kind)
        if self.mismatch.has_strays:
            found -= self.file_mean.T * (stray * (own - from_mean)).take(kind)
        return found.T

    def rows_at(self, nudge: float) -> Array:
        nudged = replace(self._by_kind, nudge=nudge)
        return self._combined(nudged.own, nudged.own * nudged.redrawn, nudged.chances.stray)

    def unmixed(self) -> UnmixedValues:
        kinds = self._by_kind
        return UnmixedValues(self._combined(kinds.own, kinds.from_block / kinds.not_stray, kinds.chances.stray), None)
