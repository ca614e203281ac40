"""Files that tasks cannot open themselves, fetched through Spark's connectors.

Spark is given the list of files and asked for their stored values or their bytes. It lists no folder, infers no
type and interprets nothing, so a remote file means what a local one does.
"""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import groupby, pairwise
from operator import itemgetter
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, DataFrameReader, types
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_type

from linkspark.engine.bags import TABLE_ROWS, Bag, batched
from linkspark.engine.spark import SparkEngine
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read import column_types, orc
from linkspark.read.columnar import ColumnarSource, Selection
from linkspark.read.compression import codec_of, unpacked
from linkspark.read.delimited import Stretch, TextFile, blocks_of, read_stretch
from linkspark.read.dialect import HEAD_BYTES
from linkspark.read.files import InputFile, Opener
from linkspark.read.layout import Part
from linkspark.read.source import Source
from linkspark.read.spark_sources import content_id, named
from linkspark.read.text import text_schema
from linkspark.read.values import content_bytes

WHOLE_FILE_BYTES = 256 << 20
"""A remote file up to this size can be handed to a task whole."""
_FILE, _ROW = "§file", "§row"
_HADOOP_CODECS = {"gzip": ".gz", "bzip2": ".bz2"}
"""What every Spark unpacks, and the suffix that it goes by."""
_UNSIGNED = {
    pa.uint8(): types.ShortType(),
    pa.uint16(): types.IntegerType(),
    pa.uint32(): types.LongType(),
    pa.uint64(): types.DecimalType(20, 0),
}


def _load(engine: SparkEngine, reader: DataFrameReader, files: Sequence[InputFile]) -> tuple[DataFrame, dict[int, str]]:
    """The files' rows with a number for their file, which weighs less than its path; and each number's path."""
    # Spark takes a path for a pattern.
    patterns = [re.sub(r"([*?\[\]{}\\])", r"\\\1", path) for path in dict.fromkeys(file.path for file in files)]
    uri = sql.col("_metadata.file_path")

    def load(reader: DataFrameReader) -> DataFrame:
        return reader.option("recursiveFileLookup", True).load(patterns)

    def below_host(path: str) -> str:
        return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", path)

    listed = load(engine.session.read.format("binaryFile")).select(uri, sql.xxhash64(uri)).collect()
    numbers = {below_host(unquote(found)): number for found, number in listed}
    for file in files:
        if below_host(file.path) not in numbers:
            raise InputError(f"Spark passes over {file.name}, as it does hidden or unfinished files. Rename it.")
    paths = {numbers[below_host(file.path)]: file.path for file in files}
    return load(reader).select("*", "_metadata", sql.xxhash64(uri).alias(_FILE)), paths


def _by_file(paths: Mapping[int, str], tables: Iterator[pa.Table]) -> Iterator[tuple[str, pa.RecordBatch]]:
    """Runs of rows from one file."""
    for table in tables:
        for batch in table.combine_chunks().to_batches():
            numbers = batch[_FILE].to_numpy()
            starts = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1), len(batch)]
            yield from ((paths[numbers[a]], batch.slice(a, b - a)) for a, b in pairwise(starts) if b > a)


def _whole_files(
    engine: SparkEngine, files: Sequence[InputFile], read: Callable[[str, io.BytesIO], Iterator[pa.Table]]
) -> Bag[pa.Table]:
    frame, paths = _load(engine, engine.session.read.format("binaryFile"), files)

    def each(table: pa.Table) -> Iterator[pa.Table]:
        for number, content in zip(table[_FILE].to_pylist(), table["content"], strict=True):
            yield from read(paths[number], io.BytesIO(content.as_py()))

    return engine.tables(frame.select(_FILE, "content")).flat_map(each)


class SparkColumnarSource(ColumnarSource):
    """Spark reads only the columns that are wanted, once for each way in which the files store them."""

    _engine: SparkEngine
    is_costly = True

    def _tables(self, parts: list[Part], selection: Selection) -> Bag[pa.Table]:
        alike = defaultdict(list)
        for part in parts:
            alike[_spark_schema(part, selection.kind)].append(part)
        bags = [
            self._fetched(group, selection) if schema is None else self._decoded(group, schema, selection)
            for schema, group in alike.items()
        ]
        return reduce(lambda left, right: left.union(right), bags) if bags else self._engine.spread([])

    def _decoded(self, parts: list[Part], schema: "_SparkSchema", selection: Selection) -> Bag[pa.Table]:
        reader = self._engine.session.read.format(selection.kind).option("int96RebaseMode", "CORRECTED")
        reader = reader.schema(types.StructType([types.StructField(*field) for field in schema]))
        frame, paths = _load(self._engine, reader, [part.file for part in parts])
        own = [f"c{position}" for position in range(len(schema))]
        columns = [self._unshifted(parts[0], name, kind).alias(o) for (name, kind), o in zip(schema, own, strict=True)]
        if selection.generated_id and selection.kind == "parquet":
            frame = frame.select(*columns, _FILE, sql.col("_metadata.row_index").alias(_ROW))
        elif selection.generated_id:  # Spark does not number the rows of ORC.
            frame = frame.select(*columns, _FILE).withColumn(_ROW, content_id([*own, _FILE]))
            frame = frame.sortWithinPartitions(_FILE)
        else:
            frame = frame.select(*columns, _FILE)
        by_path = {part.file.path: part for part in parts}
        return self._engine.tables(frame).transform(partial(_from_spark, selection, by_path, paths))

    def _unshifted(self, part: Part, name: str, kind: types.DataType) -> Column:
        """Spark takes the clock times of an ORC file for times in its JVM's zone."""
        stored = next(field.type for field in part.fields.values() if field.name == name)
        if not isinstance(kind, types.TimestampType) or stored.tz:
            return named(name)
        zone = self._engine.session.range(1).selectExpr("reflect('java.time.ZoneId', 'systemDefault')").collect()[0][0]
        return sql.from_utc_timestamp(named(name), zone)

    def _fetched(self, parts: list[Part], selection: Selection) -> Bag[pa.Table]:
        if large := [part.file for part in parts if part.file.size > WHOLE_FILE_BYTES]:
            raise InputError(
                f"Spark cannot decode a column of {large[0].name}, and the file is above {WHOLE_FILE_BYTES >> 20} MB, "
                "too large to hand to a task whole. Write it in smaller parts."
            )
        by_path = {part.file.path: part for part in parts}

        def read(path: str, content: io.BytesIO) -> Iterator[pa.Table]:
            return selection.decode(by_path[path], content, range(len(by_path[path].group_rows)))

        return _whole_files(self._engine, [part.file for part in parts], read)


_SparkSchema = tuple[tuple[str, types.DataType], ...]


def _spark_schema(part: Part, kind: str) -> _SparkSchema | None:
    """The types in which Spark hands on the stored values unchanged. None if it cannot."""
    fields = []
    for field in part.fields.values():
        stored = column_types.storage_type(field.type)
        if orc.is_spark_clock_time(field):
            own: types.DataType | None = types.TimestampNTZType()
        elif field.name in part.int96 or (kind == "orc" and pa.types.is_timestamp(stored)):
            own = types.TimestampType()
        elif kind == "parquet" and pa.types.is_temporal(stored):
            # As plain counts, since Spark has no nanoseconds and would move dates between calendars.
            own = types.IntegerType() if stored.bit_width == 32 or pa.types.is_date(stored) else types.LongType()
        else:
            own = _spark_type(stored)
        if own is None or field.name == "_metadata" or field.name.casefold() in part.case_twins:
            return None
        fields.append((field.name, own))
    return tuple(fields)


def _spark_type(stored: pa.DataType) -> types.DataType | None:
    if stored in _UNSIGNED:
        return _UNSIGNED[stored]
    if stored in (pa.float16(), pa.null()) or pa.types.is_decimal256(stored):
        return None
    if pa.types.is_fixed_size_binary(stored) or stored == pa.binary_view():
        return types.BinaryType()
    try:
        return from_arrow_type(pa.string() if stored == pa.string_view() else stored)
    except TypeError:
        return None


def _from_spark(
    selection: Selection, parts: Mapping[str, Part], paths: Mapping[int, str], tables: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    def conformed(path: str, batch: pa.RecordBatch) -> pa.Table:
        # Spark moves the old timestamps to today's calendar whatever it is asked.
        part = replace(parts[path], julian=parts[path].julian - parts[path].int96)
        stored = batch.select([_FILE])
        for position, field in enumerate(part.fields.values()):
            stored = stored.append_column(field.name, _as_stored(batch.column(position), field))
        table = part.table(stored, selection.schema, selection.encoding)
        if not selection.generated_id:
            return table
        ids = pc.add(batch[_ROW], part.first_row) if selection.kind == "parquet" else batch[_ROW]
        return table.append_column(selection.generated_id, ids)

    return batched((conformed(path, batch) for path, batch in _by_file(paths, tables)), TABLE_ROWS // 2)


def _as_stored(column: pa.Array, field: pa.Field) -> pa.Array:
    stored = column_types.storage_type(field.type)
    return column.cast(pa.date32() if pa.types.is_date(stored) else stored)


class RemoteTextSource(Source):
    """Spark fetches the bytes, and the usual parser reads them: a small file whole, a large one line by line."""

    is_costly = True

    def __init__(self, engine: SparkEngine, texts: Sequence[TextFile], opener: Opener) -> None:
        self._engine, self.schema = engine, text_schema(texts)
        self._small = [text for text in texts if text.file.size <= WHOLE_FILE_BYTES]
        self._large = defaultdict(list)
        for text in texts:
            if text.file.size > WHOLE_FILE_BYTES:
                lines, text = _by_lines(text, opener)
                self._large[lines].append(text)

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        bags = [self._streamed(lines, texts, columns, generated_id) for lines, texts in self._large.items()]
        by_path = defaultdict(list)
        for text in self._small:
            by_path[text.file.path].append(text)

        def read(path: str, content: io.BytesIO) -> Iterator[pa.Table]:
            for text in by_path[path]:
                yield from read_stretch(Stretch(text), blocks_of(content, text.member), columns, generated_id)

        if self._small:
            bags.append(_whole_files(self._engine, [text.file for text in self._small], read))
        return reduce(lambda left, right: left.union(right), bags)

    def _streamed(
        self, lines: "_Lines", texts: list[TextFile], columns: Sequence[str], generated_id: str | None
    ) -> Bag[pa.Table]:
        """With multiLine one task reads a file, in order. With no quote and no delimiter, a line is one value."""
        options = {"multiLine": "true", "quote": "", "sep": "\ufffe", "nullValue": "\uffff", "encoding": lines.charset}
        reader = self._engine.session.read.format("csv").schema("line string").options(**options)
        frame, paths = _load(self._engine, reader, [text.file for text in texts])
        by_path = {text.file.path: text for text in texts}

        def read(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
            for path, runs in groupby(_by_file(paths, tables), itemgetter(0)):
                blocks = (lines.bytes_of(batch["line"]) for _, batch in runs)
                yield from read_stretch(Stretch(by_path[path]), blocks, columns, generated_id)

        return self._engine.tables(frame.select("line", _FILE)).transform(read)


@frozen
class _Lines:
    """How Spark is to decode a file's lines. Of the few character sets that it allows, Latin-1 keeps every byte."""

    charset: str

    def bytes_of(self, lines: pa.Array) -> bytes:
        ended = pc.binary_join_element_wise(lines.cast(pa.string()).fill_null(""), "", "\n")
        content = content_bytes(ended).tobytes()
        return content.decode().encode("latin-1") if self.charset == "ISO-8859-1" else content


def _by_lines(text: TextFile, opener: Opener) -> tuple[_Lines, TextFile]:
    """How to get a large file's lines, and the file as they will then present it."""
    dialect = text.dialect
    with opener(text.file) as content:
        codec = codec_of(content)
        if codec and not text.file.name.endswith(_HADOOP_CODECS.get(codec, "/")):
            raise InputError(
                f"{text.file.name} is remote and above {WHOLE_FILE_BYTES >> 20} MB, so it must be plain text, or be "
                "compressed with gzip or bzip2 and named .gz or .bz2."
            )
        head = unpacked(content).read(HEAD_BYTES).decode(dialect.encoding, "ignore")
    # Spark leaves out empty lines.
    header_lines = sum(line != "\n" for line in io.StringIO(head, newline=None).readlines()[: dialect.skip_lines])
    dialect = replace(dialect, skip_lines=header_lines)
    if not dialect.encoding.startswith(("utf-16", "utf-32")):
        return _Lines("ISO-8859-1"), replace(text, dialect=dialect)
    charset = re.sub("-([LB]E)", r"\1", dialect.encoding.upper())
    return _Lines(charset), replace(text, dialect=replace(dialect, encoding="utf-8"))
