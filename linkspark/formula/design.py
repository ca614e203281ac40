"""From a table to a design matrix, with levels and transforms fixed once for the whole file.

formulaic gives the codings and the names. The columns are multiplied out here, straight
into the row-major or sparse layout that kernels need, with no one-hot copy on the way.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense
from linkspark.errors import InputError
from linkspark.formula import structure
from linkspark.formula.algebra import MAX_COLUMNS
from linkspark.formula.categories import Category
from linkspark.formula.evaluation import States
from linkspark.formula.factor import Factor
from linkspark.formula.formula import Formula
from linkspark.formula.grammar import Grammar
from linkspark.frozen import frozen

_CACHED_CELLS, _LEAST_STEP = 1 << 16, 1024
"""Filling so many cells at a time keeps the scattered writes in the processor's cache. With fewer rows than the
second, Python's own cost would take the gain."""
_MAX_CROSSED = 6
"""Categories in one interaction. The work doubles with each."""
_SPARSE_COLUMNS, _SPARSE_SHARE = 40, 0.15
"""Sparse products are quicker only for a design wider than this, with a smaller share of its entries not zero."""


@frozen
class _Coded:
    """A factor as it enters one term."""

    factor: str
    names: list[str]
    coding: Any = None
    """For a category: a sparse matrix with a row for each level."""

    @property
    def entries(self) -> float:
        """How many of its columns are not zero in a typical row."""
        return len(self.names) if self.coding is None else self.coding.nnz / self.coding.shape[0]

    def columns(self, values: Array) -> Matrix:
        """From a numeric factor's columns, or from a category's level numbers."""
        return values if self.coding is None else self.coding[values]

    @cached_property
    def _dense_coding(self) -> Array:
        return dense(self.coding)

    def dense_columns(self, values: Array) -> Array:
        return values if self.coding is None else self._dense_coding.take(values, axis=0)


@frozen
class _FalseAndTrue(_Coded):
    """A logical with a column for each of its two values."""

    def columns(self, values: Array) -> Array:
        return np.hstack([1 - values, values])

    def dense_columns(self, values: Array) -> Array:
        return self.columns(values)


_Run = list[_Coded]
"""Neighbouring columns of the design: every product of one column from each of these factors."""


def _width(run: _Run) -> int:
    return math.prod(len(coded.names) for coded in run)


@frozen
class Design:
    formula: Formula
    levels: Mapping[str, Sequence[Any]]
    """By categorical factor."""
    fields: Mapping[str, Sequence[str]]
    """By numeric factor with several columns: what they are called."""
    states: States

    @cached_property
    def _runs(self) -> list[_Run]:
        self._refuse_large_interactions()
        runs = [[self._coded(*part) for part in run] for run in self._structure()]
        columns = sum(map(_width, runs))
        if columns > MAX_COLUMNS:
            widest = max(runs, key=_width)
            term = ":".join(coded.factor for coded in widest)
            raise InputError(
                f"The model has {columns:,} columns, {_width(widest):,} of them from {term!r}. "
                f"The limit is {MAX_COLUMNS:,}."
            )
        return [run for run in runs if _width(run)]

    def _structure(self) -> list[structure.Run]:
        """Wherever the earlier grammars give R's model, their columns are kept: a logical is then a plain 0 or 1."""
        formula = self.formula
        for terms in (formula.earlier_terms, formula.terms):
            if (() in terms) == self.has_intercept and self._effects == structure.all_effects(terms, self.levels):
                return structure.runs_of(terms, self.levels, self._effects)
        return structure.runs_of(formula.terms, {*self.levels, *formula.logicals}, self._effects)

    @cached_property
    def _effects(self) -> set[structure.Effect]:
        formula = self.formula
        if formula.grammar is not Grammar.R:
            return structure.all_effects(formula.terms, self.levels)
        return structure.effects_in_r(formula.terms, {*self.levels, *formula.logicals}, formula.written_order)

    @property
    def omitted_effects(self) -> list[str]:
        """What R's rule takes for spanned when it is not, as z is in x:z + z:g. Reference levels then matter."""
        omitted = structure.all_effects(self.formula.terms, {*self.levels, *self.formula.logicals}) - self._effects
        return sorted(":".join(name for name in self.formula.factors if name in effect) for effect in omitted)

    def _refuse_large_interactions(self) -> None:
        spanned: set[frozenset[str]] = set()
        logicals = self.formula.logicals
        for term in dict.fromkeys((*self.formula.terms, *self.formula.earlier_terms)):
            categories = [name for name in term if name in self.levels]
            if len(categories) > _MAX_CROSSED:
                raise InputError(f"The formula's {':'.join(term)!r} crosses more than {_MAX_CROSSED} categories.")
            categories += [name for name in term if name in logicals]
            # Each subset of a term's categories adds at least one column, unless another term has added it.
            subsets = (itertools.combinations(categories, size) for size in range(len(categories) + 1))
            spanned |= {frozenset(term) - set(subset) for subset in itertools.chain(*subsets)}
            if len(spanned) > MAX_COLUMNS:
                raise InputError(f"The formula's interactions give more columns than the limit of {MAX_COLUMNS:,}.")

    def _coded(self, name: str, all_levels: bool = False) -> _Coded:
        reduced = not all_levels
        if name not in self.levels and all_levels:
            return _FalseAndTrue(name, [f"{name}[False]", f"{name}[True]"])
        if name not in self.levels:
            return _Coded(name, [f"{name}[{field}]" for field in self.fields.get(name, [])] or [name])
        if reduced and len(self.levels[name]) == 1:
            return _Coded(name, [], sparse.csr_array((1, 0)))
        factor = self.formula.factors[name]
        category = Category.of(factor)
        with factor.blamed():
            levels = category.names(self.levels[name])
            contrasts = category.coding(levels)
            coding = sparse.csr_array(contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float)
            pattern = contrasts.get_factor_format(levels, reduced)
            fields = contrasts.get_coding_column_names(levels, reduced)
            if not np.isfinite(coding.data).all():
                raise ArithmeticError
        return _Coded(name, [pattern.format(name=name, field=field) for field in fields], coding)

    @cached_property
    def terms(self) -> list[str]:
        """The columns' names. In an interaction the first factor varies fastest, as in formulaic."""
        terms = []
        for run in self._runs:
            for names in itertools.product(*(coded.names for coded in reversed(run))):
                terms.append(":".join(reversed(names)) or "Intercept")
        if twice := [term for term, count in Counter(terms).items() if count > 1]:
            raise InputError(f"Two of the model's columns would be named {twice[0]!r}. Rename a column of the data.")
        return terms

    @property
    def has_intercept(self) -> bool:
        """If it has, that is the first column."""
        return () in self.formula.terms

    @cached_property
    def full_columns(self) -> Array:
        """Which columns involve no category, and so are dense anyway."""
        without_category = [all(coded.coding is None for coded in run) for run in self._runs]
        return np.repeat(without_category, [_width(run) for run in self._runs])

    @cached_property
    def column_variables(self) -> list[frozenset[str]]:
        """For each column: the data's columns from which it is computed."""
        factors = self.formula.factors
        used = [frozenset(name for coded in run for name in factors[coded.factor].column_kinds()) for run in self._runs]
        return [names for names, run in zip(used, self._runs, strict=True) for _ in range(_width(run))]

    @cached_property
    def column_factors(self) -> list[tuple[str, ...]]:
        """By column: the factors whose product it is."""
        return [tuple(coded.factor for coded in run) for run in self._runs for _ in range(_width(run))]

    @cached_property
    def is_sparse(self) -> bool:
        entries = sum(math.prod(coded.entries for coded in run) for run in self._runs)
        return len(self.terms) > _SPARSE_COLUMNS and entries < _SPARSE_SHARE * len(self.terms)

    def matrix(self, table: pa.Table, shift: Array | None = None) -> Matrix:
        """X, less `shift` in each row. Only `full_columns` may be shifted."""
        values = {
            name: self._level_numbers(factor, table) if name in self.levels else self._numeric_columns(factor, table)
            for name, factor in self.formula.factors.items()
        }
        if not self.is_sparse:
            return self._dense_matrix(values, len(table), shift)
        pieces, start = [], 0
        for run in self._runs:
            parts = [coded.columns(values[coded.factor]) for coded in run]
            piece = reduce(_row_products, parts) if parts else np.ones((len(table), 1))
            stop = start + piece.shape[1]
            if shift is not None and shift[start:stop].any():
                piece = piece - shift[start:stop]
            pieces.append(piece)
            start = stop
        return sparse.hstack([sparse.csr_array(piece) for piece in pieces], format="csr")

    def _dense_matrix(self, values: Mapping[str, Array], rows: int, shift: Array | None) -> Array:
        x = np.empty((rows, len(self.terms)))
        step = max(_CACHED_CELLS // x.shape[1], _LEAST_STEP)
        ends = list(itertools.accumulate(map(_width, self._runs), initial=0))
        for first in range(0, rows, step):
            some = slice(first, first + step)
            for run, (start, stop) in zip(self._runs, itertools.pairwise(ends), strict=True):
                parts = [coded.dense_columns(values[coded.factor][some]) for coded in run]
                x[some, start:stop] = reduce(_row_products, parts) if parts else 1.0
            if shift is not None and shift.any():
                x[some] -= shift
        return x

    def plain_columns(self, table: pa.Table) -> list[Matrix]:
        """Each factor by itself: its numbers, or a dummy for every one of its levels."""
        return [
            sparse.csr_array(sparse.identity(len(self.levels[name])))[self._level_numbers(factor, table)]
            if name in self.levels
            else self._numeric_columns(factor, table)
            for name, factor in self.formula.factors.items()
        ]

    @cached_property
    def plain_names(self) -> list[tuple[str, str | None]]:
        """For each of the plain columns: its factor, and its level if it has one."""
        names: list[tuple[str, str | None]] = []
        for name, factor in self.formula.factors.items():
            if name in self.levels:
                names += [(name, str(level)) for level in Category.of(factor).names(self.levels[name])]
            else:
                names += [(column, None) for column in self._coded(name).names]
        return names

    def _numeric_columns(self, factor: Factor, table: pa.Table) -> Array:
        columns = factor.numeric_columns(table, self.states)[1]
        if factor.column is None and not np.isfinite(columns).all():
            raise InputError(f"The formula's {factor.name!r} is not finite in some rows.")
        return columns

    def known_levels(self, factor: Factor, table: pa.Table) -> pa.ChunkedArray:
        """Each row's level number, or null where the model has no such level."""
        found, levels = factor.category_values(table, self.states), pa.array(self.levels[factor.name])
        if found.type != levels.type:
            common = pa.string() if pa.string() in (found.type, levels.type) else pa.float64()
            with factor.blamed():
                found, levels = found.cast(common), levels.cast(common)
        return pc.index_in(found, value_set=levels)

    def _level_numbers(self, factor: Factor, table: pa.Table) -> Array:
        numbers, levels = self.known_levels(factor, table), self.levels[factor.name]
        if numbers.null_count and factor.cut and factor.category_values(table, self.states).null_count:
            raise InputError(f"Some values lie outside the breaks of {factor.name!r}. Give breaks that cover them.")
        if numbers.null_count:
            raise InputError(
                f"{factor.name!r} has a category that the model does not know, in at least "
                f"{numbers.null_count:,} rows. The model knows {len(levels):,} levels."
            )
        return numbers.to_numpy()

    def response(self, table: pa.Table) -> Array:
        assert self.formula.response
        return self.formula.response.values(table)

    def to_json(self) -> dict[str, Any]:
        return self.formula.to_json() | {"levels": self.levels, "fields": self.fields, "states": self.states}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Design":
        return cls(Formula.from_json(stored), stored["levels"], stored["fields"], stored["states"])


def _row_products(left: Matrix, right: Matrix) -> Matrix:
    """In each row, every product of an entry of `left` with one of `right`; `left` varies fastest."""
    rows, width = left.shape[0], left.shape[1] * right.shape[1]
    if not (sparse.issparse(left) or sparse.issparse(right)):
        # Adding 0 makes −0 into 0, which a negative number times a dummy would give.
        return (right[:, :, None] * left[:, None, :]).reshape(rows, width) + 0.0
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    # One copy of a row of `left` for each entry of that row of `right`.
    copies = left[np.repeat(np.arange(rows), np.diff(right.indptr))]
    lengths = np.diff(copies.indptr)
    data = copies.data * np.repeat(right.data, lengths)
    columns = copies.indices + np.repeat(right.indices * left.shape[1], lengths)
    return sparse.csr_array((data, columns, copies.indptr[right.indptr]), (rows, width))
