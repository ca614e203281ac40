"""The cells of a table, and the conversions that give each row's groupings as the numbers of their levels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from linkspark.arrays import Array, Matrix
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.models.table.suppression import Grid
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.columns.typed_source import TypedSource

ALL, MISSING = "(all)", "(missing)"
MOST_CELLS = 2_000_000
"""The driver holds every cell. A table beyond this is a list of records."""
_LISTED_PER_CELL = 16
_TOO_MANY_CELLS = f"The table would have over {MOST_CELLS:,} cells. Is a grouping an id, or a measurement?"
LEVEL = "linkspark_level"
"""The name by which a formula knows a categorical response."""


def _values(conversion: Conversion, table: pa.Table) -> pa.Array:
    values = conversion(table)[0]
    return pc.if_else(pc.is_nan(values), None, pc.add(values, 0.0)) if pa.types.is_floating(values.type) else values


@frozen
class _Distinct:
    rows: pa.Table

    @classmethod
    def of(cls, table: pa.Table) -> "_Distinct":
        rows = table.group_by(table.column_names, use_threads=False).aggregate([])
        if len(rows) > MOST_CELLS:
            raise InputError(_TOO_MANY_CELLS)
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


@frozen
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

    def codes(self, values: pa.ChunkedArray) -> Array:
        return pc.index_in(values, self.levels).to_numpy()


@dataclass(frozen=True, kw_only=True)
class Coded(Conversion):
    """A column as the numbers of its levels. A grouping that is missing has a level too, but a response has none."""

    labels: Conversion
    axis: Axis
    level_codes: Array | None = None
    """For a response: the number that stands for each level."""

    @classmethod
    def of(cls, labels: Conversion, axis: Axis, level_codes: Array | None = None) -> "Coded":
        kind = pa.int32() if level_codes is None else pa.float64()
        return cls(labels.request, kind, level_codes is not None, labels=labels, axis=axis, level_codes=level_codes)

    def __call__(self, table: pa.Table) -> tuple[pa.Array, Iterator[tuple[str, Array]]]:
        made = pc.index_in(_values(self.labels, table), self.axis.levels)
        made = made if self.level_codes is None else pa.array(self.level_codes).take(made)
        return made, self._faults(made, None)


def grouping_names(count: int) -> tuple[str, ...]:
    return tuple(f"{roles.GROUPING}{position}" for position in range(count))


def cell_keys(table: pa.Table, shape: tuple[int, ...]) -> Array:
    """Each row's place among all combinations of the groupings' levels."""
    if not len(table):
        return np.zeros(0, np.int64)
    return np.asarray(np.ravel_multi_index([table[name].to_numpy() for name in grouping_names(len(shape))], shape))


@frozen
class Cells:
    """The combinations of the groupings that a pair of records can have. The grid adds their margins."""

    shape: tuple[int, ...]
    keys: Array
    group: Array
    """By cell: the number of its combination of the base record's groupings."""

    @classmethod
    def of(cls, shape: tuple[int, ...], seen: Sequence[Array], is_linked: Array) -> "Cells":
        """`seen` holds each file's combinations. A decoy can join any of them to any level that came by the link."""
        codes = np.concatenate(seen) * ~is_linked
        base = np.unique(np.ravel_multi_index(tuple(codes[(codes >= 0).all(axis=1)].T), shape))
        linked_shape = np.where(is_linked, shape, 1).tolist()
        if len(base) * math.prod(linked_shape) > MOST_CELLS:
            raise InputError(_TOO_MANY_CELLS)
        linked = np.ravel_multi_index(tuple(np.indices(linked_shape)), shape).ravel()
        keys = np.add.outer(base, linked).ravel()
        order = np.argsort(keys)
        return cls(shape, keys[order], order // len(linked))

    def numbers(self, keys: Array) -> Array:
        """A row outside the subpopulation may have a combination that is no cell. It has no weight, so any will do."""
        if self._by_key is not None:
            return self._by_key.take(keys)
        return np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)

    @cached_property
    def _by_key(self) -> Array | None:
        """Looking up is ten times as quick as searching, if the combinations are few enough to list."""
        if math.prod(self.shape) > _LISTED_PER_CELL * len(self.keys):
            return None
        numbers = np.zeros(math.prod(self.shape), np.int32)
        numbers[self.keys] = np.arange(len(self.keys))
        return numbers

    def with_margins(self) -> tuple[Grid, Matrix]:
        """The grid, and by cell and place in the grid whether the one counts toward the other."""
        codes, totals = np.column_stack(np.unravel_index(self.keys, self.shape)), np.array(self.shape)
        summed, shape = product((False, True), repeat=len(self.shape)), tuple((totals + 1).tolist())
        keys = np.column_stack([np.ravel_multi_index(np.where(over, totals, codes).T, shape) for over in summed])
        listed, position = np.unique(keys, return_inverse=True)
        bounds = np.arange(0, keys.size + 1, keys.shape[1], dtype=np.int32)
        entries = (np.ones(keys.size), position.ravel().astype(np.int32), bounds)
        return Grid(listed, shape), sparse.csr_array(entries, (len(keys), len(listed)))
