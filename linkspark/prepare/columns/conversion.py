"""What each column is, decided once for the whole file, and its conversion."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.errors import InputError, did_you_mean
from linkspark.formula.spelling import label
from linkspark.frozen import frozen
from linkspark.prepare.columns.text_tally import TextTally
from linkspark.read import column_types, dates, values
from linkspark.read.source import Source, TextStyle
from linkspark.read.time_zones import UTC, on_clock
from linkspark.read.values import NA_WORDS, Notation, is_null, is_text

Kind = Literal["number", "category", "auto", "key", "ordered"]
"""An ordered column serves only to tell which rows are alike, so it may hold anything, and costs no row."""
Tallies = Mapping[str, TextTally]
_STRAY_SHARE, _STRAY_ROWS = 0.01, 3
"""Up to either, words among numbers are slips that cost their rows. Beyond both, the column is misunderstood."""
_MOST_MARKERS, _MANY_FIGURES = 5, 10
"""So few distinct words among so many distinct numbers are marks for missing values, and not levels."""
_ROUNDED_KEY = r"^-?\d([.,]\d+)?E\+\d\d$"
_SINGLE_EXACT = column_types.exact_up_to(pa.float32())


@frozen
class Request:
    """A column that the job needs."""

    target: str
    column: str
    kind: Kind
    required: bool = True
    """Whether a row without it is rejected."""
    if_safe: float | None = None
    """For a number that safe matches do not need: what stands in where one lacks it."""


@frozen
class Conversion:
    request: Request
    type: pa.DataType
    is_number: bool
    na_words: tuple[str, ...] = ()
    notation: Notation | None = None
    date_patterns: tuple[str, ...] = ()
    """For a column of dates written as text."""
    exact_up_to: float = np.inf
    """For a key that was stored more narrowly than its type says."""
    holds_dates: bool = False
    """Whether its numbers are days since 1970."""
    holds_durations: bool = False
    """Whether they are lengths of time, in days."""
    date_format: str | None = None
    time_zone: str = UTC

    def __call__(self, table: pa.Table) -> tuple[pa.Array, Iterator[tuple[str, Array]]]:
        """The converted column, and for each fault the rows that have it."""
        given = column = on_clock(values.plain(table[self.request.column]), self.time_zone)
        places = None
        if is_text(given.type):
            column = given.cast(pa.string())
            if self.type == pa.string() and values.are_labels(column, self.na_words):
                self._refuse_rounded_key(column)
                return column, self._faults(column, None)
            spellings, places = values.distinct(column)
            given = values.tidy(spellings, self.na_words)
        elif self.date_patterns:
            given = values.tidy(values.exact(values.without(given, self.na_words), pa.string()), ())
        made = self._numbers(given) if self.is_number else self._exact(given)
        unread = is_null(made) & ~is_null(given) if self.is_number and made.null_count > given.null_count else None
        made = self._without_codes(made)
        if places is not None:
            made = column if made.equals(spellings) else made.take(places)
            unread = None if unread is None else np.asarray(pa.array(unread).take(places).fill_null(False))
        return made, self._faults(made, unread)

    def _without_codes(self, made: pa.Array) -> pa.Array:
        """A code such as 9999 is no count of days, or 18 May 1997 would go missing. A date may be such a code."""
        if self.holds_dates:
            codes = dates.days(pa.array(self.na_words, pa.string()), [dates.YEAR_FIRST]).drop_null()
            return pc.if_else(pc.is_in(pc.floor(made), codes), None, made) if len(codes) else made
        return made if self.holds_durations else values.without(made, self.na_words)

    def _refuse_rounded_key(self, given: pa.Array) -> None:
        if self.request.kind == "key" and self.request.required and _has_lost_digits(given, self.exact_up_to):
            raise InputError(
                f"Column {self.request.column!r} is a key, but its long numbers were rounded, by a spreadsheet or "
                "by being held as floating point. Export it again as text."
            )

    def _exact(self, given: pa.Array) -> pa.Array:
        self._refuse_rounded_key(given)
        if is_text(given.type) and self.notation and pa.types.is_floating(self.type):
            given = self.notation.parse(given)
        elif is_text(given.type):
            given = values.labels(given)
        return values.exact(given, self.type)

    def _numbers(self, given: pa.Array) -> pa.Array:
        if not is_text(given.type):
            return values.typed_numbers(given)
        if self.holds_durations:
            return dates.durations(given)
        if self.notation is None:
            written = dates.as_written(given, self.date_format) if self.date_format else given
            return dates.days(written, self.date_patterns)
        parsed = self.notation.parse(given)
        return pc.coalesce(parsed, values.truth_values(given)) if self.type == pa.bool_() else parsed

    def _faults(self, made: pa.Array, unread: Array | None) -> Iterator[tuple[str, Array]]:
        if self.request.kind == "ordered":
            return
        if unread is not None:
            yield "not a number", unread
        if self.request.required and made.null_count:
            yield "missing", is_null(made)
        if self.is_number and not np.isfinite(pc.sum(made).as_py() or 0.0):
            numbers = made.to_numpy(zero_copy_only=False)
            yield "not finite", np.isinf(numbers)
            if self.request.required:
                yield "missing", np.isnan(numbers)


def _has_lost_digits(key: pa.Array, exact_up_to: float) -> bool:
    """Rounding would merge distinct blocks."""
    if pa.types.is_floating(key.type):
        sizes = np.abs(key.to_numpy(zero_copy_only=False))
        sizes = sizes[np.isfinite(sizes)]
        if (sizes >= min(exact_up_to, column_types.exact_up_to(key.type))).any():
            return True
        # Where some files hold it in single precision, 0.1 is another number in them than in the others.
        return bool(exact_up_to == _SINGLE_EXACT and (sizes != sizes.astype(np.float32)).any())
    if not (is_text(key.type) and (values.content_bytes(key) == ord("+")).any()):
        return False
    return bool(pc.match_substring_regex(key, _ROUNDED_KEY).true_count)


def has_column(source: Source, name: str | None) -> bool:
    try:
        return bool(name and find_column(name, source, ""))
    except InputError:
        return name in source.schema.names  # It is there but unusable, which the checks will say.


def find_column(name: str, source: Source, purpose: str) -> str:
    """The source's spelling of a column: the same, or else the same but for case, accents' form, spacing and a #."""

    def folded(text: str) -> str:
        return label(unicodedata.normalize("NFKC", text).casefold().removeprefix("#"))

    if name in source.codings:
        return str(source.codings[name].request.column)
    names = source.schema.names
    found = [column for column in names if column == name] or [c for c in names if folded(c) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {name!r} ({purpose}). Rename all but one.")
    if not found:
        # A file without a header would have a record where the names should be, so they are not listed.
        hint = " If the header was misread, set skip_rows or delimiter." if source.style.untyped else ""
        raise InputError(f"There is no column {name!r} ({purpose}).{did_you_mean(name, names) or hint}")
    if found[0] in source.unusable:
        raise InputError(f"Column {name!r} ({purpose}) {source.unusable[found[0]]}.")
    kind = source.schema.field(found[0]).type
    if pa.types.is_nested(kind) or any(word in str(kind) for word in ("binary", "interval")):
        raise InputError(f"Column {name!r} ({purpose}) has the type {kind}, which linkspark cannot use.")
    return str(found[0])


def text_to_inspect(requests: Sequence[Request], source: Source) -> list[str]:
    """And the numbers that could be dates in the form of `date_format`."""
    wanted = (request.column for request in requests if request.kind != "key" and request.target not in source.codings)
    kinds = {name: source.schema.field(name).type for name in wanted}
    return [name for name, kind in kinds.items() if is_text(kind) or _could_be_dates(kind, source.style)]


def _could_be_dates(kind: pa.DataType, style: TextStyle) -> bool:
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return bool(is_number and dates.digit_count(style.date_format))


def decide(request: Request, source: Source, tallies: Stats, learns_levels: bool = True) -> Conversion:
    """`learns_levels` is false where a fitted model has the levels already, and a number must find its own."""
    if request.target in source.codings:
        return replace(cast(Conversion, source.codings[request.target]), request=request)
    if request.kind == "ordered":
        return replace(_as_ordered(request, source, tallies), request=request)
    kind, style = source.schema.field(request.column).type, source.style
    label_na = style.na_values or (NA_WORDS if style.untyped else ())
    limit = source.exact_up_to.get(request.column, np.inf)
    as_label = Conversion(request, values.key_type(kind), False, label_na, exact_up_to=limit)
    is_categorical = request.kind == "auto" and request.column in source.ordered_levels
    if request.kind == "key":
        return as_label
    tally: TextTally = tallies.get(request.column, TextTally())
    if request.kind != "category" and _fits_date_format(tally):
        return _text_as_dates(request, tally, style)
    if not is_text(kind):
        if request.kind == "number" or (request.kind == "auto" and not is_categorical):
            as_number = Conversion(request, pa.float64(), True, style.na_values, time_zone=source.time_zone)
            is_moment = values.is_moment(kind)
            return replace(as_number, holds_dates=is_moment, holds_durations=pa.types.is_temporal(kind) > is_moment)
        as_label = replace(as_label, time_zone=source.time_zone)
        if pa.types.is_decimal(kind) and kind.precision <= values.MOST_WHOLE_DIGITS:
            return Conversion(request, pa.float64() if kind.scale else pa.int64(), False, style.na_values)
        return Conversion(request, pa.string(), False) if pa.types.is_date(as_label.type) else as_label

    if request.kind == "category":
        return _text_as_category(as_label, tally, learns_levels) if style.untyped else as_label
    if request.kind == "auto" and (is_categorical or not _is_measurement(tally, style)):
        return as_label
    if _holds_dates(tally):
        return _text_as_dates(request, tally, style)
    if 2 * tally.durations > tally.filled:
        _refuse_strays(request, tally.filled - tally.durations, tally.filled)
        return Conversion(request, pa.float64(), True, style.na_values or NA_WORDS, holds_durations=True)
    return _text_as_numbers(request, style, tallies)


def _as_ordered(request: Request, source: Source, tallies: Tallies) -> Conversion:
    """Numbers and dates wherever they can be read as such, so that 9 is next to 10. Anything else is text."""
    try:
        return decide(replace(request, kind="number"), source, dict(tallies))
    except InputError:
        tally = tallies.get(request.column, TextTally())
        if tally.date_like == tally.filled > 0:  # As text, they would be in the order of their days.
            raise
        return decide(replace(request, kind="key"), source, {})


def _text_as_dates(request: Request, tally: TextTally, style: TextStyle) -> Conversion:
    patterns, na_words = _date_patterns(request, tally, style), style.na_values or NA_WORDS
    date_format = style.date_format if _fits_date_format(tally) else None
    return Conversion(request, pa.float64(), True, na_words, None, patterns, holds_dates=True, date_format=date_format)


def _fits_date_format(tally: TextTally) -> bool:
    return 2 * tally.plainly_formatted > tally.filled


def _text_as_category(as_label: Conversion, tally: TextTally, learns_levels: bool) -> Conversion:
    """Levels that are numbers sort, and are named, as they would be in a typed file."""
    request, na_words = as_label.request, as_label.na_words
    if tally.filled in (tally.whole, tally.true_false):
        return Conversion(request, pa.int64() if tally.filled == tally.whole else pa.bool_(), False, na_words)
    decimals = tally.filled == tally.point.numbers and tally.filled > tally.digits and tally.point.only
    if decimals and not tally.negated and not (learns_levels and spells_a_number_twice(tally)):
        return Conversion(request, pa.float64(), False, na_words, Notation())
    return as_label


def spells_a_number_twice(tally: TextTally) -> bool:
    """As with the codes 345.1 and 345.10."""
    if tally.figures.values is None:
        return True
    numbers = Notation().parse(pa.array(list(tally.figures.values), pa.string())).drop_null()
    return len(set(numbers.to_pylist())) < len(numbers)


def _is_measurement(tally: TextTally, style: TextStyle) -> bool:
    """Whether a bare column of text is meant as numbers. If it is, but has many words, it is refused later."""
    if not style.untyped and tally.digits == tally.filled and not tally.missing_words:
        return False  # Where a file has types, digits were made text on purpose.
    dated = tally.date_like if style.untyped else 0
    if 2 * max(tally.numbers + tally.amounts, tally.true_false, dated) >= tally.filled:
        return True
    if 10 * (tally.point.only + tally.comma.only) >= tally.filled:
        return True
    figures = len(tally.figures) if tally.numbers or dated else 0
    markers = len(tally.words)
    return (markers == 1 and figures > 1) or (markers <= _MOST_MARKERS and figures >= _MANY_FIGURES)


def _holds_dates(tally: TextTally) -> bool:
    return tally.date_like > max(tally.numbers, tally.truth_words)


def _date_patterns(request: Request, tally: TextTally, style: TextStyle) -> tuple[str, ...]:
    if style.date_format and _fits_date_format(tally):
        if _too_many(tally.filled - tally.formatted - tally.plain_dates, tally.filled):
            raise InputError(
                f"Column {request.column!r} holds dates, but {tally.filled - tally.formatted:,} of its "
                f"{tally.filled:,} values do not fit date_format. For words that mean missing, set na_values."
            )
        return (dates.date_pattern(style.date_format), *dates.UNAMBIGUOUS)

    _refuse_strays(request, tally.filled - tally.date_like, tally.filled)
    only_day_first, only_month_first = (count - tally.either_first for count in (tally.day_first, tally.month_first))
    if only_day_first and only_month_first:
        raise InputError(
            f"Column {request.column!r} has {only_day_first:,} dates with the day first and {only_month_first:,} "
            "with the month first. Mend them, or set date_format."
        )
    patterns, readable = dates.UNAMBIGUOUS, tally.plain_dates
    # Dates with dots have the day first everywhere, unless the column shows otherwise.
    if only_month_first:
        patterns, readable = (*patterns, dates.MONTH_FIRST), readable + tally.month_first
    elif only_day_first or not tally.order_matters or tally.dotted == tally.day_first:
        patterns, readable = (*patterns, dates.DAY_FIRST), readable + tally.day_first
    if _too_many(tally.date_like - readable - tally.impossible_dates, tally.filled) or not readable:
        raise InputError(
            f"Column {request.column!r} holds dates that could be misread: nothing shows whether the day or the month "
            "is first, or the year has two digits, or the form is unknown. Set date_format, such as %d/%m/%Y, or "
            f"write them as YYYY-MM-DD{_or_category(request)}."
        )
    return patterns


def _text_as_numbers(request: Request, style: TextStyle, tallies: Tallies) -> Conversion:
    tally, mark = tallies.get(request.column, TextTally()), _decimal_mark(request.column, style, tallies)
    numbers = tally.mark(mark).numbers
    # In a column of measurements, a lone "n" is a stray word and not a zero.
    truths = tally.truth_words if tally.truth_words > numbers else 0
    _refuse_strays(request, tally.filled - numbers - truths, tally.filled)
    if request.kind == "auto" and tally.negated == numbers > 0 and not tally.mark(mark).only:
        raise InputError(
            f"Column {request.column!r} has only values in brackets or with a final minus, which could be codes or "
            f"negative numbers. Write I({request.target}) if it is a number{_or_category(request)}."
        )
    kind = pa.bool_() if truths else pa.float64()
    return Conversion(request, kind, True, style.na_values or NA_WORDS, style.notation(mark))


def _decimal_mark(column: str, style: TextStyle, tallies: Tallies) -> str:
    if style.decimal or style.thousands in (".", ","):
        return style.decimal or ("." if style.thousands == "," else ",")
    own = tallies.get(column, TextTally())
    if own.point.only != own.comma.only:
        return "." if own.point.only > own.comma.only else ","
    numeric = [tally for tally in tallies.values() if 2 * tally.numbers > tally.filled]
    shown = [mark for mark in ".," if any(tally.mark(mark).only for tally in numeric)]
    if len(shown) == 1:
        return shown[0]
    if own.comma.either or (own.point.either and style.point_may_group):
        mark = "," if own.comma.either else "."
        raise InputError(
            f"Column {column!r} has numbers of the form d{mark}ddd, in which {mark!r} could be the decimal mark "
            "or a thousands separator. Set decimal to '.' or ','."
        )
    return "."


def reading_warnings(conversion: Conversion, source: Source, tallies: Tallies) -> Iterator[str]:
    """Where a column was read in one way, and may have been meant in another."""
    request = conversion.request
    column, tally = repr(request.column), tallies.get(request.column, TextTally())
    if request.kind == "auto" and conversion.is_number:
        advice = f"and was fitted as a number. If it is a category, write {_as_category(request)}."
        if request.column in source.labelled:
            yield f"Column {column} has value labels, {advice}"
        elif tally.padded and tally.digits == tally.numbers and not conversion.date_patterns:
            yield f"Column {column} has leading zeros, as codes do, {advice}"
    if conversion.is_number and request.column in source.cautions:
        yield f"Column {column} {source.cautions[request.column]}."
    if conversion.date_format and not tally.formatted_in_full:
        yield f"Column {column} fits date_format only with a leading zero added to each value, and was read as dates."
    if conversion.is_number and tally.negated:
        yield f"Column {column} has {tally.negated:,} values in brackets or with a final minus, read as negative."
    is_text_category = request.kind == "category" and pa.types.is_string(conversion.type)
    if is_text_category and tally.point.only and tally.figures.values and spells_a_number_twice(tally):
        yield f"Column {column} has levels that are one number written in different ways. They were kept apart."


def _as_category(request: Request) -> str:
    return f"C({request.target})" if request.target.isidentifier() else f"C(`{request.target}`)"


def _or_category(request: Request) -> str:
    return f", or write {_as_category(request)} if it is a category" if request.kind == "auto" else ""


def _too_many(strays: int, total: int) -> bool:
    return strays > max(_STRAY_ROWS, _STRAY_SHARE * total) or strays == total > 0


def _refuse_strays(request: Request, strays: int, total: int) -> None:
    if _too_many(strays, total):
        raise InputError(
            f"Column {request.column!r} must hold numbers, but {strays:,} of its {total:,} values are not. For words "
            "that mean missing, set na_values; for other notations, decimal and thousands. Remove units and "
            f"currency signs{_or_category(request)}."
        )
