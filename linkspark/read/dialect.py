"""How a text file was saved: its encoding, its delimiter, and where its header is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import field, replace
from itertools import islice, takewhile

import pyarrow as pa

from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read.aligned import Alignment, likely_alignments
from linkspark.read.encodings import decoded, detect_encoding
from linkspark.read.totals import HEAD_ROWS, Totals, learn_totals
from linkspark.read.values import NA_WORDS

HEAD_BYTES = 1 << 20
"""What is looked at, and so the limit on the length of a header or a line."""
MAX_FIELDS = 20_000
_DELIMITERS = ",;\t| "
_HEAD_ROWS = 300
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_FIGURE = re.compile(rf"{_NUMBER.pattern}|[\d.,:/T() -]*\d[-)]?")
_YEAR = re.compile(r"(19|20)\d\d")


@frozen
class Dialect:
    encoding: str
    delimiter: str
    names: tuple[str, ...]
    skip_lines: int
    """Physical lines before the first record, the header's among them."""
    encoding_guessed: bool = False
    backslash_quotes: bool = False
    """Whether a quote inside quotes follows a backslash, as R's write.table has it."""
    spaced_quotes: bool = False
    """Whether a space comes between a delimiter and a quote, which then is part of the value to most parsers."""
    totals: Totals = field(default_factory=Totals)
    alignment: Alignment | None = None
    """For columns that are lined up with spaces. The delimiter is then the tab that they are given."""

    def records(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """For a look at a few. Python's parser agrees with Arrow's on where a record ends."""
        escape = "\\" if self.backslash_quotes and self.delimiter != "\\" else None
        with suppress(csv.Error):
            yield from filter(any, csv.reader(lines, delimiter=self.delimiter, escapechar=escape))


def detect(
    head: bytes, encoding: str | None = None, delimiter: str | None = None, skip_rows: int | None = None
) -> Dialect:
    """The dialect of a file that starts with these bytes, given whatever the user has set."""
    encoding, guessed = detect_encoding(head, encoding)
    text = decoded(head, encoding)
    lines = io.StringIO(text, newline="").readlines()
    if len(head) >= HEAD_BYTES:
        del lines[-1:]  # It may be cut short.
        if len(lines) < 2:
            raise InputError(f"The text file has a line longer than the limit of {HEAD_BYTES:,} bytes.")
    skipped = skip_rows or 0
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)):
        delimiter, skipped = delimiter or declared[1], max(skipped, 1)

    best = _best_reading(lines[skipped:], _candidates(delimiter), skip_rows is not None)
    if not best.names:
        raise InputError("The text file has no header and no rows, or skip_rows passes them all.")
    if len(best.names) > MAX_FIELDS:
        raise InputError(f"The text file has {len(best.names):,} columns. The limit is {MAX_FIELDS:,}.")
    if not looks_like_header(best.names) and skip_rows is None:
        raise InputError("The text file seems to have no header of column names. If it has, set skip_rows.")
    spaced = best.delimiter != " " and bool(re.search(f'{re.escape(best.delimiter)} +"[^"\n]*"', text))
    dialect = Dialect(encoding, best.delimiter, tuple(best.names), skipped + best.lines, guessed, best.escapes, spaced)
    dialect, body = replace(dialect, alignment=best.alignment), lines[dialect.skip_lines :]
    body = best.alignment.lines(body) if best.alignment else body
    rows = [row for row in islice(dialect.records(body), HEAD_ROWS) if len(row) == len(best.names)]
    if not rows:
        return dialect
    return replace(dialect, totals=learn_totals(pa.table([pa.array(c) for c in zip(*rows, strict=True)], best.names)))


def _candidates(delimiter: str | None) -> str:
    if delimiter is None:
        return _DELIMITERS
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError("delimiter must be one ASCII character, 'tab' or 'space'.")
    return delimiter


@frozen
class _Reading:
    delimiter: str
    names: list[str]
    lines: int = 0
    merit: tuple[float, ...] = ()
    escapes: bool = False
    alignment: Alignment | None = None
    is_plain_table: bool = False
    """Whether it is too good for spaces to do better."""


def _best_reading(lines: list[str], delimiters: str, header_first: bool) -> _Reading:
    """Of equally good ones, the first."""
    marked = 0 if header_first else len(list(takewhile(lambda line: line.lstrip()[:1] in "#", lines)))
    last = max((number for number in range(marked) if lines[number].strip() and marked < len(lines)), default=0)
    # Only the last line with a # can be the header. The others need not parse, and may be very many.
    lines = ["\n"] * last + lines[last:]
    readings = [_read(lines, mark, header_first) for mark in delimiters]
    if " " in delimiters and not any(reading.is_plain_table for reading in readings):
        for alignment in likely_alignments([line for line in lines if not line.startswith("#")]):
            readings.append(_read(alignment.lines(lines[: last + HEAD_ROWS]), "\t", header_first, alignment))
    return max(readings, key=lambda reading: reading.merit)


def _read(lines: list[str], delimiter: str, header_first: bool, alignment: Alignment | None = None) -> _Reading:
    inner_quote = re.compile(rf'\\"[^"\r\n{re.escape(delimiter)}]')
    escapes = any(map(inner_quote.search, lines))
    lines = lines if header_first else _without_comment(lines, delimiter)
    reader = csv.reader(lines, delimiter=delimiter, escapechar="\\" if escapes and delimiter != "\\" else None)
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
    if not header_first or len(rows[0]) > 1:
        del rows[_before_notes(rows) :]
    header = 0 if header_first else header_row(rows)
    named, body = [cell.strip().strip('"') for cell in rows[header]], rows[header + 1 :]
    quoted = all(lines[end].startswith('"') for end in ends[header : len(rows) - 1] if lines[end].strip())
    names = _fitted(named, body, quoted, (0, 1) if alignment else (1,))
    agreement = sum(len(row) == len(names) for row in body) / len(body) if body else float(not header)
    # A decimal comma can split every record evenly, and then a record passes for the header.
    split_number = header > 0 and any(name[:1].isdigit() for name in names[1:2])
    # Spaces are in titles and values too, so they count only where no other delimiter makes a table.
    by_spaces = delimiter == " " or alignment is not None
    table = (len(named) > 1, agreement > 0.5, looks_like_header(names), not split_number, not by_spaces)
    # Padding gives single spaces many columns without a name.
    width = (sum(map(bool, names)), -len(names)) if by_spaces else (len(names), 0)
    merit = (*table, agreement == 1 and not header, round(agreement, 1), *width, -header)
    return _Reading(delimiter, names, ends[header], merit, escapes, alignment, all(table))


def _without_comment(lines: list[str], delimiter: str) -> list[str]:
    """The first line that is not blank may be one. It is blanked, so that the others keep their numbers."""
    first = next((number for number, line in enumerate(lines) if line.strip()), None)
    if first is None or not lines[first].lstrip().startswith("#"):
        return lines
    line = lines[first]
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(islice(filter(any, csv.reader(lines[first:], delimiter=delimiter)), _HEAD_ROWS))
    if len(rows) > 1 and rows[0][0] == "#" and len(rows[0]) == len(rows[1]) + 1:  # As NumPy writes "# x y".
        line, rows[0] = line[2:], rows[0][1:]
    # A quote that a comment leaves open has swallowed the header.
    is_comment = line.count('"') % 2 or not rows or _is_comment(*rows)
    return [*lines[:first], "\n" if is_comment else line, *lines[first + 1 :]]


def _is_comment(marked: Sequence[str], below: Sequence[str] = (), *records: Sequence[str]) -> bool:
    """Whether a row that starts with # is a comment. Otherwise it is the header, and the row below is a record."""
    if not records:
        return False
    if not looks_like_header(marked) or len(marked) != len(below):
        return True
    cells = [cell.strip() for cell in below]
    figures = [cell for cell in cells if _FIGURE.fullmatch(cell)]
    if not all(map(_YEAR.fullmatch, figures)):
        return False
    # A name stands above figures, and does not recur among them as a mark for missing values would.
    columns = ([row[place].strip() for row in records if place < len(row)] for place in range(len(cells)))
    return any(
        cell not in (*NA_WORDS, *figures, *column) and any(map(_FIGURE.fullmatch, column))
        for cell, column in zip(cells, columns, strict=True)
    )


def comment_rows(rows: Sequence[Sequence[str]]) -> int:
    """How many rows of a sheet are comments that start with #."""
    marked = len(list(takewhile(lambda row: row[0].startswith("#"), rows[:-1])))
    return marked and marked - (not _is_comment(*rows[marked - 1 :]))


def _before_notes(rows: list[list[str]]) -> int:
    """How many rows come before the closing lines of one field, which can outnumber the records of a short table."""
    count = len(rows)
    while count and len(rows[count - 1]) == 1:
        count -= 1
    ends_in_table = count > 2 and len({len(row) for row in rows[count - 3 : count]}) == 1
    return count if ends_in_table and 2 * sum(len(row) > 1 for row in rows) > count else len(rows)


def _fitted(names: list[str], body: list[list[str]], first_quoted: bool, first_numbers: Sequence[int]) -> list[str]:
    """The names, made as many as the records' fields where they differ by one in a known way."""
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    records = [row for row in body if len(row) == width]
    if width == len(names) - 1 and not names[-1]:
        return names[:-1]
    if width == len(names) + 1 and not any(row[-1].strip() for row in records):
        return [*names, ""]
    # R's row names have no name. Any other missing name could be any column's, and is refused with the records.
    firsts = [row[0] for row in records]
    counted = any(firsts == [str(number + start) for number in range(len(firsts))] for start in first_numbers)
    if width == len(names) + 1 and (counted or (first_quoted and len(set(firsts)) == len(firsts))):
        return ["", *names]
    return names


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is as wide, and about as full, as those below: titles and notes are not."""

    def filled(row: Sequence[str]) -> int:
        return sum(bool(cell.strip()) for cell in row)

    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = sorted(map(filled, body))[len(body) // 2]
    for position, row in enumerate(rows):
        # A header may lack the name of R's row names, or the empty field after a final delimiter.
        short = len(row) == width - 1 >= 2
        above_numbers = position + 1 < len(rows) and not looks_like_header(rows[position + 1][1:])
        enough = max(0.7 * usual - (short and above_numbers), min(2, usual))
        if (len(row) >= width or short) and filled(row) >= enough:
            return position
    return 0


def looks_like_header(names: Sequence[str]) -> bool:
    named = [name for name in names if name]
    return 2 * sum(bool(_NUMBER.fullmatch(name)) for name in named) < len(named)
