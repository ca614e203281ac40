"""What each column is, decided once for the whole file, and its conversion."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.errors import InputError, did_you_mean
from linkspark.formula.spelling import label
from linkspark.read import values
from linkspark.read.source import Source, TextStyle
from linkspark.read.values import NA_WORDS, Notation, is_null, is_text

Kind = Literal["number", "category", "auto", "key"]
_STRAY_SHARE, _STRAY_ROWS = 0.01, 3
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[%s]\d{3}$"
_OTHER_DATE = (
    r"^(\d{1,2}[-/.]\d{1,2}[-/.]\d\d(\d\d)?|\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
    r"|\d{1,2}[-. ]*\pL{3,9}[-., ]*\d\d(\d\d)?|\pL{3,9}\.? \d{1,2},? \d{4})([T :]\d\d?:.*)?$"
)
_OTHER_NUMBER = r"^[-+(]?\p{Sc}?\pZ?-?\d[\d.,'\pZ]*[%\p{Sc}]?[-)]?$"
_ROUNDED_KEY = r"^\d([.,]\d+)?E\+\d\d$"


@dataclass(frozen=True)
class Request:
    """A column that the job needs."""

    target: str
    column: str
    kind: Kind
    required: bool = True
    """Whether a row without it is rejected."""
    if_safe: float | None = None
    """For a number that safe matches do not need: what stands in where one lacks it."""


@dataclass(frozen=True)
class Conversion:
    request: Request
    type: pa.DataType
    is_number: bool
    na_words: tuple[str, ...] = ()
    notation: Notation | None = None
    """None for a column of dates written as text."""

    def __call__(self, table: pa.Table) -> tuple[pa.Array, Iterator[tuple[str, Array]]]:
        """The converted column, and for each fault the rows that have it."""
        given = values.plain(table[self.request.column])
        if is_text(given.type):
            given = values.tidy(given, self.na_words)
        made = self._numbers(given) if self.is_number else self._exact(given)
        return values.without(made, self.na_words), self._faults(given, made)

    def _exact(self, given: pa.Array) -> pa.Array:
        if self.request.kind == "key" and self.request.required and _has_lost_digits(given):
            raise InputError(
                f"Column {self.request.column!r} is a key, but its long numbers were rounded, by a spreadsheet or "
                "by being held as floating point. Export it again as text."
            )
        if is_text(given.type) and self.notation and pa.types.is_floating(self.type):
            given = self.notation.parse(given)
        elif is_text(given.type):
            given = values.labels(given)
        return values.exact(given, self.type)

    def _numbers(self, given: pa.Array) -> pa.Array:
        if not is_text(given.type):
            return values.typed_numbers(given)
        if self.notation is None:
            return values.iso_days(given)
        parsed = self.notation.parse(given)
        return pc.coalesce(parsed, values.truth_values(given)) if self.type == pa.bool_() else parsed

    def _faults(self, given: pa.Array, made: pa.Array) -> Iterator[tuple[str, Array]]:
        if self.is_number and made.null_count > given.null_count:
            yield "not a number", is_null(made) & ~is_null(given)
        made = values.without(made, self.na_words)
        if self.request.required and made.null_count:
            yield "missing", is_null(made)
        if self.is_number and not np.isfinite(pc.sum(made).as_py() or 0.0):
            numbers = made.to_numpy(zero_copy_only=False)
            yield "not finite", np.isinf(numbers)
            if self.request.required:
                yield "missing", np.isnan(numbers)


def _has_lost_digits(key: pa.Array) -> bool:
    """Rounding would merge distinct blocks."""
    if pa.types.is_floating(key.type):
        sizes = np.abs(key.to_numpy(zero_copy_only=False))
        return bool((np.isfinite(sizes) & (sizes > 2.0 ** (np.finfo(sizes.dtype).nmant + 1))).any())
    if not (is_text(key.type) and (np.frombuffer(key.buffers()[2] or b"", np.uint8) == ord("+")).any()):
        return False
    return bool(pc.match_substring_regex(key, _ROUNDED_KEY).true_count)


def find_column(name: str, source: Source, purpose: str) -> str:
    """The source's spelling of a column: the same, or else the same but for case, accents' form and spacing."""

    def folded(text: str) -> str:
        return label(unicodedata.normalize("NFKC", text).casefold())

    names = source.schema.names
    found = [column for column in names if column == name] or [c for c in names if folded(c) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {name!r} ({purpose}). Rename all but one.")
    if not found:
        # A file without a header would have a record where the names should be, so they are not listed.
        hint = " If the header was misread, set skip_rows or delimiter." if source.style.untyped else ""
        raise InputError(f"There is no column {name!r} ({purpose}).{did_you_mean(name, names) or hint}")
    kind = source.schema.field(found[0]).type
    if pa.types.is_nested(kind) or any(
        word in str(kind) for word in ("binary", "duration", "interval", "time32", "time64")
    ):
        raise InputError(f"Column {name!r} ({purpose}) has the type {kind}, which linkspark cannot use.")
    return str(found[0])


def text_to_inspect(requests: Sequence[Request], source: Source) -> list[str]:
    wanted = (request.column for request in requests if request.kind != "key")
    return [name for name in dict.fromkeys(wanted) if is_text(source.schema.field(name).type)]


def tally_text(columns: Sequence[str], style: TextStyle, table: pa.Table) -> Stats:
    """By column: how many values could be read in each way."""
    return {name: _tally(values.plain(table[name]), style) for name in columns}


def _tally(raw: pa.Array, style: TextStyle) -> Stats:
    text = values.tidy(raw, style.na_values or NA_WORDS).drop_null()

    def count(pattern: str, among: pa.Array = text) -> int:
        return int(pc.match_substring_regex(among, pattern).true_count)

    tally = {"values": len(text), "na_words": len(raw) - raw.null_count - len(text)}
    head = text.slice(0, 1000)
    decimals = count(r"^[-+]?\d+\.\d+$", head) - count(_EITHER_WAY % ".", head)
    if decimals and style.decimal != "," and style.thousands != "." and values.plain_numbers(text) is not None:
        return tally | {".": len(text), "only.": decimals}
    point, comma = (Notation(mark, _thousands(style, mark)).matches(text) for mark in ".,")
    words = text.filter(pc.invert(pc.or_(point, comma)))
    return tally | {
        ".": point.true_count,
        ",": comma.true_count,
        "only.": pc.and_not(point, comma).true_count,
        "only,": pc.and_not(comma, point).true_count,
        "either.": count(_EITHER_WAY % "."),
        "either,": count(_EITHER_WAY % ","),
        "whole": count(values.WHOLE_NUMBER),
        "digits": count(r"^\d+$"),
        "dates": count(values.ISO_DATE, words),
        "other_dates": count(_OTHER_DATE, words),
        "other_numbers": count(_OTHER_NUMBER, words),
        "true_false": count("^(?i:true|false)$", words),
        "truth_words": len(words) - values.truth_values(words).null_count,
    }


def _thousands(style: TextStyle, decimal: str) -> str | None:
    return "" if style.thousands == decimal else style.thousands


def decide(request: Request, source: Source, tallies: Mapping[str, Stats]) -> Conversion:
    kind, style = source.schema.field(request.column).type, source.style
    label_na = style.na_values or (NA_WORDS if style.untyped else ())
    as_label = Conversion(request, values.key_type(kind), False, label_na)
    if request.kind == "key":
        return as_label
    if not is_text(kind):
        if request.kind == "number" or (request.kind == "auto" and request.column not in source.ordered_levels):
            return Conversion(request, pa.float64(), True, style.na_values)
        if pa.types.is_decimal(kind) and kind.precision <= 18:
            return Conversion(request, pa.float64() if kind.scale else pa.int64(), False, style.na_values)
        return Conversion(request, pa.string(), False) if pa.types.is_date(as_label.type) else as_label

    tally = _Zeroes(tallies.get(request.column, {}))
    total = tally["values"]
    numbers = max(tally["."], tally[","])
    if request.kind == "auto":
        codes = not style.untyped and tally["digits"] == total and not tally["na_words"]
        dates = max(tally["dates"], tally["other_dates"]) * style.untyped
        numeric = 2 * max(numbers + tally["other_numbers"], tally["true_false"], dates) >= total
        # Measurements with many words among them are refused below, not made a category.
        numeric |= 10 * (tally["only."] + tally["only,"]) >= total
        if codes or not numeric or request.column in source.ordered_levels:
            return as_label
    elif request.kind == "category":
        # Levels that are numbers sort, and are named, as they would be in a typed file.
        if style.untyped and total in (tally["whole"], tally["true_false"]):
            return Conversion(request, pa.int64() if total == tally["whole"] else pa.bool_(), False, label_na)
        if style.untyped and total == tally["."] and total > tally["digits"] and tally["only."]:
            return Conversion(request, pa.float64(), False, label_na, Notation())
        return as_label

    na_words = style.na_values or NA_WORDS
    if 2 * tally["other_dates"] > total > 2 * tally["dates"]:
        raise InputError(
            f"Column {request.column!r} holds dates, but not in the form YYYY-MM-DD, the only one that cannot be "
            f"misread. Convert them{_or_category(request)}."
        )
    if tally["dates"] > numbers:
        _refuse_strays(request, total - tally["dates"], total)
        return Conversion(request, pa.float64(), True, na_words)
    mark = _decimal_mark(request.column, style, tallies)
    # In a column of measurements, a lone "n" is a stray word and not a zero.
    truths = tally["truth_words"] > tally[mark]
    _refuse_strays(request, total - tally[mark] - truths * tally["truth_words"], total)
    notation = Notation(mark, _thousands(style, mark))
    return Conversion(request, pa.bool_() if truths else pa.float64(), True, na_words, notation)


class _Zeroes(dict[str, int]):
    def __missing__(self, key: str) -> int:
        return 0


def _decimal_mark(column: str, style: TextStyle, tallies: Mapping[str, Stats]) -> str:
    if style.decimal or style.thousands in (".", ","):
        return style.decimal or ("." if style.thousands == "," else ",")
    own = _Zeroes(tallies.get(column, {}))
    numeric = [tally for tally in map(_Zeroes, tallies.values()) if 2 * max(tally["."], tally[","]) > tally["values"]]
    if own["only."] != own["only,"]:
        return "." if own["only."] > own["only,"] else ","
    shown = [mark for mark in ".," if any(tally[f"only{mark}"] for tally in numeric)]
    if len(shown) == 1:
        return shown[0]
    if own["either,"] or (own["either."] and style.point_may_group):
        mark = "," if own["either,"] else "."
        raise InputError(
            f"Column {column!r} has numbers of the form d{mark}ddd, in which {mark!r} could be the decimal mark "
            "or a thousands separator. Set decimal to '.' or ','."
        )
    return "."


def _or_category(request: Request) -> str:
    name = request.target if request.target.isidentifier() else f"`{request.target}`"
    return f", or write C({name}) if it is a category" if request.kind == "auto" else ""


def _refuse_strays(request: Request, strays: int, total: int) -> None:
    if strays > max(_STRAY_ROWS, _STRAY_SHARE * total) or strays == total > 0:
        raise InputError(
            f"Column {request.column!r} must hold numbers, but {strays:,} of its {total:,} values are not. For words "
            "that mean missing, set na_values; for other notations, decimal and thousands. Remove units, currency "
            f"signs and brackets, and put a minus sign first{_or_category(request)}."
        )
