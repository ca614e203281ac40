"""Shards whose rows were joined from several files, with decoys that swap each subset of those files.

Each linkage has its own blocks, so it is first prepared by itself. What it hands over is sent to each row's home.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.row_fields import Linkages
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Decoys, Shard
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket
from linkspark.prepare.blocks.routing import cut, scatter
from linkspark.prepare.blocks.row_counts import Groups
from linkspark.prepare.decoys.dealing import HOME, ROW, Dealer, joined, with_column
from linkspark.prepare.decoys.pair_rows import PairPacker, side_by_side
from linkspark.prepare.decoys.rings import Loans, matches, places_in, salted
from linkspark.prepare.decoys.steps import DecoyPlan, without_undefined
from linkspark.prepare.packing import Packer

Swapped = tuple[int, ...]
"""The numbers of the linkages whose records a decoy has from others."""
_ODDS, _SHARE = "§odds", "§share"
"""With a linkage's number, they mark its table of links and its table of pairs."""
_KEPT, _SLOPE, _INFLUENCE, _IS_ECHO, _POOL = "§kept", "§slope", "§influence", "§is_echo", "§pool"


def subsets(linkages: int) -> list[Swapped]:
    return [some for size in range(1, linkages + 1) for some in combinations(range(linkages), size)]


def kind_of(swapped: Swapped) -> str:
    """Its key in `Shard.decoys`."""
    return "+".join(map(str, swapped))


def links_table(number: int, row: Array, odds: Array, kept: Array, slopes: Array, influence: Array) -> pa.Table:
    by_parameter = {_SLOPE: slopes, _INFLUENCE: influence}
    columns = {f"{name}{place}": one for name, all_ in by_parameter.items() for place, one in enumerate(all_.T)}
    return pa.table({ROW: row, f"{_ODDS}{number}": odds, _KEPT: kept} | columns)


def pairs_table(number: int, pairs: pa.Table, row: Array, share: Array, is_echo: bool, pool: Array) -> pa.Table:
    """An echo goes to the row that lent to it, and is measured against the others of its `pool`."""
    own = {ROW: row, f"{_SHARE}{number}": share, _IS_ECHO: np.full(len(row), is_echo), _POOL: pool}
    return pa.table(own | dict(zip(pairs.column_names, pairs.columns, strict=True)))


@frozen
class JoinedFiles:
    """What the linkages have found by themselves."""

    columns: tuple[tuple[str, ...], ...]
    """By linkage: its checked columns."""
    tables: Bag[pa.Table]
    findings: Any
    """The rates. They are kept for the advice, which made them."""

    def shards(self, plan: DecoyPlan, groups: Groups, packer: Packer, warnings: list[str]) -> Bag[Shard]:
        dealer, options = plan.dealer(packer), plan.options
        groups = dealer.dealt(groups)
        sent = (
            groups.flat_map(partial(_addresses, dealer)).union(self.tables).flat_map(partial(_by_row, dealer.buckets))
        )
        arrived = sent.shuffle(dealer.buckets).flat_map(_forwarded)
        groups = groups.flat_map(dealer.to_homes).union(arrived).shuffle(dealer.buckets)
        every = (*plan.base, *plan.linked)
        files = (frozenset(every).difference(*self.columns), *map(frozenset, self.columns))
        pack = PairPacker(packer, options.response, files, options.fixed_trials)
        joiner = _Joiner(self.columns, every, plan.per_link, pack, dealer)
        shards = groups.flat_map(joiner.shards).keep(apart="labels")
        return without_undefined(shards, warnings) if pack.can_be_undefined else shards


def _addresses(dealer: Dealer, group: tuple[int, list[pa.Table]]) -> list[pa.Table]:
    table = Bucket(dealer.grouping, group[1]).used_rows()
    return [pa.table({ROW: table[ROW], HOME: dealer.homes(group[0], table)})] if len(table) else []


def _by_row(buckets: int, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    return scatter(table, table[ROW].to_numpy(), buckets)


def _forwarded(group: tuple[int, list[pa.Table]]) -> Iterator[tuple[int, pa.Table]]:
    if not (known := with_column(HOME, group[1])):
        return
    addresses = joined(known).sort_by(ROW)
    row, home = addresses[ROW].to_numpy(), addresses[HOME].to_numpy()
    for table in (table for table in group[1] if HOME not in table.column_names):
        place = np.minimum(np.searchsorted(row, table[ROW].to_numpy()), len(row) - 1)
        if (is_used := row[place] == table[ROW].to_numpy()).any():
            yield from cut(table.filter(is_used), home[place[is_used]])


@frozen
class _Pairs:
    """In the order of the rows that they were sent to."""

    table: pa.Table
    row: Array
    share: Array


@frozen
class _Joiner:
    columns: tuple[tuple[str, ...], ...]
    every: tuple[str, ...]
    most: int
    pack: PairPacker
    dealer: Dealer

    def shards(self, group: tuple[int, list[pa.Table]]) -> Iterator[Shard]:
        marks = [f"{mark}{number}" for mark in (_ODDS, _SHARE) for number in range(len(self.columns))]
        handed = {mark: joined(some).sort_by(ROW) for mark in marks if (some := with_column(mark, group[1]))}
        packer = replace(self.pack.packer, decoys=partial(self._with_decoys, handed))
        for part in self.dealer.parts(joined(with_column(roles.FAULT, group[1]))):
            yield from packer((group[0], [part]))

    def _with_decoys(self, handed: dict[str, pa.Table], shard: Shard, rows: pa.Table, _pool: pa.Table | None) -> Shard:
        numbers, group = range(len(self.columns)), self.dealer.groups(shard, rows)
        decoys: dict[str, Decoys] = {}
        forward: dict[Swapped, _Pairs] = {}
        for number in numbers:
            decoys[kind_of((number,))], forward[number,] = self._of_one(number, handed, rows, group)
        for swapped in subsets(len(numbers))[len(numbers) :]:
            forward[swapped] = pairs = self._crossed(forward[swapped[:-1]], forward[swapped[-1:]], swapped, rows)
            nobody = np.full(len(pairs.row), -1)
            decoys[kind_of(swapped)] = self.pack(pairs.table, Loans(pairs.row, nobody, pairs.share, nobody + 1), rows)
        shard = self.dealer.drawn_by_link(shard, rows)
        return replace(shard, decoys=decoys, linkages=_linkages([handed.get(f"{_ODDS}{n}") for n in numbers], rows))

    def _of_one(self, number: int, handed: dict[str, pa.Table], rows: pa.Table, group: Array) -> tuple[Decoys, _Pairs]:
        mark, none = f"{_SHARE}{number}", np.zeros(0, np.uint64)
        table = handed.get(mark) or pairs_table(number, rows.select(self.every)[:0], none, 1.0 * none, False, none)
        row, there = matches(rows[ROW].to_numpy(), table[ROW].to_numpy())
        share, is_echo, pool = (table[name].to_numpy()[there] for name in (mark, _IS_ECHO, _POOL))
        pairs = side_by_side((table, self.every, there))
        groups = np.unique(salted(pool, 0) + group[row].astype(np.uint64), return_inverse=True)[1]
        loans = Loans(np.where(is_echo, -1, row), np.where(is_echo, row, -1), share, groups)
        return self.pack(pairs, loans, rows), _Pairs(pairs.filter(~is_echo), row[~is_echo], share[~is_echo])

    def _crossed(self, first: _Pairs, last: _Pairs, swapped: Swapped, rows: pa.Table) -> _Pairs:
        """Each of a row's first pairs with a few of its last, or with all if they are few. They start at random."""
        firsts, lasts = (Segments.of_sizes(np.bincount(some.row, minlength=len(rows))) for some in (first, last))
        taken = np.minimum(lasts.sizes, np.maximum(self.most // np.maximum(firsts.sizes, 1), 1))
        made = Segments.of_sizes(taken[first.row])
        row = first.row[made.index]
        start = (salted(rows[ROW].to_numpy(), sum(1 << number for number in swapped)) >> np.uint64(40)).astype(np.int64)
        step = places_in(firsts)[made.index] * taken[row] + places_in(made)
        other = lasts.starts[row] + (start[row] + step) % lasts.sizes[row]
        lent = self.columns[swapped[-1]]
        kept = [name for name in self.every if name not in lent]
        table = side_by_side((first.table, kept, made.index), (last.table, lent, other))
        return _Pairs(table, row, first.share[made.index] * last.share[other] * lasts.sizes[row] / taken[row])


def _linkages(tables: Sequence[pa.Table | None], rows: pa.Table) -> Linkages:
    found = [table.take(matches(rows[ROW].to_numpy(), table[ROW].to_numpy())[1]) for table in tables if table]
    if [len(table) for table in found] != [len(rows)] * len(tables):
        raise InputError(
            "Some rows can be used by one linkage and not by another, as when a term of match_formula is undefined, "
            "or the input changed between readings. Mend those rows, or write the input to a file first."
        )

    def columns(start: str) -> Array:
        some = [table[name].to_numpy() for table in found for name in table.column_names if name.startswith(start)]
        return np.column_stack(some) if some else np.zeros((len(rows), 0))

    return Linkages(columns(_ODDS), columns(_KEPT).prod(axis=1), columns(_SLOPE), columns(_INFLUENCE))
