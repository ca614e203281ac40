"""Arrow columns of any type as numbers, flags, keys or categories."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.formula.spelling import INVISIBLE, label

NA_WORDS = ("", ".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
TRUE_WORDS = ("true", "t", "yes", "y")
FALSE_WORDS = ("false", "f", "no", "n")
FOOTER = "\0footer"
"""What a reader puts in each cell of a note or a total below the data."""
ISO_DATE = r"^\d{4}[-/]\d\d[-/]\d\d([T ]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?Z?)?$"
_UNEVEN = rf"[\pM\x{{1160}}-\x{{11ff}}{INVISIBLE}]|[^\PZ ]"
WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,17})$"
_SPACES = " \u00a0\u202f\u2009'\u2019"
_NO_TEXT = pa.scalar(None, pa.string())


@dataclass(frozen=True)
class Notation:
    """How numbers are written."""

    decimal: str = "."
    thousands: str | None = None
    """None allows any separator that cannot be the decimal mark."""

    @property
    def _groupers(self) -> str:
        marks = self.thousands if self.thousands is not None else _SPACES + ".,".replace(self.decimal, "")
        marks = marks.replace(" ", _SPACES)
        return "".join(f"\\x{{{ord(mark):x}}}" for mark in marks)

    def matches(self, text: pa.Array) -> pa.Array:
        grouped = rf"|[1-9]\d{{0,2}}([{self._groupers}]\d{{3}})+" if self._groupers else ""
        point = f"[{self.decimal}]"
        number = rf"((\d+{grouped})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
        return pc.match_substring_regex(text, rf"^[-+\x{{2212}}]?({number}|(?i:inf|infinity))$")

    def parse(self, text: pa.Array) -> pa.Array:
        """Null where the text is no number."""
        if self.decimal == "." and (plain := plain_numbers(text)) is not None:
            return plain
        text = pc.if_else(self.matches(text), text, _NO_TEXT)
        if self._groupers:
            text = pc.replace_substring_regex(text, f"[{self._groupers}]", "")
        return pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), ",", ".").cast(pa.float64())


def plain_numbers(text: pa.Array) -> pa.Array | None:
    """The quick way, if every value is written as a program would write it."""
    try:
        text.slice(0, 64).cast(pa.float64())  # Failing is slow, so fail on a few.
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def plain(column: pa.ChunkedArray) -> pa.Array:
    """In one piece, with no dictionary."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def tidy(text: pa.Array, na_words: tuple[str, ...]) -> pa.Array:
    """Trimmed, and null where it stands for a missing value."""
    text = pc.utf8_trim_whitespace(text.cast(pa.string()))
    missing = pc.is_in(text, pa.array(["", FOOTER, *na_words]))
    return pc.if_else(missing, _NO_TEXT, text) if missing.true_count else text


def labels(text: pa.Array) -> pa.Array:
    """`label` for a tidy column. Only the distinct values that need it go through Python."""
    content = np.frombuffer(text.buffers()[2] or b"", np.uint8)
    if not len(content) or (content.min() > ord(" ") and content.max() < 128):
        return text
    uneven = pc.unique(text.filter(pc.match_substring_regex(text, rf"{_UNEVEN}|  |[\t\r\n]")))
    if not len(uneven):
        return text
    evened = pa.array(map(label, uneven.to_pylist()), pa.string())
    return tidy(pc.coalesce(evened.take(pc.index_in(text, uneven)), text), ())


def truth_values(text: pa.Array) -> pa.Array:
    """1 and 0 for words of yes and no, and null for others."""
    position = pc.index_in(pc.utf8_lower(text), pa.array(TRUE_WORDS + FALSE_WORDS))
    return pc.less(position, len(TRUE_WORDS)).cast(pa.float64())


def iso_days(text: pa.Array) -> pa.Array:
    """Days since 1970 for dates written year first, and null for anything else."""
    text = pc.if_else(pc.match_substring_regex(text, ISO_DATE), pc.replace_substring(text, "/", "-"), _NO_TEXT)
    days = pc.strptime(pc.utf8_slice_codeunits(text, 0, 10), "%Y-%m-%d", "s", error_is_null=True)
    # strptime takes 30 February for a day in March.
    real = pc.equal(pc.day(days), pc.utf8_slice_codeunits(text, 8, 10).cast(pa.int64()))
    found = typed_numbers(pc.if_else(real, days, None))
    for start, stop, per_day in ((11, 13, 24.0), (14, 16, 1440.0), (17, 30, 86_400.0)):
        digits = pc.utf8_rtrim(pc.utf8_slice_codeunits(text, start, stop), "Z")
        found = pc.add(found, pc.divide(pc.utf8_lpad(digits, 1, "0").cast(pa.float64()), per_day))
    return found


def typed_numbers(column: pa.Array) -> pa.Array:
    """Dates and times count days since 1970."""
    if pa.types.is_date(column.type):
        return column.cast(pa.date32()).cast(pa.int32()).cast(pa.float64())
    if pa.types.is_timestamp(column.type):
        per_day = 86_400.0 * {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), per_day)
    return column.cast(pa.float64(), safe=False)


def without(column: pa.Array, words: tuple[str, ...]) -> pa.Array:
    """Null where a number equals one of the words, as a code such as -99 does."""
    numeric = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    codes = [float(word) for word in words if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", word)]
    if not (numeric and codes):
        return column
    return pc.if_else(pc.is_in(column.cast(pa.float64(), safe=False), pa.array(codes)), None, column)


def key_type(kind: pa.DataType) -> pa.DataType:
    """Types that compare exactly stay as they are, for speed. The others become text."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return pa.int64()
    if pa.types.is_floating(kind):
        return pa.float64()
    return kind if kind in (pa.bool_(), pa.date32()) else pa.string()


def exact(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """A key or a category in the given type, with NaN as null."""
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        column = pc.if_else(pc.is_finite(column), pc.add(column, 0.0), None)
        if pa.types.is_string(kind):
            # Arrow would write 12345678901.0 with an exponent.
            whole = pc.and_(pc.equal(column, pc.trunc(column)), pc.less(pc.abs(column), 2.0**63))
            digits = pc.if_else(whole, column, None).cast(pa.int64(), safe=False).cast(kind)
            return pc.coalesce(digits, column.cast(kind))
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)
    return column.cast(kind)


def is_null(column: pa.Array | pa.ChunkedArray) -> Array:
    return np.asarray(column.is_null()) if column.null_count else np.zeros(len(column), bool)
