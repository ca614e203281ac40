"""How a text file was saved: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from linkspark.errors import InputError

HEAD_BYTES = 1 << 20
"""What is looked at, and so the limit on the length of a header or a line."""
MAX_FIELDS = 20_000
_DELIMITERS = ",;\t|"
_HEAD_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: tuple[str, ...]
    skip_lines: int
    """Physical lines before the first record, the header's among them."""
    encoding_guessed: bool = False


def detect(
    head: bytes, encoding: str | None = None, delimiter: str | None = None, skip_rows: int | None = None
) -> Dialect:
    """The dialect of a file that starts with these bytes, given whatever the user has set."""
    encoding, guessed = _encoding(head, encoding)
    text = _decoded(head, encoding)
    lines = io.StringIO(text, newline="").readlines()
    if len(head) >= HEAD_BYTES:
        lines.pop()  # It may be cut short.
        if len(lines) < 2:
            raise InputError(f"The text file has a line longer than the limit of {HEAD_BYTES:,} bytes.")
    skipped = skip_rows or 0
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        delimiter, skipped = delimiter or declared[1], max(skipped, 1)

    readings = [_read(lines[skipped:], mark, skip_rows is not None) for mark in _candidates(delimiter)]
    best = max(readings, key=lambda reading: reading.merit)
    if not best.names:
        raise InputError("The text file has no header and no rows.")
    if len(best.names) > MAX_FIELDS:
        raise InputError(f"The text file has {len(best.names):,} columns. The limit is {MAX_FIELDS:,}.")
    if not looks_like_header(best.names) and skip_rows is None:
        raise InputError("The text file seems to have no header of column names. If it has, set skip_rows.")
    return Dialect(encoding, best.delimiter, tuple(best.names), skipped + best.lines, guessed)


def _candidates(delimiter: str | None) -> str:
    if delimiter is None:
        return _DELIMITERS
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError("delimiter must be one ASCII character, or 'tab'.")
    return delimiter


def _encoding(head: bytes, given: str | None) -> tuple[str, bool]:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, False
    if given:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"There is no encoding {given!r}. Try utf-8, cp1252 or utf-16.") from None
        return codecs.lookup(given).name.removesuffix("-sig"), False
    start = head[:2000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name, False
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252", True
    return "utf-8", False


def _decoded(head: bytes, encoding: str) -> str:
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        raise InputError(f"The file is not text in {encoding}. Set encoding, or format if it is not text.") from None
    if "\0" in text:
        raise InputError("The file does not look like text. Set format, or encoding.")
    return text.removeprefix("\ufeff")


@dataclass(frozen=True)
class _Reading:
    delimiter: str
    names: list[str]
    lines: int = 0
    merit: tuple[float, ...] = ()


def _read(lines: list[str], delimiter: str, header_first: bool) -> _Reading:
    reader = csv.reader(lines, delimiter=delimiter)
    rows, ends = [], []
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows.append(row)
                ends.append(reader.line_num)
            if len(rows) == _HEAD_ROWS:
                break
    except csv.Error:
        pass  # With the wrong delimiter a quote may never close. What was read is evidence enough.
    if not rows:
        return _Reading(delimiter, [])
    header = 0 if header_first else header_row(rows)
    names, body = [cell.strip() for cell in rows[header]], rows[header:]
    agreement = sum(len(row) == len(names) for row in body) / len(body)
    merit = (len(names) > 1, looks_like_header(names), round(agreement, 1), -header, len(names))
    return _Reading(delimiter, names, ends[header], merit)


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is as wide, and about as full, as those below: titles and notes are not."""

    def filled(row: Sequence[str]) -> int:
        return sum(bool(cell.strip()) for cell in row)

    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = sorted(map(filled, body))[len(body) // 2]
    for position, row in enumerate(rows):
        # A header may lack the name of R's row names, or the empty field after a final delimiter.
        if len(row) >= width - (width > 2) and filled(row) >= max(0.7 * usual, min(2, usual)):
            return position
    return 0


def looks_like_header(names: Sequence[str]) -> bool:
    named = [name for name in names if name]
    return 2 * sum(bool(_NUMBER.fullmatch(name)) for name in named) < len(named)
