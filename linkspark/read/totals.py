"""Rows of totals and subtotals among the records of a text file or a sheet.

The word alone proves nothing, since Total may be a category beside Partial. So the head of the file decides, for
each column, what the word means there. After that each row is judged on its own, in whichever task reads it.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.read.values import NA_WORDS, Notation, content_bytes, plain

HEAD_ROWS = 2_000
_NEVER_A_CATEGORY = r"(sub|sous|grand)[- ]?totals?|zwischensumme|gesamtergebnis"
_WORDS = rf"{_NEVER_A_CATEGORY}|totals?|sum|summe|(ins)?gesamt|totaal|totale|totalt"
TOTAL = rf"(?i)^\s*({_WORDS}):?\s*$"
_SUBTOTAL = rf"(?i)^\s*({_NEVER_A_CATEGORY}):?\s*$"
_PHRASE = rf"(?i)^\s*(({_WORDS})([: ].*)?|.*[ ,]({_WORDS}):?\s*)$"
"""The word alone, or as in North Total and Total for 2020."""
_ANYWHERE = r"(?i)tota|sum|gesamt"
_FIGURE = r"^\s*[-+]?[\d.,/: -]*$"
_DEEPEST_NESTING = 5
"""Totals follow each other once for each level of grouping. A longer run is a category."""
_ROUNDING = 0.002
"""How far a printed total may lie from the sum of the printed figures, relatively."""


@frozen
class Totals:
    """Columns are given by position."""

    labels: frozenset[int] = frozenset()
    """Where the word marks a total: the column otherwise holds figures, or the rows with it add up the others."""
    categories: frozenset[int] = frozenset()
    """Where the word is a value like any other."""
    doubtful: frozenset[int] = frozenset()
    """Those of `categories` that have the word on its own."""
    margin: bool = False
    """Whether the first column is empty but for notes."""
    filled: tuple[int, ...] = ()
    """The columns that every record fills. Elsewhere the word marks a total if the row leaves one of them empty."""

    def rows(self, table: pa.Table) -> Array:
        found = np.zeros(len(table), bool)
        for position, column in enumerate(map(plain, table.columns)):
            worded = np.flatnonzero(_has_phrase(column))
            cells = column.take(worded)
            is_total = _matches(cells, _SUBTOTAL) | (position in self.labels)
            if len(worded) and position not in self.categories:
                is_total |= _has_gap(table.take(worded), self.filled)
                is_total |= _matches(cells, TOTAL) & (self.margin and position == 0)
            found[worded[is_total]] = True
        return found

    def warnings(self, names: Sequence[str]) -> list[str]:
        return [
            f"Some rows have a word such as Total in column {names[position]!r}, and were taken for records. "
            "If they are sums of other rows, remove them."
            for position in sorted(self.doubtful)
        ]


def learn_totals(table: pa.Table) -> Totals:
    """From the first rows of a file."""
    head = table.slice(0, HEAD_ROWS)
    columns = [pc.utf8_trim_whitespace(plain(column)) for column in head.columns]
    worded = [_has_phrase(column) for column in columns]
    any_word = np.logical_or.reduce(worded)
    if any_word.all():
        return Totals(categories=frozenset(p for p, rows in enumerate(worded) if rows.any()))
    records = [column.filter(~any_word) for column in columns]
    blanks = [pc.equal(column, "").true_count for column in records]
    filled = tuple(position for position, count in enumerate(blanks) if not count)
    complete = ~_has_gap(head, filled)

    labels, categories, doubtful = set(), set(), set()
    margin = blanks[0] == len(records[0])
    for position, (column, rows) in enumerate(zip(columns, worded, strict=True)):
        own = records[position]
        figures = _matches(own, _FIGURE) | np.asarray(pc.is_in(own, pa.array(NA_WORDS)))
        if (figures.all() and blanks[position] < len(own)) or _adds_up(columns, rows, any_word):
            labels.add(position)
        elif margin and position == 0:
            continue
        elif (rows & complete).sum() > (rows & ~complete).sum() or _longest_run(rows) > _DEEPEST_NESTING:
            categories.add(position)
            # A single one is the total below the data, which is caught there.
            if _matches(column, TOTAL).sum() > 1:
                doubtful.add(position)
    return Totals(frozenset(labels), frozenset(categories), frozenset(doubtful), margin, filled)


def _matches(column: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(column, pattern))


def may_hold_totals(content: Array) -> bool:
    """One search of many values' bytes, which rules out nearly all of them."""
    if not len(content) or content.max() < ord("A"):
        return False
    offsets = pa.py_buffer(np.array([0, len(content)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(content)])
    return bool(_matches(whole, _ANYWHERE)[0])


def _has_phrase(column: pa.Array) -> Array:
    return _matches(column, _PHRASE) if may_hold_totals(content_bytes(column)) else np.zeros(len(column), bool)


def _has_gap(table: pa.Table, filled: Sequence[int]) -> Array:
    gaps = np.zeros(len(table), bool)
    for position in filled:
        gaps |= np.asarray(pc.equal(pc.utf8_trim_whitespace(table.column(position)), ""))
    return gaps


def _longest_run(rows: Array) -> int:
    return max((len(list(run)) for is_set, run in groupby(rows) if is_set), default=0)


def _adds_up(columns: Sequence[pa.Array], rows: Array, any_word: Array) -> bool:
    """Whether in some column these rows hold the sums of the records just above them, or of those just below."""
    places = np.flatnonzero(rows)
    if not len(places):
        return False
    edges = np.concatenate([[0], places, [len(rows)]])
    counts = np.diff(np.concatenate([[0], np.cumsum(~any_word)])[edges])
    for column in columns:
        figures = np.nan_to_num(Notation(".").parse(column).to_numpy(zero_copy_only=False), posinf=0, neginf=0)
        if not figures.any():
            figures = np.nan_to_num(Notation(",").parse(column).to_numpy(zero_copy_only=False), posinf=0, neginf=0)
        sums = np.diff(np.concatenate([[0], np.cumsum(np.where(any_word, 0, figures))])[edges])
        # The head may end among the records below the last total, so that one is not tried.
        above, below = (places, sums[:-1], counts[:-1]), (places[:-1], sums[1:-1], counts[1:-1])
        for at, summed, count in (above, below):
            telling = (count > 1) & (summed != 0)
            agree = np.isclose(figures[at], summed, rtol=_ROUNDING, atol=0)[telling]
            # A few small counts can agree by chance.
            if agree.all() and len(agree) > 1 and count[telling].sum() >= 10:
                return True
    return False
