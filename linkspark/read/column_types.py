"""The few plain types in which readers hand on columns, whatever program wrote them.

A number keeps its width, since the check for rounded keys must know it. Only where the parts of a folder differ is
a column widened, and then the source says how large a value the narrowest part could hold exactly.
"""

import json
import uuid
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.errors import InputError
from linkspark.read.time_zones import UTC, zone_named

_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
AS_STORED = "as stored"
"""In place of an encoding: bytes are handed on unchecked, in a column that is text only by its type."""
_UUID, _PERIOD, _BOOLEAN_BYTE = "arrow.uuid", "pandas.period", "arrow.bool8"
_MOST_DECIMAL_DIGITS = 38
_DIGITS_OF_INTEGERS = 20


def _extension(field: pa.Field) -> tuple[str, bytes]:
    """Its name and parameters. Arrow makes a type of them only if their library happens to be loaded."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    notes = field.metadata or {}
    return notes.get(b"ARROW:extension:name", b"").decode(), notes.get(b"ARROW:extension:metadata", b"")


def storage_type(kind: pa.DataType) -> pa.DataType:
    """Without dictionary, run-end or extension wrappers."""
    if isinstance(kind, pa.BaseExtensionType):
        return storage_type(kind.storage_type)
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return storage_type(kind.value_type)
    return kind


def byte_columns(fields: Iterable[pa.Field]) -> frozenset[str]:
    return frozenset(field.name for field in fields if storage_type(field.type) in _BYTES)


def own_zones(fields: Iterable[pa.Field]) -> dict[str, str]:
    """UTC is left out, as it is what a file says that knows no zone."""
    zones = {field.name: zone_named(getattr(storage_type(field.type), "tz", None) or UTC) for field in fields}
    return {name: zone for name, zone in zones.items() if zone != UTC}


def plain_type(field: pa.Field) -> pa.DataType:
    kind, extension = storage_type(field.type), _extension(field)[0]
    # Hive and Impala write text as bytes. Bytes of a fixed length are ids.
    if kind in _TEXT or kind in _BYTES or pa.types.is_fixed_size_binary(kind) or extension == _PERIOD:
        return pa.string()
    if extension == _BOOLEAN_BYTE:
        return pa.bool_()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("ns" if kind.unit == "ns" else "us", "UTC" if kind.tz else None)
    if pa.types.is_date(kind):
        return pa.date32()
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_decimal(kind) and kind.precision <= _MOST_DECIMAL_DIGITS:
        return pa.decimal128(kind.precision, kind.scale)
    return pa.float32() if kind == pa.float16() else kind


def exact_up_to(kind: pa.DataType) -> float:
    """From this size on, the type rounds some whole numbers."""
    if not pa.types.is_floating(kind):
        return np.inf
    return 2.0 ** (np.finfo(kind.to_pandas_dtype()).nmant + 1)


def common_type(kinds: Collection[pa.DataType]) -> pa.DataType | None:
    """The plain type that holds all of these. None if there is none: text and numbers would not compare alike."""
    kinds = set(kinds) - {pa.null()}
    if len(kinds) <= 1:
        return kinds.pop() if kinds else pa.null()
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        return pa.timestamp("us", "UTC" if any(getattr(kind, "tz", None) for kind in kinds) else None)
    integers = {kind for kind in kinds if pa.types.is_integer(kind)}
    decimals = {kind for kind in kinds if pa.types.is_decimal(kind)}
    floats = {kind for kind in kinds if pa.types.is_floating(kind)}
    if kinds != integers | decimals | floats:
        return None
    if floats:
        return pa.float64()
    if not decimals and pa.uint64() not in integers:
        return pa.int64()
    scale = max([0, *(kind.scale for kind in decimals)])
    whole_digits = max([_DIGITS_OF_INTEGERS * bool(integers), *(kind.precision - kind.scale for kind in decimals)])
    return pa.decimal128(whole_digits + scale, scale) if whole_digits + scale <= _MOST_DECIMAL_DIGITS else None


def to_plain(column: pa.Array, field: pa.Field, encoding: str | None = None) -> pa.Array:
    """A column that was stored as `field`, in its plain type."""
    if isinstance(column, pa.ExtensionArray):
        return to_plain(column.storage, field, encoding)
    if pa.types.is_dictionary(column.type):
        return to_plain(column.dictionary, field, encoding).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return to_plain(pc.run_end_decode(column), field, encoding)
    extension, parameters = _extension(field)
    if extension == _PERIOD or pa.types.is_fixed_size_binary(column.type):
        distinct = pc.unique(column).drop_null()
        spelled = pa.array(_spelled(distinct.to_pylist(), extension, parameters), pa.string())
        return spelled.take(pc.index_in(column, distinct))
    if column.type in _BYTES:
        return _decoded(column.cast(pa.binary()), field.name, encoding)
    if column.type == pa.float16():
        return pa.array(column.to_numpy(zero_copy_only=False).astype(np.float32), mask=np.asarray(column.is_null()))
    return column.cast(plain_type(field), safe=False)


def _spelled(values: list, extension: str, parameters: bytes) -> list[str]:
    if extension == _PERIOD:
        return list(pd.PeriodIndex.from_ordinals(values, freq=json.loads(parameters)["freq"]).astype(str))
    return [str(uuid.UUID(bytes=value)) if extension == _UUID else value.hex() for value in values]


def _decoded(column: pa.Array, name: str, encoding: str | None) -> pa.Array:
    if encoding == AS_STORED:
        return column.view(pa.string())
    try:
        if encoding is None:
            return column.cast(pa.string())
        distinct = pc.unique(column).drop_null()
        texts = pa.array([value.decode(encoding) for value in distinct.to_pylist()], pa.string())
        return texts.take(pc.index_in(column, distinct))
    except (pa.ArrowInvalid, UnicodeError, LookupError):
        raise InputError(
            f"Column {name!r} holds bytes that are not text in {encoding or 'UTF-8'}. Set encoding, or write them "
            "as hexadecimal text."
        ) from None


def widened(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """From a plain type to the common one."""
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    if pa.types.is_decimal(column.type) and pa.types.is_floating(kind):
        column = column.cast(pa.string())  # Arrow's own cast misses the nearest float, and equal keys would differ.
    return column.cast(kind, safe=False)


def plain_table(table: pa.Table, fields: Sequence[pa.Field], encoding: str | None) -> pa.Table:
    """Columns that were stored as these fields, under their names and in their plain types."""
    columns = [
        pa.chunked_array([to_plain(chunk, field, encoding) for chunk in column.chunks], plain_type(field))
        for column, field in zip(table.columns, fields, strict=True)
    ]
    return pa.table(columns, [field.name for field in fields])
