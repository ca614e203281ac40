"""Delimited text files, parsed by PyArrow in the tasks. Every column stays text until its role is known."""

import bz2
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, batched
from linkspark.errors import InputError
from linkspark.read.dialect import HEAD_BYTES, Dialect
from linkspark.read.footers import MAX_FOOTER_ROWS, with_footer_marked, without_blank_rows
from linkspark.read.source import Source, numbered

_BLOCK_BYTES = 4 * HEAD_BYTES
_MAX_LINES_IN_VALUE = 10_000
_FILE_STRIDE = 1 << 40
"""Generated ids of the k-th file start at k times this."""
_GZIP, _BZIP2 = b"\x1f\x8b", tuple(b"BZh%d1AY" % level for level in range(1, 10))


def decompressed_head(start: bytes) -> bytes:
    if not start.startswith((_GZIP, *_BZIP2)):
        return start
    try:
        unpacker: Any = zlib.decompressobj(wbits=31) if start.startswith(_GZIP) else bz2.BZ2Decompressor()
        head: bytes = unpacker.decompress(start, HEAD_BYTES)
        if head or unpacker.eof:
            return head
    except (zlib.error, OSError):
        pass
    raise InputError("The compressed file is damaged or cut short.")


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
    except (EOFError, zlib.error, OSError) as error:
        if getattr(error, "errno", None):  # The disk's fault. The decompressors' errors have no number.
            raise
        raise InputError(f"{name} is compressed, and damaged or cut short.") from None
    except pa.ArrowInvalid as error:
        raise InputError(f"{name}: {_cause(str(error), file.dialect)}") from None


def _batches(dialect: Dialect, content: Any, columns: Sequence[str]) -> Iterator[pa.Table]:
    magic = content.read(8)
    content.seek(0)
    if magic.startswith((_GZIP, *_BZIP2)):
        content = (gzip.open if magic.startswith(_GZIP) else bz2.open)(content)
    text = io.TextIOWrapper(content, dialect.encoding, newline="")
    for _ in range(dialect.skip_lines):
        text.readline(HEAD_BYTES)
    fields = [str(position) for position in range(len(dialect.names))]
    wanted = [str(dialect.names.index(column)) for column in columns]
    misfits = _Misfits(dialect.delimiter)
    try:
        reader = csv.open_csv(
            _Utf8(text),
            csv.ReadOptions(column_names=fields, block_size=4 * _BLOCK_BYTES, use_threads=False),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                escape_char="\\" if dialect.backslash_quotes else False,
                invalid_row_handler=misfits,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if "Empty CSV" in str(error):
            return
        raise

    def chosen(table: pa.Table) -> pa.Table:
        found = table.select(wanted).columns
        if dialect.spaced_quotes:
            found = [pc.replace_substring_regex(column, r'^ +"([^"]*)" *$', r"\1") for column in found]
        return pa.table(found, list(columns))

    # One table is held back, since only the last can end in a footer.
    held, parsed = None, 0
    for batch in reader:
        parsed += len(batch)
        misfits.refuse_notes_among(parsed)
        _refuse_runaway_quote(batch, dialect.delimiter)
        if len(batch := without_blank_rows(batch)):
            if held is not None:
                yield chosen(held)
            held = pa.Table.from_batches([batch])
    if held is not None:
        yield chosen(with_footer_marked(held, misfits.notes))


class _Misfits:
    """Decides on lines with the wrong number of fields: blank ones pass, and so do a few notes at the very end."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter, self._blank, self.notes = delimiter, 0, 0
        self._records_before_notes, self._complaint = 0, ""

    def __call__(self, row: Any) -> str:
        text = row.text.replace(self._delimiter, "").strip(" \t\r\n\x1a")
        if not text:
            self._blank += 1
            return "skip"
        # A record that was cut short must not pass for a note.
        wordy = " " in row.text.strip().split(self._delimiter)[0] or not re.search(r"\d", text)
        short = 2 * row.actual_columns <= row.expected_columns + 1
        if not (wordy and short) or re.search("[\r\n]", text) or self.notes == MAX_FOOTER_ROWS:
            return "error"
        if not self.notes:
            self._records_before_notes = row.number - 1 - self._blank
            self._complaint = f"Row #{row.number}: Expected {row.expected_columns} columns, got {row.actual_columns}"
        self.notes += 1
        return "skip"

    def refuse_notes_among(self, records: int) -> None:
        if self.notes and records > self._records_before_notes:
            raise pa.ArrowInvalid(self._complaint)


def _refuse_runaway_quote(batch: pa.RecordBatch, delimiter: str) -> None:
    """A quote left open swallows whole records, and the field count can still fit."""
    others = batch.num_columns - 1
    for position, column in enumerate(batch.columns if others else ()):
        content = np.frombuffer(column.buffers()[2] or b"", np.uint8)
        if not len(content) or content.min() > ord("\r"):
            continue
        cells = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
        first, breaks, marks = (
            np.asarray(pc.count_substring(pc.replace_substring_regex(cells, r"(?s)[\r\n].*", ""), delimiter)),
            np.asarray(pc.count_substring_regex(cells, r"[\r\n]+")),
            np.asarray(pc.count_substring(cells, delimiter)),
        )
        # Unlike an address, such a value has just the delimiters that the records in it would have.
        swallowed = (first == others - position) & (marks == breaks * others)
        if position == others:
            swallowed |= (marks >= others) & np.asarray(pc.match_substring_regex(cells, r"[\r\n]$"))
        if (swallowed | (breaks > _MAX_LINES_IN_VALUE)).any():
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
