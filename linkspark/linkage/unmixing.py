"""Undoing the linkage in expectation: the weight of each link's own pair, and of its decoys.

Row i holds a stray's record with chance σ, and otherwise a fresh draw from its block with chance a. "Unmixing" in
docs/mathematics.md solves for the right record, and has the symbols.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.passes import once_a_pass, remembered
from linkspark.linkage.mismatch import Chances, FromRateColumn, Mismatch, Uniform

FULL_WEIGHT_FROM = 1 / 3
"""The retention below which a row loses weight: unmixing would multiply its noise by more than three."""
_LEAST_DIVISOR = 0.1
"""Keeps one hopeless link from becoming its whole pool."""
_DOUBTFUL_BELOW = 0.7
"""Of the usual link's probability. Below it the weight falls as the fourth power."""
_SWAPS_SHOW_FROM = 0.01
"""Doubtful rows swap among themselves. In blocks smaller than this they are too few, so all rows give alike."""
_STATED_SWAPS_SHOW_FROM = 0.01
"""In a permutation a row gives its record away as often as it gets a wrong one, so a stated rate shows in any block."""
_NEGLIGIBLE_RATE = 0.02
"""Up to it, a row whose block-mates are all lost is taken as it is. Above it the row cannot be unmixed, and goes."""


def weight_at(retention: Array) -> Array:
    return np.minimum((retention / FULL_WEIGHT_FROM) ** 2, 1.0)


def file_weight_at(stray: Array) -> Array:
    return stray / np.maximum(1 - stray, _LEAST_DIVISOR)


def weight_of_link(wrong: Array, usual_chance: float) -> Array:
    return np.square(np.square(np.minimum((1 - wrong) / (_DOUBTFUL_BELOW * usual_chance), 1.0)))


@frozen
class BlockTotals(Sums):
    """By block, over the whole of it."""

    partners: Array
    """Σ v."""
    not_strays: Array
    """Σ v·(1 − σ)."""
    strays: Array
    """Σ v·σ."""
    redrawn: Array
    """Σ a."""
    rows: Array


class LinkWeights(NamedTuple):
    """By link. They add up to κ."""

    own: Array
    block: Array
    """Of all its decoys from its block together."""
    file: Array
    """Of all its decoys from the whole file."""


@frozen
class Unmixing:
    mismatch: Mismatch
    shard: Shard
    whole_block: BlockTotals | None = None
    """For a part of a split block."""
    change: float = 0.0
    """Added to the rate, for derivatives."""

    @cached_property
    def chances(self) -> Chances:
        make = partial(self.mismatch.chances, self.shard, self.change)
        return make() if self.change else remembered(self.shard, "chances", self.mismatch, make)

    @cached_property
    def redrawn(self) -> Array:
        """a."""
        shard, chances = self.shard, self.chances
        if shard.other_pool or not shard.lost.any():
            return chances.redrawn
        orphaned = shard.blocks.spread(shard.size == 1) & (chances.within > _NEGLIGIBLE_RATE)
        return np.where(orphaned, 1.0, chances.redrawn_among_present(shard))

    @cached_property
    def _retention(self) -> Array:
        return (1 - self.chances.stray) * (1 - self.redrawn)

    @cached_property
    def kept(self) -> Array:
        """κ."""
        usual, kept = self.mismatch.usual_chance, weight_at(self._retention)
        if (factor := self.shard.sampling.for_orphans) is not None:
            kept = kept * np.where(self.mismatch.chances(self.shard).within > _NEGLIGIBLE_RATE, factor, 1.0)
        return kept * weight_of_link(self.chances.wrong, usual) if usual else kept

    @cached_property
    def own(self) -> Array:
        """κ/ρ."""
        return ratio(self.kept, self._retention)

    @cached_property
    def not_stray(self) -> Array:
        return np.maximum(1 - self.chances.stray, _LEAST_DIVISOR)

    @cached_property
    def block_weight(self) -> Array:
        """v, the weight of a row's linked record among its block's."""
        is_permutation = isinstance(self.mismatch.rate, FromRateColumn) and self.mismatch.closed
        alike_below = _STATED_SWAPS_SHOW_FROM if is_permutation else _SWAPS_SHOW_FROM
        gives = self.chances.within + self.shard.blocks.spread((alike_below / self.shard.size) ** 2)
        return gives / np.maximum(np.abs(1 - self.redrawn), _LEAST_DIVISOR) / self.not_stray

    @cached_property
    def file_weight(self) -> Array:
        """u, the same among the file's."""
        return file_weight_at(self.chances.stray)

    def _add_up(self, values: Array) -> Array:
        return self.shard.blocks.sum(values)

    def totals_here(self) -> BlockTotals:
        v, chances = self.block_weight, self.chances
        sums = map(self._add_up, (v, v * self.not_stray, v * chances.stray, chances.redrawn, np.ones(len(v))))
        return BlockTotals(*sums)

    @cached_property
    def totals(self) -> BlockTotals:
        return self.whole_block or self.totals_here()

    def totals_share(self) -> Array:
        """By block: 1 − κ, the weight that goes to its total."""
        redrawn = self.whole_block.redrawn if self.whole_block else self._add_up(self.chances.redrawn)
        return 1 - weight_at(1 - redrawn / np.maximum(self.shard.size, 1))

    def weights(self, changed: "Unmixing | None" = None) -> LinkWeights:
        """With `changed`, at its rate. The pools' means of the linked records stay as they are."""
        at, spread = changed or self, self.shard.blocks.spread
        stray = at.chances.stray
        if self.shard.other_pool:
            drawn = at.own * at.redrawn
            return LinkWeights(at.own, -drawn, stray * (drawn - at.own))
        drawn = at.own * (1 - stray) * at.redrawn / at.not_stray
        share = self.not_stray / spread(self.totals.not_strays)
        # The block's linked records hold strays too, which the draw from the block must not take away again.
        put_back = drawn * (stray - self.chances.stray + share * spread(self.totals.strays))
        return LinkWeights(at.own, -drawn * share * spread(self.totals.partners), put_back - at.own * stray)


class Kinds(NamedTuple):
    """Blocks are of one kind if they have the same size, and both are safe matches or neither is."""

    one_of_each: Shard
    of_block: Array
    of_row: Array


class ByKind(Unmixing):
    """At one rate, in blocks that have lost no row, one row stands for all of its kind."""

    def _add_up(self, values: Array) -> Array:
        return values * self.shard.size


def kinds_under(mismatch: Mismatch, shard: Shard) -> Kinds | None:
    """None if more than a block's size matters."""
    return _kinds(shard) if isinstance(mismatch.rate, Uniform) else None


@once_a_pass
def _kinds(shard: Shard) -> Kinds | None:
    if shard.other_pool or shard.lost.any() or shard.sampling.for_orphans is not None or not len(shard):
        return None
    code = shard.size * ~shard.safe[shard.blocks.starts]
    if len(code) == 1:  # It may be a part of a huge block.
        codes, of_block = code, np.zeros(1, int)
    else:
        is_used = np.bincount(code) > 0
        codes, of_block = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[code]
    zeros, blocks = np.zeros(len(codes)), Segments.of_sizes(np.ones(len(codes), int))
    rows = Shard(zeros[:, None], zeros, zeros, zeros, zeros, codes == 0, blocks, np.maximum(codes, 1), zeros, zeros)
    return Kinds(rows, of_block, shard.blocks.spread(of_block))
