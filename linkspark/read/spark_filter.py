"""The `where` setting: a condition in Spark SQL, on a DataFrame or on any other source."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame

from linkspark.engine.bags import Bag
from linkspark.engine.spark import SparkEngine
from linkspark.errors import InputError
from linkspark.read.columnar import ColumnarSource
from linkspark.read.source import Source
from linkspark.read.spark_sources import named
from linkspark.read.values import NA_WORDS, Notation, plain, tidy

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PART = "§part"


def filtered(frame: DataFrame, condition: str) -> DataFrame:
    try:
        kept = frame.where(condition)
        kept.schema  # noqa: B018  Spark Connect analyses only when asked.
    except (AnalysisException, ParseException) as error:
        raise InputError(f"Spark cannot use the where condition: {str(error).strip().split(';')[0][:300]}") from None
    return kept


def columns_in(condition: str, names: Sequence[str]) -> list[str]:
    code = re.sub(rf"(`[^`]*`)|{_QUOTED}", r"\1", condition).casefold()
    return [name for name in names if name and re.search(rf"(?<!\w){re.escape(name.casefold())}(?!\w)", code)]


def _is_compared_with_text(name: str, condition: str) -> bool:
    """Then it is a code, and '01234' must not find 1234."""
    column, equals = rf"`?(?<!\w){re.escape(name)}(?!\w)`?", r"(==?|!=|<>|<=>)"
    pattern = rf"""{column}\s*({equals}|(not\s+)?(in\s*\(|[ri]?like))\s*['"]|['"]\s*{equals}\s*{column}"""
    return bool(re.search(pattern, condition, re.IGNORECASE))


def _clauses(condition: str) -> list[str]:
    """Conditions that must all hold: the sides of each AND, where that is plainly what it joins."""
    masked = re.sub(rf"`[^`]*`|{_QUOTED}", lambda found: "_" * len(found[0]), condition)
    while (flatter := re.sub(r"\([^()]*\)", lambda found: "_" * len(found[0]), masked)) != masked:
        masked = flatter
    if re.search(r"\b(or|between|case)\b|--|/\*", masked, re.IGNORECASE):
        return [condition]
    edges = [0, *(edge for found in re.finditer(r"\band\b", masked, re.IGNORECASE) for edge in found.span()), None]
    return [condition[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]


@dataclass(frozen=True)
class _Tested:
    """The columns that a condition names, in types that Spark takes from Arrow."""

    names: Sequence[str]
    na_words: tuple[str, ...] | None = None
    """Only for an untyped source."""
    notations: tuple[tuple[str, Notation], ...] = ()

    def columns(self, table: pa.Table) -> dict[str, pa.Array]:
        found = {name: plain(table[name]) for name in self.names}
        if self.na_words is not None:
            found = {name: tidy(column, self.na_words) for name, column in found.items()}
        found |= {name: notation.parse(found[name]) for name, notation in self.notations}
        return {name: _for_spark(column) for name, column in found.items()}

    def frame(self, tables: Bag[pa.Table], given: pa.Schema, carried: Sequence[str]) -> DataFrame:
        """These columns for Spark to test, and beside them the `carried` ones under numbers."""

        def both(table: pa.Table) -> pa.Table:
            return pa.table(self.columns(table) | {f"§{p}": _packed(plain(table[n])) for p, n in enumerate(carried)})

        frame: DataFrame = tables.map(both).frame(both(given.empty_table()).schema)
        clock_times = [name for name in self.names if _is_clock_time(given.field(name).type)]
        return frame.withColumns({name: named(name).cast("timestamp_ntz") for name in clock_times})


def _is_clock_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and not kind.tz)


def _for_spark(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        # As a timestamp, Spark would move it by the session's time zone.
        return column.cast(pa.string()) if _is_clock_time(column.type) else column
    if pa.types.is_unsigned_integer(column.type):
        return column.cast(pa.decimal128(20) if column.type == pa.uint64() else pa.int64())
    return column.cast(pa.string()) if column.type == pa.null() else column


def _packed(column: pa.Array) -> pa.Array:
    """In a type that Spark hands back unchanged."""
    if pa.types.is_timestamp(column.type) or pa.types.is_unsigned_integer(column.type):
        return column.cast(pa.int64(), safe=False)
    return column.cast(pa.string()) if column.type == pa.null() else column


def _unpacked(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        pa.nulls(len(table)) if field.type == pa.null() else column.cast(field.type, safe=False)
        for column, field in zip(table.columns, schema, strict=True)
    ]
    return pa.table(columns, schema=schema)


class FilteredSource(Source):
    """A condition on a source that Spark did not read. Text that is all numbers compares as numbers."""

    is_costly = True

    def __init__(self, engine: SparkEngine, source: Source, condition: str) -> None:
        self.describe_as(source)
        self._engine, self._source, self._condition = engine, source, condition
        used = columns_in(condition, source.schema.names)
        for name in used:
            if name in source.unusable:
                raise InputError(f"Column {name!r} (where) {source.unusable[name]}.")
        self._tested = _Tested(used)
        if source.style.untyped and used:
            na_words = source.style.na_values or NA_WORDS
            self._tested = _Tested(used, na_words, self._notations(used, na_words))
        self.rows(used or source.schema.names[:1])
        if isinstance(source, ColumnarSource):
            self._source = self._pruned(source)

    def _notations(self, used: list[str], na_words: tuple[str, ...]) -> tuple[tuple[str, Notation], ...]:
        notations = [Notation(mark, self.style.thousands) for mark in self.style.decimal or ".,"]
        names = [name for name in used if not _is_compared_with_text(name, self._condition)]

        def misfits(table: pa.Table) -> dict[tuple[str, Notation], int]:
            texts = {name: tidy(plain(table[name]).unique(), na_words) for name in names}
            return {(name, n): n.matches(text).false_count for name, text in texts.items() for n in notations}

        counts = self._source.rows(names).sum(misfits) if names else {}
        return tuple({name: notation for (name, notation), count in reversed(counts.items()) if not count}.items())

    def _pruned(self, source: ColumnarSource) -> ColumnarSource:
        """Without the files that their folders' names rule out."""
        parts, names = source.parts, self._tested.names
        constant = [name for name in names if all(name in p.constants and name not in p.fields for p in parts)]
        named_by = {clause: set(columns_in(clause, names)) for clause in _clauses(self._condition)}
        clauses = [clause for clause, own in named_by.items() if own and own <= set(constant)]
        if not (parts and clauses) or re.search(r"rand|uuid", self._condition, re.IGNORECASE):
            return source
        values = {name: pa.array([part.constants[name] for part in parts]) for name in constant}
        table = pa.table(values | {_PART: range(len(parts))})
        frame = _Tested(constant).frame(self._engine.spread([table]), table.schema, [_PART])
        kept = filtered(frame, " and ".join(f"({clause}\n)" for clause in clauses)).select(named("§0")).collect()
        return source.only([parts[number] for number in sorted(row[0] for row in kept)])

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        read = list(dict.fromkeys([*columns, *self._tested.names]))
        ids = [pa.field(generated_id, pa.int64())] if generated_id else []
        given, wanted = (pa.schema([*map(self.schema.field, names), *ids]) for names in (read, columns))
        frame = self._tested.frame(self._source.rows(read, generated_id), given, wanted.names)
        kept = filtered(frame, self._condition).select(*(named(f"§{position}") for position in range(len(wanted))))
        return self._engine.tables(kept).map(lambda table: _unpacked(table, wanted))
