"""Candidate pairs with match probabilities, as a register in which each linked row has its own pool.

Rows learn how probable their links are before they go to their blocks. The same buckets are later packed once more,
with the candidates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping
from linkspark.prepare.blocks.grouping import as_register_rows, bucket_count
from linkspark.prepare.blocks.meeting import if_any
from linkspark.prepare.blocks.routing import Layout
from linkspark.prepare.blocks.row_counts import Groups, count_faults, refuse_faults
from linkspark.prepare.columns.checking import RowChecks
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.prepare.options import PairColumns, PrepareOptions
from linkspark.prepare.packing import Packer, packed
from linkspark.prepare.partners.candidate_packing import CandidatePacker, with_linked_candidates
from linkspark.prepare.partners.own_candidate import AS_ITS_OWN, OWNER, RowsWithCandidates, text_ids
from linkspark.prepare.partners.pair_joins import CANDIDATE, Group, LostPairs, PairJoins, as_records, lost_pairs
from linkspark.prepare.study.stand_ins import StandIns
from linkspark.read.source import Source

_TO_BEAT = "§to_beat"
_MOST_NOT_CANDIDATES = 0.5
"""The share of rows that may be missing from their own candidates. Beyond it, the pairs are of other links."""
_MOST_BETTER_EXCHANGED = 0.15
"""The share of rows whose link may look far more probable with the sides exchanged, as some will by chance."""
_SIDES_HINT = (
    "Check that pairs_linked_id and pairs_register_id are not swapped, and that the sides do not vary by row. "
    "For Splink's predictions, from_splink sorts them out."
)


@frozen
class _PairCounts(Sums):
    lost: LostPairs
    candidate_faults: Stats
    of_rows_not_used: int = 0
    rows_used: int = 0
    in_question: int = 0
    """This and the rest count rows, as in `RowsWithCandidates`."""
    not_a_candidate: int = 0
    outranked: int = 0
    without_pairs: int = 0


@frozen
class MatchedPairs:
    """The linked rows, in buckets with their candidates."""

    joins: PairJoins
    groups: Bag[Group]
    read: int
    counts: _PairCounts

    def linked_rows(self) -> Bag[pa.Table]:
        """The checked rows again, each with the probability of its link."""
        sides = _sides(self.joins, self.groups)
        return sides.flat_map(lambda side: if_any(side.rows_with_probabilities()))

    def without(self, dropped: Bag[pa.Table]) -> "MatchedPairs":
        groups = self.joins.with_dropped(self.groups, dropped).keep()
        return replace(self, groups=groups, counts=groups.sum(partial(_count, self.joins)))


@frozen
class Candidates:
    shards: Bag[Shard]
    counts: dict[str, int]


def pair_requests(source: Source, columns: PairColumns) -> list[Request]:
    return [
        Request(OWNER, find_column(columns.linked_id, source, "pairs_linked_id"), "key"),
        Request(CANDIDATE, find_column(columns.register_id, source, "pairs_register_id"), "key"),
        Request(roles.PROBABILITY, find_column(columns.probability, source, "pairs_probability"), "number"),
    ]


def match_pairs(
    source: Source,
    linked: Bag[pa.Table],
    register: TypedSource,
    records: Bag[pa.Table] | RowChecks,
    compared: Sequence[str],
    options: PrepareOptions,
    has_register: bool,
) -> MatchedPairs:
    """Find each linked row among its candidates, and refuse pairs that do not describe these links.

    `records` are the checked rows of the candidates' file, or the checks that make them out of `linked`.
    """
    typed = decide_types(source, pair_requests(source, options.pairs), "table of pairs", text_keys=[OWNER, CANDIDATE])
    checks, read = RowChecks(typed.conversions), typed.prescan.rows
    pairs = typed.source.rows(checks.columns).map(checks)
    joins = PairJoins(bucket_count(max(read, register.prescan.rows), options.shard_rows), compared)
    if isinstance(records, RowChecks):
        groups, records = joins.within_file(pairs, records, linked).keep(), linked.map(partial(as_records, records))
    else:
        groups = joins.with_records(pairs, records, linked).keep()
    counts = groups.sum(partial(_count, joins))
    refuse_faults(counts.lost.faults, options.missing, " of pairs")
    if counts.lost.absent:
        raise InputError(
            f"{counts.lost.absent:,} pairs name a candidate ({options.pairs.register_id!r}) that is not in the "
            f"{'register' if has_register else 'linked file; if they are in another file, set register'}. "
            + _SIDES_HINT
        )
    if counts.not_a_candidate > _MOST_NOT_CANDIDATES * counts.in_question:
        raise InputError(
            f"{counts.not_a_candidate:,} of the {counts.in_question:,} linked rows that have pairs are not among "
            f"their own candidates: none has the row's covariates. {_SIDES_HINT}"
        )
    matched = MatchedPairs(joins, groups, read, counts)
    if counts.outranked > _MOST_BETTER_EXCHANGED * counts.in_question:
        _refuse_if_better_exchanged(matched, pairs, records)
    return matched


def candidate_shards(
    pairs: MatchedPairs,
    linked: Groups,
    packer: Packer,
    linked_id: str,
    pack: Callable[[Groups, Packer], Bag[Shard]],
    stand_ins: StandIns | None,
) -> Candidates:
    """Shards in which each used row is a block, with its candidates for a pool."""
    strangers = pairs.counts.not_a_candidate
    if packer.grouping.drop_block:
        pairs = pairs.without(linked.map(partial(_dropped_ids, packer.grouping)))
    found = pairs.counts
    refuse_faults(dict(sorted(found.candidate_faults.items())), "drop", " of the register")
    if found.without_pairs == found.rows_used:
        raise InputError(f"No value of {linked_id!r} in pairs is the id of a linked row. {_SIDES_HINT}")
    counts = {
        "read": pairs.read,
        "unusable": sum(found.lost.faults.values()) + sum(found.candidate_faults.values()),
        "rows_not_among_their_candidates": strangers,
        "of_rows_not_used": found.of_rows_not_used,
        "rows_without_pairs": found.without_pairs,
    }
    groups = _sides(pairs.joins, pairs.groups).flat_map(partial(_to_be_packed, stand_ins))
    groups = groups if pack is packed else groups.map(_as_blocks)
    packer = replace(packer, grouping=Grouping([OWNER], False, {}), pool="pairs", match=None, labels=packer.labels[:1])
    packer = CandidatePacker(**{one.name: getattr(packer, one.name) for one in fields(packer)})
    return Candidates(pack(groups, packer).map(with_linked_candidates), counts)


def _sides(joins: PairJoins, groups: Bag[Group]) -> Bag[RowsWithCandidates]:
    return groups.flat_map(lambda group: filter(None, [joins.side_by_side(group)]))


def _count(joins: PairJoins, group: Group) -> _PairCounts:
    if not (side := joins.side_by_side(group)):
        return _PairCounts(lost_pairs(group), {})
    has_chance = side.candidates[roles.PROBABILITY].to_numpy() > 0
    faults = count_faults(side.candidates.select([roles.FAULT]).filter(has_chance))
    rows = side.used, side.in_question, side.not_a_candidate, side.outranked, side.without_pairs
    return _PairCounts(lost_pairs(group), faults, side.pairs_of_rows_not_used, *(int(one.sum()) for one in rows))


def _dropped_ids(grouping: Grouping, group: tuple[int, list[pa.Table]]) -> pa.Table:
    bucket = Bucket(grouping, group[1])
    return bucket.table.select([roles.ID]).filter(bucket.dropped)


def _to_be_packed(stand_ins: StandIns | None, side: RowsWithCandidates) -> Iterator[tuple[int, list[pa.Table]]]:
    if side.used.any():
        rows = side.rows_with_probabilities()
        tables = [rows if side.used.all() else rows.filter(side.used), side.runners_up()]
        yield 0, [stand_ins.placed(table) for table in tables] if stand_ins else tables


def _as_blocks(group: tuple[int, list[pa.Table]]) -> tuple[int, list[pa.Table]]:
    """Decoys are dealt by blocks, so each row and its runners-up are marked as one."""
    (rows, runners_up), layout = group[1], Layout([OWNER], 1)
    return group[0], [
        layout.marked(rows.append_column(OWNER, text_ids(rows))),
        layout.marked(as_register_rows(runners_up)),
    ]


def _refuse_if_better_exchanged(matched: MatchedPairs, pairs: Bag[pa.Table], records: Bag[pa.Table]) -> None:
    """Catches what the count of missing rows cannot: few pairs swapped, or covariates that agree by chance."""
    joins, in_question, exchanged = matched.joins, matched.counts.in_question, {OWNER: CANDIDATE, CANDIDATE: OWNER}
    pairs = pairs.map(lambda table: table.rename_columns([exchanged.get(name, name) for name in table.column_names]))
    other_way = joins.with_records(pairs, records, _sides(joins, matched.groups).map(_outranked_rows).flat_map(if_any))
    better = _sides(joins, other_way).sum(_count_better).get("better", 0)
    if better > _MOST_BETTER_EXCHANGED * in_question:
        raise InputError(
            f"For {better:,} of the {in_question:,} linked rows that have pairs, the link is far more probable "
            f"with the two ids of the pairs exchanged. {_SIDES_HINT}"
        )


def _outranked_rows(side: RowsWithCandidates) -> pa.Table:
    """With what counts as far more probable than their link: twice, and likelier than not."""
    to_beat = np.maximum(2 * side.own_probability, 0.5)
    rows = side.rows.select([name for name in side.rows.column_names if name != AS_ITS_OWN])
    return rows.append_column(_TO_BEAT, pa.array(to_beat)).filter(side.outranked)


def _count_better(side: RowsWithCandidates) -> Stats:
    return {"better": int(np.sum(side.own_probability > side.rows[_TO_BEAT].to_numpy()))} if len(side.rows) else {}
