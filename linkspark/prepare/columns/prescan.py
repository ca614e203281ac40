"""A light first scan of a source: how many rows, what its text holds, which blocks are huge, are ids unique."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter
from linkspark.prepare.columns.conversion import Conversion, Request, decide, text_to_inspect
from linkspark.prepare.columns.text_tally import tally_text
from linkspark.read.source import Source, TextStyle
from linkspark.read.values import MOST_WHOLE_DIGITS, offsets

_IDS_PER_TASK = 2_000_000
_COMMON_KEYS = 5_000


@frozen
class CommonKeys:
    """Lower bounds on the rows of the most common keys. A block that is far too large cannot be missed."""

    rows: dict[tuple[Any, ...], int]

    def __add__(self, other: "CommonKeys") -> "CommonKeys":
        rows = self.rows | {key: count + self.rows.get(key, 0) for key, count in other.rows.items()}
        if len(rows) > 2 * _COMMON_KEYS:
            rows = dict(sorted(rows.items(), key=lambda entry: -entry[1])[:_COMMON_KEYS])
        return CommonKeys(rows)


@frozen
class Prescan:
    rows: int
    tallies: Stats
    """A `TextTally` for each column of text."""
    common_keys: CommonKeys
    ids_ascend: bool
    """If they do they are unique, and need no shuffle to prove it."""


def scan_source(source: Source, requests: Sequence[Request], keys: Sequence[Conversion]) -> Prescan:
    inspected = text_to_inspect(requests, source)
    ids = [decide(request, source, {}) for request in requests if request.target == roles.ID]
    columns = list(dict.fromkeys([*inspected, *(conversion.request.column for conversion in (*keys, *ids))]))
    if not columns and source.row_count is not None:
        return Prescan(source.row_count, {}, CommonKeys({}), True)
    look = partial(_look, inspected, source.style, keys, ids)
    found = source.rows(columns or [requests[0].column]).sum(look)
    ends = [end for span in sorted(found.get("id_spans", [])) for end in span]
    ascend = not found.get("unordered") and all(a < b for a, b in zip(ends[1:-1:2], ends[2::2], strict=True))
    return Prescan(found.get("rows", 0), found.get("text", {}), found.get("keys", CommonKeys({})), ascend)


def _look(
    inspected: list[str], style: TextStyle, keys: Sequence[Conversion], ids: list[Conversion], table: pa.Table
) -> Stats:
    found: Stats = {"rows": len(table), "text": tally_text(inspected, style, table)}
    if keys:
        found["keys"] = _common_keys(pa.table({key.request.target: key(table)[0] for key in keys}).drop_null())
    for conversion in ids:
        column = _as_whole_numbers(conversion(table)[0].drop_null())
        if len(column) and pa.types.is_integer(column.type) and (np.diff(column.to_numpy()) > 0).all():
            found["id_spans"] = [(column[0].as_py(), column[-1].as_py())]
        else:
            found["unordered"] = len(column)
    return found


def _as_whole_numbers(ids: pa.Array) -> pa.Array:
    """Ids in a text file are text, but often count up. Equal ids give equal numbers, so no repeat can hide."""
    if not pa.types.is_string(ids.type) or pc.ascii_is_decimal(ids).false_count:
        return ids
    return ids.cast(pa.int64()) if (np.diff(offsets(ids)) <= MOST_WHOLE_DIGITS).all() else ids


def _common_keys(keys: pa.Table) -> CommonKeys:
    hashes = row_hashes(keys, keys.column_names)
    ordered, least = np.sort(hashes), max(2, len(keys) // 2_000)
    frequent = np.unique(ordered[least - 1 :][ordered[least - 1 :] == ordered[: len(keys) - least + 1]])
    if not len(frequent):
        return CommonKeys({})
    chosen = keys.filter(pc.is_in(pa.array(hashes), pa.array(frequent)))
    counts = chosen.group_by(keys.column_names, use_threads=False).aggregate([([], "count_all")])
    found = zip(*(counts[name].to_pylist() for name in keys.column_names), strict=True)
    return CommonKeys(dict(zip(found, counts["count_all"].to_pylist(), strict=True)))


def refuse_duplicate_ids(source: Source, ids: Conversion, prescan: Prescan) -> None:
    if prescan.ids_ascend:
        return
    buckets = -(-prescan.rows // _IDS_PER_TASK)

    def repeats(by_hash: bool) -> int:
        pieces = source.rows([ids.request.column]).flat_map(partial(_id_pieces, ids, buckets, by_hash))
        return int(pieces.shuffle(buckets).sum(partial(_count_repeats, by_hash)).get("repeats", 0))

    # Hashes are several times quicker to move and to compare. The ids themselves are needed only if two agree.
    if repeats(by_hash=True) and (found := repeats(by_hash=False)):
        raise InputError(f"Column {ids.request.column!r} is the id, but has duplicates: {found:,} rows repeat an id.")


def _id_pieces(ids: Conversion, buckets: int, by_hash: bool, raw: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    table = pa.table({"id": ids(raw)[0].drop_null()})
    hashes = row_hashes(table, ["id"])
    return scatter(pa.table({"id": hashes}) if by_hash else table, hashes, buckets)


def _count_repeats(by_hash: bool, group: tuple[int, list[pa.Table]]) -> Stats:
    column = pa.concat_tables(group[1])["id"]
    if not by_hash:
        return {"repeats": len(column) - pc.count_distinct(column).as_py()}
    hashes = np.sort(column.to_numpy())
    return {"repeats": np.count_nonzero(hashes[1:] == hashes[:-1])}
