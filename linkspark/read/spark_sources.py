"""Inputs that go through Spark's own readers: DataFrames, tables, ORC, partitioned and remote files."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import DataType, TimestampType

from linkspark.engine.bags import Bag
from linkspark.engine.spark import SparkEngine
from linkspark.errors import InputError
from linkspark.read.source import Source
from linkspark.read.text import TextFile, read_text
from linkspark.read.values import NA_WORDS, Notation, plain, tidy

WHOLE_FILE_BYTES = 256 << 20
"""A remote text file up to this size is handed to a task whole."""
_PARTITION_TYPES = "spark.sql.sources.partitionColumnTypeInference.enabled"


def _named(name: str) -> Column:
    """A column by its exact name, dots and all."""
    return sql.col(f"`{name.replace('`', '``')}`")


def _arrow_type(kind: DataType) -> pa.DataType:
    if isinstance(kind, TimestampType):
        return pa.timestamp("us", "UTC")
    try:
        return to_arrow_type(kind)
    except (TypeError, AssertionError):
        return pa.binary()  # Refused later, if the job asks for this column.


class FrameSource(Source):
    def __init__(self, engine: SparkEngine, frame: DataFrame) -> None:
        self._engine = engine
        self.schema = pa.schema([(field.name, _arrow_type(field.dataType)) for field in frame.schema])
        # Spark compares names without case, so columns are addressed by position.
        self._frame = frame.toDF(*(f"c{position}" for position in range(len(self.schema))))

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        own = [f"c{self.schema.names.index(name)}" for name in columns]
        frame, names = self._frame.select(*own), list(columns)
        if generated_id:
            # A DataFrame has no row order. Identical rows are interchangeable, so numbering them is safe.
            copy = sql.row_number().over(Window.partitionBy(*own).orderBy(sql.lit(0)))
            content = [part for name in own for part in (sql.col(name), sql.isnull(name))]
            frame = frame.withColumn("id", sql.xxhash64(*content, copy))
            names.append(generated_id)
        return self._engine.tables(frame).map(lambda table: table.rename_columns(names))


class RemoteTextSource(Source):
    """Text files that only Spark can reach. It fetches the bytes, and the usual parser reads them."""

    def __init__(self, engine: SparkEngine, files: Sequence[TextFile]) -> None:
        self._engine, self._files = engine, files
        self.schema = pa.schema([(name, pa.string()) for name in files[0].dialect.names])

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        by_name = {file.path.rpartition("/")[2]: file for file in self._files}

        def read(table: pa.Table) -> Iterator[pa.Table]:
            for path, content in zip(table["path"].to_pylist(), table["content"], strict=True):
                name = path.rpartition("/")[2]
                file = by_name.get(name) or by_name[unquote(name)]
                yield from read_text(file, io.BytesIO(content.as_py()), columns, generated_id)

        frame = self._engine.session.read.format("binaryFile").load([_literal(f.path) for f in self._files])
        return self._engine.tables(frame.select("path", "content")).flat_map(read)


def _literal(path: str) -> str:
    """Spark takes a path for a pattern."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def large_remote_text(engine: SparkEngine, files: Sequence[TextFile]) -> DataFrame:
    dialect = files[0].dialect
    if dialect.skip_lines != 1 or any(file.dialect != dialect for file in files):
        raise InputError(
            f"Remote text files above {WHOLE_FILE_BYTES >> 20} MB must all have the same header, on their first line."
        )
    reader = engine.session.read.schema(", ".join(f"c{i} string" for i in range(len(dialect.names))))
    options = {"sep": dialect.delimiter, "encoding": dialect.encoding, "mode": "FAILFAST"}
    options |= {"escape": "\\" if dialect.backslash_quotes else '"', "ignoreLeadingWhiteSpace": "true"}
    frame = reader.options(header=True, multiLine=True, **options).csv([_literal(file.path) for file in files])
    return frame.toDF(*dialect.names)


def read_files(engine: SparkEngine, uri: str, kind: str, paths: Sequence[str]) -> DataFrame:
    # Spark would read the folder zip=01234 as the number 1234.
    keep_zeros = any(re.search(r"=0\d+/", path) for path in paths)
    with _setting(engine, _PARTITION_TYPES, "false" if keep_zeros else None):
        frame = engine.session.read.option("mergeSchema", True).format(kind).load(_literal(uri))
        return frame.toDF(*frame.columns)


def read_table(engine: SparkEngine, name: str) -> DataFrame | None:
    try:
        return engine.session.table(name) if engine.session.catalog.tableExists(name) else None
    except (AnalysisException, ParseException):
        return None


@contextmanager
def _setting(engine: SparkEngine, key: str, value: str | None) -> Iterator[None]:
    """The session may be the caller's, so it is put back as it was."""
    conf = engine.session.conf
    before = conf.get(key, None)
    if value is not None:
        conf.set(key, value)
    try:
        yield
    finally:
        if value is not None:
            conf.unset(key) if before is None else conf.set(key, before)


def filtered(frame: DataFrame, condition: str) -> DataFrame:
    try:
        kept = frame.where(condition)
        kept.schema  # noqa: B018  Spark Connect analyses only when asked.
    except (AnalysisException, ParseException) as error:
        raise InputError(f"Spark cannot use the where condition: {str(error).strip().split(';')[0][:300]}") from None
    return kept


class FilteredSource(Source):
    """A `where` condition on a source that Spark did not read. Text that is all numbers compares as numbers."""

    def __init__(self, engine: SparkEngine, source: Source, condition: str) -> None:
        self._engine, self._source, self._condition = engine, source, condition
        self.schema, self.style, self.ordered_levels = source.schema, source.style, source.ordered_levels
        self._used = [name for name in source.schema.names if name and name.casefold() in condition.casefold()]
        self._numeric = self._numeric_columns() if source.style.untyped and self._used else {}
        self.rows(self._used or source.schema.names[:1])

    def _numeric_columns(self) -> dict[str, Notation]:
        style, used = self.style, self._used
        notations = [Notation(mark, style.thousands) for mark in style.decimal or ".,"]

        def misfits(table: pa.Table) -> dict[tuple[str, Notation], int]:
            texts = {name: tidy(plain(table[name]), style.na_values or NA_WORDS) for name in used}
            return {(name, n): n.matches(text).false_count for name, text in texts.items() for n in notations}

        counts = self._source.rows(used).sum(misfits)
        return {name: notation for (name, notation), count in reversed(counts.items()) if not count}

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        names, used, numeric = [*columns, *filter(None, [generated_id])], self._used, self._numeric
        na_words = self.style.na_values or NA_WORDS
        untyped = self.style.untyped

        def for_spark(table: pa.Table) -> pa.Table:
            tested = {name: tidy(plain(table[name]), na_words) if untyped else plain(table[name]) for name in used}
            tested |= {name: notation.parse(tested[name]) for name, notation in numeric.items()}
            return pa.table(tested | {f"§{position}": plain(table[name]) for position, name in enumerate(names)})

        read = list(dict.fromkeys([*columns, *used]))
        fields = [self.schema.field(name) for name in read] + [
            pa.field(name, pa.int64()) for name in names[len(columns) :]
        ]
        schema = for_spark(pa.schema(fields).empty_table()).schema
        frame = filtered(self._source.rows(read, generated_id).map(for_spark).frame(schema), self._condition)
        kept = frame.select(*(_named(f"§{position}") for position in range(len(names))))
        return self._engine.tables(kept).map(lambda table: table.rename_columns(names))
