"""A bucket after the shuffle: its rows grouped into blocks, with what each block has and has lost."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns.checking import NOT_IN_UNIVERSE, UNLINKED, UNLINKED_APART, flag, has_fault, without_fault
from linkspark.read.values import plain

BLOCK_DROPPED = "another row of its block was rejected"


@frozen
class Grouping:
    keys: Sequence[str]
    drop_block: bool
    split_counts: Mapping[int, Mapping[str, Any]]
    """`Bucket.counts` of each split block, over the whole file."""


def surplus_links(counts: Mapping[str, Any]) -> Array:
    """By block, from its `Bucket.counts`: the links beyond its rows in the register, if it has any there."""
    return np.asarray(np.maximum(counts["open"] + counts["safe"] - counts["register"], 0) * (counts["register"] > 0))


def inside(table: pa.Table) -> pa.Table:
    outside = flag(table, roles.OUTSIDE)
    return table.filter(~outside) if outside.any() else table


class Bucket:
    def __init__(self, grouping: Grouping, pieces: Sequence[pa.Table]) -> None:
        self.grouping = grouping
        self.table = pa.concat_tables(pieces, promote_options="default")
        self.sound = without_fault(self.table)
        self.in_register = flag(self.table, roles.IN_REGISTER)
        self.safe = flag(self.table, roles.SAFE) | flag(self.table, roles.VALIDATION)
        self.split = self.table[roles.SPLIT].to_numpy()

    @cached_property
    def unlinked(self) -> Array:
        return has_fault(self.table, UNLINKED) | has_fault(self.table, UNLINKED_APART)

    @cached_property
    def kinds(self) -> dict[str, Array]:
        linked = ~self.in_register
        return {
            "open": linked & self.sound & ~self.safe,
            "safe": linked & self.sound & self.safe,
            "rejected": linked & ~self.sound & ~self.safe & ~self.unlinked & ~has_fault(self.table, NOT_IN_UNIVERSE),
            "unlinked": linked & has_fault(self.table, UNLINKED),
            "linked": linked,
            "pool": self.in_register & self.sound,
            "register": self.in_register,
        }

    @cached_property
    def arrangement(self) -> tuple[Array, Segments]:
        """The rows in an order that does not depend on how they arrived, and the blocks in that order."""
        rows = len(self.table)
        if not self.grouping.keys and (self.split >= 0).all():
            return np.arange(rows), Segments.of_sizes(np.array([rows]))
        hashes = self.table[roles.KEY_HASH].to_numpy()
        order = np.argsort(hashes)
        blocks = Segments.of_runs(hashes[order])
        if not self._same_keys(order, blocks):
            order, blocks = self._by_real_keys()
        places = np.flatnonzero(blocks.spread(blocks.sizes > 1))  # Rows that are alone are in order already.
        mates = order[places]
        within = self.table[roles.ROW_HASH].to_numpy()[mates] >> np.uint64(26)
        if roles.ID in self.table.column_names:  # Identical rows are told apart by their generated ids.
            within ^= row_hashes(self.table.select([roles.ID]).take(mates), [roles.ID]) >> np.uint64(54)
        order[places] = mates[np.argsort(blocks.index[places].astype(np.uint64) << np.uint64(38) | within)]
        return order, blocks

    def _codes(self, name: str) -> Array:
        column = plain(self.table[name])
        if pa.types.is_integer(column.type) and not column.null_count:
            return column.to_numpy()
        return column.dictionary_encode().indices.fill_null(-1).to_numpy()

    def _same_keys(self, order: Array, blocks: Segments) -> bool:
        """Whether rows that share a hash share the real key too."""
        later = np.flatnonzero(blocks.index[1:] == blocks.index[:-1]) + 1
        keys = self.table.select(self.grouping.keys).combine_chunks()
        return not keys.num_columns or keys.take(order[later]).equals(keys.take(order[later - 1]))

    def _by_real_keys(self) -> tuple[Array, Segments]:
        keys = self.grouping.keys
        order = pc.sort_indices(self.table, [(name, "ascending") for name in keys]).to_numpy().astype(np.int64)
        return order, Segments.of_runs(*(self._codes(name)[order] for name in keys))

    @cached_property
    def block(self) -> Array:
        """Each row's block."""
        order, blocks = self.arrangement
        block = np.empty(len(order), np.int64)
        block[order] = blocks.index
        return block

    @cached_property
    def block_split(self) -> Array:
        order, blocks = self.arrangement
        return self.split[order[blocks.starts]]

    @cached_property
    def counts(self) -> dict[str, Array]:
        """By block: its rows of each kind, in the whole file."""
        blocks = len(self.block_split)
        counts = {kind: np.bincount(self.block[rows], minlength=blocks) for kind, rows in self.kinds.items()}
        for block in np.flatnonzero(self.block_split >= 0):
            for kind, count in counts.items():
                count[block] = self.grouping.split_counts.get(int(self.block_split[block]), {}).get(kind, 0)
        return counts

    @cached_property
    def dropped(self) -> Array:
        """Sound rows that go because their block lost a row."""
        if not self.grouping.drop_block:
            return np.zeros(len(self.table), bool)
        return self.kinds["open"] & (self.counts["rejected"][self.block] > 0)

    @cached_property
    def used(self) -> Array:
        return self.sound & ~self.in_register & ~self.dropped

    def used_rows(self) -> pa.Table:
        return self.table if self.used.all() else self.table.filter(self.used)

    def described_rows(self) -> pa.Table:
        """The used rows that have any weight. The model is learned from them."""
        return inside(self.used_rows())

    def rejected_rows(self) -> pa.Table:
        table = self.table.filter(~self.used & ~self.in_register & ~self.unlinked)
        position = table.column_names.index(roles.FAULT)
        return table.set_column(position, roles.FAULT, table[roles.FAULT].fill_null(BLOCK_DROPPED))
