"""Opening an input: find out what it is, and choose the reader."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.read import statistical
from linkspark.read.dialect import HEAD_BYTES, detect
from linkspark.read.frames import TableSource
from linkspark.read.parquet import ParquetSource
from linkspark.read.source import Source, TextStyle
from linkspark.read.text import TextFile, TextSource, decompressed_head
from linkspark.storage import Entry, Storage, storage_for, without_credentials

if TYPE_CHECKING:
    from linkspark.settings import Settings

_SUFFIXES = {
    "parquet": ("parquet", "pq"),
    "orc": ("orc",),
    "stata": ("dta",),
    "sas": ("sas7bdat", "xpt"),
    "spss": ("sav", "zsav"),
    "excel": ("xlsx", "xlsm", "xls"),
}
_MAGIC = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"<stata_dta>": "stata", b"$FL2": "spss", b"$FL3": "spss"}
_ARCHIVES = ("zip", "7z", "rar", "tar", "tgz", "xz", "zst")
_TABLE_FORMATS = ("_delta_log", "_spark_metadata", ".hoodie")


def open_source(given: Any, engine: Engine, settings: Settings, is_input: bool = True) -> Source:
    """A path, a table's name or a DataFrame. `format`, `sheet`, `skip_rows` and `where` are the input's alone."""
    if not is_input:
        settings = settings.model_copy(update={"format": "auto", "sheet": None, "skip_rows": None, "where": None})
    if settings.where and not engine.distributed:
        raise InputError("where is Spark SQL, and needs Spark. In process, filter the DataFrame yourself.")
    if (mark := settings.thousands) and (len(mark) > 1 or mark.isalnum() or mark in ("+", "-", settings.decimal)):
        raise InputError("thousands must be one character, and not a letter, a digit, a sign or the decimal mark.")
    reading = _Reading(engine, settings)
    source = reading.path(given) if isinstance(given, str) else reading.frame(given)
    source.style = reading.style
    if settings.where and not reading.filtered:
        source = reading.spark.FilteredSource(engine, source, settings.where)
    source.identity, source.warnings = reading.identity, reading.warnings
    if settings.where and not _names_blocks_only(settings.where, source, settings.block_by):
        source.warnings.append(
            "where may have removed some rows of a block and kept others. Their responses can still sit on rows "
            "that were kept, which biases the methods that use blocks. Filter on blocking columns only."
        )
    return source


def could_name_table(name: str) -> bool:
    """In Spark's catalog, as sales.linked could and linked.csv could not."""
    suffixes = {"csv", "tsv", "txt", "gz", "bz2"}.union(*_SUFFIXES.values())
    return bool(re.fullmatch(r"[\w.`]+", name)) and name.rpartition(".")[2].lower() not in suffixes


def _names_blocks_only(condition: str, source: Source, block_by: Sequence[str]) -> bool:
    others = {name.casefold() for name in source.schema.names if name} - {name.casefold() for name in block_by}
    return not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", condition.casefold()) for name in others)


class _Reading:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings = engine, settings
        self.style = TextStyle(settings.decimal, settings.thousands, settings.na_values)
        self.identity: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.filtered = False

    @property
    def spark(self) -> Any:
        """Imported late, so that work in process never loads PySpark."""
        from linkspark.read import spark_sources

        return spark_sources

    def frame(self, frame: Any) -> Source:
        if isinstance(frame, pd.DataFrame):
            self.identity = self.identity or {"format": "pandas"}
            return TableSource.of_pandas(self.engine, frame)
        if not (self.engine.distributed and hasattr(frame, "sparkSession")):
            raise InputError(f"Expected a path or a DataFrame of the input's kind, not {type(frame).__name__}.")
        self.identity = self.identity or {"format": "spark"}
        if self.settings.where and not self.style.untyped:
            frame, self.filtered = self.spark.filtered(frame, self.settings.where), True
        source: Source = self.spark.FrameSource(self.engine, frame)
        return source

    def path(self, given: str) -> Source:
        kind, shown = self.settings.format, without_credentials(given)
        if kind != "table":
            storage, path = storage_for(given, getattr(self.engine, "session", None))
            if storage.exists(path):
                return self._files(storage, path)
        maybe_table = kind == "table" or (kind == "auto" and could_name_table(given))
        if maybe_table and self.engine.distributed and (table := self.spark.read_table(self.engine, given)) is not None:
            files = sorted(table.inputFiles())
            self.identity = {
                "path": shown,
                "format": "table",
                "files": len(files),
                "fingerprint": _digest(files),
            }
            if not files:  # A view or a database: nothing tells whether it has changed.
                del self.identity["fingerprint"]
            return self.frame(table)
        raise InputError(f"There is no {'table' if kind == 'table' else 'file, folder or table'} {shown}.")

    def _files(self, storage: Storage, path: str) -> Source:
        listed = storage.files(path)
        if any(f"/{name}/" in entry.path.removeprefix(path) for entry in listed for name in _TABLE_FORMATS):
            raise InputError("The folder is a table with a transaction log. Read it by its name in the catalog.")
        files = [e for e in listed if not re.search(r"/[._][^/=]*(/|$)", e.path.removeprefix(path)) and e.size]
        if not files:
            raise InputError(f"{without_credentials(path)} is empty.")
        try:
            kind = self._kind(storage, files[0])
        except PermissionError:
            raise InputError(f"No permission to read {without_credentials(path)}.") from None
        self.identity = {
            "path": without_credentials(path),
            "format": kind,
            "files": len(files),
            "bytes": sum(entry.size for entry in files),
            "modified": datetime.fromtimestamp(max(e.modified for e in files), UTC).isoformat(timespec="seconds"),
            "fingerprint": _digest([(e.path.removeprefix(path), e.size, e.modified) for e in files]),
        }
        paths = [entry.path for entry in files]
        partitioned = any("/" in name.removeprefix(path)[1:] for name in paths)
        if kind in ("parquet", "orc"):
            return self._columnar(storage, path, kind, paths, partitioned)
        if kind == "csv" and not partitioned:
            return self._text(storage, files)
        if len(files) > 1 or partitioned:
            raise InputError(f"A folder of {kind} files in several parts cannot be read. Export it as Parquet.")
        statistical.refuse_large(files[0].size, kind)
        if kind != "excel":
            return self.frame(statistical.read_statistical(storage.read(paths[0]), kind, self.settings.encoding))
        self.style = replace(self.style, untyped=True)
        table = statistical.read_workbook(storage.read(paths[0]), self.settings.sheet, self.settings.skip_rows)
        return TableSource(self.engine, table)

    def _kind(self, storage: Storage, file: Entry) -> str:
        start, suffix = storage.read(file.path, 16), file.path.rpartition(".")[2].lower()
        if self.settings.format != "auto":
            return self.settings.format
        by_suffix = (kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes)
        by_content = (kind for magic, kind in _MAGIC.items() if start.startswith(magic))
        if suffix in _ARCHIVES:
            raise InputError(f"A .{suffix} archive cannot be read. Unpack it, or compress the file with gzip.")
        return next(by_content, None) or next(by_suffix, "csv")

    def _columnar(self, storage: Storage, path: str, kind: str, paths: list[str], partitioned: bool) -> Source:
        direct = storage.local and kind == "parquet" and not (partitioned or self.settings.where)
        if direct and (source := ParquetSource.if_plain(self.engine, paths)):
            return source
        if self.engine.distributed:
            return self.frame(self.spark.read_files(self.engine, storage.uri(path), kind, paths))
        return TableSource(self.engine, _read_in_process(storage, path, kind, paths))

    def _text(self, storage: Storage, entries: list[Entry]) -> Source:
        settings, files = self.settings, []
        for number, entry in enumerate(entries):
            head = decompressed_head(storage.read(entry.path, HEAD_BYTES))
            dialect = detect(head, settings.encoding, settings.delimiter, settings.skip_rows)
            files.append(TextFile(number, entry.path, dialect))
        first = files[0].dialect
        if any(sorted(file.dialect.names) != sorted(first.names) for file in files):
            raise InputError("The text files in the folder do not all have the same columns.")
        if any(file.dialect.encoding_guessed for file in files):
            self.warnings.append(
                "The text is not UTF-8, and was read as Windows-1252. If names look wrong, set encoding."
            )
        self.style = replace(self.style, untyped=True, point_may_group=first.delimiter == ";")
        self.identity |= {
            "encoding": first.encoding,
            "delimiter": first.delimiter,
            "header_lines": first.skip_lines,
        }
        if storage.local:
            return TextSource(self.engine, files)
        if not self.engine.distributed:
            raise InputError("Remote files need the Spark engine.")
        if max(entry.size for entry in entries) > self.spark.WHOLE_FILE_BYTES:
            return self.frame(self.spark.large_remote_text(self.engine, files))
        source: Source = self.spark.RemoteTextSource(self.engine, files)
        return source


def _read_in_process(storage: Storage, path: str, kind: str, paths: list[str]) -> pa.Table:
    from pyarrow import dataset

    if not storage.local:
        raise InputError("Remote files need the Spark engine.")
    try:
        found = dataset.dataset(paths, format=kind, partitioning="hive", partition_base_dir=path)
        padded = {name for file in paths for name in re.findall(r"/([^/=]+)=0\d+(?=/)", file)}
        schema = pa.unify_schemas([found.schema, *(part.physical_schema for part in found.get_fragments())])
        schema = pa.schema([field.with_type(pa.string()) if field.name in padded else field for field in schema])
        return dataset.dataset(paths, schema, format=kind, partitioning="hive", partition_base_dir=path).to_table()
    except (pa.ArrowException, OSError):
        raise InputError(f"The {kind} files are damaged, or their columns differ in type.") from None


def _digest(facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()
