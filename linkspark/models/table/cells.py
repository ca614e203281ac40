"""The cells of a table, and a source that numbers each row's cell.

A design matrix would need a column for each cell. The cell's number travels as the fit's offset instead, since that
stays with the covariates, and reaches the rows of a register and the candidates of pairs too.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.models.table.response import MOST_RESPONSE_LEVELS
from linkspark.models.table.suppression import Grid
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.read.source import Source

ALL, MISSING = "(all)", "(missing)"
MOST_CELLS = 2_000_000
"""The driver holds every cell. A table beyond this is a list of records."""
_LARGEST_GRID = 2**62 // (MOST_RESPONSE_LEVELS + 1)
"""A cell's position must fit an integer."""


def _values(conversion: Conversion, table: pa.Table) -> pa.Array:
    values = conversion(table)[0]
    return pc.if_else(pc.is_nan(values), None, pc.add(values, 0.0)) if pa.types.is_floating(values.type) else values


@dataclass(frozen=True)
class _Distinct:
    rows: pa.Table

    @classmethod
    def of(cls, table: pa.Table) -> "_Distinct":
        rows = table.group_by(table.column_names, use_threads=False).aggregate([])
        if len(rows) > MOST_CELLS:
            raise InputError(f"The table would have over {MOST_CELLS:,} cells. Is a grouping an id, or a measurement?")
        return cls(rows)

    def __add__(self, other: "_Distinct") -> "_Distinct":
        return _Distinct.of(pa.concat_tables([self.rows, other.rows]))


def _distinct(sets: Mapping[str, Sequence[Conversion]], table: pa.Table) -> Stats:
    return {
        name: _Distinct.of(pa.table({one.request.target: _values(one, table) for one in conversions}))
        for name, conversions in sets.items()
    }


def combinations(typed: TypedSource, sets: Mapping[str, Sequence[str]]) -> dict[str, pa.Table]:
    """The distinct rows of each set of columns, in one scan."""
    conversions = {name: [typed.targets[target] for target in targets] for name, targets in sets.items()}
    columns = dict.fromkeys(one.request.column for some in conversions.values() for one in some)
    found = typed.source.rows(list(columns)).sum(partial(_distinct, conversions))
    return {name: found[name].rows for name in sets}


@dataclass(frozen=True)
class Axis:
    name: str
    levels: pa.Array
    """A null, last, stands for the rows that lack a value."""

    @classmethod
    def of(cls, name: str, values: pa.ChunkedArray, own_order: Sequence[Any] = ()) -> "Axis":
        levels = values.unique()
        levels = levels.take(pc.sort_indices(levels))
        if len(own_order):
            position = pc.index_in(levels.cast(pa.string()), pa.array(own_order).cast(pa.string()))
            levels = levels.take(pc.sort_indices(position))
        axis = cls(name, levels)
        if len(set(axis.labels)) < len(axis.labels):
            raise InputError(f"Column {name!r} has a level {ALL} or {MISSING}, which tables reserve. Rename it.")
        return axis

    @cached_property
    def labels(self) -> Array:
        """With the total last."""
        labels = self.levels.cast(pa.string())
        if pa.types.is_timestamp(self.levels.type):
            labels = pc.replace_substring_regex(labels, r"( 00:00:00)?\.0+$", "")
        return np.append(labels.fill_null(MISSING).to_numpy(zero_copy_only=False), ALL)

    def codes(self, values: pa.Array | pa.ChunkedArray) -> Array:
        """NaN for a value that is no level."""
        return pc.index_in(values, self.levels).cast(pa.float64()).to_numpy(zero_copy_only=False)

    def row_codes(self, conversion: Conversion, table: pa.Table) -> Array:
        return self.codes(_values(conversion, table))


@dataclass(frozen=True)
class Cells:
    """The combinations of the groupings that occur. They are the *inner* cells; the grid adds their margins."""

    axes: tuple[Axis, ...]
    keys: Array

    @classmethod
    def of(cls, axes: Sequence[Axis], occurring: pa.Table) -> "Cells":
        shape = [len(axis.levels) + 1 for axis in axes]
        if math.prod(shape) > _LARGEST_GRID:
            raise InputError("The groupings have too many levels between them. Leave one out.")
        codes = [axis.codes(values).astype(np.int64) for axis, values in zip(axes, occurring.columns, strict=True)]
        return cls(tuple(axes), np.unique(np.ravel_multi_index(codes, shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) + 1 for axis in self.axes)

    def numbers(self, conversions: Sequence[Conversion], table: pa.Table) -> Array:
        codes = [axis.row_codes(one, table).astype(np.int64) for axis, one in zip(self.axes, conversions, strict=True)]
        return np.searchsorted(self.keys, np.ravel_multi_index(codes, self.shape)).astype(float)

    def with_margins(self) -> tuple[Grid, Array]:
        """The grid, and for each inner cell the cells of the grid that it counts toward, itself first."""
        codes, totals = np.column_stack(np.unravel_index(self.keys, self.shape)), np.array(self.shape) - 1
        summed = product((False, True), repeat=len(self.axes))
        keys = np.column_stack([np.ravel_multi_index(np.where(over, totals, codes).T, self.shape) for over in summed])
        listed, position = np.unique(keys, return_inverse=True)
        return Grid(listed, self.shape), position.reshape(keys.shape).astype(np.int32)


@dataclass(frozen=True)
class Derived:
    """A column of numbers that is computed from others."""

    needs: tuple[str, ...]
    compute: Callable[[pa.Table], Array]


def _with_derived(derived: Mapping[str, Derived], names: Sequence[str], table: pa.Table) -> pa.Table:
    made = {name: pa.array(one.compute(table), from_pandas=True) for name, one in derived.items()}
    return pa.table({name: made[name] if name in made else table[name] for name in names})


class DerivedSource(Source):
    """A source with some columns added or replaced."""

    def __init__(self, source: Source, derived: Mapping[str, Derived]) -> None:
        self.describe_as(source)
        self._source, self._derived, self.row_count = source, derived, source.row_count
        self.unfiltered = source.unfiltered
        kept = [field for field in source.schema if field.name not in derived]
        self.schema = pa.schema([*kept, *(pa.field(name, pa.float64()) for name in derived)])
        self.ordered_levels = {name: levels for name, levels in source.ordered_levels.items() if name not in derived}

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        derived = {name: self._derived[name] for name in columns if name in self._derived}
        needed = [name for name in columns if name not in derived]
        needed += [name for one in derived.values() for name in one.needs]
        names = [*columns, *filter(None, [generated_id])]
        return self._source.rows(list(dict.fromkeys(needed)), generated_id).map(partial(_with_derived, derived, names))
