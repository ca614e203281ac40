"""Delimited text files, parsed by PyArrow in the tasks. Every column stays text until its role is known."""

import bz2
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from linkspark.data.source import Source, numbered
from linkspark.errors import InputError
from linkspark.io.dialect import HEAD_BYTES, Dialect
from linkspark.register.engine import TABLE_ROWS, Bag, Engine, batched

_BLOCK_BYTES = 4 * HEAD_BYTES
_FILE_STRIDE = 1 << 40
"""Generated ids of the k-th file start at k times this."""
_GZIP, _BZIP2 = b"\x1f\x8b", b"BZh9"


def decompressed_head(start: bytes) -> bytes:
    try:
        if start.startswith(_GZIP):
            return zlib.decompressobj(wbits=31).decompress(start, HEAD_BYTES)
        return bz2.BZ2Decompressor().decompress(start, HEAD_BYTES) if start.startswith(_BZIP2) else start
    except (zlib.error, OSError):
        raise InputError("The compressed file is damaged.") from None


@dataclass(frozen=True)
class TextFile:
    number: int
    path: str
    dialect: Dialect


class _Utf8(io.RawIOBase):
    """A text stream as UTF-8 bytes."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._text.read(max(size // 4, 1)).encode()


def read_text(
    file: TextFile, content: IO[bytes], columns: Sequence[str], generated_id: str | None
) -> Iterator[pa.Table]:
    name = file.path.rpartition("/")[2]
    first = file.number * _FILE_STRIDE
    try:
        for table in batched(_batches(file.dialect, content, columns), TABLE_ROWS):
            yield numbered(table, generated_id, first)
            first += len(table)
    except UnicodeError:
        raise InputError(f"{name} is not all text in {file.dialect.encoding}. Set encoding.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{name} is compressed, and damaged or cut short.") from None
    except pa.ArrowInvalid as error:
        raise InputError(f"{name}: {_cause(str(error), file.dialect)}") from None


def _batches(dialect: Dialect, content: Any, columns: Sequence[str]) -> Iterator[pa.Table]:
    magic = content.read(4)
    content.seek(0)
    if magic.startswith((_GZIP, _BZIP2)):
        content = (gzip.open if magic.startswith(_GZIP) else bz2.open)(content)
    text = io.TextIOWrapper(content, dialect.encoding, newline="")
    for _ in range(dialect.skip_lines):
        text.readline(HEAD_BYTES)
    fields = [str(position) for position in range(len(dialect.names))]
    wanted = [str(dialect.names.index(column)) for column in columns]
    try:
        reader = csv.open_csv(
            _Utf8(text),
            csv.ReadOptions(column_names=fields, block_size=4 * _BLOCK_BYTES, use_threads=False),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                invalid_row_handler=partial(_skip_if_blank, dialect.delimiter),
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if "Empty CSV" in str(error):
            return
        raise
    for batch in reader:
        table = pa.Table.from_batches([without_blank_rows(batch)])
        _refuse_runaway_quote(table, dialect.delimiter)
        yield table.select(wanted).rename_columns(list(columns))


def _skip_if_blank(delimiter: str, row: Any) -> str:
    return "error" if row.text.replace(delimiter, "").strip(" \t\r\n\x1a") else "skip"


def without_blank_rows(batch: Any) -> Any:
    """A row with nothing in any column is no record."""
    blank = np.ones(len(batch), bool)
    for column in batch.columns:
        blank &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not blank.any():
            return batch
    return batch.filter(~blank)


def _refuse_runaway_quote(table: pa.Table, delimiter: str) -> None:
    """A quote left open in the last column swallows the records after it, and the field count still fits."""
    last, others = table.columns[-1], table.num_columns - 1
    if others and pc.any(pc.match_substring(last, "\n")).as_py():
        mark = f"\\x{ord(delimiter):02x}"
        record = rf"\n([^{mark}\n]*{mark}){{{min(others, 500)}}}"
        if pc.any(pc.match_substring_regex(last, record)).as_py():
            raise pa.ArrowInvalid("runaway quote")


def _cause(message: str, dialect: Dialect) -> str:
    """Arrow's own message quotes the record."""
    if found := re.search(r"(?:Row #(\d+): )?Expected (\d+) columns, got (\d+)", message):
        where = f"record {found[1]}" if found[1] else "a record"
        return (
            f"{where} has {found[3]} fields, but the header has {found[2]}. The delimiter was taken to be "
            f"{dialect.delimiter!r}. Mend the record, or set delimiter or skip_rows."
        )
    if "straddl" in message or "runaway" in message:
        return f"a quote is never closed, or a line is longer than the limit of {HEAD_BYTES:,} bytes."
    return "it cannot be read as delimited text."


class TextSource(Source):
    """Files on a disk that every task sees, one task to a file."""

    def __init__(self, engine: Engine, files: Sequence[TextFile]) -> None:
        self._engine, self._files = engine, files
        self.schema = pa.schema([(name, pa.string()) for name in files[0].dialect.names])

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        def read(file: TextFile) -> Iterator[pa.Table]:
            with open(file.path, "rb") as content:
                yield from read_text(file, content, columns, generated_id)

        return self._engine.spread(self._files).flat_map(read)
