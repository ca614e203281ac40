"""What a reader hands on: a table's columns, and a way to get at its rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from types import MappingProxyType
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.engine.local import LocalEngine
from linkspark.frozen import frozen
from linkspark.read.column_types import AS_STORED
from linkspark.read.time_zones import UTC
from linkspark.read.values import Notation

ROW_ID = "row_id"
"""The generated id, where the user names none."""
LINK_NOTE = "column_origins"
"""The column in which `from_splink` says how a file was linked, and the key for the same in a frame's metadata."""


@frozen
class TextStyle:
    """How values held as text are written. None means not known."""

    decimal: str | None = None
    thousands: str | None = None
    na_values: tuple[str, ...] = ()
    date_format: str | None = None
    untyped: bool = False
    """Whether everything arrives as text, so that being text says nothing about a column."""
    point_may_group: bool = False
    """Whether 1.234 could well be a thousand and more, as in a file with semicolons."""

    def notation(self, decimal: str) -> Notation:
        return Notation(decimal, "" if self.thousands == decimal else self.thousands)


class Source(ABC):
    schema: pa.Schema
    style: TextStyle
    identity: dict[str, Any]
    """What `model.json` says of the input, so that a run can be audited, and `resume` can refuse."""
    warnings: list[str]
    row_count: int | None = None
    """Where it is known without a scan."""
    is_costly: bool = False
    """Whether reading it again costs more than keeping what was read."""
    ordered_levels: Mapping[str, list[Any]] = MappingProxyType({})
    """For columns that are categories by type: their levels, in order."""
    labelled: frozenset[str] = frozenset()
    """The columns of numbers that Stata or SPSS gave value labels."""
    value_labels: Mapping[str, Mapping[Any, str]] = MappingProxyType({})
    """For columns with any value labels, even if on a few codes only: the label of each code."""
    codings: Mapping[str, Any] = MappingProxyType({})
    """By a name that formulas may use: the `Conversion` that gives one of its columns as the numbers of its levels."""
    exact_up_to: Mapping[str, float] = MappingProxyType({})
    """For columns that were stored more narrowly than their type says: the size from which they may be rounded."""
    unusable: Mapping[str, str] = MappingProxyType({})
    """For columns that cannot be read: why not, to follow the column's name in a sentence."""
    unfiltered: "Source | None" = None
    """The rows before `where`, if a survey design needs them."""
    link_notes: frozenset[str] = frozenset()
    """What a frame's metadata holds under `LINK_NOTE`."""
    cautions: Mapping[str, str] = MappingProxyType({})
    """For columns whose numbers may not be what is expected: why not, to follow the column's name in a sentence."""
    years: frozenset[str] = frozenset()
    """The columns of numbers that Stata marks as years."""
    time_zone: str = UTC
    """On whose clock instants are read: a Spark session's."""
    own_zones: Mapping[str, str] = MappingProxyType({})
    """For columns of instants that name a zone for themselves, as pandas' do."""
    nan_is_missing: bool = False
    """As in pandas. To Spark, NaN is a value above every number."""
    byte_columns: frozenset[str] = frozenset()
    """Those stored as bytes, which are read as text."""
    _encoding: str | None = None
    """Of those bytes."""
    _distinct_texts: Mapping[str, frozenset[str]] = MappingProxyType({})

    def describe_as(self, other: "Source") -> None:
        """For a source that holds some of another's rows."""
        self.schema, self.style, self.identity = other.schema, other.style, other.identity
        self.warnings, self.ordered_levels, self.labelled = other.warnings, other.ordered_levels, other.labelled
        self.exact_up_to, self.unusable, self.link_notes = other.exact_up_to, other.unusable, other.link_notes
        self.value_labels, self.nan_is_missing, self.codings = other.value_labels, other.nan_is_missing, other.codings
        self.cautions, self.years = other.cautions, other.years
        self.time_zone, self.own_zones = other.time_zone, other.own_zones

    def zone_warnings(self, column: str) -> list[str]:
        """For a column of which the date or the hour is used."""
        if self.own_zones.get(column, self.time_zone) == self.time_zone:
            return []
        return [
            f"Column {column!r} is in the time zone {self.own_zones[column]}, but its dates and hours are taken in "
            f"{self.time_zone}. To go by its own clock, drop the zone first, as dt.tz_localize(None) does in pandas."
        ]

    @abstractmethod
    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        """These columns, in tables of at most about 250,000 rows.

        With `generated_id`, one more int64 column of that name, unique and the same on recomputation.
        """

    def with_bytes_as_stored(self) -> "Source":
        """The same rows, in which bytes that are not text are no error, unless an encoding was given for them."""
        twin = copy(self)
        twin._encoding = self._encoding or AS_STORED
        return twin

    def distinct_text(self, column: str) -> frozenset[str]:
        """For a column of text that has few values. It is read once."""
        if column not in self._distinct_texts:
            found = frozenset(filter(None, self._distinct_values(column)))
            self._distinct_texts = {**self._distinct_texts, column: found}
        return self._distinct_texts[column]

    def _distinct_values(self, column: str) -> Iterable[str | None]:
        found = self.rows([column]).sum(lambda table: dict.fromkeys(table[column].unique().to_pylist(), 1))
        return found.keys()

    def release(self) -> None:  # noqa: B027
        """Free any rows that it holds for a second scan. They can still be read."""


def numbered(table: pa.Table, name: str | None, first: int) -> pa.Table:
    """With the rows' positions in the input as their generated id, if one is wanted."""
    return table.append_column(name, pa.array(np.arange(first, first + len(table)))) if name else table


class CollectedSource(Source):
    """Some columns of a small source, brought to the driver."""

    def __init__(self, source: Source, columns: Sequence[str], generated_id: str | None) -> None:
        self.describe_as(source)
        tables = source.rows(columns, generated_id).sum(lambda table: {"tables": [table]})["tables"]
        self._table = pa.concat_tables(tables)

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        return LocalEngine().tables(self._table.select([*columns, *filter(None, [generated_id])]))
