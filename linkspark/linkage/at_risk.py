"""From a rate, as users state it, to each row's chance of each kind of wrong partner.

Without strays a rate is a share of the rows that have a block-mate. With them it is a share of all rows but the safe
matches, and the wrong links that stay in their block must all fall on rows that have a mate. With
`linked_on` it is always a share of all rows but the safe matches.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.selection import Counts
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.linkage.mismatch import TIES, Mismatch, Rate, Uniform, reach_of
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.linkage.unmixing import weight_at, weight_of_link
from linkspark.prepare.file_facts import FileFacts

_MOSTLY_TOTALS = 0.5
"""A fit rests on block totals if the rows that have mates keep less than this much weight, on average."""
_USUALLY_SURE = 0.85
"""Stands in for the usual link's probability, which is not known until this pass ends. It serves only a warning."""
_LARGEST_OWN_SHARE = 0.5
"""Where one block is most of the file, a stray cannot be told from a block-mate."""


@frozen
class AtRisk:
    """The rows that can be wrong."""

    rows: int
    """All rows used."""
    alone: int
    """Those that have no block-mate, and are no safe match."""
    block_rows: Counts
    """The others, by the number of rows that their block has, in the file or out of it."""
    closed: bool = True
    """False if the blocks are neighbourhoods. Any row can then be wrong, and at any rate."""

    @property
    def with_mates(self) -> int:
        return int(self.block_rows.counts.sum())

    @property
    def random_rates(self) -> Array:
        """The rate at which a block of each size is linked at random."""
        return 1 - 1 / self.block_rows.values

    def base(self, stray_share: float) -> int:
        """The rows of which a rate is a share."""
        return self.with_mates + (self.alone if stray_share or not self.closed else 0)

    def highest_rate(self, stray_share: float) -> float:
        """That of ties."""
        if stray_share == 1 or not self.closed:
            return 1.0
        return self.ties(stray_share).share * self.rows / max(self.base(stray_share), 1)

    def file_draws(self, stray_share: float) -> float:
        """The share of wrong links that are draws from the file. Some of those land in their own block."""
        own = self.block_rows.values @ self.block_rows.counts / self.rows**2
        return min(stray_share / (1 - min(own, _LARGEST_OWN_SHARE)), 1.0)

    def ties(self, stray_share: float, source: str = "ties") -> RateEstimate:
        within = self.random_rates @ self.block_rows.counts
        mean_within = within / max(self.base(stray_share), 1)
        stray = stray_share * mean_within / (1 - stray_share + stray_share * mean_within)
        share = (stray * self.base(stray_share) + (1 - stray) * within) / self.rows
        mismatch = replace(TIES, to_strays=stray, to_strays_if_alone=stray)
        return RateEstimate(mismatch, source, float(share), rests_on_totals=bool(self.with_mates))

    def uniform(
        self, rate: float, stray_share: float, source: str, std_error: float = 0.0, error: RateError | None = None
    ) -> RateEstimate:
        base, to_strays = self.base(stray_share), self.file_draws(stray_share)
        scale = base / self.rows
        if not self.closed:
            mismatch = Mismatch(Uniform(rate), 1 - to_strays, to_strays, 1.0 if self.alone else to_strays, closed=False)
            return RateEstimate(mismatch, source, rate * scale, std_error * scale, error)
        not_stray = 1 - rate * to_strays
        to_mates = (1 - to_strays) * base / max(self.with_mates, 1)
        within = rate * to_mates / not_stray if not_stray > 0 else 0.0
        level = self._level(within)
        mismatch = Mismatch(Uniform(rate), to_mates, to_strays, to_strays, at_most_random=level is not None)
        redrawn = within / self.random_rates
        if level:
            mismatch = replace(mismatch, to_mates=to_mates * level / within)
            redrawn = np.minimum(level / self.random_rates, 1)
        on_totals = weight_at(1 - redrawn) @ self.block_rows.counts < _MOSTLY_TOTALS * self.with_mates
        return RateEstimate(mismatch, source, rate * scale, std_error * scale, error, bool(on_totals))

    def _level(self, within: float) -> float | None:
        """No linker does worse than chance in a block, so at a high rate the large blocks make up for the small.

        This is the rate of the blocks that are not at random, or None if the rate can only be worse than chance.
        """
        rates, rows = self.random_rates, self.block_rows.counts
        if not self.with_mates or within <= rates[0]:
            return within
        # The wrong links when the level is each size's rate in turn. Between those they grow linearly.
        wrong, wanted = np.cumsum(rates * rows) + rates * (self.with_mates - np.cumsum(rows)), within * self.with_mates
        if wanted < wrong[-1]:
            return float(np.interp(wanted, wrong, rates))
        # A count of the wrong links in a file that was linked at random is a little too high half of the time.
        return 1.0 if wanted - wrong[-1] <= 3 * np.sqrt(self.with_mates) else None


def at_risk_in(facts: FileFacts) -> AtRisk | None:
    """For a file without safe matches. None if a block has lost rows, which takes a pass to count."""
    if facts.complete_sizes.counts.sum() < facts.blocks:
        return None
    sizes = facts.open_sizes
    block_rows = Counts(sizes.values, sizes.values * sizes.counts)
    return AtRisk(facts.rows, facts.rows - int(block_rows.counts.sum()), block_rows, facts.closed)


@frozen
class _Rows(Sums):
    rows: int
    alone: int
    block_rows: Counts


def count_at_risk(closed: bool = True) -> Steps[AtRisk]:
    sums = yield from over_rows(_count)
    return AtRisk(sums.rows, sums.alone, sums.block_rows, closed)


def _count(shard: Shard) -> _Rows:
    members = shard.blocks.spread(shard.size + shard.lost)
    alone = int(np.sum((members == 1) & ~shard.safe))
    return _Rows(rows=len(shard), alone=alone, block_rows=Counts.of(members[members > 1]))


@frozen
class _RateSums(Sums):
    with_mates: float
    alone: float
    """Expected wrong links, among the rows that have a block-mate and among the others."""
    right: float
    right_squared: float
    """Of the chance of being right."""
    weight_lost: float
    wrong_kept: float
    rows_with_mates: int
    kept: float
    """The weight that those keep within their blocks."""


def varying(
    rate: Rate, at_risk: AtRisk, stray_share: float, source: str, error: RateError | None = None
) -> Steps[RateEstimate]:
    """For a rate that differs between rows. Its standard error is left for the caller."""
    sums = yield from over_rows(partial(_rate_sums, rate))
    with_mates, alone, draws = sums.with_mates, sums.alone, at_risk.file_draws(stray_share)
    if rate.by_link:
        # A lone row's wrong partner can only be a stray. The other rows supply the rest of the strays.
        to_strays = float(np.clip(ratio(draws * (with_mates + alone) - alone, with_mates), 0, 1))
        usual = float(ratio(sums.right_squared, sums.right)) or None
        mismatch, wrong = Mismatch(rate, 1 - to_strays, to_strays, 1.0, usual_chance=usual), with_mates + alone
        mismatch = mismatch if alone else replace(mismatch, to_strays_if_alone=0.0)
    elif not at_risk.closed:
        mismatch, wrong = Mismatch(rate, 1 - draws, draws, 1.0 if alone else draws), with_mates + alone
    else:
        wrong = with_mates + (alone if stray_share else 0)
        to_mates = float(ratio((1 - draws) * wrong, with_mates, otherwise=1.0))
        mismatch = Mismatch(rate, to_mates, draws, draws, at_most_random=False)
    on_totals = at_risk.closed and sums.kept < _MOSTLY_TOTALS * sums.rows_with_mates
    mismatch = replace(mismatch, closed=at_risk.closed)
    estimate = RateEstimate(mismatch, source, float(wrong / at_risk.rows), 0.0, error, bool(on_totals))
    if not rate.by_link:
        return estimate
    strays = float(ratio(alone + mismatch.to_strays * with_mates, wrong))
    lost, by_decoys = float(sums.weight_lost / at_risk.rows), float(ratio(sums.wrong_kept, wrong))
    return replace(estimate, stray_share=strays, weight_lost=lost, by_decoys=by_decoys)


def _rate_sums(rate: Rate, shard: Shard) -> _RateSums:
    chance, has_mates = rate.of(shard) * ~shard.safe, shard.blocks.spread(reach_of(shard) > 0)
    redrawn = Mismatch(rate, at_most_random=rate.by_link).chances(shard).redrawn
    return _RateSums(
        with_mates=chance @ has_mates,
        alone=chance @ ~has_mates,
        right=(1 - chance) @ ~shard.safe,
        right_squared=(1 - chance) ** 2 @ ~shard.safe,
        weight_lost=np.sum(lost_weight(chance)),
        wrong_kept=chance @ (1 - lost_weight(chance)),
        rows_with_mates=int(has_mates.sum()),
        kept=float(weight_at(1 - redrawn) @ has_mates),
    )


def lost_weight(wrong: Array) -> Array:
    """Roughly, by link, from its chance of being wrong."""
    return 1 - weight_of_link(wrong, _USUALLY_SURE)


def can_be_wrong(shard: Shard, alone_too: bool) -> Array:
    return ~shard.safe & (alone_too | shard.blocks.spread(shard.size + shard.lost > 1))
