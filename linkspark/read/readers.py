"""Opening an input: find out what it is, and choose the reader."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.read import compression, formats
from linkspark.read.columnar import DECODERS, ColumnarSource
from linkspark.read.delimited import TextFile
from linkspark.read.dialect import HEAD_BYTES, detect
from linkspark.read.excel import read_workbook
from linkspark.read.files import InputFile, Opener, data_entries, input_files
from linkspark.read.formats import could_name_table
from linkspark.read.frames import TableSource, is_arrow_like
from linkspark.read.options import ReadOptions
from linkspark.read.source import Source, TextStyle
from linkspark.read.statistical import statistical_source
from linkspark.read.text import TextSource
from linkspark.read.time_zones import zone_named
from linkspark.read.where.filtered import columns_in
from linkspark.read.where.in_process import FilteredInProcess
from linkspark.read.whole_files import read_whole, refuse_large
from linkspark.storage import storage_for, without_credentials

_Item = tuple[InputFile, str | None]
"""A file, and a name inside it if it is a zip archive."""
_CUTS_BLOCKS = (
    "where may have removed some rows of a block and kept others. Their responses can still sit on rows "
    "that were kept, which biases the methods that use blocks. Filter on blocking columns only."
)


def open_source(given: Any, engine: Engine, options: ReadOptions, is_input: bool = True) -> Source:
    """A path, a table's name or a DataFrame. `format`, `sheet`, `skip_rows` and `where` are the input's alone."""
    if not is_input:
        options = options.for_other_files()
    reading = _Reading(engine, options)
    source = reading.path(given) if isinstance(given, str) else reading.frame(given)
    source.style, source.identity, source.warnings = reading.style, reading.identity, reading.warnings
    if engine.distributed:
        source.time_zone = zone_named(reading.engine.session.conf.get("spark.sql.session.timeZone"))
    if not options.where:
        return source

    tested = {name.casefold() for name in columns_in(options.where, source.schema.names)}
    if tested - {name.casefold() for name in options.block_by}:
        source.warnings.append(_CUTS_BLOCKS)
    if not engine.distributed:
        return FilteredInProcess(source, options.where)

    from linkspark.read.spark_filter import FilteredOnSpark

    return source if reading.filtered else FilteredOnSpark(reading.engine, source, options.where)


class _Reading:
    """Spark's readers are imported where they are needed, so that work in process never loads PySpark."""

    def __init__(self, engine: Engine, options: ReadOptions) -> None:
        self.engine: Any = engine
        self.options = options
        self.style = TextStyle(options.decimal, options.thousands, options.na_values, options.date_format)
        self.identity: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.filtered = False

    def frame(self, frame: Any) -> Source:
        if isinstance(frame, pd.DataFrame):
            self.identity = {"format": "pandas"}
            return TableSource.of_pandas(self.engine, frame, self.options.encoding)
        if is_arrow_like(frame):
            self.identity = {"format": "arrow"}
            return TableSource.of_arrow(self.engine, frame, self.options.encoding)
        if not (self.engine.distributed and hasattr(frame, "sparkSession")):
            raise InputError(f"Expected a path or a DataFrame of the input's kind, not {type(frame).__name__}.")

        from linkspark.read.spark_filter import filtered
        from linkspark.read.spark_sources import FrameSource

        self.identity = self.identity or {"format": "spark"}
        if self.options.where:
            frame, self.filtered = filtered(frame, self.options.where), True
        return FrameSource(self.engine, frame, self.options.encoding)

    def path(self, given: str) -> Source:
        kind, shown = self.options.format, without_credentials(given)
        if kind != "table":
            session = getattr(self.engine, "session", None)
            storage, path = storage_for(given, session)
            try:
                if storage.exists(path):
                    return self._files(Opener(storage, session), path)
            except PermissionError:
                raise InputError(f"No permission to read {shown}.") from None
        if self.engine.distributed and (kind == "table" or (kind == "auto" and could_name_table(given))):
            from linkspark.read.spark_sources import read_table

            if (table := read_table(self.engine, given)) is not None:
                files = sorted(table.inputFiles())
                self.identity = {"path": shown, "format": "table", "files": len(files)}
                if files:  # For a view or a database, nothing tells whether it has changed.
                    self.identity["fingerprint"] = _digest(files)
                return self.frame(table)
        raise InputError(f"There is no {'table' if kind == 'table' else 'file, folder or table'} {shown}.")

    def _files(self, opener: Opener, path: str) -> Source:
        entries = data_entries(opener.storage, path)
        files = input_files(entries, path)
        kind = self._format(opener, files)
        self.identity = {
            "path": without_credentials(path),
            "format": kind,
            "files": len(files),
            "bytes": sum(entry.size for entry in entries),
            "modified": datetime.fromtimestamp(max(e.modified for e in entries), UTC).isoformat(timespec="seconds"),
            "fingerprint": _digest([(e.path.removeprefix(path), e.size, e.modified) for e in entries]),
        }
        if (kind == "csv" or kind in DECODERS) and not (opener.storage.local or self.engine.distributed):
            raise InputError("Remote files need the Spark engine.")
        if kind in DECODERS:
            return self._columnar(opener, kind, files)
        items = [item for file in files for item in _items(opener, file)]
        if kind == "csv":
            return self._text(opener, items)
        if len(items) > 1 or files[0].partition:
            raise InputError(f"A folder of {kind} files in several parts cannot be read. Export it as Parquet.")
        return self._whole(opener, kind, items[0])

    def _format(self, opener: Opener, files: list[InputFile]) -> str:
        if self.options.format != "auto":
            return self.options.format
        file, member = _items(opener, files[0])[0]
        start = _start(opener, (file, member), formats.MAGIC_BYTES)
        kind = formats.format_of(member or file.name, start)
        if kind == "csv" and compression.codec_of(io.BytesIO(start)) == "zip":
            kind = "excel"  # The only archive that is not opened as one.
        if len({formats.format_by_suffix(other.name) for other in files} - {None}) > 1:
            other = next(other for other in files if formats.format_by_suffix(other.name) not in (kind, None))
            raise InputError(f"The folder holds files of different formats, such as {file.name} and {other.name}.")
        return kind

    def _columnar(self, opener: Opener, kind: str, files: list[InputFile]) -> Source:
        with opener(files[0]) as content:
            if compression.codec_of(content):
                raise InputError(f"{files[0].name} is a packed {DECODERS[kind].NAME} file. Unpack it first.")
        # Spark's reader of ORC splits files and knows both calendars. PyArrow's does neither.
        if opener.storage.local and not (kind == "orc" and self.engine.distributed):
            return ColumnarSource(self.engine, kind, files, opener, self.options.encoding)

        from linkspark.read.spark_files import SparkColumnarSource

        located = [replace(file, path=f"file://{file.path}") for file in files] if opener.storage.local else files
        return SparkColumnarSource(self.engine, kind, located, opener, self.options.encoding)

    def _whole(self, opener: Opener, kind: str, item: _Item) -> Source:
        file, member = item
        refuse_large(file.size, kind)
        with opener(file) as stream, compression.damage_named(file.name):
            content = read_whole(compression.unpacked(stream, member), kind)
        if kind != "excel":
            return statistical_source(self.engine, content, kind, self.options.encoding)
        self.style = replace(self.style, untyped=True)
        table, warnings = read_workbook(content, self.options.sheet, self.options.skip_rows)
        self.warnings += warnings
        return TableSource(self.engine, table)

    def _text(self, opener: Opener, items: Sequence[_Item]) -> Source:
        options, texts = self.options, []
        for number, (file, member) in enumerate(items):
            head = _start(opener, (file, member), HEAD_BYTES)
            dialect = detect(head, options.encoding, options.delimiter, options.skip_rows)
            texts.append(TextFile(number, file, dialect, member))
        first = texts[0].dialect
        for text in texts:
            if sorted(text.dialect.names) != sorted(first.names):
                raise InputError(
                    f"The text files do not all have the same columns: {text.name} differs from {texts[0].name}."
                )
        if any(text.dialect.encoding_guessed for text in texts):
            self.warnings.append(
                "The text is not UTF-8, and was read as Windows-1252. If names look wrong, set encoding."
            )
        self.warnings += dict.fromkeys(w for text in texts for w in text.dialect.totals.warnings(text.dialect.names))
        self.style = replace(self.style, untyped=True, point_may_group=first.delimiter == ";")
        self.identity |= {
            "encoding": first.encoding,
            "delimiter": " " if first.alignment else first.delimiter,
            "header_lines": first.skip_lines,
        }
        if opener.storage.local:
            return TextSource(self.engine, texts)

        from linkspark.read.spark_files import RemoteTextSource

        return RemoteTextSource(self.engine, texts, opener)


def _items(opener: Opener, file: InputFile) -> list[_Item]:
    """The members of an archive, or else the file itself."""
    with opener(file) as content:
        if compression.codec_of(content) != "zip" or formats.is_office_document(file.name, content):
            return [(file, None)]
        return [(file, member) for member in compression.archive_members(content, file.name)]


def _start(opener: Opener, item: _Item, count: int) -> bytes:
    """The first bytes, unpacked."""
    file, member = item
    with opener(file) as content, compression.damage_named(file.name):
        return bytes(compression.unpacked(content, member).read(count))


def _digest(facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()
