"""What both engines do about a condition: give its columns their types, and pass over the folders that it rules out."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read import dates
from linkspark.read.choosing import if_else
from linkspark.read.columnar import ColumnarSource
from linkspark.read.source import Source
from linkspark.read.values import NA_WORDS, Notation, is_text, plain, tidy, truth_values

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_USES_DATES = rf"""(?i)['"]{_ISO_DATE}|\b(year|quarter|month|day|datediff|to_date)\s*\(\s*[\w`]+\s*(\)|,\s*[\w`])"""
_MICROSECONDS_A_DAY = 86_400e6


def columns_in(condition: str, names: Sequence[str]) -> list[str]:
    code = re.sub(rf"(`[^`]*`)|{_QUOTED}", r"\1", condition).casefold()
    return [name for name in names if name and re.search(rf"(?<!\w){re.escape(name.casefold())}(?!\w)", code)]


def _is_used_as_text(name: str, condition: str) -> bool:
    """Then it is a code, and '01234' must not find 1234. A date written as YYYY-MM-DD is no code."""
    column, equals = rf"`?(?<!\w){re.escape(name)}(?!\w)`?", r"(==?|!=|<>|<=>)"
    condition = (
        re.sub(rf"""['"]{_ISO_DATE}[^'"]*['"]""", "0", condition) if "like" not in condition.lower() else condition
    )
    compared = rf"""{column}\s*({equals}|(not\s+)?(in\s*\(|[ri]?like))\s*['"]|['"]\s*{equals}\s*{column}"""
    cut = rf"\b(substr|substring|left|right|length|startswith|endswith|contains)\s*\(\s*{column}"
    return bool(re.search(f"{compared}|{cut}", condition, re.IGNORECASE))


def _clauses(condition: str) -> list[str]:
    """Conditions that must all hold: the sides of each AND, where that is plainly what it joins."""
    masked = re.sub(rf"`[^`]*`|{_QUOTED}", lambda found: "_" * len(found[0]), condition)
    while (flatter := re.sub(r"\([^()]*\)", lambda found: "_" * len(found[0]), masked)) != masked:
        masked = flatter
    if re.search(r"\b(or|between|case)\b|--|/\*", masked, re.IGNORECASE):
        return [condition]
    edges = [0, *(edge for found in re.finditer(r"\band\b", masked, re.IGNORECASE) for edge in found.span()), None]
    return [condition[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]


@frozen
class _Truths:
    def parse(self, text: pa.Array) -> pa.Array:
        return truth_values(if_else(pc.greater(pc.utf8_length(text), 3), text, None)).cast(pa.bool_())


@frozen
class _Dates:
    date_format: str | None

    def parse(self, text: pa.Array) -> pa.Array:
        patterns = dates.UNAMBIGUOUS
        if self.date_format:
            text, patterns = dates.as_written(text, self.date_format), (dates.date_pattern(self.date_format), *patterns)
        microseconds = pc.round(pc.multiply(dates.days(text, patterns), _MICROSECONDS_A_DAY))
        return microseconds.cast(pa.int64(), safe=False).cast(pa.timestamp("us"))


_Reading = Notation | _Truths | _Dates


@frozen
class Tested:
    """The columns that a condition names, as it sees them."""

    names: Sequence[str]
    na_words: tuple[str, ...] | None = None
    """Only for an untyped source."""
    readings: tuple[tuple[str, _Reading], ...] = ()
    nan_is_missing: bool = False

    def columns(self, table: pa.Table) -> dict[str, pa.Array]:
        found = {name: plain(table[name]) for name in self.names}
        if self.na_words is not None:
            found = {name: tidy(column, self.na_words) for name, column in found.items()}
        found |= {name: reading.parse(found[name]) for name, reading in self.readings}
        for name, column in found.items():
            if self.nan_is_missing and pa.types.is_floating(column.type):
                found[name] = pc.if_else(pc.is_nan(column), None, column)
            elif column.type == pa.uint64():
                found[name] = column.cast(pa.decimal128(20))
        return found


class FilteredSource(Source):
    """A condition on a source that Spark did not read. Text that is all numbers compares as numbers."""

    def __init__(self, source: Source, condition: str, used: list[str]) -> None:
        self.describe_as(source)
        self._source, self._condition, self.is_costly = source, condition, source.is_costly
        for name in used:
            if name in source.unusable:
                raise InputError(f"Column {name!r} (where) {source.unusable[name]}.")
            self.warnings += source.zone_warnings(name)
        na_words = (source.style.na_values or NA_WORDS) if source.style.untyped else None
        self._tested = Tested(used, na_words, nan_is_missing=source.nan_is_missing)
        self._tested = replace(self._tested, readings=self._readings())

    @abstractmethod
    def _rows_that_hold(self, condition: str, table: pa.Table) -> list[int]:
        """Their positions, in a small table."""

    def _ways_to_read(self, name: str) -> list[_Reading]:
        style, kind = self.style, self.schema.field(name).type
        if _is_used_as_text(name, self._condition):
            return []
        ways: list[_Reading] = []
        could_be_dates = is_text(kind) or (dates.digit_count(style.date_format) and not pa.types.is_temporal(kind))
        has_format = style.date_format and not re.search(r"\b\d{6,}\b", self._condition)  # As in day >= 20200101.
        if could_be_dates and re.search(_USES_DATES, self._condition) and (has_format or style.untyped):
            ways.append(_Dates(style.date_format if has_format else None))
        if style.untyped:
            ways += [*(Notation(mark, style.thousands) for mark in style.decimal or ".,"), _Truths()]
        return ways

    def _readings(self) -> tuple[tuple[str, _Reading], ...]:
        """For each column, the first way that reads all its values."""
        ways = {name: found for name in self._tested.names if (found := self._ways_to_read(name))}
        tested = replace(self._tested, names=list(ways))

        def tally(table: pa.Table) -> dict[Any, int]:
            found: dict[Any, int] = {}
            for name, column in tested.columns(table).items():
                given = column.unique().drop_null()
                found |= {(name, way): way.parse(given).null_count for way in ways[name]}
                if is_text(given.type):
                    dated = given.filter(pc.match_substring_regex(given, dates.LOOKS_LIKE_DATE))
                    found[name] = pc.match_substring_regex(dated, f"^{_ISO_DATE}").false_count
            return found

        counts = self._source.rows(list(ways)).sum(tally) if ways else {}
        chosen = {name: next((way for way in own if not counts.get((name, way))), None) for name, own in ways.items()}
        for name, way in chosen.items():
            if way is None and isinstance(ways[name][0], _Dates) and counts.get(name):
                raise InputError(
                    f"Column {name!r} (where) holds dates that would be compared as text. Set date_format, and "
                    "na_values for any words among them."
                )
        return tuple((name, way) for name, way in chosen.items() if way)

    def _prune(self) -> None:
        """Leaves out the files that their folders' names rule out."""
        source, names, read_otherwise = self._source, self._tested.names, dict(self._tested.readings)
        if not isinstance(source, ColumnarSource):
            return
        parts = source.parts
        constant = [name for name in names if all(name in p.constants and name not in p.fields for p in parts)]
        constant = [name for name in constant if name not in read_otherwise]
        named_by = {clause: set(columns_in(clause, names)) for clause in _clauses(self._condition)}
        clauses = [clause for clause, own in named_by.items() if own and own <= set(constant)]
        if not (parts and clauses) or re.search(r"rand|uuid", self._condition, re.IGNORECASE):
            return
        table = pa.table({name: pa.array([part.constants[name] for part in parts]) for name in constant})
        kept = self._rows_that_hold(" and ".join(f"({clause}\n)" for clause in clauses), table)
        self._source = source.only([parts[number] for number in sorted(kept)])
