"""Plain Parquet files on a shared disk, read by PyArrow in the tasks. The JVM never sees their rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, batched
from linkspark.errors import InputError
from linkspark.read.source import Source, numbered

_MOST_FILES = 5_000
_TASK_ROWS = 4_000_000


@dataclass(frozen=True)
class _RowGroup:
    path: str
    number: int
    first_row: int


def _unreadable(path: str) -> InputError:
    return InputError(f"{path.rpartition('/')[2]} is not a Parquet file, or is damaged or cut short.")


class ParquetSource(Source):
    def __init__(self, engine: Engine, schema: pa.Schema, groups: list[_RowGroup], rows: int) -> None:
        self._engine, self._groups = engine, groups
        self.schema, self.row_count = schema, rows

    @classmethod
    def if_plain(cls, engine: Engine, paths: Sequence[str]) -> "ParquetSource | None":
        """None where Spark would read the files differently, or better."""
        if len(paths) > _MOST_FILES:
            return None
        groups, rows, schema = [], 0, None
        for path in paths:
            try:
                with pq.ParquetFile(path) as file:
                    own, footer = file.schema_arrow.remove_metadata(), file.metadata
            except (pa.ArrowException, OSError):
                raise _unreadable(path) from None
            # Spark 2 counted old dates in another calendar, and says so here.
            if (schema and own != schema) or b"org.apache.spark.legacyDateTime" in (footer.metadata or {}):
                return None
            schema = own
            for number in range(footer.num_row_groups):
                groups.append(_RowGroup(path, number, rows))
                rows += footer.row_group(number).num_rows
        return cls(engine, schema, groups, rows)

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        cores, rows = self._engine.cores, self.row_count or 1
        tasks = min(cores * -(-rows // (_TASK_ROWS * cores)), -(-rows // TABLE_ROWS))
        # The offset puts a group in the task that its middle falls in, when groups are alike.
        task = np.array([(g.first_row + rows / (2 * len(self._groups))) * tasks // rows for g in self._groups])
        shares = [[self._groups[i] for i in np.flatnonzero(task == number)] for number in np.unique(task)]

        def read(groups: list[_RowGroup]) -> Iterator[pa.Table]:
            return batched((t for group in groups for t in _tables(group, columns, generated_id)), TABLE_ROWS // 2)

        return self._engine.spread(shares).flat_map(read)


def _tables(group: _RowGroup, columns: Sequence[str], generated_id: str | None) -> Iterator[pa.Table]:
    first = group.first_row
    try:
        with pq.ParquetFile(group.path, memory_map=True, coerce_int96_timestamp_unit="us") as file:
            for batch in file.iter_batches(TABLE_ROWS, [group.number], list(columns), use_threads=False):
                yield numbered(pa.Table.from_batches([batch]).select(columns), generated_id, first)
                first += len(batch)
    except (pa.ArrowException, OSError):
        raise _unreadable(group.path) from None
