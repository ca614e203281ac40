"""Tables that are in the driver's memory already: those of pandas, Polars and Arrow."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine
from linkspark.errors import InputError
from linkspark.read import column_types
from linkspark.read.choosing import if_else
from linkspark.read.source import LINK_NOTE, Source, numbered
from linkspark.read.values import WHOLE_NUMBER, level_spellings


class TableSource(Source):
    def __init__(self, engine: Engine, table: pa.Table, encoding: str | None = None) -> None:
        self._engine, self._table, self._encoding = engine, table, encoding
        self.schema = pa.schema([(field.name, column_types.plain_type(field)) for field in table.schema])
        self.row_count, self.byte_columns = len(table), column_types.byte_columns(table.schema)
        self.own_zones = column_types.own_zones(table.schema)
        self.exact_up_to = {field.name: column_types.exact_up_to(field.type) for field in table.schema}

    @classmethod
    def of_pandas(cls, engine: Engine, frame: pd.DataFrame, encoding: str | None = None) -> "TableSource":
        columns = [(str(name), column) for name, column in frame.items()]
        # An index with a name is data, as after set_index("id").
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        columns += [(str(name), frame.index.get_level_values(name).to_series()) for name in named]
        table = pa.table([_array(column) for _, column in columns], [name for name, _ in columns])
        source = cls(engine, table, encoding)
        source.nan_is_missing = True
        categories = [(name, c.cat.categories) for name, c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
        source.ordered_levels = {name: level_spellings(_array(levels.to_series())) for name, levels in categories}
        if isinstance(note := frame.attrs.get(LINK_NOTE), str):
            source.link_notes = frozenset([note])
        return source

    @classmethod
    def of_arrow(cls, engine: Engine, frame: Any, encoding: str | None = None) -> "TableSource":
        """From anything for which `is_arrow_like` holds."""
        table = _arrow_table(frame)
        source = cls(engine, table, encoding)
        levels: dict[str, list[Any]] = defaultdict(list)
        from_pandas = {c["field_name"] for c in (table.schema.pandas_metadata or {}).get("columns", [])}
        for field, column in zip(table.schema, table.columns, strict=True):
            # The order of a plain dictionary is only that in which its values turned up.
            if pa.types.is_dictionary(field.type) and (field.type.ordered or field.name in from_pandas):
                for chunk in column.chunks:
                    levels[field.name] += level_spellings(column_types.to_plain(chunk.dictionary, field, encoding))
        source.ordered_levels = {name: list(dict.fromkeys(found)) for name, found in levels.items()}
        return source

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        chosen = self._table.select(columns)
        table = numbered(column_types.plain_table(chosen, list(chosen.schema), self._encoding), generated_id, 0)
        # Half-sized pieces let threads share a table of moderate size.
        pieces = max(1, -(-2 * len(table) // TABLE_ROWS))
        step = max(1, -(-len(table) // pieces))
        return self._engine.spread([table.slice(first, step) for first in range(0, len(table), step)])

    def _distinct_values(self, column: str) -> Iterable[str | None]:
        field = self._table.schema.field(column)
        chunks = self._table[column].chunks
        return {v for chunk in chunks for v in column_types.to_plain(chunk.unique(), field, self._encoding).to_pylist()}


def is_arrow_like(frame: Any) -> bool:
    """An Arrow table or batch, a Polars frame, or another local table that offers Arrow's stream interface."""
    if isinstance(frame, pd.DataFrame) or hasattr(type(frame), "sparkSession"):
        return False
    return hasattr(type(frame), "__arrow_c_stream__") or _is_polars(frame, "LazyFrame")


def _is_polars(frame: Any, name: str) -> bool:
    return any(kind.__module__.startswith("polars.") and kind.__name__ == name for kind in type(frame).__mro__)


def _arrow_table(frame: Any) -> pa.Table:
    if _is_polars(frame, "LazyFrame"):
        frame = frame.collect()
    if _is_polars(frame, "DataFrame"):
        # Arrow has no integers of 128 bits, and Python objects would arrive as their addresses.
        types = {name: str(kind) for name, kind in frame.schema.items()}
        frame = frame.drop([name for name, kind in types.items() if kind == "Object"])
        return frame.cast({name: str for name, kind in types.items() if kind.endswith("Int128")}).to_arrow()
    try:
        return frame if isinstance(frame, pa.Table) else pa.RecordBatchReader.from_stream(frame).read_all()
    except pa.ArrowException:
        raise InputError(f"Expected a table of named columns, not {type(frame).__name__}.") from None


def _array(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(codes, _array(column.cat.categories.to_series()), mask=codes < 0)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    try:
        # NaN stays a float, so that numeric columns need no copy.
        array = pa.array(column.to_numpy()) if column.dtype == float else pa.array(column, from_pandas=True)
        if not isinstance(array.type, pa.BaseExtensionType):
            return array
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass  # Numbers and words in one column.
    text = pa.array(map(_text, column), pa.string(), size=len(column))
    text = if_else(column.isna().to_numpy(), None, text)
    # Left as text, 1, "2" and 3 would be taken for codes.
    return text if pc.match_substring_regex(text, WHOLE_NUMBER).false_count else text.cast(pa.int64())


def _text(value: Any) -> str:
    """1.0 and 1 are the same key. A float too large to be exact must show as rounded."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 2**53 else f"{value:.16E}"
    return str(value).encode(errors="backslashreplace").decode()
