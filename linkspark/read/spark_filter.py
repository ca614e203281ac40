"""The `where` setting on Spark: on a DataFrame, or on any other source."""

from collections.abc import Sequence

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame

from linkspark.engine.bags import Bag
from linkspark.engine.spark import SparkEngine
from linkspark.errors import InputError
from linkspark.read.source import Source
from linkspark.read.spark_sources import named
from linkspark.read.values import plain
from linkspark.read.where.filtered import FilteredSource, Tested, columns_in

_PART = "§part"


def filtered(frame: DataFrame, condition: str) -> DataFrame:
    try:
        kept = frame.where(condition)
        kept.schema  # noqa: B018  Spark Connect analyses only when asked.
    except (AnalysisException, ParseException) as error:
        raise InputError(f"Spark cannot use the where condition: {str(error).strip().split(';')[0][:300]}") from None
    return kept


def _frame(tested: Tested, tables: Bag[pa.Table], given: pa.Schema, carried: Sequence[str]) -> DataFrame:
    """The columns for Spark to test, and beside them the `carried` ones under numbers."""

    def both(table: pa.Table) -> pa.Table:
        columns = {name: _for_spark(column) for name, column in tested.columns(table).items()}
        return pa.table(columns | {f"§{p}": _packed(plain(table[name])) for p, name in enumerate(carried)})

    frame: DataFrame = tables.map(both).frame(both(given.empty_table()).schema)
    return frame


def _for_spark(column: pa.Array) -> pa.Array:
    """In a type that Spark takes from Arrow."""
    if pa.types.is_timestamp(column.type):
        return column.cast(pa.timestamp("us", column.type.tz), safe=False)
    if pa.types.is_unsigned_integer(column.type):
        return column.cast(pa.int64())
    return column.cast(pa.string()) if column.type == pa.null() else column


def _packed(column: pa.Array) -> pa.Array:
    """In a type that Spark hands back unchanged."""
    if pa.types.is_timestamp(column.type) or pa.types.is_unsigned_integer(column.type):
        return column.cast(pa.int64(), safe=False)
    if pa.types.is_time(column.type):
        return column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
    return column.cast(pa.string()) if column.type == pa.null() else column


def _unpacked(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        pa.nulls(len(table)) if field.type == pa.null() else column.cast(field.type, safe=False)
        for column, field in zip(table.columns, schema, strict=True)
    ]
    return pa.table(columns, schema=schema)


class FilteredOnSpark(FilteredSource):
    def __init__(self, engine: SparkEngine, source: Source, condition: str) -> None:
        used = columns_in(condition, source.schema.names)
        super().__init__(source, condition, used)
        self._engine, self.is_costly = engine, True
        self.rows(used or source.schema.names[:1])
        self._prune()

    def _rows_that_hold(self, condition: str, table: pa.Table) -> list[int]:
        numbered = table.append_column(_PART, pa.array(range(len(table))))
        frame = _frame(Tested(table.column_names), self._engine.spread([numbered]), numbered.schema, [_PART])
        return [row[0] for row in filtered(frame, condition).select(named("§0")).collect()]

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        read = list(dict.fromkeys([*columns, *self._tested.names]))
        ids = [pa.field(generated_id, pa.int64())] if generated_id else []
        given, wanted = (pa.schema([*map(self.schema.field, names), *ids]) for names in (read, columns))
        frame = _frame(self._tested, self._source.rows(read, generated_id), given, wanted.names)
        kept = filtered(frame, self._condition).select(*(named(f"§{position}") for position in range(len(wanted))))
        return self._engine.tables(kept).map(lambda table: _unpacked(table, wanted))
