"""The shuffles that decoys need. Rings of a split block must be brought together, and strays must cross blocks.

A row's *home* is the bucket in which it will be packed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping
from linkspark.prepare.blocks.hashing import mixed, row_hashes, uniform
from linkspark.prepare.blocks.meeting import if_any
from linkspark.prepare.blocks.routing import cut, scatter
from linkspark.prepare.blocks.row_counts import Groups
from linkspark.prepare.columns.checking import STUDY_BITS, flag
from linkspark.prepare.decoys.rings import RING_LINKS, in_rings, matches, ring_numbers, salted, told_apart
from linkspark.prepare.packing import SAMPLED_WHOLE, SHARD_ROWS

TURN, HOME, _DOUBT = "§turn", "§home", "§doubt"
ROW = "§row"
"""A hash that no other link has. With the seed it gives the turn."""
BORROWER, LENDER, SHARE = "§borrower", "§lender", "§share"
"""A table with one of the first two holds halves of strays' pairs. It is the turn of the link with the other half."""
_NEVER_SPLIT = 50
"""Rows. The least `shard_rows` is twice this, but a block's rejected rows count toward that too."""
_STRAY_SALT = 2**40
_BATCHES_IN_SHARD = SHARD_ROWS // RING_LINKS


def turns(table: pa.Table) -> Array:
    return table[TURN].to_numpy()


def first_rows(table: pa.Table) -> Array:
    """One row of each link, the same whatever their order."""
    if roles.LINK_ID not in table.column_names:
        return np.arange(len(table))
    order = np.lexsort((table[roles.ROW_HASH].to_numpy(), turns(table)))
    return order[Segments.of_runs(turns(table)[order]).starts]


def stated_doubt(table: pa.Table) -> Array | None:
    """By row: the chance of a wrong link, if a column gives it."""
    if roles.LINK_PROBABILITY in table.column_names:
        return 1 - table[roles.LINK_PROBABILITY].to_numpy()
    return table[roles.RATE].to_numpy() if roles.RATE in table.column_names else None


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="default")


def with_column(name: str, tables: Sequence[pa.Table]) -> list[pa.Table]:
    return [table for table in tables if name in table.column_names]


def block_links(shard: Shard) -> Array:
    """By row."""
    return shard.histories.block_links if shard.histories else shard.blocks.spread(shard.size)


@frozen
class Dealer:
    grouping: Grouping
    seed: int
    rows: int
    buckets: int
    split_links: Mapping[int, int]
    """By split block: its links that can be wrong."""
    rows_differ: bool
    """Whether no two rows have one hash, as with an id."""

    def with_turns(self, table: pa.Table) -> pa.Table:
        """For a table that holds all the copies of its rows."""
        if roles.LINK_ID in table.column_names:
            hashes = row_hashes(table, [roles.LINK_ID])
        else:
            whole, ids = (
                table[roles.ROW_HASH].to_numpy(),
                row_hashes(table, [roles.ID] if roles.ID in table.column_names else []),
            )
            hashes = (whole if self.rows_differ else whole & ~STUDY_BITS) + flag(table, roles.IN_REGISTER)
            hashes = (
                hashes if self.rows_differ else told_apart(hashes, (whole << np.uint64(48)) | (ids >> np.uint64(16)))
            )
        return table.append_column(ROW, pa.array(hashes)).append_column(TURN, pa.array(salted(hashes, self.seed)))

    def dealt(self, groups: Groups) -> Groups:
        """The same rows with their turns, and each ring in one bucket."""
        whole = groups.flat_map(self._of_whole_blocks)
        if not self.split_links:
            return whole
        split = groups.flat_map(self._of_split_blocks)
        if not self.rows_differ:
            split = split.flat_map(self._to_copies).shuffle(self.buckets).map(lambda group: joined(group[1]))
        return whole.union(split.flat_map(self._to_rings).shuffle(self.buckets))

    def _of_whole_blocks(self, group: tuple[int, list[pa.Table]]) -> Iterator[tuple[int, list[pa.Table]]]:
        table = joined(group[1])
        whole = table[roles.SPLIT].to_numpy() < 0
        if whole.any():
            yield group[0], [self.with_turns(table if whole.all() else table.filter(whole))]

    def _of_split_blocks(self, group: tuple[int, list[pa.Table]]) -> list[pa.Table]:
        bucket = Bucket(self.grouping, group[1])
        return if_any(bucket.table.filter((bucket.split >= 0) & (bucket.used | bucket.in_register)))

    def _to_copies(self, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        return scatter(table, mixed(table[roles.ROW_HASH].to_numpy() & ~STUDY_BITS), self.buckets)

    def _rings(self, table: pa.Table) -> Array:
        """Numbered over all split blocks."""
        split, links = table[roles.SPLIT].to_numpy(), np.zeros(max(self.split_links) + 1, np.int64)
        links[list(self.split_links)] = list(self.split_links.values())
        return (split.astype(np.int64) << 32) + ring_numbers(turns(table), links[split])

    def _to_rings(self, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        table = self.with_turns(table)
        return scatter(table, mixed(self._rings(table).view(np.uint64)), self.buckets)

    def batches(self, table: pa.Table) -> Array:
        """By row. A batch is some blocks, with about as many rows as a ring, whatever the size of a task."""
        return ring_numbers(table[roles.KEY_HASH].to_numpy(), self.rows)

    def homes(self, bucket: int, table: pa.Table) -> Array:
        """For a dealt bucket: where its rows go if each batch is to be whole."""
        is_split = table[roles.SPLIT].to_numpy() >= 0
        return np.where(is_split, bucket, self.batches(table) // _BATCHES_IN_SHARD % self.buckets)

    def to_homes(self, group: tuple[int, list[pa.Table]]) -> Iterator[tuple[int, pa.Table]]:
        table = joined(group[1])
        return cut(table, self.homes(group[0], table))

    def drawn_by_link(self, shard: Shard, rows: pa.Table) -> Shard:
        """So that the driver's sample takes whole links, and takes copies of a row one by one."""
        by_link = shard.blocks.spread(shard.size > SAMPLED_WHOLE) | shard.safe | (shard.part_of is not None)
        return replace(shard, draw=np.where(by_link, uniform(turns(rows), self.seed + 1), shard.draw))

    def groups(self, shard: Shard, rows: pa.Table) -> Array:
        """By row: the links against which its record is measured as a stray. They share a shard in any layout."""
        in_ring = (shard.blocks.index.astype(np.int64) << 32) + ring_numbers(turns(rows), block_links(shard))
        may_be_split = shard.blocks.spread(shard.size > _NEVER_SPLIT)
        return np.unique(np.where(may_be_split, in_ring, -1 - self.batches(rows)), return_inverse=True)[1]

    def parts(self, table: pa.Table) -> Iterator[pa.Table]:
        """What is to be a shard each: whole batches, or whole rings of a split block."""
        whole = table[roles.SPLIT].to_numpy() < 0
        if whole.any():
            blocks = table if whole.all() else table.filter(whole)
            yield from (part for _, part in cut(blocks, self.batches(blocks) // _BATCHES_IN_SHARD))
        if whole.all():
            return
        table = table.filter(~whole)
        order = np.lexsort((table[roles.ROW_HASH].to_numpy(), turns(table), table[roles.SPLIT].to_numpy()))
        table = table.take(order)
        rings = Segments.of_runs(self._rings(table))
        parts = Segments.of_runs(table[roles.SPLIT].to_numpy(), rings.spread(rings.starts // SHARD_ROWS))
        yield from (table.slice(start, size) for start, size in zip(parts.starts, parts.sizes, strict=True))


@frozen
class Strays:
    """Rings over the whole file. Each pair goes to the homes of both its links, as it bears on the error of each."""

    dealer: Dealer
    kept: Sequence[str]
    lent: Sequence[str]
    """The columns that a decoy has from its own link, and from the other."""
    links: int
    most: int

    def brought_to(self, groups: Groups) -> Groups:
        """The dealt buckets, with more tables."""
        buckets = self.dealer.buckets
        met = groups.flat_map(self._to_rings).shuffle(buckets)
        rows = groups.flat_map(self.dealer.to_homes)
        return rows.union(met.flat_map(self._to_homes)).shuffle(buckets)

    def _to_rings(self, group: tuple[int, list[pa.Table]]) -> Iterator[tuple[int, pa.Table]]:
        bucket = Bucket(self.dealer.grouping, group[1])
        table = bucket.table.filter(bucket.used & ~bucket.safe)
        if not len(table):
            return
        doubt, names = stated_doubt(table), [*self.kept, *self.lent, TURN, roles.ROW_HASH, roles.LINK_ID]
        homes = pa.array(self.dealer.homes(group[0], table))
        table = table.select([name for name in names if name in table.column_names]).append_column(HOME, homes)
        table = table if doubt is None else table.append_column(_DOUBT, pa.array(doubt))
        ring = ring_numbers(salted(turns(table), _STRAY_SALT), self.links)
        yield from scatter(table, mixed(ring.view(np.uint64)), self.dealer.buckets)

    def _to_homes(self, group: tuple[int, list[pa.Table]]) -> Iterator[tuple[int, pa.Table]]:
        table = joined(group[1]).combine_chunks()
        heads, turn, home = first_rows(table), turns(table), table[HOME].to_numpy()
        heads = heads[np.argsort(turn[heads])]
        doubt = table[_DOUBT].to_numpy()[heads] if _DOUBT in table.column_names else None
        own_turn = salted(turn[heads], _STRAY_SALT)
        loans = in_rings(np.zeros(len(heads), int), own_turn, self.links, self.most, doubt)
        # Wrong links swap their records among themselves. Each home knows its own link's doubt, but not the other's.
        relative = np.ones(len(heads))
        if doubt is not None:
            ring = ring_numbers(own_turn, self.links)
            relative = ratio(doubt * np.bincount(ring)[ring], np.bincount(ring, doubt)[ring], otherwise=1.0)
        borrower, lender = heads[loans.borrower], heads[loans.lender]
        share = loans.share * relative[loans.lender]
        yield from _halves(table, self.lent, lender, BORROWER, turn[borrower], share, home[borrower])
        pair, rows = matches(turn[borrower], turn)
        share = (loans.share * relative[loans.borrower])[pair]
        yield from _halves(table, self.kept, rows, LENDER, turn[lender][pair], share, home[lender][pair])


def without_halves(rows: pa.Table, role: str, names: Sequence[str]) -> pa.Table:
    """For a bucket that was sent none."""
    return pa.table({role: rows[TURN][:0], SHARE: np.zeros(0)} | {name: rows[name][:0] for name in names})


def _halves(
    table: pa.Table, names: Sequence[str], rows: Array, role: str, turn: Array, share: Array, home: Array
) -> Iterator[tuple[int, pa.Table]]:
    if len(rows):
        yield from cut(pa.table({role: turn, SHARE: share} | {name: table[name].take(rows) for name in names}), home)
