"""The independent pieces of a file, over which a sandwich sums its meat."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import once_a_pass


class Units(ABC):
    @abstractmethod
    def whole_blocks(self, shard: Shard) -> Array:
        """By block: whether it is one unit. The rows of the other blocks are a unit each."""

    def of(self, shard: Shard) -> Segments:
        whole = self.whole_blocks(shard)
        if whole.all():
            return shard.blocks
        starts_unit = np.append(shard.blocks.spread(~whole), True)
        starts_unit[shard.blocks.starts] = True
        return Segments(np.flatnonzero(starts_unit).astype(np.int32))


@frozen
class Rows(Units):
    """Under a design, which then says how rows make up units."""

    def whole_blocks(self, shard: Shard) -> Array:
        return np.zeros(len(shard.blocks), bool)


@once_a_pass
def _largest_block(shard: Shard) -> int:
    return int(shard.size.max(initial=0))


@frozen
class SmallBlocks(Units):
    """Wrong links tie a block's rows together. Large blocks are too few to show their variance, and count by row."""

    largest: float

    def of(self, shard: Shard) -> Segments:
        all_small = shard.part_of is None and _largest_block(shard) <= self.largest
        return shard.blocks if all_small else super().of(shard)

    def whole_blocks(self, shard: Shard) -> Array:
        return (shard.size <= self.largest) & (shard.part_of is None)


class Mates(NamedTuple):
    """By row. The symmetric part of leftᵀ·right, over a block, is what its permutation makes its rows covary."""

    left: Matrix
    right: Matrix
