"""Candidate pairs with match probabilities, as a register in which each linked row has its own pool."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.prepare import roles
from linkspark.prepare.bucket import Bucket, Grouping
from linkspark.prepare.checking import without_fault
from linkspark.prepare.conversion import Request, find_column
from linkspark.prepare.grouping import group_rows
from linkspark.prepare.hashing import row_hashes
from linkspark.prepare.packing import Packer
from linkspark.prepare.routing import Layout, scatter
from linkspark.prepare.row_counts import Groups, count_faults, count_rows, refuse_faults
from linkspark.prepare.typed_source import TypedSource, decide_types
from linkspark.read.source import Source
from linkspark.read.values import exact, plain

if TYPE_CHECKING:
    from linkspark.settings import Settings

_LINKED, _CANDIDATE = "§linked", "§candidate"


@dataclass(frozen=True)
class Candidates:
    shards: Bag[Shard]
    counts: dict[str, int]


def pair_requests(source: Source, settings: "Settings") -> list[Request]:
    return [
        Request(_LINKED, find_column(settings.pairs_linked_id, source, "pairs_linked_id"), "key"),
        Request(_CANDIDATE, find_column(settings.pairs_register_id, source, "pairs_register_id"), "key"),
        Request(roles.PROBABILITY, find_column(settings.pairs_probability, source, "pairs_probability"), "number"),
    ]


def candidate_shards(
    source: Source, linked: Groups, register: TypedSource, packer: Packer, settings: "Settings"
) -> Candidates:
    """Two shuffles: pairs meet the candidates' covariates, and then their linked rows. Ids compare as text."""
    pairs = decide_types(source, pair_requests(source, settings), "table of pairs", text_keys=[_LINKED, _CANDIDATE])
    buckets = -(-(pairs.prescan.rows + register.prescan.rows) // settings.shard_rows)

    def by_candidate(table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        if _CANDIDATE not in table.column_names:
            table = _with_text_id(table, _CANDIDATE)
        return scatter(table, row_hashes(table, [_CANDIDATE]), buckets)

    covariates = register.checked(formulas=[packer.design.formula])
    met = pairs.checked().flat_map(by_candidate).union(covariates.flat_map(by_candidate)).shuffle(buckets).keep()
    found = met.sum(_check)
    refuse_faults(found["faults"], settings.missing, " of pairs")
    if found["absent"]:
        raise InputError(
            f"{found['absent']:,} pairs name a candidate ({settings.pairs_register_id!r}) that is not in the "
            f"{'register' if settings.register else 'linked file; if they are in another file, set register'}."
        )

    grouping = packer.grouping
    own = linked.map(lambda group: _as_own_block(Bucket(grouping, group[1]).used_rows()))
    groups = group_rows(Layout([_LINKED], buckets), own, [met.flat_map(_joined)])
    row_counts = count_rows(groups, Grouping([_LINKED], False, {}), "drop", "pairs")
    if row_counts.without_candidates == row_counts.rows_used:
        raise InputError(f"No value of {settings.pairs_linked_id!r} in pairs is the id of a linked row.")
    counts = {
        "read": pairs.prescan.rows,
        "unusable": sum(found["faults"].values()) + sum(row_counts.register_drops.values()),
        "of_rows_not_used": row_counts.unmatched,
        "rows_without_pairs": row_counts.without_candidates,
    }
    packer = replace(packer, grouping=row_counts.grouping, pool="pairs", match=None, labels=())
    return Candidates(groups.flat_map(packer), counts)


def _with_text_id(table: pa.Table, name: str) -> pa.Table:
    return table.append_column(name, exact(plain(table[roles.ID]), pa.string()))


def _as_own_block(table: pa.Table) -> pa.Table:
    spent = {roles.KEY_HASH, roles.SPLIT, roles.ID, roles.RATE, *roles.key_names(table.num_columns)}
    table = _with_text_id(table, _LINKED)
    return table.select([name for name in table.column_names if name not in spent])


def _sides(pieces: list[pa.Table]) -> tuple[pa.Table | None, pa.Table | None]:
    pairs = [piece for piece in pieces if _LINKED in piece.column_names]
    register = [piece for piece in pieces if _LINKED not in piece.column_names]
    return pa.concat_tables(pairs) if pairs else None, pa.concat_tables(register) if register else None


def _check(group: tuple[int, list[pa.Table]]) -> Stats:
    pairs, register = _sides(group[1])
    if pairs is None:
        return {}
    wanted = pairs[_CANDIDATE].filter(without_fault(pairs))
    absent = len(wanted) if register is None else pc.index_in(wanted, plain(register[_CANDIDATE])).null_count
    return {"faults": count_faults(pairs), "absent": absent}


def _joined(group: tuple[int, list[pa.Table]]) -> Iterator[pa.Table]:
    pairs, register = _sides(group[1])
    if pairs is None or register is None:
        return
    pairs = pairs.filter(without_fault(pairs) & np.asarray(pairs[roles.PROBABILITY].to_numpy() > 0))
    rows = register.take(pc.index_in(pairs[_CANDIDATE], plain(register[_CANDIDATE])))
    spent = {roles.ID, _CANDIDATE, *roles.key_names(rows.num_columns)}
    rows = rows.select([name for name in rows.column_names if name not in spent])
    yield rows.append_column(_LINKED, pairs[_LINKED]).append_column(roles.PROBABILITY, pairs[roles.PROBABILITY])
