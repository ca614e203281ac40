"""Two shuffles: pairs meet their candidates' covariates, and then their linked rows. Ids compare as text.

Where the candidates are the linked file's own rows, those go through both shuffles in the same bucket. A row that is
its own candidate then takes that pair's probability along, and only the other candidates are copied.
"""

from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats, Sums, total
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import BLOCK_DROPPED
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter
from linkspark.prepare.blocks.row_counts import count_faults
from linkspark.prepare.columns.checking import RowChecks, with_column, without_fault
from linkspark.prepare.partners.own_candidate import AS_ITS_OWN, OWNER, RowsWithCandidates, in_order, text_ids
from linkspark.read.choosing import if_else
from linkspark.read.values import is_null, plain

CANDIDATE = "§candidate"
_ROWS, _RECORDS, _PAIRS, _CANDIDATES, _DROPPED, _LOST = range(6)
"""What a piece holds. Records are the rows of the candidates' file, and candidates are those joined to pairs."""

Piece: TypeAlias = tuple[int, Any]
Group: TypeAlias = tuple[int, list[Piece]]


@frozen
class LostPairs(Sums):
    faults: Stats = field(default_factory=dict)
    absent: int = 0
    """Those whose candidate is not in its file."""


@frozen
class PairJoins:
    buckets: int
    compared: Sequence[str]

    def with_records(self, pairs: Bag[pa.Table], records: Bag[pa.Table], rows: Bag[pa.Table]) -> Bag[Group]:
        first = pairs.flat_map(self._by_candidate).union(records.flat_map(partial(self._by_id, _RECORDS)))
        candidates = first.shuffle(self.buckets).flat_map(self._join_records)
        return rows.flat_map(partial(self._by_id, _ROWS)).union(candidates).shuffle(self.buckets)

    def within_file(self, pairs: Bag[pa.Table], checks: RowChecks, rows: Bag[pa.Table]) -> Bag[Group]:
        """`checks` are those of a row as a candidate."""
        first = pairs.flat_map(self._by_candidate).union(rows.flat_map(partial(self._by_id, _ROWS)))
        return first.shuffle(self.buckets).flat_map(partial(self._join_rows, checks)).shuffle(self.buckets)

    def with_dropped(self, groups: Bag[Group], ids: Bag[pa.Table]) -> Bag[Group]:
        """The same buckets, in which the rows with these ids are rejected."""
        pieces = groups.flat_map(lambda group: ((group[0], piece) for piece in group[1]))
        return pieces.union(ids.flat_map(partial(self._by_id, _DROPPED))).shuffle(self.buckets)

    def side_by_side(self, group: Group) -> RowsWithCandidates | None:
        """None for a bucket that has neither rows nor candidates."""
        rows, candidates = _table(group, _ROWS), _table(group, _CANDIDATES)
        if rows is None:
            if candidates is None:
                return None
            rows = candidates.select([*self.compared, roles.FAULT, roles.ROW_HASH, OWNER])[:0]
            rows = rows.rename_columns([*rows.column_names[:-1], roles.ID])
        if candidates is None:
            candidates = rows.select([*self.compared, roles.FAULT, roles.ROW_HASH])[:0]
            candidates = candidates.append_column(OWNER, pa.array([], pa.string()))
            candidates = candidates.append_column(roles.PROBABILITY, pa.array([], pa.float64()))
        if (dropped := _table(group, _DROPPED)) is not None:
            is_dropped = pc.is_in(text_ids(rows), text_ids(dropped))
            rows = with_column(rows, roles.FAULT, pc.if_else(is_dropped, BLOCK_DROPPED, rows[roles.FAULT]))
        return RowsWithCandidates(rows, candidates, self.compared)

    def _scattered(self, kind: int, table: pa.Table, ids: pa.Array | pa.ChunkedArray) -> Iterator[tuple[int, Piece]]:
        if len(table):
            hashes = row_hashes(pa.table({"id": ids}), ["id"])
            yield from ((bucket, (kind, piece)) for bucket, piece in scatter(table, hashes, self.buckets))

    def _by_id(self, kind: int, table: pa.Table) -> Iterator[tuple[int, Piece]]:
        return self._scattered(kind, table, text_ids(table))

    def _by_candidate(self, pairs: pa.Table) -> Iterator[tuple[int, Piece]]:
        if faults := count_faults(pairs):
            yield 0, (_LOST, LostPairs(faults))
            pairs = pairs.filter(without_fault(pairs))
        # An id that is twice in a pair travels once.
        is_twice = np.asarray(pc.equal(plain(pairs[OWNER]), plain(pairs[CANDIDATE])), bool)
        owner = if_else(is_twice, None, plain(pairs[OWNER]))
        pairs = pairs.select([CANDIDATE, roles.PROBABILITY]).append_column(OWNER, owner)
        yield from self._scattered(_PAIRS, pairs, pairs[CANDIDATE])

    def _join_records(self, group: Group) -> Iterator[tuple[int, Piece]]:
        records = _table(group, _RECORDS)
        pairs, position, lost = _found(group, records)
        yield group[0], (_LOST, lost)
        if records is not None and len(pairs):
            yield from self._to_owners(pairs, records.take(position))

    def _join_rows(self, checks: RowChecks, group: Group) -> Iterator[tuple[int, Piece]]:
        rows = _table(group, _ROWS)
        pairs, position, lost = _found(group, rows)
        yield group[0], (_LOST, lost)
        if rows is None:
            return
        is_own = np.array(is_null(pairs[OWNER]))
        is_own &= (without_fault(rows) & (np.bincount(position[is_own], minlength=len(rows)) == 1))[position]
        probability = np.full(len(rows), np.nan)
        probability[position[is_own]] = pairs[roles.PROBABILITY].to_numpy()[is_own]
        yield group[0], (_ROWS, rows.append_column(AS_ITS_OWN, pa.array(probability)))
        yield from self._to_owners(pairs.filter(~is_own), as_records(checks, rows.take(position[~is_own])))

    def _to_owners(self, pairs: pa.Table, records: pa.Table) -> Iterator[tuple[int, Piece]]:
        spent = {roles.ID, *roles.key_names(records.num_columns)}
        candidates = records.select([name for name in records.column_names if name not in spent])
        candidates = candidates.append_column(OWNER, pc.coalesce(pairs[OWNER], pairs[CANDIDATE]))
        candidates = candidates.append_column(roles.PROBABILITY, pairs[roles.PROBABILITY])
        return self._scattered(_CANDIDATES, candidates, candidates[OWNER])


def as_records(checks: RowChecks, rows: pa.Table) -> pa.Table:
    """Linked rows as candidates. One that was rejected may still have sound covariates."""
    offset = [roles.OFFSET] if checks.formulas and checks.formulas[0].offsets else []
    records = rows.select([*(one.request.target for one in checks.conversions), *offset, roles.FAULT, roles.ROW_HASH])
    return records if without_fault(records).all() else checks.rechecked(records)


def lost_pairs(group: Group) -> LostPairs:
    lost: LostPairs = total([LostPairs(), *(one for kind, one in group[1] if kind == _LOST)])
    return lost


def _table(group: Group, wanted: int) -> pa.Table | None:
    pieces = [piece for kind, piece in group[1] if kind == wanted]
    if not pieces:
        return None
    table = pa.concat_tables(pieces, promote_options="default")
    return (in_order(table) if wanted == _ROWS else table).combine_chunks()


def _found(group: Group, records: pa.Table | None) -> tuple[pa.Table, Array, LostPairs]:
    """A bucket's pairs whose candidates are among the records, and those candidates' positions."""
    none = pa.array([], pa.string())
    pairs = _table(group, _PAIRS) or pa.table({OWNER: none, CANDIDATE: none, roles.PROBABILITY: np.zeros(0)})
    position = pc.index_in(plain(pairs[CANDIDATE]), none if records is None else text_ids(records))
    lost = replace(lost_pairs(group), absent=position.null_count)
    return pairs.filter(position.is_valid()) if lost.absent else pairs, position.drop_null().to_numpy(), lost
