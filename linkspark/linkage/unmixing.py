"""Undoing the linkage in expectation, for any function f of the response.

Row i holds a stray's response with chance σ, and otherwise a fresh draw from its block with chance a. Over the
linkage alone, with t the true responses,

    E f(yᵢ) = (1 − σ)(1 − a)·f(tᵢ) + (1 − σ)·a·B + σ·F,

where B and F are the means of f(t) over the block and over the file. Solving for f(tᵢ) gives its unbiased estimate.
With one rate and no strays that is ȳ + (y − ȳ)/(1 − a). Where the rate varies by row, B is the mean of the linked
responses weighted by (the row's chance of giving its response away)/(1 − a), which inverts Q exactly; F likewise.

Nothing is divided by a retention ρ = (1 − σ)(1 − a) near zero. Such a row is weighted down, by κ = (3ρ)² ≤ 1.
A link that is far more doubtful than the usual one loses weight sooner, as a linker's probabilities are least to be
trusted where they are middling. Other links keep theirs, since weights that vary would move the estimand.

With a register or candidate pairs the wrong partners are known by their covariates instead. The draw from the block
is then subtracted at the pool's rows, each paired with this row's response.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.linkage import pool_sums
from linkspark.linkage.mismatch import Chances, Mismatch, runner_up_shares
from linkspark.linkage.pool_sums import Ranges

FULL_WEIGHT_FROM = 1 / 3
"""The retention below which a row loses weight: unmixing would multiply its noise by more than three."""
_LEAST_DIVISOR = 0.1
"""Keeps one hopeless link from becoming its whole pool."""
_DOUBTFUL_BELOW = 0.7
"""Of the usual link's probability. Below it the weight falls as the fourth power."""
_SWAPS_SHOW_FROM = 100
"""Doubtful rows swap among themselves. In blocks smaller than this they are too few, so all rows give alike."""
_NEGLIGIBLE_RATE = 0.02
"""Up to it, a row whose block-mates are all lost is taken as it is. Above it the row cannot be unmixed, and goes."""


def weight_at(retention: Array) -> Array:
    return np.minimum((retention / FULL_WEIGHT_FROM) ** 2, 1.0)


def file_weight_at(stray: Array) -> Array:
    return stray / np.maximum(1 - stray, _LEAST_DIVISOR)


def weight_of_link(wrong: Array, usual_chance: float) -> Array:
    return np.minimum((1 - wrong) / (_DOUBTFUL_BELOW * usual_chance), 1.0) ** 4


class UnmixedValues(NamedTuple):
    """Estimates of κ·f(t), with a column for each function."""

    at_rows: Array
    at_pool: Array | None
    """For the rows of the register, or the candidates."""


@dataclass(frozen=True)
class Unmixing:
    mismatch: Mismatch
    shard: Shard
    values: Array
    """f(y), with a column for each function."""
    ranges: Ranges | None = None
    """If given, f is zero outside a range of responses, which differs by row."""
    wide: Stats | None = None
    """The sum of `wide_sums` over the file, where there are strays or split blocks."""
    nudge: float = 0.0

    @cached_property
    def chances(self) -> Chances:
        return self.mismatch.chances(self.shard, self.nudge)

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
        return kept * weight_of_link(self.chances.wrong, usual) if usual else kept

    @cached_property
    def own(self) -> Array:
        """κ/ρ, the coefficient of the row's own response."""
        return ratio(self.kept, self._retention)

    @cached_property
    def from_block(self) -> Array:
        """The coefficient of −B."""
        return self.own * (1 - self.chances.stray) * self.redrawn

    @cached_property
    def not_stray(self) -> Array:
        return np.maximum(1 - self.chances.stray, _LEAST_DIVISOR)

    @cached_property
    def block_weight(self) -> Array:
        """The weight of f(y) − σF in the block's sum."""
        shard, chances = self.shard, self.chances
        if shard.other_pool:
            return self.own * self.redrawn
        gives = chances.within + shard.blocks.spread((_SWAPS_SHOW_FROM / shard.size) ** 2)
        return gives / np.maximum(np.abs(1 - self.redrawn), _LEAST_DIVISOR) / self.not_stray

    @cached_property
    def file_weight(self) -> Array:
        return file_weight_at(self.chances.stray)

    def _block_scalars(self) -> dict[str, Array]:
        total, chances = self.shard.blocks.sum, self.chances
        return {
            "weight": total(self.block_weight * self.not_stray),
            "strays": total(self.block_weight * chances.stray),
            "redrawn": total(chances.redrawn),
            "rows": self.shard.blocks.sizes,
        }

    def wide_sums(self) -> Stats:
        """This shard's part of the sums that span shards."""
        weighted = self.values * self.file_weight[:, None]
        sums = {"file": {"values": pool_sums.histogram(weighted, self.ranges), "weight": self.file_weight.sum()}}
        if self.shard.part_of is not None:
            values = pool_sums.histogram(self.values * self.block_weight[:, None], self.ranges)
            sums[str(self.shard.part_of)] = self._block_scalars() | {"values": values}
        return sums

    @cached_property
    def by_block(self) -> Stats:
        """`_block_scalars`, over the whole of each block."""
        return self._block_scalars() if self.shard.part_of is None else (self.wide or {})[str(self.shard.part_of)]

    def totals_share(self) -> Array:
        """By block: 1 − κ, the weight that goes to its total."""
        return 1 - weight_at(1 - self.by_block["redrawn"] / np.maximum(self.shard.size, 1))

    @cached_property
    def file_mean(self) -> Array:
        """F: one row, or one for each row if there are ranges."""
        if not (self.mismatch.has_strays and self.wide and self.wide["file"]["weight"]):
            return np.zeros((1, self.values.shape[1]))
        return pool_sums.from_histogram(self.wide["file"]["values"], self.ranges) / self.wide["file"]["weight"]

    @cached_property
    def block_mean(self) -> Array:
        """B, by row."""
        blocks, whole = self.shard.blocks, self.by_block
        if self.shard.part_of is None:
            sums = pool_sums.within_blocks(blocks, self.values * self.block_weight[:, None], self.ranges)
        else:
            sums = pool_sums.from_histogram(whole["values"], self.ranges)
        if self.mismatch.has_strays:
            sums = sums - blocks.spread(whole["strays"])[:, None] * self.file_mean
        return sums / blocks.spread(whole["weight"])[:, None]

    @cached_property
    def without_strays(self) -> Array:
        """f(y) − σF."""
        own = self.values if self.ranges is None else self.values * self.ranges.holds_own[:, None]
        return own - self.chances.stray[:, None] * self.file_mean if self.mismatch.has_strays else own

    def rows_at(self, nudge: float) -> Array:
        """`unmixed().at_rows` at a nudged rate, for a shard that is its own pool. The linked means stay as they are."""
        linked_mean = self.not_stray[:, None] * self.block_mean + self.chances.stray[:, None] * self.file_mean
        nudged = replace(self, nudge=nudge)
        from_block = linked_mean - nudged.chances.stray[:, None] * self.file_mean
        return nudged.own[:, None] * (nudged.without_strays - nudged.redrawn[:, None] * from_block)

    def pool_shares(self) -> Array:
        """The chance that a draw from its block's pool is this row of the register, or this candidate."""
        shard, pool = self.shard, self.shard.pool
        if pool.is_linked is not None:
            return runner_up_shares(pool)
        return pool.weight / pool.blocks.spread(np.maximum(shard.size + shard.lost - shard.unknown, 1))

    def unmixed(self) -> UnmixedValues:
        shard = self.shard
        at_rows = self.own[:, None] * self.without_strays
        if not shard.other_pool:
            return UnmixedValues(at_rows - self.from_block[:, None] * self.block_mean, None)
        if shard.part_of is None:
            drawn = shard.blocks.sum(self.without_strays, self.block_weight)
        else:
            drawn = self.by_block["values"] - self.by_block["strays"][:, None] * self.file_mean
        shares = self.pool_shares()
        return UnmixedValues(at_rows, -shares[:, None] * shard.pool.blocks.spread(drawn))
