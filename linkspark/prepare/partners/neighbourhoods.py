"""For `linked_on`: the file cut into *neighbourhoods*, small groups of rows that are alike, which serve as its blocks.

Rows are put in the order of their positions (see `likeness`), within any blocks of `block_by`, and that order is cut
where neighbours differ most. So that a task can do this alone, a large file is first divided into *zones*: stretches
of the same order, with a few thousand rows each. Positions and zones are learned from a sample that is chosen by
hashes, so nothing depends on how the file is partitioned.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns.checking import flag, without_fault
from linkspark.prepare.columns.prescan import CommonKeys
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.partners.likeness import POSITION_BITS, Likeness

FEWEST_NEIGHBOURS = 8
"""Rows in a neighbourhood, unless its block has fewer. On real linkages the error is flat from 2 to 16."""
_SAMPLE_ROWS = 32_768
_ZONE_ROWS = 8_192
_FEWEST_SAMPLED_IN_ZONE = 8
_ZONES_OF_REJECTED = 1_024
_NUMBERS_IN_ZONE = 1 << 32
_POSITION, _COPIES = "§position", "§copies"


@frozen
class _Sample:
    """The distinct rows with the smallest hashes, and how many copies there are of each."""

    rows: pa.Table

    @classmethod
    def of(cls, table: pa.Table) -> "_Sample":
        hashes, first, place = np.unique(table[roles.ROW_HASH].to_numpy(), return_index=True, return_inverse=True)
        copies = np.bincount(place, table[_COPIES].to_numpy(), len(hashes))
        kept = table.drop_columns(_COPIES).take(first[:_SAMPLE_ROWS])
        return cls(kept.append_column(_COPIES, pa.array(copies[:_SAMPLE_ROWS])))

    def __add__(self, other: "_Sample") -> "_Sample":
        return _Sample.of(pa.concat_tables([self.rows, other.rows]))


@frozen
class Zones:
    likeness: Likeness
    block_keys: Sequence[str]
    edges: Array
    """The first place of each zone but the first, in the order of `_places`."""
    of_one_position: CommonKeys
    """The large zones that cannot be cut, with about how many rows they have."""

    @classmethod
    def learn(cls, checked: Bag[pa.Table], rows: int, block_keys: Sequence[str], columns: Sequence[str]) -> "Zones":
        # The blocks' own columns count too, for the rows that are alone in theirs.
        columns = [*columns, *block_keys]
        sample = checked.sum(partial(_sample, columns)).rows
        copies = sample[_COPIES].to_numpy()
        likeness = Likeness.learn(sample, columns, copies)
        if rows <= _SAMPLE_ROWS or not len(sample):
            return cls(likeness, block_keys, np.zeros(0, np.uint64), CommonKeys({}))
        places, which = np.unique(_places(sample, block_keys, likeness.positions(sample)), return_inverse=True)
        zones = min(rows // _ZONE_ROWS, _SAMPLE_ROWS // _FEWEST_SAMPLED_IN_ZONE)
        share = np.bincount(which, copies) / copies.sum()
        edges = _edges(places, share * zones, zones)
        large = share * zones >= 2
        edges = np.unique(np.concatenate([edges, places[large], places[large] + np.uint64(1)]))
        numbers = np.searchsorted(edges, places[large], side="right") * _NUMBERS_IN_ZONE
        sizes = {(int(number),): int(part * rows) for number, part in zip(numbers, share[large], strict=True)}
        return cls(likeness, block_keys, edges, CommonKeys(sizes))

    def mark(self, table: pa.Table) -> pa.Table:
        """Until it is cut, a zone is one neighbourhood. Rejected rows are in none: no response of theirs is missed."""
        position = self.likeness.positions(table)
        zone = np.searchsorted(self.edges, _places(table, self.block_keys, position), side="right")
        nowhere = -1 - (table[roles.ROW_HASH].to_numpy() % np.uint64(_ZONES_OF_REJECTED)).astype(np.int64)
        number = np.where(without_fault(table), zone * _NUMBERS_IN_ZONE, nowhere)
        table = table.append_column(_POSITION, pa.array(position.view(np.int64)))
        return table.append_column(roles.NEIGHBOURHOOD, pa.array(number))

    def cut(self, group: tuple[int, list[pa.Table]]) -> tuple[int, list[pa.Table]]:
        """A bucket of whole zones, with its rows' neighbourhoods."""
        table = pa.concat_tables(group[1])
        number = table[roles.NEIGHBOURHOOD].to_numpy().copy()
        rows = np.flatnonzero(_can_be_wrong(table) & (table[roles.SPLIT].to_numpy() < 0))
        if len(rows):
            every, link = rows, np.arange(len(rows))
            if roles.LINK_ID in table.column_names:  # One row stands for each link.
                first, link = np.unique(row_hashes(table, [roles.LINK_ID])[rows], True, True)[1:]
                rows = rows[first]
            zone, position = number[rows], table[_POSITION].to_numpy()[rows]
            block = _shared_blocks(table, self.block_keys, rows)
            order = np.lexsort((position, block, zone)) if self.block_keys else np.argsort(position)
            zones = Segments.of_runs(zone[order])
            counted = np.cumsum(first_rows(position[order], Segments.of_runs(zone[order], block[order])))
            number[rows[order]] += counted - zones.spread(counted[zones.starts])
            number[every] = number[rows[link]]
        table = table.drop_columns([_POSITION, roles.NEIGHBOURHOOD, roles.KEY_HASH])
        table = table.append_column(roles.NEIGHBOURHOOD, pa.array(number))
        return group[0], [table.append_column(roles.KEY_HASH, pa.array(row_hashes(table, [roles.NEIGHBOURHOOD])))]


def likeness_warnings(zones: Zones, linked: TypedSource, formula: Formula) -> list[str]:
    columns = {name: one.request.column for name, one in linked.targets.items() if one.request.kind == "ordered"}
    columns = {name: column for name, column in columns.items() if not name.startswith(roles.OF_LINKAGE)}
    constant = [column for name, column in columns.items() if len(zones.likeness.scales[name].values) == 1]
    responses = {linked.targets[name].request.column for name in formula.response_columns} & set(columns.values())
    return [
        *(f"Column {name!r} (linked_on) is empty or constant, so it makes no rows more alike." for name in constant),
        *(
            f"Column {name!r} (linked_on) is the response. Wrong partners are then taken to have about the right "
            "response, and next to nothing is corrected."
            for name in sorted(responses)
        ),
    ]


def first_rows(position: Array, blocks: Segments) -> Array:
    """By row, in the order of blocks and positions: whether it begins a neighbourhood.

    The earlier the first bit in which two neighbours differ, the wider their gap. A gap is cut if it is the widest
    nearby and leaves enough rows on both sides, until none is left that does.
    """
    gap = np.concatenate([[0], position[1:] ^ position[:-1], [0]])
    is_cut = np.zeros(len(gap), bool)
    is_cut[blocks.bounds] = True
    while True:
        gap[_largest_nearby(is_cut)] = 0
        if not gap.any():
            return is_cut[:-1]
        is_cut |= (gap > 0) & (gap == _largest_nearby(gap))


def _largest_nearby(values: Array) -> Array:
    """Of the values, none negative, that are fewer than a neighbourhood's rows away. Each round doubles the window."""
    largest, width, wanted = np.pad(values, FEWEST_NEIGHBOURS - 1), 1, 2 * FEWEST_NEIGHBOURS - 1
    while step := min(width, wanted - width):
        largest, width = np.maximum(largest[:-step], largest[step:]), width + step
    return largest


def _can_be_wrong(table: pa.Table) -> Array:
    return without_fault(table) & ~flag(table, roles.SAFE) & ~flag(table, roles.VALIDATION)


def _sample(columns: Sequence[str], table: pa.Table) -> _Sample:
    chosen, hashes = _can_be_wrong(table), table[roles.ROW_HASH].to_numpy()
    ordered = np.sort(hashes[chosen])
    beyond = ordered[Segments.of_runs(ordered).starts[_SAMPLE_ROWS:][:1]]
    table = table.select([*columns, roles.ROW_HASH]).filter(chosen & (hashes < beyond[0]) if len(beyond) else chosen)
    return _Sample.of(table.append_column(_COPIES, pa.array(np.ones(len(table)))))


def _places(table: pa.Table, block_keys: Sequence[str], position: Array) -> Array:
    """In an order of the whole file: by the first bits of the block's hash, and then by position."""
    bits = np.uint64(POSITION_BITS)
    return row_hashes(table, block_keys) >> bits << bits | position if block_keys else position


def _edges(places: Array, zones_filled: Array, zones: int) -> Array:
    """Evenly by rows, but never within a block that is smaller than a zone."""
    at = np.searchsorted(np.cumsum(zones_filled), np.arange(1, zones))
    block_starts = places >> np.uint64(POSITION_BITS) << np.uint64(POSITION_BITS)
    blocks = Segments.of_runs(block_starts)
    return np.where(blocks.spread(blocks.sum(zones_filled)) < 1, block_starts, places)[at]


def _shared_blocks(table: pa.Table, block_keys: Sequence[str], rows: Array) -> Array:
    """A number for each of these rows' blocks. Those that are alone in theirs all get 0, and so each other."""
    if not block_keys:
        return np.zeros(len(rows), np.uint64)
    hashes = row_hashes(table, [*block_keys, roles.NEIGHBOURHOOD])[rows]
    _, place, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    return np.where(sizes[place] > 1, hashes, np.uint64(0))
