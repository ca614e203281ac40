"""Arrow columns of any type as numbers, flags, keys or categories."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.formula.spelling import INVISIBLE, label
from linkspark.frozen import frozen
from linkspark.read.choosing import if_else

NA_WORDS = ("", ".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
TRUE_WORDS = ("true", "t", "yes", "y")
FALSE_WORDS = ("false", "f", "no", "n")
FOOTER = "\0footer"
"""What a reader puts in each cell of a note or a total."""
_UNEVEN = rf"[\pM\x{{1160}}-\x{{11ff}}{INVISIBLE}]|[^\PZ ]"
MOST_WHOLE_DIGITS = 18
"""Any number of so many digits fits 64 bits."""
WHOLE_NUMBER = rf"^(0|-?[1-9]\d{{0,{MOST_WHOLE_DIGITS - 1}}})$"
_SPACES = " \u00a0\u202f\u2009'\u2019"
_FULL_WIDTH = r"^[ -~\x{ff01}-\x{ff5e}\x{2212}\x{3000}]*$"
"""Only these are made narrow, since the same normal form would turn 5² into 52."""
_NEGATED = r"^\( ?([\d.,][^()]*?) ?\)$|^([\d.,].*?) ?-$"
"""As accountants and mainframes write a negative number."""
_REPEATS_SAMPLE, _MOSTLY_DISTINCT = 4_096, 0.8
"""With a larger share of distinct values among the first rows, finding the repeats costs more than it saves."""


@frozen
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
        return self._matches(minus_first(narrow(text)))

    def _matches(self, text: pa.Array) -> pa.Array:
        grouped = rf"|[1-9]\d{{0,2}}([{self._groupers}]\d{{3}})+" if self._groupers else ""
        point = f"[{self.decimal}]"
        number = rf"((\d+{grouped})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
        return pc.match_substring_regex(text, rf"^[-+]?({number}|(?i:inf|infinity))$")

    def parse(self, text: pa.Array) -> pa.Array:
        """Null where the text is no number."""
        if self.decimal == "." and (plain := plain_numbers(text)) is not None:
            return plain
        text = minus_first(narrow(text))
        text = if_else(self._matches(text), text, None)
        if self._groupers:
            text = pc.replace_substring_regex(text, f"[{self._groupers}]", "")
        return pc.replace_substring(text, ",", ".").cast(pa.float64())


def narrow(text: pa.Array) -> pa.Array:
    """With full-width digits and marks, and a typeset minus, as their ASCII forms."""
    text = text.cast(pa.string())
    if not len(content := content_bytes(text)) or content.max() < 128:
        return text
    text = pc.if_else(pc.match_substring_regex(text, _FULL_WIDTH), pc.utf8_normalize(text, "NFKC"), text)
    return pc.replace_substring_regex(text, r"[\x{2212}\x{2013}]", "-")


def minus_first(text: pa.Array) -> pa.Array:
    """(5) and 5- as -5."""
    if not (pc.ends_with(text, ")").true_count or pc.ends_with(text, "-").true_count):
        return text
    return pc.replace_substring_regex(text, _NEGATED, r"-\1\2")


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


def offsets(text: pa.Array) -> Array:
    """Where each value of a string column starts in its buffer, and where the last ends."""
    if not len(text):
        return np.zeros(1, np.int32)
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def content_bytes(text: pa.Array) -> Array:
    """All the values of a string column, end to end, without a copy."""
    bounds = offsets(text)
    return np.frombuffer(text.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]


def has_repeats(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether enough of its first values repeat for a dictionary to pay."""
    sample = column.slice(0, _REPEATS_SAMPLE)
    return len(sample.unique()) <= _MOSTLY_DISTINCT * len(sample)


def distinct(text: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """The distinct values and each row's place among them; or, if few values repeat, the column itself and None."""
    if not has_repeats(text):
        return text, None
    encoded = text.dictionary_encode()
    return encoded.dictionary, encoded.indices


def tidy(text: pa.Array, na_words: tuple[str, ...]) -> pa.Array:
    """Trimmed, and null where it stands for a missing value."""
    text = text.cast(pa.string())
    content = content_bytes(text)
    if len(content) and (content.min() <= ord(" ") or content.max() >= 128):
        text = pc.utf8_trim_whitespace(text)
    words = ["", FOOTER, *na_words]
    # Looking a value up costs far more than looking at its length.
    short = np.diff(offsets(text)) <= max(len(word.encode()) for word in words)
    if not (short.any() and pc.is_in(text.filter(short), pa.array(words)).true_count):
        return text
    missing = pc.is_in(text, pa.array(words))
    return if_else(missing, None, text)


def are_labels(text: pa.Array, na_words: tuple[str, ...]) -> bool:
    """Whether a look at the bytes shows that `tidy` and `labels` would change no value. It may miss that."""
    content, bounds = content_bytes(text), offsets(text)
    if not len(content) or content.min() < ord(" ") or content.max() >= 128:
        return False
    lengths = np.diff(bounds)
    shortest, longest = lengths.min(), lengths.max()
    if not shortest or any(shortest <= len(word) <= longest for word in na_words):
        return False
    if content.min() > ord(" "):
        return True
    is_space, bounds = content == ord(" "), bounds - bounds[0]
    return not ((is_space[1:] & is_space[:-1]).any() or is_space[bounds[:-1]].any() or is_space[bounds[1:] - 1].any())


def labels(text: pa.Array) -> pa.Array:
    """`label` for a tidy column. Only the distinct values that need it go through Python."""
    content = content_bytes(text)
    if not len(content) or (content.min() > ord(" ") and content.max() < 128):
        return text
    is_space = content == ord(" ")
    if content.min() == ord(" ") and content.max() < 128 and not (is_space[1:] & is_space[:-1]).any():
        return text
    uneven = pc.unique(text.filter(pc.match_substring_regex(text, rf"{_UNEVEN}|  |[\t\r\n]")))
    if not len(uneven):
        return text
    evened = pa.array(map(label, uneven.to_pylist()), pa.string())
    return tidy(pc.coalesce(evened.take(pc.index_in(text, uneven)), text), ())


def level_spellings(levels: pa.Array) -> list[Any]:
    """The levels of a categorical, as its converted column will spell them."""
    if pa.types.is_temporal(levels.type):
        levels = exact(levels, pa.float64() if pa.types.is_duration(levels.type) else pa.string())
    return list(dict.fromkeys(label(level) if isinstance(level, str) else level for level in levels.to_pylist()))


def truth_values(text: pa.Array) -> pa.Array:
    """1 and 0 for words of yes and no, and null for others."""
    position = pc.index_in(pc.utf8_lower(text), pa.array(TRUE_WORDS + FALSE_WORDS))
    return pc.less(position, len(TRUE_WORDS)).cast(pa.float64())


def is_moment(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def typed_numbers(column: pa.Array) -> pa.Array:
    """Dates and times count days since 1970. Durations and times of day count days."""
    if pa.types.is_date(column.type):
        counts, per_day = column.cast(pa.date32()).cast(pa.int32()), 1.0
    elif hasattr(column.type, "unit"):
        counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64())
        per_day = 86_400.0 * {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
    else:
        return column.cast(pa.float64(), safe=False)
    # DuckDB and PostgreSQL write an infinite date as the largest count.
    infinite = pc.equal(pc.abs(counts), np.iinfo(counts.type.to_pandas_dtype()).max)
    return pc.if_else(infinite, np.inf, pc.divide(counts.cast(pa.float64(), safe=False), per_day))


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
    if pa.types.is_floating(kind) or pa.types.is_duration(kind):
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
    if pa.types.is_duration(column.type):
        return exact(typed_numbers(column), kind)
    if pa.types.is_timestamp(column.type):
        coarse = column.cast(pa.timestamp("us"), safe=False)
        if column.type.unit == "ns" and pa.types.is_string(kind):
            # Spelled alike in either unit, unless nanoseconds tell two keys apart.
            fine = column.cast(pa.timestamp("ns"))
            return pc.if_else(pc.equal(coarse.cast(fine.type), fine), coarse.cast(kind), fine.cast(kind))
        column = coarse
    return column.cast(kind)


def is_null(column: pa.Array | pa.ChunkedArray) -> Array:
    return np.asarray(column.is_null()) if column.null_count else np.zeros(len(column), bool)
