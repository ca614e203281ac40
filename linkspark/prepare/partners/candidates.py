"""Candidate pairs with match probabilities, as a register in which each linked row has its own pool.

Pairs meet their candidates' covariates, and then their linked rows, which learn how probable their links are.
Once it is known which rows are used, those meet their candidates again, to be packed. Ids compare as text.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping
from linkspark.prepare.blocks.grouping import group_rows
from linkspark.prepare.blocks.meeting import Met, if_any, meet
from linkspark.prepare.blocks.routing import Layout
from linkspark.prepare.blocks.row_counts import Groups, count_faults, count_rows, refuse_faults
from linkspark.prepare.columns.checking import without_fault
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.prepare.options import PairColumns, PrepareOptions
from linkspark.prepare.packing import Packer
from linkspark.prepare.partners.own_candidate import OWNER, RowsWithCandidates
from linkspark.prepare.study.stand_ins import StandIns
from linkspark.read.source import Source
from linkspark.read.values import exact, plain

_CANDIDATE, _TO_BEAT = "§candidate", "§to_beat"
_MOST_NOT_CANDIDATES = 0.5
"""The share of rows that may be missing from their own candidates. Beyond it, the pairs are of other links."""
_MOST_BETTER_EXCHANGED = 0.15
"""The share of rows whose link may look far more probable with the sides exchanged, as some will by chance."""
_SIDES_HINT = (
    "Check that pairs_linked_id and pairs_register_id are not swapped, and that the sides do not vary by row. "
    "For Splink's predictions, from_splink sorts them out."
)


@dataclass(frozen=True)
class MatchedPairs:
    """The linked rows, side by side with their candidates."""

    sides: Bag[RowsWithCandidates]
    buckets: int
    counts: dict[str, int]

    def linked_rows(self) -> Bag[pa.Table]:
        """The checked rows again, each with the probability of its link."""
        return self.sides.map(lambda side: side.rows_with_probabilities().drop_columns(OWNER)).flat_map(if_any)


@dataclass(frozen=True)
class Candidates:
    shards: Bag[Shard]
    counts: dict[str, int]


def pair_requests(source: Source, columns: PairColumns) -> list[Request]:
    return [
        Request(OWNER, find_column(columns.linked_id, source, "pairs_linked_id"), "key"),
        Request(_CANDIDATE, find_column(columns.register_id, source, "pairs_register_id"), "key"),
        Request(roles.PROBABILITY, find_column(columns.probability, source, "pairs_probability"), "number"),
    ]


def match_pairs(
    source: Source,
    linked: Bag[pa.Table],
    register: TypedSource,
    register_rows: Bag[pa.Table],
    compared: Sequence[str],
    options: PrepareOptions,
    has_register: bool,
) -> MatchedPairs:
    """Find each linked row among its candidates, and refuse pairs that do not describe these links."""
    pairs = decide_types(source, pair_requests(source, options.pairs), "table of pairs", text_keys=[OWNER, _CANDIDATE])
    joiner = _Joiner(
        covariates=register_rows.map(partial(_with_text_id, name=_CANDIDATE)),
        compared=compared,
        buckets=-(-(pairs.prescan.rows + register.prescan.rows) // options.shard_rows),
    )
    met = joiner.with_covariates(pairs.checked()).keep()
    found = met.sum(_check)
    refuse_faults(found["faults"], options.missing, " of pairs")
    if found["absent"]:
        raise InputError(
            f"{found['absent']:,} pairs name a candidate ({options.pairs.register_id!r}) that is not in the "
            f"{'register' if has_register else 'linked file; if they are in another file, set register'}. "
            + _SIDES_HINT
        )

    sides = joiner.with_rows(met, linked.map(partial(_with_text_id, name=OWNER)))
    rows = sides.sum(_count_links)
    _refuse_other_links(rows)
    if rows["outranked"] > _MOST_BETTER_EXCHANGED * rows["in_question"]:
        _refuse_if_better_exchanged(joiner, pairs.checked(), sides, rows["in_question"])
    counts = {
        "read": pairs.prescan.rows,
        "unusable": sum(found["faults"].values()),
        "rows_not_among_their_candidates": rows["not_a_candidate"],
    }
    return MatchedPairs(sides, joiner.buckets, counts)


def candidate_shards(
    pairs: MatchedPairs,
    linked: Groups,
    packer: Packer,
    linked_id: str,
    pack: Callable[[Groups, Packer], Bag[Shard]],
    stand_ins: StandIns | None,
) -> Candidates:
    """Shards in which each used row is a block, with its candidates for a pool."""
    grouping = packer.grouping
    own = linked.map(lambda group: _as_own_block(Bucket(grouping, group[1]).used_rows()))
    candidates = pairs.sides.map(RowsWithCandidates.marked_candidates).flat_map(if_any)
    candidates = candidates.map(stand_ins.placed) if stand_ins else candidates
    groups = group_rows(Layout([OWNER], pairs.buckets), own, [candidates])
    row_counts = count_rows(groups, Grouping([OWNER], False, {}), "drop", "pairs")
    if row_counts.without_candidates == row_counts.rows_used:
        raise InputError(f"No value of {linked_id!r} in pairs is the id of a linked row. {_SIDES_HINT}")
    counts = pairs.counts | {
        "unusable": pairs.counts["unusable"] + sum(row_counts.register_drops.values()),
        "of_rows_not_used": row_counts.unmatched,
        "rows_without_pairs": row_counts.without_candidates,
    }
    packer = replace(packer, grouping=row_counts.grouping, pool="pairs", match=None, labels=packer.labels[:1])
    return Candidates(pack(groups, packer), counts)


@dataclass(frozen=True)
class _Joiner:
    covariates: Bag[pa.Table]
    compared: Sequence[str]
    buckets: int

    def with_covariates(self, pairs: Bag[pa.Table]) -> Bag[Met]:
        return meet(_CANDIDATE, self.buckets, pairs, self.covariates)

    def with_rows(self, met: Bag[Met], rows: Bag[pa.Table]) -> Bag[RowsWithCandidates]:
        groups = meet(OWNER, self.buckets, rows, met.flat_map(_joined))
        return groups.map(partial(_side_by_side, self.compared)).keep()


def _with_text_id(table: pa.Table, name: str) -> pa.Table:
    return table.append_column(name, exact(plain(table[roles.ID]), pa.string()))


def _as_own_block(table: pa.Table) -> pa.Table:
    spent = {roles.KEY_HASH, roles.SPLIT, *roles.key_names(table.num_columns)}
    table = _with_text_id(table, OWNER)
    return table.select([name for name in table.column_names if name not in spent])


def _check(met: Met) -> Stats:
    pairs, register = met
    if pairs is None:
        return {}
    wanted = pairs[_CANDIDATE].filter(without_fault(pairs))
    absent = len(wanted) if register is None else pc.index_in(wanted, plain(register[_CANDIDATE])).null_count
    return {"faults": count_faults(pairs), "absent": absent}


def _joined(met: Met) -> Iterator[pa.Table]:
    pairs, register = met
    if pairs is None or register is None:
        return
    position = pc.index_in(plain(pairs[_CANDIDATE]), plain(register[_CANDIDATE]))
    kept = without_fault(pairs) & np.asarray(position.is_valid())
    pairs, rows = pairs.filter(kept), register.take(position.filter(kept))
    spent = {roles.ID, _CANDIDATE, *roles.key_names(rows.num_columns)}
    rows = rows.select([name for name in rows.column_names if name not in spent])
    yield from if_any(
        rows.append_column(OWNER, pairs[OWNER]).append_column(roles.PROBABILITY, pairs[roles.PROBABILITY])
    )


def _side_by_side(compared: Sequence[str], met: Met) -> RowsWithCandidates:
    rows, candidates = met
    if rows is None:
        assert candidates is not None
        rows = candidates.drop_columns(roles.PROBABILITY).slice(0, 0)
    if candidates is None:
        candidates = rows.slice(0, 0).append_column(roles.PROBABILITY, pa.array([], pa.float64()))
    # The order of arrival is not fixed, and a file without blocks is not sorted again.
    return RowsWithCandidates(rows.sort_by(roles.ROW_HASH), candidates, compared)


def _count_links(side: RowsWithCandidates) -> Stats:
    return {kind: int(getattr(side, kind).sum()) for kind in ("in_question", "not_a_candidate", "outranked")}


def _refuse_other_links(rows: Stats) -> None:
    if rows["not_a_candidate"] > _MOST_NOT_CANDIDATES * rows["in_question"]:
        raise InputError(
            f"{rows['not_a_candidate']:,} of the {rows['in_question']:,} linked rows that have pairs are not among "
            f"their own candidates: none has the row's covariates. {_SIDES_HINT}"
        )


def _refuse_if_better_exchanged(
    joiner: _Joiner, pairs: Bag[pa.Table], sides: Bag[RowsWithCandidates], in_question: int
) -> None:
    """Catches what the count of missing rows cannot: few pairs swapped, or covariates that agree by chance."""
    exchanged = {OWNER: _CANDIDATE, _CANDIDATE: OWNER}
    pairs = pairs.map(lambda table: table.rename_columns([exchanged.get(name, name) for name in table.column_names]))
    other_way = joiner.with_rows(joiner.with_covariates(pairs), sides.map(_outranked_rows).flat_map(if_any))
    better = other_way.sum(_count_better).get("better", 0)
    other_way.release()
    if better > _MOST_BETTER_EXCHANGED * in_question:
        raise InputError(
            f"For {better:,} of the {in_question:,} linked rows that have pairs, the link is far more probable "
            f"with the two ids of the pairs exchanged. {_SIDES_HINT}"
        )


def _outranked_rows(side: RowsWithCandidates) -> pa.Table:
    """With what counts as far more probable than their link: twice, and likelier than not."""
    to_beat = np.maximum(2 * side.own_probability, 0.5)
    return side.rows.append_column(_TO_BEAT, pa.array(to_beat)).filter(side.outranked)


def _count_better(side: RowsWithCandidates) -> Stats:
    return {"better": int(np.sum(side.own_probability > side.rows[_TO_BEAT].to_numpy()))} if len(side.rows) else {}
