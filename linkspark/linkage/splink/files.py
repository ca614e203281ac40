"""The two files that were linked: their ids, and the types and names of their columns in the linked file."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Conversion, Request, decide, find_column, spells_a_number_twice
from linkspark.prepare.columns.prescan import scan_source
from linkspark.prepare.columns.text_tally import TextTally
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.prepare.partners.copies import RESPONSE_SUFFIX
from linkspark.read.source import Source
from linkspark.read.values import NA_WORDS, is_text, plain, tidy

COVARIATE_SUFFIX = "_covariate"
_MICROSECONDS_A_DAY = 86_400e6

Reader = Callable[[pa.Table], pa.Array | pa.ChunkedArray]
"""Makes a column of the linked file from rows of a source."""


@frozen
class RecordFile:
    source: Source
    rows: int
    ids: Conversion
    """To text, in which ids are compared."""
    readers: dict[str, Reader]

    @classmethod
    def of(cls, source: Source, id_column: str, what: str) -> "RecordFile":
        """Refuses ids that repeat."""
        if repeated := [name for name, count in Counter(source.schema.names).items() if count > 1]:
            raise InputError(f"Several columns of the {what} are named {repeated[0]!r}. Rename all but one.")
        request = Request(roles.ID, find_column(id_column, source, f"id, in the {what}"), "key")
        try:
            typed = decide_types(source, [request], "file", text_keys=[roles.ID])
            source = source.with_bytes_as_stored()
            return cls(source, typed.prescan.rows, typed.conversions[0], _readers(source))
        except InputError as error:
            raise InputError(f"{what}: {error}") from None

    @property
    def id_column(self) -> str:
        return self.ids.request.column

    @property
    def types(self) -> dict[str, pa.DataType]:
        no_rows = self.source.schema.empty_table()
        return {name: read(no_rows).type for name, read in self.readers.items()}

    def keyed(self, key: str, names: dict[str, str]) -> Bag[pa.Table]:
        """The rows that have an id: that id as `key`, and the columns in `names` under their new names."""
        ids, readers = self.ids, {new: self.readers[old] for old, new in names.items()}

        def convert(raw: pa.Table) -> pa.Table:
            table = pa.table({key: ids(raw)[0]} | {name: read(raw) for name, read in readers.items()})
            return table.filter(table[key].is_valid())

        return self.source.rows(list(dict.fromkeys([self.id_column, *names]))).map(convert)


def linked_names(
    responses: RecordFile, covariates: RecordFile, reserved: Sequence[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """For each file, its columns' names in the linked file. Names clash whatever their case, as in Spark.

    The covariates keep their names, so that their file can serve as the register. But the linked row's id
    is the response's, since a covariate record may be linked twice.
    """
    columns = [(responses.id_column, RESPONSE_SUFFIX)]
    columns += [(name, COVARIATE_SUFFIX) for name in covariates.readers]
    columns += [(name, RESPONSE_SUFFIX) for name in responses.readers if name != responses.id_column]
    given = {name.casefold() for name, _ in columns}
    taken = {name.casefold() for name in reserved}
    names: dict[str, dict[str, str]] = {RESPONSE_SUFFIX: {}, COVARIATE_SUFFIX: {}}
    for old, suffix in columns:
        new = old
        while new.casefold() in taken or (new != old and new.casefold() in given):
            new += suffix
        taken.add(new.casefold())
        names[suffix][old] = new
    return names[RESPONSE_SUFFIX], names[COVARIATE_SUFFIX]


def _readers(source: Source) -> dict[str, Reader]:
    """Typed columns pass as they are. Those of a text file get types, or `fit` would take their digits for codes."""
    readers: dict[str, Reader] = {name: partial(_as_given, name) for name in source.schema.names}
    readers |= {name: partial(_as_bytes, name) for name in _not_text(source)}
    if source.style.untyped:
        requests = [Request(field.name, field.name, "auto", False) for field in source.schema if is_text(field.type)]
        tallies = scan_source(source, requests, []).tallies
        readers |= {request.column: _text_reader(request, source, tallies) for request in requests}
    for name, levels in source.ordered_levels.items():
        readers[name] = partial(_as_category, decide(Request(name, name, "category", False), source, {}), levels)
    return {name: read for name, read in readers.items() if name not in source.unusable}


def _not_text(source: Source) -> list[str]:
    """The columns of bytes that are not text, as a Bloom filter's are not."""

    def faults(table: pa.Table) -> Stats:
        found = {}
        for name in table.column_names:
            try:
                table[name].validate(full=True)
            except pa.ArrowInvalid:
                found[name] = 1
        return found

    names = sorted(source.byte_columns.difference(source.unusable))
    return list(source.rows(names).sum(faults)) if names else []


def _text_reader(request: Request, source: Source, tallies: dict[str, TextTally]) -> Reader:
    """A column stays text unless all its values convert, so that nothing is lost here uncounted."""
    tally = tallies.get(request.column, TextTally())
    as_text = partial(_as_text, request.column, source.style.na_values or NA_WORDS)
    has_leading_zeros = tally.digits == tally.filled > tally.whole  # Or is too long for an integer.
    would_merge_codes = tally.point.only and tally.figures.values and spells_a_number_twice(tally)
    if not tally.filled or has_leading_zeros or would_merge_codes or tally.negated:
        return as_text
    if tally.whole == tally.filled:
        return lambda raw: as_text(raw).cast(pa.int64())
    if tally.filled not in (tally.point.numbers, tally.comma.numbers, tally.true_false, tally.plain_dates):
        return as_text
    conversion = decide(request, source, tallies)
    if conversion.holds_dates:
        return partial(_as_time, conversion)
    kind = pa.bool_() if tally.true_false == tally.filled else pa.float64()
    return lambda raw: conversion(raw)[0].cast(kind)


def _as_given(name: str, raw: pa.Table) -> pa.ChunkedArray:
    return raw[name]


def _as_bytes(name: str, raw: pa.Table) -> pa.ChunkedArray:
    return raw[name].cast(pa.binary())


def _as_category(to_labels: Conversion, levels: list[Any], raw: pa.Table) -> pa.Array:
    """So that `fit` still finds its levels in their order, and does not take numbers among them for a slope."""
    labels = to_labels(raw)[0]
    ordered = pa.array(levels).cast(labels.type)
    return pa.DictionaryArray.from_arrays(pc.index_in(labels, ordered), ordered, ordered=True)


def _as_text(name: str, na_words: tuple[str, ...], raw: pa.Table) -> pa.Array:
    return tidy(plain(raw[name]), na_words)


def _as_time(to_days: Conversion, raw: pa.Table) -> pa.Array:
    microseconds = pc.round(pc.multiply(to_days(raw)[0], _MICROSECONDS_A_DAY))
    return microseconds.cast(pa.int64(), safe=False).cast(pa.timestamp("us"))
