"""Spark DataFrames and catalog tables as sources."""

from collections.abc import Iterable, Sequence

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import DataType, TimestampType

from linkspark.engine.bags import Bag
from linkspark.engine.spark import SparkEngine, spark_errors
from linkspark.read import column_types
from linkspark.read.source import LINK_NOTE, Source


def named(name: str) -> Column:
    """A column by its exact name, dots and all."""
    return sql.col(f"`{name.replace('`', '``')}`")


def content_id(names: Sequence[str]) -> Column:
    """An id for rows that have no order. Identical rows are interchangeable, so numbering them is safe."""
    copy = sql.row_number().over(Window.partitionBy(*names).orderBy(sql.lit(0)))
    return sql.xxhash64(*(part for name in names for part in (sql.col(name), sql.isnull(name))), copy)


def _arrow_type(kind: DataType) -> pa.DataType | None:
    if isinstance(kind, TimestampType):
        return pa.timestamp("us", "UTC")
    try:
        return to_arrow_type(kind)
    except (TypeError, AssertionError):
        return None


class FrameSource(Source):
    is_costly = True

    def __init__(self, engine: SparkEngine, frame: DataFrame, encoding: str | None = None) -> None:
        self._engine, self._encoding = engine, encoding
        self._fields, unusable = [], {}
        for field in frame.schema:
            if (kind := _arrow_type(field.dataType)) is None:
                unusable[field.name] = f"has the type {field.dataType.simpleString()}, which linkspark cannot use"
            self._fields.append(pa.field(field.name, pa.null() if kind is None else kind))
        self.schema = pa.schema([(field.name, column_types.plain_type(field)) for field in self._fields])
        self.unusable, self.byte_columns = unusable, column_types.byte_columns(self._fields)
        self.link_notes = frozenset(str(f.metadata[LINK_NOTE]) for f in frame.schema if LINK_NOTE in (f.metadata or {}))
        # Spark compares names without case, so columns are addressed by position.
        self._frame = frame.toDF(*(f"c{position}" for position in range(len(self.schema))))

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        positions = [self.schema.names.index(name) for name in columns]
        own = [f"c{position}" for position in positions]
        frame, fields, encoding = self._frame.select(*own), [self._fields[p] for p in positions], self._encoding
        if generated_id:
            frame = frame.withColumn("id", content_id(own))
            fields.append(pa.field(generated_id, pa.int64()))
        return self._engine.tables(frame).map(lambda table: column_types.plain_table(table, fields, encoding))

    def _distinct_values(self, column: str) -> Iterable[str | None]:
        with spark_errors():
            own = sql.col(f"c{self.schema.names.index(column)}").cast("string")
            return [row[0] for row in self._frame.select(own).distinct().collect()]


def with_link_note(frame: DataFrame, note: str) -> DataFrame:
    """In each column's metadata, so that any selection of them keeps it."""
    return frame.select(*(named(name).alias(name, metadata={LINK_NOTE: note}) for name in frame.columns))


def read_table(engine: SparkEngine, name: str) -> DataFrame | None:
    try:
        return engine.session.table(name) if engine.session.catalog.tableExists(name) else None
    except (AnalysisException, ParseException):
        return None
