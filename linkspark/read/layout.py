"""The one table that a set of Parquet or ORC files makes: its columns, their types, and each file's place in it.

It is settled on the driver from the files' footers. Whatever then decodes a file, PyArrow or Spark, hands the stored
values to `Part.table`, so that a file means the same on every engine and storage.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read import column_types
from linkspark.read.files import InputFile, partition_names
from linkspark.read.partitions import as_type, partition_values

GREGORIAN_START = -141_427
"""15 October 1582, in days since 1970."""
_JULIAN_ORIGIN, _JULIAN_CENTURY = -719_470, 36_525
"""1 March of the Julian year 0, and the days from one such century to the next."""


@frozen
class Footer:
    """What a file says of itself."""

    schema: pa.Schema
    group_rows: tuple[int, ...]
    """The rows in each stretch that can be read on its own."""
    is_empty: Callable[[str], bool] = lambda _: False
    """Whether a column is known to hold only nulls."""
    julian: frozenset[str] = frozenset()
    """The columns whose dates before 1582 are counted in the Julian calendar."""
    int96: frozenset[str] = frozenset()
    """The timestamps in the old form of Hive and Impala."""


@frozen
class Part:
    """One file of the table."""

    file: InputFile
    first_row: int
    group_rows: tuple[int, ...]
    fields: Mapping[str, pa.Field]
    """By the table's name for a column: how this file stores it, if it does."""
    constants: Mapping[str, pa.Scalar]
    """The partition values."""
    julian: frozenset[str]
    int96: frozenset[str]
    case_twins: frozenset[str]
    """The names, in lower case, that stand for several columns. Spark cannot tell those apart."""

    def only(self, columns: Sequence[str]) -> "Part":
        return replace(self, fields={name: self.fields[name] for name in columns if name in self.fields})

    @property
    def stored_names(self) -> list[str]:
        return [field.name for field in self.fields.values()]

    def table(self, stored: pa.RecordBatch, schema: pa.Schema, encoding: str | None) -> pa.Table:
        """Rows as the file stores them, in the table's names and types."""
        return pa.table([self._column(stored, wanted, encoding) for wanted in schema], schema=schema)

    def _column(self, stored: pa.RecordBatch, wanted: pa.Field, encoding: str | None) -> pa.Array:
        field, constant = self.fields.get(wanted.name), self.constants.get(wanted.name)
        if field is None:
            return pa.nulls(len(stored), wanted.type) if constant is None else pa.repeat(constant, len(stored))
        column = column_types.to_plain(stored[field.name], field, encoding)
        if field.name in self.julian:
            column = _from_julian(column)
        column = column_types.widened(column, wanted.type)
        if constant is None or not constant.is_valid:
            return column
        if pc.equal(column, constant).false_count:
            raise InputError(f"Column {wanted.name!r} has one value in a folder's name and another in the file in it.")
        return column.fill_null(constant)


def _from_julian(column: pa.Array) -> pa.Array:
    """Keeps each date's day, month and year, as Spark does when it reads such a file."""
    is_date = pa.types.is_date(column.type)
    counter = pa.int32() if is_date else pa.int64()
    per_day = 1 if is_date else 86_400 * {"us": 10**6, "ns": 10**9}[column.type.unit]
    days = np.asarray(column.cast(counter).fill_null(0)) // per_day
    century = (days - _JULIAN_ORIGIN) // _JULIAN_CENTURY
    shift = np.where(days < GREGORIAN_START, 2 - century + century // 4, 0)
    return pc.add(column.cast(counter), pa.array(shift * per_day, counter)).cast(column.type)


@frozen
class Layout:
    schema: pa.Schema
    parts: Sequence[Part]
    unusable: Mapping[str, str]
    exact_up_to: Mapping[str, float]

    @property
    def rows(self) -> int:
        return sum(sum(part.group_rows) for part in self.parts)


def lay_out(files: list[InputFile], footers: Sequence[Footer]) -> Layout:
    """A column whose parts disagree is marked and not refused, since the job may not use it."""
    fields, unusable = _fields_by_name(footers)
    stored_fields: dict[str, set[pa.Field]] = defaultdict(set)
    for own in {id(own): own for own in fields}.values():
        for name, field in own.items():
            stored_fields[name].add(field)

    types, limits = {}, {}
    for name, stored in stored_fields.items():
        if len(set(map(column_types.plain_type, stored))) > 1:
            # A writer has to guess the type of a column with no values.
            held = [(own[name], footer) for own, footer in zip(fields, footers, strict=True) if name in own]
            stored = {field for field, footer in held if not footer.is_empty(field.name)}
        kinds = set(map(column_types.plain_type, stored))
        if (kind := column_types.common_type(kinds)) is None:
            unusable[name] = f"is {' and '.join(sorted(map(str, kinds)))} in different files. Write them with one type"
        types[name] = pa.null() if kind is None else kind
        limits[name] = min((column_types.exact_up_to(field.type) for field in stored), default=np.inf)

    constants = _partition_columns(files, types)
    types |= {name: values.type for name, values in constants.items()}
    twins = frozenset(name for name, count in Counter(map(str.casefold, types)).items() if count > 1)
    parts, first_row = [], 0
    for number, (file, footer, own) in enumerate(zip(files, footers, fields, strict=True)):
        values = {name: column[number] for name, column in constants.items()}
        parts.append(Part(file, first_row, footer.group_rows, own, values, footer.julian, footer.int96, twins))
        first_row += sum(footer.group_rows)
    return Layout(pa.schema(types.items()), parts, unusable, limits)


def _fields_by_name(footers: Sequence[Footer]) -> tuple[list[dict[str, pa.Field]], dict[str, str]]:
    """For each file, its fields under the table's names; and the names that a file has twice.

    Names that differ only in letter case are one column, unless some file has both. Files of one schema share a dict.
    """
    keys = [footer.schema.remove_metadata().serialize().to_pybytes() for footer in footers]
    schemas = {key: footer.schema for key, footer in zip(keys, footers, strict=True)}
    twins, repeated = set(), {}
    for schema in schemas.values():
        seen: dict[str, set[str]] = defaultdict(set)
        for name in schema.names:
            if name in seen[name.casefold()]:
                repeated[name] = "appears twice in one file. Rename one"
            seen[name.casefold()].add(name)
        twins |= {folded for folded, names in seen.items() if len(names) > 1}

    spellings: dict[str, str] = {}

    def table_name(name: str) -> str:
        return name if name.casefold() in twins else spellings.setdefault(name.casefold(), name)

    named = {key: {table_name(field.name): field for field in schema} for key, schema in schemas.items()}
    return [named[key] for key in keys], repeated


def _partition_columns(files: list[InputFile], stored: Mapping[str, pa.DataType]) -> dict[str, pa.Array]:
    """A value for each file. A column that the files hold too keeps their name and type."""
    spellings = {name.casefold(): name for name in stored}
    columns = {}
    for name in partition_names(files):
        texts = [file.partition.get(name) for file in files]
        own_name = name if name in stored else spellings.get(name.casefold(), name)
        if stored.get(own_name, pa.null()) == pa.null():
            columns[own_name] = partition_values(texts)
        elif (typed := as_type(pa.array(texts, pa.string()), stored[own_name])) is not None:
            columns[own_name] = typed
    return columns
