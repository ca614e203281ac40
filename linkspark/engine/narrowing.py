"""Arrays and tables in fewer bytes, for the way through Spark's cache and shuffle. Every bit comes back.

Most numbers in a shard are dummies, counts or constants, and most text is categories. Widening them in the task costs
less than moving them through the JVM does.

Each function gives what `pickle` asks of a reducer, or None to leave things alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array

Recipe = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function, and the arguments from which it makes the original."""

_LEAST_ROWS = 2_048
"""With fewer, the look takes longer than moving the bytes would."""
_HEAD_ROWS = 64
"""Measurements show as such in so many rows, which spares reading the rest."""
_WIDE = tuple(map(np.dtype, (np.float64, np.int64, np.int32)))
_NARROW = (np.int8, np.int16)


def _bits(values: Array) -> Array:
    """Compared by these, −0 is not 0, and NaN is NaN."""
    return values.view(f"i{values.itemsize}")


def _is_constant(values: Array) -> bool:
    bits = _bits(values)
    return bool((bits == bits[0]).all())


def _narrowed(values: Array, kind: type) -> tuple[Array, Array]:
    """The values in that type, and which of them it holds exactly."""
    with np.errstate(invalid="ignore"):
        narrow: Array = values.astype(kind)
    return narrow, _bits(narrow.astype(values.dtype)) == _bits(values)


def narrow_array(values: Array) -> Recipe | None:
    if values.dtype not in _WIDE or values.ndim not in (1, 2) or len(values) < _LEAST_ROWS:
        return None
    if values.ndim == 2:
        return _narrow_matrix(values) if values.flags.c_contiguous else None
    if _is_constant(values[:_HEAD_ROWS]) and _is_constant(values):
        return np.full, (len(values), values[0])
    for kind in _NARROW:
        if _narrowed(values[:_HEAD_ROWS], kind)[1].all():
            narrow, exact = _narrowed(values, kind)
            if exact.all():
                return np.asarray, (narrow, values.dtype)
    return None


def _narrow_matrix(x: Array) -> Recipe | None:
    """One byte for every entry, and beside that the columns which a byte cannot hold."""
    is_narrow = _narrowed(x[:_HEAD_ROWS], np.int8)[1].all(axis=0)
    if 3 * is_narrow.sum() <= x.shape[1]:
        return None
    narrow, exact = _narrowed(x, np.int8)
    wide = np.flatnonzero(~exact.all(axis=0))
    return _widened_matrix, (narrow, wide, x.T[wide])


def _widened_matrix(narrow: Array, wide: Array, columns: Array) -> Array:
    x = narrow.astype(columns.dtype)
    for position, column in zip(wide, columns, strict=True):
        x[:, position] = column
    return x


def narrow_table(table: pa.Table) -> Recipe | None:
    if len(table) < _LEAST_ROWS:
        return None
    recipes = {position: recipe for position, column in enumerate(table.columns) if (recipe := _narrow_column(column))}
    if not recipes:
        return None
    others = table.select([position for position in range(table.num_columns) if position not in recipes])
    return _widened_table, (table.schema, others, recipes)


def _narrow_column(column: pa.ChunkedArray) -> Recipe | None:
    if column.null_count == len(column):
        return pa.nulls, (len(column), column.type)
    if column.type == pa.string():
        return _narrow_text(column)
    if column.null_count or column.type not in (pa.float64(), pa.int64(), pa.int32()):
        return None
    head = column.slice(0, _HEAD_ROWS).to_numpy()
    is_worth_joining = _is_constant(head) or _narrowed(head, _NARROW[-1])[1].all()
    return narrow_array(column.to_numpy()) if is_worth_joining else None


def _narrow_text(column: pa.ChunkedArray) -> Recipe | None:
    """Each distinct value once, and a small number for each row."""
    if 2 * len(column.slice(0, _HEAD_ROWS).unique()) > _HEAD_ROWS:
        return None
    encoded = column.dictionary_encode().combine_chunks()
    kind = next((kind for kind in _NARROW if len(encoded.dictionary) <= np.iinfo(kind).max), None)
    return (_widened_text, (encoded.dictionary, encoded.indices.cast(pa.from_numpy_dtype(kind)))) if kind else None


def _widened_text(values: pa.Array, places: pa.Array) -> pa.Array:
    return values.take(places)


def _widened_table(schema: pa.Schema, others: pa.Table, recipes: dict[int, Recipe]) -> pa.Table:
    made = {position: make(*arguments) for position, (make, arguments) in recipes.items()}
    rest = iter(others.columns)
    return pa.table(
        [made[position] if position in made else next(rest) for position in range(len(schema))], schema=schema
    )
