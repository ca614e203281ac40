"""Tables that are in the driver's memory already."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from linkspark.data.source import Source, numbered
from linkspark.register.engine import TABLE_ROWS, Bag, Engine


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
        source.ordered_levels = {name: levels.tolist() for name, levels in categories}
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


def _array(column: pd.Series) -> pa.Array:
    try:
        # NaN stays a float, so that numeric columns need no copy.
        array = pa.array(column.to_numpy()) if column.dtype == float else pa.array(column, from_pandas=True)
        if not isinstance(array.type, pa.BaseExtensionType) and "extension" not in str(array.type):
            return array
    except (pa.ArrowException, OverflowError):
        pass  # Numbers and words in one column.
    return pa.array(column.astype(str).to_numpy(), pa.string(), mask=column.isna().to_numpy())
