"""From a table to a design matrix, with levels and transforms fixed once for the whole file.

formulaic decides the structure, the codings and the names. The columns are multiplied out here, straight
into the row-major or sparse layout that kernels need, with no one-hot copy on the way.
"""

import ast
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense
from linkspark.errors import InputError
from linkspark.formula import expressions
from linkspark.formula.formula import Factor, Formula
from linkspark.formula.syntax import MAX_COLUMNS

_CACHE_ROWS = 2048
_MAX_CROSSED = 6


@dataclass(frozen=True)
class _Coded:
    """A factor as it enters one term."""

    factor: str
    names: list[str]
    coding: Any = None
    """For a category: a sparse matrix with a row for each level."""

    @property
    def entries(self) -> float:
        return len(self.names) if self.coding is None else self.coding.nnz / self.coding.shape[0]


@dataclass(frozen=True)
class Design:
    formula: Formula
    levels: Mapping[str, Sequence[Any]]
    """By categorical factor."""
    fields: Mapping[str, Sequence[str]]
    """By numeric factor with several columns: what they are called."""
    states: expressions.States

    @cached_property
    def _blocks(self) -> list[list[_Coded]]:
        """Runs of columns, each the product of some coded factors."""
        self._refuse_large_interactions()
        # As in parsing, formulaic sees placeholders only.
        alias = {name: f"v{position}" for position, name in enumerate(self.formula.factors)}
        named = {placeholder: name for name, placeholder in alias.items()}
        stand_in = {alias[name]: pd.Categorical([0, 1]) if name in self.levels else np.zeros(2) for name in alias}
        terms = [
            Term(
                [ParsedFactor(alias[name], eval_method="lookup") for name in term]
                or [ParsedFactor("1", eval_method="literal")]
            )
            for term in self.formula.terms
        ]
        spec = formulaic.Formula(terms, _ordering="none").get_model_matrix(pd.DataFrame(stand_in, index=[0, 1]))
        scoped = [term.factors for entry in spec.model_spec.structure or [] for term in entry.scoped_terms]
        blocks = [[self._coded(named[part.factor.expr], part.reduced) for part in parts] for parts in scoped]
        widths = [math.prod(len(coded.names) for coded in block) for block in blocks]
        if sum(widths) > MAX_COLUMNS:
            widest = ":".join(coded.factor for coded in blocks[int(np.argmax(widths))])
            raise InputError(
                f"The model has {sum(widths):,} columns, {max(widths):,} of them from {widest!r}. "
                f"The limit is {MAX_COLUMNS:,}."
            )
        return [block for block, width in zip(blocks, widths, strict=True) if width]

    def _refuse_large_interactions(self) -> None:
        """formulaic's work doubles with each category in a term."""
        spanned: set[frozenset[str]] = set()
        for term in self.formula.terms:
            categories = [name for name in term if name in self.levels]
            if len(categories) > _MAX_CROSSED:
                raise InputError(f"The formula's {':'.join(term)!r} crosses more than {_MAX_CROSSED} categories.")
            # Each subset of a term's categories adds at least one column, unless another term has added it.
            subsets = (itertools.combinations(categories, size) for size in range(len(categories) + 1))
            spanned |= {frozenset(term) - set(subset) for subset in itertools.chain(*subsets)}
            if len(spanned) > MAX_COLUMNS:
                raise InputError(f"The formula's interactions give more columns than the limit of {MAX_COLUMNS:,}.")

    def _coded(self, name: str, reduced: bool) -> _Coded:
        if name not in self.levels:
            return _Coded(name, [f"{name}[{field}]" for field in self.fields.get(name, [])] or [name])
        factor, levels = self.formula.factors[name], list(self.levels[name])
        if reduced and len(levels) == 1:
            return _Coded(name, [], sparse.csr_array((1, 0)))
        contrasts = category_options(factor)[0]
        if isinstance(contrasts, TreatmentContrasts) and contrasts.base is not TreatmentContrasts().base:
            # Codes in a text file become numbers, and '2' must still find 2.
            same = [level for level in levels if level == contrasts.base or str(level) == str(contrasts.base)]
            if not same:
                raise InputError(f"The reference level in {name!r} does not occur in the data.")
            contrasts = replace(contrasts, base=same[0])
        with factor.blamed():
            coding = sparse.csr_array(contrasts.get_coding_matrix(levels, reduced, sparse=True), dtype=float)
            pattern = contrasts.get_factor_format(levels, reduced)
            fields = contrasts.get_coding_column_names(levels, reduced)
            if not np.isfinite(coding.data).all():
                raise ArithmeticError
        return _Coded(name, [pattern.format(name=name, field=field) for field in fields], coding)

    @cached_property
    def terms(self) -> list[str]:
        """The columns' names. In an interaction the first factor varies fastest, as in formulaic."""
        products = (itertools.product(*(coded.names for coded in reversed(block))) for block in self._blocks)
        terms = [":".join(reversed(names)) or "Intercept" for product in products for names in product]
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
        flags = [all(coded.coding is None for coded in block) for block in self._blocks]
        return np.repeat(flags, [math.prod(len(coded.names) for coded in block) for block in self._blocks])

    @cached_property
    def is_sparse(self) -> bool:
        entries = sum(math.prod(coded.entries for coded in block) for block in self._blocks)
        return len(self.terms) > 40 and entries < 0.15 * len(self.terms)

    def matrix(self, table: pa.Table, shift: Array | None = None) -> Matrix:
        """X, less `shift` in each row. Only `full_columns` may be shifted."""
        rows = len(table)
        values = {name: self._values(factor, table) for name, factor in self.formula.factors.items()}
        pieces, start = [], 0
        for block in self._blocks:
            parts = [values[c.factor] if c.coding is None else c.coding[values[c.factor]] for c in block]
            piece = reduce(_row_products, parts) if parts else np.ones((rows, 1))
            if shift is not None and (own := shift[start : start + piece.shape[1]]).any():
                piece = piece - own
            pieces.append(piece)
            start += piece.shape[1]
        if self.is_sparse:
            return sparse.hstack([sparse.csr_array(piece) for piece in pieces], format="csr")
        # Transposing a few rows at a time keeps the scattered writes inside the cache.
        columns, x = np.concatenate([dense(piece).T for piece in pieces]), np.empty((rows, start))
        for first in range(0, rows, _CACHE_ROWS):
            x[first : first + _CACHE_ROWS] = columns[:, first : first + _CACHE_ROWS].T
        return x

    def _values(self, factor: Factor, table: pa.Table) -> Array:
        """A category's level numbers, or a numeric factor's columns."""
        if factor.name not in self.levels:
            columns = numeric_columns(factor, table, self.states)[1]
            if not isinstance(factor.tree, expressions.Column) and not np.isfinite(columns).all():
                raise InputError(f"The formula's {factor.name!r} is not finite in some rows.")
            return columns
        found, levels = category_values(factor, table, self.states), pa.array(self.levels[factor.name])
        if found.type != levels.type:
            numbers = not any(pa.types.is_string(kind) for kind in (found.type, levels.type))
            with factor.blamed():
                found, levels = (side.cast(pa.float64() if numbers else pa.string()) for side in (found, levels))
        codes = pc.index_in(found, value_set=levels)
        if codes.null_count:
            raise InputError(
                f"{factor.name!r} has a category that the model does not know, in at least "
                f"{codes.null_count:,} rows. The model knows {len(levels):,} levels."
            )
        return codes.to_numpy()

    def response(self, table: pa.Table) -> Array:
        assert self.formula.response
        return numeric_columns(self.formula.response, table, {})[1][:, 0]

    def to_json(self) -> dict[str, Any]:
        return {
            "formula": self.formula.text,
            "levels": self.levels,
            "fields": self.fields,
            "states": self.states,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Design":
        return cls(Formula.parse(stored["formula"]), stored["levels"], stored["fields"], stored["states"])


def category_options(factor: Factor) -> tuple[Contrasts, list[Any] | None]:
    """The coding and the levels that C() was given."""

    def bind(contrasts: Any = None, *, levels: list[Any] | None = None) -> tuple[Any, list[Any] | None]:
        if not isinstance(contrasts, Contrasts | None) or (levels and len(set(levels)) < len(levels)):
            raise TypeError
        if levels is not None:
            if not (levels and isinstance(levels, list)):
                raise TypeError
            # A minus sign or arithmetic makes a float of a whole number.
            levels = [int(v) if isinstance(v, np.floating) and v % 1 == 0 else np.asarray(v).item() for v in levels]
            if pa.array(levels).null_count:  # It also raises if numbers and text are mixed.
                raise TypeError
        return contrasts or TreatmentContrasts(), levels

    if not (factor.is_category and isinstance(factor.tree, ast.Call)):
        return bind()
    with factor.blamed():
        rest, keywords = expressions.arguments(factor.tree, {})
        return bind(*rest, **keywords)


def category_values(factor: Factor, table: pa.Table, states: expressions.States) -> pa.ChunkedArray:
    if isinstance(factor.data, expressions.Column):
        return table[factor.data.id]
    with factor.blamed():
        return pa.chunked_array([pa.array(np.asarray(factor.values(table, states)).reshape(len(table)))])


def numeric_columns(factor: Factor, table: pa.Table, states: expressions.States) -> tuple[list[str], Array]:
    """A factor's columns, and their names if it is of a kind that can have several."""
    values = factor.values(table, states)
    named = getattr(getattr(values, "__formulaic_metadata__", None), "column_names", None)
    values = getattr(values, "__wrapped__", values)
    with factor.blamed():
        if isinstance(values, dict):
            return [str(key) for key in values], np.column_stack(list(values.values()))
        values = np.asarray(values, dtype=np.float64)
        if values.shape[0] != len(table) or values.ndim > 2:
            raise TypeError
        if values.ndim == 1:
            return [], values[:, None]
        return [str(name) for name in named or range(values.shape[1])], values


def _row_products(left: Matrix, right: Matrix) -> Matrix:
    """In each row, every product of an entry of `left` with one of `right`; `left` varies fastest."""
    rows, width = left.shape[0], left.shape[1] * right.shape[1]
    if not (sparse.issparse(left) or sparse.issparse(right)):
        return (right[:, :, None] * left[:, None, :]).reshape(rows, width)
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    # One copy of a row of `left` for each entry of that row of `right`.
    copies = left[np.repeat(np.arange(rows), np.diff(right.indptr))]
    lengths = np.diff(copies.indptr)
    data = copies.data * np.repeat(right.data, lengths)
    columns = copies.indices + np.repeat(right.indices * left.shape[1], lengths)
    return sparse.csr_array((data, columns, copies.indptr[right.indptr]), (rows, width))
