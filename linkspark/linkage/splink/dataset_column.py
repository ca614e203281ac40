"""Finding the predictions' column of data sets, where Splink was given another name for it than the usual.

Without it the two ends of the pairs would pass for the two files, and a duplicate within one file for a link.
"""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.linkage.splink.files import RecordFile
from linkspark.linkage.splink.predictions import DATASET_COLUMN, ENDS, MOST_DATASETS
from linkspark.read.source import Source
from linkspark.read.values import exact, is_text, plain

_TOO_MANY = None
"""Stands in a tally for values that no column of data sets has: missing ones, or many."""


def find_dataset_column(predictions: Source, files: Sequence[RecordFile], named: Sequence[str | None]) -> str:
    """The usual name, unless the pairs need another column. `named` are the data sets that the user gave."""
    if any(name.casefold() == DATASET_COLUMN + end for name in predictions.schema.names for end in ENDS):
        return DATASET_COLUMN
    stems = _unexplained_stems(predictions.schema, files[0].id_column)
    source = predictions.with_bytes_as_stored()
    tallies = source.rows([stem + end for stem in stems for end in ENDS]).sum(partial(_tally, stems)) if stems else {}
    found = [
        stem
        for stem, between in tallies.items()
        if _could_be_datasets(between)
        # Where each end is one data set, l and r serve as their names.
        and (len(between) > 1 or set(named) & set(*between))
        and not any(_varies(stem, file) for file in files)
    ]
    if len(found) > 1:
        raise InputError(
            f"The predictions have no {DATASET_COLUMN}_l, and any of {', '.join(map(repr, found))} could name the "
            "data sets. Set dataset_column to Splink's source_dataset_column_name."
        )
    return found[0] if found else DATASET_COLUMN


def _unexplained_stems(schema: pa.Schema, id_column: str) -> list[str]:
    """Columns at both ends that are not the id, or something that Splink compared."""
    names = {name.casefold() for name in schema.names}
    usable = [field.name for field in schema if is_text(field.type) or pa.types.is_integer(field.type)]
    stems = [name[:-2] for name in usable if name.endswith(ENDS[0]) and name[:-2] + ENDS[1] in usable]
    stems = [stem for stem in stems if stem.casefold() != id_column.casefold()]
    return [stem for stem in stems if f"gamma_{stem}".casefold() not in names]


def _as_bytes(column: pa.ChunkedArray) -> pa.Array:
    return exact(plain(column), pa.string()).view(pa.binary())


def _tally(stems: Sequence[str], pairs: pa.Table) -> Stats:
    """For each stem, the number of pairs by its values on their left and right."""
    found: Stats = {}
    for stem in stems:
        ends = pa.table([_as_bytes(pairs[stem + end]) for end in ENDS], ENDS)
        if any(end.null_count or pc.count_distinct(end).as_py() > MOST_DATASETS for end in ends.columns):
            found[stem] = {_TOO_MANY: 1}
            continue
        counts = ends.group_by(ENDS, use_threads=False).aggregate([([], "count_all")]).to_pylist()
        found[stem] = {tuple(row[end].decode(errors="replace") for end in ENDS): row["count_all"] for row in counts}
    return found


def _could_be_datasets(between: Stats) -> bool:
    """Splink puts the data set that sorts first on the left. People's attributes agree, or differ either way."""
    if _TOO_MANY in between or len(names := {name for ends in between for name in ends}) > MOST_DATASETS:
        return False
    differing = sum(count for (left, right), count in between.items() if left != right)
    in_order = all(left <= right for left, right in between)
    # Someone may have turned pairs round. Of two values, even strangers' differ no more than half of the time.
    return differing > 0 and (in_order or (len(names) == 2 and differing > 0.75 * sum(between.values())))


def _varies(stem: str, file: RecordFile) -> bool:
    """A file is one data set."""

    def some_values(table: pa.Table) -> Stats:
        return dict.fromkeys(_as_bytes(table[stem]).unique()[:2].to_pylist(), 1)

    return stem in file.readers and len(file.source.rows([stem]).sum(some_values)) > 1
