"""Parsing delimited text with PyArrow. Every column stays text until its role is known."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from linkspark.engine.bags import TABLE_ROWS, batched
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read.compression import damage_named, unpacked
from linkspark.read.dialect import HEAD_BYTES, Dialect
from linkspark.read.files import InputFile
from linkspark.read.footers import MAX_NOTES, footer_rows, marked, without_blank_rows
from linkspark.read.source import numbered
from linkspark.read.values import content_bytes

BLOCK_BYTES = 4 * HEAD_BYTES
_MAX_LINES_IN_VALUE = 10_000
_FILE_STRIDE = 1 << 40
"""Generated ids of the k-th file start at k times this."""
_LINE = re.compile(rb"[^\r\n]*(\r\n|\r|\n|$)")


@frozen
class TextFile:
    number: int
    file: InputFile
    dialect: Dialect
    member: str | None = None
    """Its name inside a zip archive."""

    @property
    def name(self) -> str:
        return self.member or self.file.name


@frozen
class Stretch:
    """Whole records of a text file: by default, all of them."""

    text: TextFile
    first_row: int = 0
    has_header: bool = True
    is_last: bool = True
    has_quotes: bool = True
    """Without any, every line is a record, and parsing is quicker."""
    only_records: bool = False
    """Whether it is known to have no blank row, total or note. Then columns that are not wanted need no look."""


def blocks_of(content: IO[bytes], member: str | None) -> Iterator[bytes]:
    yield from iter(partial(unpacked(content, member).read, BLOCK_BYTES), b"")


def read_stretch(
    stretch: Stretch, blocks: Iterable[bytes], columns: Sequence[str], generated_id: str | None
) -> Iterator[pa.Table]:
    """`blocks` are its bytes, unpacked."""
    name, dialect = stretch.text.name, stretch.text.dialect
    first = stretch.text.number * _FILE_STRIDE + stretch.first_row
    try:
        with damage_named(name):
            for table in batched(_tables(stretch, blocks, columns), TABLE_ROWS):
                yield numbered(table, generated_id, first)
                first += len(table)
    except UnicodeError:
        raise InputError(f"{name} is not all text in {dialect.encoding}. Set encoding.") from None
    except pa.ArrowInvalid as error:
        raise InputError(f"{name}: {_cause(str(error), stretch)}") from None


def _as_utf8(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for block in blocks:
        is_ready = encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]
        yield block if is_ready else decoder.decode(block).encode()
    yield decoder.decode(b"", final=True).encode()


def header_bytes(content: bytes, lines: int) -> int:
    return max((line.end() for line in islice(_LINE.finditer(content), lines)), default=0)


def _after_header(blocks: Iterator[bytes], lines: int) -> Iterator[bytes]:
    head = b""
    for block in blocks:
        head += block
        if len(head) > BLOCK_BYTES:
            break
    yield head[header_bytes(head, lines) :]
    yield from blocks


class _Stream(io.RawIOBase):
    """Blocks of any size, as a file that Arrow can read."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._left = blocks, b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        # Arrow takes each read for a block, and a line must not be longer than one.
        held, count = [self._left] if self._left else [], len(self._left)
        while count < size and (block := next(self._blocks, None)) is not None:
            held.append(block)
            count += len(block)
        joined = b"".join(held)
        # Arrow drops the LF of a CRLF that lies across two blocks, even inside quotes.
        size -= size > 1 and joined[size - 1 : size] == b"\r"
        self._left = joined[size:]
        return joined[:size]


def _parsed(
    stretch: Stretch, blocks: Iterable[bytes], misfits: "_Misfits | None", only: Sequence[int] = ()
) -> Iterable[pa.RecordBatch]:
    """The columns at the positions `only`, or else all. Each is named by its position."""
    dialect = stretch.text.dialect
    blocks = _as_utf8(blocks, dialect.encoding)
    if stretch.has_header:
        blocks = _after_header(blocks, dialect.skip_lines)
    if dialect.alignment:
        blocks = dialect.alignment.blocks(blocks)
    fields = [str(position) for position in range(len(dialect.names))]
    try:
        reader: Iterable[pa.RecordBatch] = csv.open_csv(
            _Stream(blocks),
            csv.ReadOptions(column_names=fields, block_size=BLOCK_BYTES, use_threads=False),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char='"' if stretch.has_quotes else False,
                newlines_in_values=stretch.has_quotes,
                escape_char="\\" if dialect.backslash_quotes else False,
                invalid_row_handler=misfits,
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(fields, pa.string()), check_utf8=False, include_columns=list(map(str, only))
            ),
        )
    except pa.ArrowInvalid as error:
        if "Empty CSV" in str(error):
            return []
        raise
    return reader


def _tables(stretch: Stretch, blocks: Iterable[bytes], columns: Sequence[str]) -> Iterator[pa.Table]:
    dialect = stretch.text.dialect
    if stretch.only_records:
        wanted = [dialect.names.index(name) for name in columns if name in dialect.names]
        for batch in _parsed(stretch, blocks, None, wanted):
            yield _chosen(pa.Table.from_batches([batch]), stretch.text, columns)
        return
    misfits = _Misfits(dialect.delimiter)
    # The last rows are held back, since only they can be a footer.
    held: list[pa.Table] = []
    parsed, last_cell = 0, ""
    for batch in filter(len, _parsed(stretch, blocks, misfits)):
        parsed, last_cell = parsed + len(batch), batch.columns[-1][-1].as_py()
        misfits.refuse_notes_among(parsed)
        if stretch.has_quotes:
            _refuse_runaway_quote(batch, dialect.delimiter)
        held.append(pa.Table.from_batches([without_blank_rows(batch)]))
        while sum(map(len, held[1:])) > MAX_NOTES:
            table = held.pop(0)
            yield marked(_chosen(table, stretch.text, columns), dialect.totals.rows(table))
    if not stretch.is_last:
        misfits.refuse_notes_among(parsed + 1)
        if last_cell.endswith("\n"):
            raise pa.ArrowInvalid("The stretch ends inside a quoted value.")
    if held:
        table = pa.concat_tables(held)
        totals = dialect.totals.rows(table)
        not_records = footer_rows(table, totals) if stretch.is_last else totals
        yield marked(_chosen(table, stretch.text, columns), not_records, misfits.notes)


def _chosen(table: pa.Table, text: TextFile, columns: Sequence[str]) -> pa.Table:
    found = []
    for name in columns:
        if name not in text.dialect.names:
            found.append(pa.repeat(text.file.partition.get(name) or "", len(table)))
        elif text.dialect.spaced_quotes:
            column = table[str(text.dialect.names.index(name))]
            found.append(pc.replace_substring_regex(column, r'^ +"([^"]*)" *$', r"\1"))
        else:
            found.append(table[str(text.dialect.names.index(name))])
    return pa.table(found, list(columns))


class _Misfits:
    """Decides on lines with the wrong number of fields: blank ones pass, and so do notes at the very end."""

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
        is_note = (wordy and short) or (self.notes and row.actual_columns == 1)
        if not is_note or re.search("[\r\n]", text) or self.notes == MAX_NOTES:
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
        content = content_bytes(column)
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


def _cause(message: str, stretch: Stretch) -> str:
    """Arrow's own message quotes the record."""
    if found := re.search(r"(?:Row #(\d+): )?Expected (\d+) columns, got (\d+)", message):
        where = f"record {stretch.first_row + int(found[1])}" if found[1] else "a record"
        if stretch.text.dialect.alignment:
            return (
                f"{where} does not keep to the header's {found[2]} columns, which were taken to be lined up with "
                "spaces. Quote values that hold spaces and write NA for missing ones, or export CSV."
            )
        return (
            f"{where} has {found[3]} fields, but the header has {found[2]}. The delimiter was taken to be "
            f"{stretch.text.dialect.delimiter!r}. Mend the record, or set delimiter or skip_rows."
        )
    if "straddl" in message or "runaway" in message:
        return f"a quote is never closed, or a line is longer than the limit of {HEAD_BYTES:,} bytes."
    return "it cannot be read as delimited text."
