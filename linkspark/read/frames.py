"""Tables that are in the driver's memory already."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine
from linkspark.read.source import Source, numbered
from linkspark.read.values import WHOLE_NUMBER, label


class TableSource(Source):
    def __init__(self, engine: Engine, table: pa.Table) -> None:
        self._engine, self._table = engine, table
        self.schema, self.row_count = table.schema, len(table)

    @classmethod
    def of_pandas(cls, engine: Engine, frame: pd.DataFrame) -> "TableSource":
        columns = [(str(name), column) for name, column in frame.items()]
        # An index with a name is data, as after set_index("id").
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        columns += [(str(name), frame.index.get_level_values(name).to_series()) for name in named]
        source = cls(engine, pa.table([_array(column) for _, column in columns], [name for name, _ in columns]))
        categories = [(name, c.cat.categories) for name, c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
        source.ordered_levels = {name: _levels(levels) for name, levels in categories}
        return source

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        table = numbered(self._table.select(columns), generated_id, 0)
        cores = self._engine.cores
        pieces = cores * -(-len(table) // (TABLE_ROWS * cores)) if len(table) > TABLE_ROWS // 4 else 1
        step = max(1, -(-len(table) // pieces))
        slices = [table.slice(first, step) for first in range(0, len(table), step)]
        if self._engine.distributed:  # A pickled slice would take the whole table along.
            slices = [piece.take(pa.array(range(len(piece)))) for piece in slices]
        return self._engine.spread(slices)


def _levels(categories: pd.Index) -> list[Any]:
    """As the converted column will spell them."""
    found = _array(categories.to_series())
    if pa.types.is_timestamp(found.type):
        found = found.cast(pa.timestamp("us"), safe=False)
    found = found.cast(pa.string()) if pa.types.is_temporal(found.type) else found
    return list(dict.fromkeys(label(level) if isinstance(level, str) else level for level in found.to_pylist()))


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
    text = pc.if_else(column.isna().to_numpy(), None, text)
    # Left as text, 1, "2" and 3 would be taken for codes.
    return text if pc.match_substring_regex(text, WHOLE_NUMBER).false_count else text.cast(pa.int64())


def _text(value: Any) -> str:
    """1.0 and 1 are the same key."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return str(int(value) if whole else value).encode(errors="backslashreplace").decode()
