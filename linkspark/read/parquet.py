"""Parquet files, as PyArrow decodes them."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from linkspark.engine.bags import TABLE_ROWS
from linkspark.read.layout import Footer

NAME = "Parquet"
_SPARK = b"org.apache.spark."
_BUFFER_BYTES = 1 << 20
_WRAP_MICROSECONDS = 2**64 // 1000


def _open(content: IO[bytes]) -> pq.ParquetFile:
    # In nanoseconds, the old timestamps would overflow outside the years 1678 to 2261.
    return pq.ParquetFile(content, coerce_int96_timestamp_unit="us", buffer_size=_BUFFER_BYTES, pre_buffer=False)


def read_footer(content: IO[bytes]) -> Footer:
    file = _open(content)
    metadata, schema = file.metadata, file.schema_arrow
    leaves = {leaf.path: (position, leaf) for position, leaf in enumerate(file.schema)}
    int96 = frozenset(name for name, (_, leaf) in leaves.items() if leaf.physical_type == "INT96")
    fields = [_as_stored(field, leaves[field.name][1]) if field.name in leaves else field for field in schema]
    schema = pa.schema(fields, schema.metadata)
    groups = tuple(metadata.row_group(number).num_rows for number in range(metadata.num_row_groups))
    is_empty = partial(_is_empty, metadata, {name: position for name, (position, _) in leaves.items()})
    return Footer(schema, groups, is_empty, _julian_columns(schema, int96, metadata.metadata or {}), int96)


def _as_stored(field: pa.Field, leaf: Any) -> pa.Field:
    """Mends what Arrow's view of a column leaves out."""
    if leaf.physical_type == "INT96":
        return field.with_type(pa.timestamp("us", "UTC"))
    if leaf.logical_type.type == "UUID":
        return pa.field(field.name, pa.binary(16), metadata={"ARROW:extension:name": "arrow.uuid"})
    return field


def _is_empty(metadata: pq.FileMetaData, positions: dict[str, int], name: str) -> bool:
    if name not in positions:
        return False
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        counts = group.column(positions[name]).statistics
        if group.num_rows and not (counts is not None and counts.null_count == group.num_rows):
            return False
    return True


def _julian_columns(schema: pa.Schema, int96: frozenset[str], notes: dict[bytes, bytes]) -> frozenset[str]:
    """Spark 2 and Hive count early dates in the Julian calendar, and later versions can be told to."""
    version = notes.get(_SPARK + b"version", b"9")
    dates = version < b"3" or _SPARK + b"legacyDateTime" in notes or notes.get(b"writer.date.proleptic") == b"false"
    old_timestamps = version < b"3.1" or _SPARK + b"legacyINT96" in notes
    dated = (field.name for field in schema if pa.types.is_date(field.type) or pa.types.is_timestamp(field.type))
    return frozenset(name for name in dated if (old_timestamps if name in int96 else dates))


def batches(content: IO[bytes], names: Sequence[str], groups: Sequence[int]) -> Iterator[pa.RecordBatch]:
    file = _open(content)
    by_arrow = (file.metadata.created_by or "").startswith("parquet-cpp")
    suspect = {leaf.path for leaf in file.schema if leaf.physical_type == "INT96"} if by_arrow else set()
    for batch in file.iter_batches(TABLE_ROWS, list(groups), list(names), use_threads=False):
        for position, field in enumerate(batch.schema):
            if field.name in suspect:
                batch = batch.set_column(position, field, _unwrapped(batch.column(position)))
        yield batch


def _unwrapped(moments: pa.Array) -> pa.Array:
    """Older PyArrow writes an INT96 before 1970 with a negative time of day, and reads it 2⁶⁴ nanoseconds late.

    That is between the years 2262 and 2554. A date truly there is a stand-in for never, and has round microseconds.
    """
    counts = np.asarray(moments.cast(pa.int64()).fill_null(0))
    is_round = np.isin(counts % 1000, (0, 999))
    wrapped = (counts > _WRAP_MICROSECONDS // 2 + 1) & (counts < _WRAP_MICROSECONDS) & ~is_round
    return pc.subtract(moments.cast(pa.int64()), wrapped * _WRAP_MICROSECONDS).cast(moments.type)


def categorical_names(schema: pa.Schema) -> set[str]:
    """The columns that were categories when written. Parquet has no such type, and a dictionary alone is not one."""
    notes = schema.metadata or {}
    names = {f.name for f in schema if pa.types.is_dictionary(f.type) and (f.type.ordered or b"r" in notes)}
    try:
        described = json.loads(notes[b"pandas"])["columns"]
        return names | {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
    except (KeyError, TypeError, ValueError):
        return names
