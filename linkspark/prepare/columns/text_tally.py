"""What a text column holds: how many of its values could be read in each way. Each distinct value is tried once."""

from collections.abc import Sequence
from dataclasses import field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.formula.syntax import MAX_COLUMNS
from linkspark.frozen import frozen
from linkspark.read import dates, values
from linkspark.read.source import TextStyle
from linkspark.read.values import NA_WORDS

_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[%s]\d{3}$"
_AMOUNT = r"^[-+(]?\p{Sc}?\pZ?-?\d[\d.,'\pZ]*[%\p{Sc}]?[-)]?$"
_HEAD_VALUES = 1_000
_LIKELY_YEARS = 500
"""On either side of 2000. The year 9999 stands for never."""


@frozen
class FewValues:
    """The distinct values, or None once they are too many to be the levels of a category."""

    values: frozenset[str] | None = frozenset()

    @classmethod
    def of(cls, text: pa.Array) -> "FewValues":
        # A start that has too many spares hashing the rest.
        if len(text.slice(0, 2 * MAX_COLUMNS).unique()) > MAX_COLUMNS or len(text := text.unique()) > MAX_COLUMNS:
            return cls(None)
        return cls(frozenset(text.to_pylist()))

    def __add__(self, other: "FewValues") -> "FewValues":
        if self.values is None or other.values is None or len(both := self.values | other.values) > MAX_COLUMNS:
            return FewValues(None)
        return FewValues(both)

    def __len__(self) -> int:
        return MAX_COLUMNS + 1 if self.values is None else len(self.values)


@frozen
class MarkTally:
    """Values that are numbers if a given mark is the decimal one."""

    numbers: int = 0
    only: int = 0
    """Those that are no numbers with the other mark."""
    either: int = 0
    """Those such as 1.234, in which this mark could just as well set off thousands."""

    def __add__(self, other: "MarkTally") -> "MarkTally":
        return MarkTally(self.numbers + other.numbers, self.only + other.only, self.either + other.either)


@frozen
class TextTally:
    """Counts of rows."""

    filled: int = 0
    missing_words: int = 0
    point: MarkTally = field(default_factory=MarkTally)
    comma: MarkTally = field(default_factory=MarkTally)
    digits: int = 0
    whole: int = 0
    """Whole numbers as a program writes them: 7, and not 07 or +7."""
    padded: int = 0
    """Digits with a leading zero."""
    amounts: int = 0
    """Numbers with a currency or a percent sign."""
    negated: int = 0
    """Numbers in brackets or with a final minus."""
    durations: int = 0
    true_false: int = 0
    truth_words: int = 0
    date_like: int = 0
    plain_dates: int = 0
    """Dates that can be read in one way only: with the year first, or with the month's name."""
    impossible_dates: int = 0
    """In the form YYYY-MM-DD, but no day of the calendar, as 0000-00-00 is not."""
    day_first: int = 0
    month_first: int = 0
    either_first: int = 0
    """Dates that exist both with the day first and with the month first."""
    order_matters: int = 0
    """Those of them that are different days in the two orders."""
    dotted: int = 0
    formatted: int = 0
    """Dates in the form that `date_format` gives."""
    plainly_formatted: int = 0
    """Those of them that are not small numbers, nor numbers that would be in an unlikely year."""
    formatted_in_full: int = 0
    """Those that have lost no leading zero."""
    figures: FewValues = field(default_factory=FewValues)
    """The spellings of the numbers and dates."""
    words: FewValues = field(default_factory=FewValues)
    """The other values."""

    def __add__(self, other: "TextTally") -> "TextTally":
        return TextTally(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def mark(self, decimal: str) -> MarkTally:
        return self.point if decimal == "." else self.comma

    @property
    def numbers(self) -> int:
        return max(self.point.numbers, self.comma.numbers)


def tally_text(columns: Sequence[str], style: TextStyle, table: pa.Table) -> Stats:
    return {name: _tally(values.plain(table[name]), style) for name in columns}


def _tally(raw: pa.Array, style: TextStyle) -> TextTally:
    is_text = values.is_text(raw.type)
    raw = raw if is_text else values.exact(raw, pa.string())
    spellings, places = values.distinct(raw)
    rows = np.ones(len(raw), np.int64) if places is None else np.bincount(places.drop_null(), minlength=len(spellings))
    text = values.tidy(spellings, style.na_values or NA_WORDS)
    if text.null_count:
        text, rows = text.drop_null(), rows[np.asarray(text.is_valid())]
    tally = (_quick_tally(text, rows, style) or _full_tally(text, rows, style)) if is_text else TextTally()
    if style.date_format:
        tally = replace(tally, **_formatted(text, rows, style.date_format))
    missing_words = len(raw) - raw.null_count - int(rows.sum())
    return replace(tally, filled=int(rows.sum()), missing_words=missing_words)


def _formatted(text: pa.Array, rows: Array, date_format: str) -> dict[str, Any]:
    days = dates.days(dates.as_written(text, date_format), [dates.date_pattern(date_format)])
    fits = is_plain = is_full = np.asarray(days.is_valid())
    if digits := dates.digit_count(date_format):  # With %m%Y, any income of five digits would be a date.
        lengths = np.asarray(pc.utf8_length(pc.replace_substring_regex(text, r"\.0*$", "")))
        years = 1970 + days.to_numpy(zero_copy_only=False) / 365.25
        is_likely = (np.abs(years - 2000) < _LIKELY_YEARS) | (years > 9998)
        is_plain, is_full = is_likely & (lengths >= digits - 1), fits & (lengths >= digits)
    counts = (int(rows[chosen].sum()) for chosen in (fits, is_plain, is_full))
    return dict(zip(("formatted", "plainly_formatted", "formatted_in_full"), counts, strict=True))


def _count(found: pa.Array, rows: Array) -> int:
    """The rows of the values for which something was found."""
    return int(rows[np.asarray(found.is_valid())].sum())


def _matches(text: pa.Array, pattern: str) -> Array:
    """Each call compiles the pattern, which takes milliseconds."""
    return np.asarray(pc.match_substring_regex(text, pattern)) if len(text) else np.zeros(0, bool)


def _quick_tally(text: pa.Array, rows: Array, style: TextStyle) -> TextTally | None:
    """For numbers as a program writes them, which most are."""
    total, head = int(rows.sum()), text.slice(0, _HEAD_VALUES)
    if total and not pc.ascii_is_decimal(head).false_count and not pc.ascii_is_decimal(text).false_count:
        lengths = np.diff(values.offsets(text))
        padded = np.asarray(pc.starts_with(text, "0")) & (lengths > 1)
        whole = ~padded & (lengths <= values.MOST_WHOLE_DIGITS)
        both = MarkTally(total)
        tally = TextTally(point=both, comma=both, digits=total, figures=FewValues.of(text))
        return replace(tally, whole=int(rows[whole].sum()), padded=int(rows[padded].sum()))
    has_decimals = (_matches(head, r"^[-+]?\d+\.\d+$") & ~_matches(head, _EITHER_WAY % ".")).any()
    # With few distinct values the full tally is quick too.
    if len(text) <= _HEAD_VALUES or not has_decimals or style.decimal == "," or style.thousands == ".":
        return None
    if values.plain_numbers(text) is None:
        return None
    with_point = min(total, int(np.count_nonzero(values.content_bytes(text) == ord(".")) * rows.mean()))
    return TextTally(point=MarkTally(total, with_point), figures=FewValues.of(text))


def _full_tally(text: pa.Array, rows: Array, style: TextStyle) -> TextTally:
    point, comma = (np.asarray(style.notation(mark).matches(text)) for mark in ".,")
    is_number = point | comma
    spelled, number_rows = text.filter(is_number), rows[is_number]
    numbers = values.minus_first(narrow := values.narrow(spelled))
    others, other_rows = text.filter(~is_number), rows[~is_number]

    def among_numbers(pattern: str) -> int:
        return int(number_rows[_matches(numbers, pattern)].sum())

    def among_others(pattern: str) -> int:
        return int(other_rows[_matches(others, pattern)].sum())

    has_digits = _matches(others, r"\p{Nd}").any()
    is_date = _matches(values.narrow(others), dates.LOOKS_LIKE_DATE) if has_digits else np.zeros(len(others), bool)
    is_duration = _matches(values.narrow(others), dates.DURATION) if has_digits else is_date
    is_date = is_date & ~is_duration
    return replace(
        _date_tally(values.narrow(others.filter(is_date)), other_rows[is_date]),
        point=MarkTally(int(rows[point].sum()), int(rows[point & ~comma].sum()), among_numbers(_EITHER_WAY % ".")),
        comma=MarkTally(int(rows[comma].sum()), int(rows[comma & ~point].sum()), among_numbers(_EITHER_WAY % ",")),
        digits=among_numbers(r"^\d+$"),
        whole=int(number_rows[_matches(spelled, values.WHOLE_NUMBER)].sum()),
        negated=int(number_rows[np.asarray(pc.not_equal(numbers, narrow))].sum()),
        durations=int(other_rows[is_duration].sum()),
        padded=among_numbers(r"^0\d+$"),
        amounts=among_others(_AMOUNT) if has_digits else 0,
        true_false=among_others("^(?i:true|false)$"),
        truth_words=_count(values.truth_values(others), other_rows),
        figures=FewValues.of(spelled) + FewValues.of(others.filter(is_date)),
        words=FewValues.of(others.filter(~is_date)),
    )


def _date_tally(text: pa.Array, rows: Array) -> TextTally:
    if not len(text):
        return TextTally()
    day_first, month_first = (dates.days(text, [order]) for order in (dates.DAY_FIRST, dates.MONTH_FIRST))
    difference = pc.subtract(day_first, month_first)
    is_plain = np.asarray(dates.days(text, dates.UNAMBIGUOUS).is_valid())
    return TextTally(
        date_like=int(rows.sum()),
        plain_dates=int(rows[is_plain].sum()),
        impossible_dates=int(rows[~is_plain & _matches(text, dates.YEAR_FIRST)].sum()),
        day_first=_count(day_first, rows),
        month_first=_count(month_first, rows),
        either_first=_count(difference, rows),
        order_matters=int(rows[np.asarray(pc.not_equal(difference, 0).fill_null(False))].sum()),
        dotted=int(rows[np.asarray(day_first.is_valid()) & _matches(text, r"^\d+\.")].sum()),
    )
