"""A source that is costly to read, read once."""

from collections.abc import Sequence

import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.read.source import Source


class HeldSource(Source):
    """Keeps these columns from the first scan until `release`. Any others come from the source."""

    def __init__(self, source: Source, columns: Sequence[str], generated_id: str | None) -> None:
        self.describe_as(source)
        self.row_count = source.row_count
        self._source, self._columns, self._generated_id = source, list(columns), generated_id
        self._tables = source.rows(columns, generated_id).map(lambda table: table.combine_chunks()).keep()

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        # A generated id may depend on which columns are read.
        has_id = not generated_id or (generated_id, list(columns)) == (self._generated_id, self._columns)
        if not (has_id and set(columns) <= set(self._columns)):
            return self._source.rows(columns, generated_id)
        names = [*columns, *filter(None, [generated_id])]
        return self._tables.map(lambda table: table.select(names))

    def release(self) -> None:
        self._tables.release()
