"""A factor: one name or expression of a formula, and its values in a table."""

import ast
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import expressions, outcomes
from linkspark.formula.evaluation import Evaluator, States, options
from linkspark.formula.expressions import Column, called, stateful_calls
from linkspark.formula.functions import CATEGORY_MAKERS, CATEGORY_WRAPPERS
from linkspark.formula.grammar import Grammar
from linkspark.formula.intervals import Cut
from linkspark.formula.transforms import STATEFUL, check_options
from linkspark.frozen import frozen

ColumnKind = Literal["auto", "category", "number"]
"""How a formula uses a column. "auto" is as whichever the column holds."""
_STRICTNESS: list[ColumnKind] = ["auto", "category", "number"]


@frozen
class Factor:
    name: str
    """As it appears in the names of terms."""
    tree: ast.expr
    grammar: Grammar

    def __post_init__(self) -> None:
        if not expressions.columns_in(self.data):
            raise InputError(f"The formula's {self.name!r} uses no column.")
        for call in stateful_calls(self.tree):
            with self.blamed():
                check_options(str(called(call)), *options(call, {}))

    @property
    def wrappers(self) -> list[ast.Call]:
        """The calls of C, factor and relevel around the data, outermost first."""
        calls, node = [], self.tree
        while isinstance(node, ast.Call) and called(node) in CATEGORY_WRAPPERS:
            calls.append(node)
            node = node.args[0]
        return calls

    @property
    def data(self) -> ast.expr:
        """The expression inside the wrappers."""
        return self.wrappers[-1].args[0] if self.wrappers else self.tree

    @property
    def column(self) -> str | None:
        """The column that is the data, if nothing is computed from it."""
        return self.data.id if isinstance(self.data, Column) else None

    @property
    def is_category(self) -> bool:
        """Whether the formula says so. A bare column may turn out to be one too."""
        return called(self.tree) in CATEGORY_MAKERS or outcomes.gives_text(self.tree)

    @property
    def is_stateful(self) -> bool:
        return any(stateful_calls(self.tree))

    @property
    def cut(self) -> Cut | None:
        if not (isinstance(self.data, ast.Call) and called(self.data) == "cut"):
            return None
        positional, named = options(self.data, {})
        return Cut(*positional, **named)

    def column_kinds(self, bare: ColumnKind = "auto") -> dict[str, ColumnKind]:
        """`bare` is the kind of a column that stands alone."""
        if self.column is not None:
            return {self.column: "category" if self.is_category else bare}
        kinds: dict[str, ColumnKind] = dict.fromkeys(expressions.columns_in(self.tree), "number")
        kinds |= dict.fromkeys(outcomes.only_tested_for_gaps(self.tree), "auto")
        kinds |= dict.fromkeys(outcomes.passed_on(self.data), bare)
        as_text = expressions.text_columns_in(self.tree) | outcomes.text_branches(self.tree)
        return kinds | dict.fromkeys(as_text, "category")

    @property
    def needed_columns(self) -> set[str]:
        """A row that lacks one of these has no value, whatever else it holds."""
        return outcomes.needed_columns(self.tree) if self.grammar is Grammar.R else set(self.column_kinds())

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report any failure as this factor's, without the library's message, which may quote values."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, IndexError, AttributeError, ArithmeticError) as error:
            cause = "an argument is wrong or missing, or it does arithmetic on a column of text"
            if "bounds" in str(error):
                cause = "some values lie outside the spline's bounds (set extrapolation='extend' or 'clip')"
            raise InputError(f"Cannot compute {self.name!r} in the formula: {cause}.") from None

    def values(self, table: pa.Table, states: States, part: ast.expr | None = None) -> Any:
        """The factor, or a part of it, for each row."""
        evaluator = Evaluator(lambda name: _array(table[name]), states, self.grammar)
        with self.blamed():
            return evaluator.value(part or self.tree)

    def numbers(self, table: pa.Table, states: States, part: ast.expr | None = None) -> Array:
        """The same, where it is one number for each row."""
        with self.blamed():
            return np.asarray(self.values(table, states, part), dtype=np.float64).reshape(len(table))

    def numeric_columns(self, table: pa.Table, states: States) -> tuple[list[str], Array]:
        """The factor's columns, and their names if it is of a kind that can have several."""
        values = self.values(table, states)
        # formulaic wraps what its transforms return, and hangs the names on the wrapper.
        names = getattr(getattr(values, "__formulaic_metadata__", None), "column_names", None)
        values = getattr(values, "__wrapped__", values)
        with self.blamed():
            if isinstance(values, dict):
                return [str(key) for key in values], np.column_stack(list(values.values()))
            values = np.asarray(values, dtype=np.float64)
            if values.shape[0] != len(table) or values.ndim > 2:
                raise TypeError
            if values.ndim == 1:
                return [], values[:, None]
            return [str(name) for name in names or range(values.shape[1])], values

    def category_values(self, table: pa.Table, states: States) -> pa.ChunkedArray:
        if self.column is not None:
            return table[self.column]
        values = self.values(table, states)
        with self.blamed():
            if not isinstance(values, pa.Array):
                values = pa.array(np.asarray(values).reshape(len(table)))
        return pa.chunked_array([values])

    def undefined(self, table: pa.Table) -> Iterator[tuple[str, Array]]:
        """The rows where it has no value, as log(0) has none, with the reason. Nothing has been learned yet."""
        if self.column is not None:
            return
        lacking = self._lacks(table, self.data, must_be_finite=True)
        for column, rows in self._missing_columns(table, self.data, lacking):
            yield f"missing: {column}", rows
        yield f"not finite: {self.name}", lacking
        if (cut := self.cut) and not cut.needs_data and len(list(stateful_calls(self.tree))) == 1:
            intervals = cut.apply(self.numbers(table, {}, outcomes.operands(self.data)[0]), {})
            yield f"outside the breaks: {self.name}", np.asarray(intervals.is_null())

    def _lacks(self, table: pa.Table, part: ast.expr, must_be_finite: bool = False) -> Array:
        """Where this part has no value. What a function such as scale learns does not change that."""
        if not expressions.columns_in(part):
            return np.full(len(table), expressions.is_na(part))
        if not any(stateful_calls(part)):
            values = np.asarray(self.values(table, {}, part))
            return ~np.isfinite(values) if must_be_finite and values.dtype.kind == "f" else pd.isna(values)
        must_be_finite = called(part) in STATEFUL
        used = self._operands_used(table, part)
        return np.any([rows & self._lacks(table, operand, must_be_finite) for operand, rows in used], axis=0)

    def _operands_used(self, table: pa.Table, part: ast.expr) -> list[tuple[ast.expr, Array]]:
        """Each with the rows that use it."""
        operands, everywhere = outcomes.operands(part), np.ones(len(table), bool)
        if not outcomes.is_choice(part):
            return [(operand, everywhere) for operand in operands]
        with self.blamed():
            condition = np.abs(np.asarray(self.values(table, {}, operands[0]), dtype=np.float64)) * everywhere
        return list(zip(operands, (everywhere, condition > 0, condition == 0), strict=True))

    def _missing_columns(self, table: pa.Table, part: ast.expr, lacking: Array) -> Iterator[tuple[str, Array]]:
        """Of the rows where this part has no value, those that owe it to each column."""
        if isinstance(part, Column):
            yield part.id, lacking
        elif lacking.any():
            for operand, rows in self._operands_used(table, part):
                yield from self._missing_columns(table, operand, lacking & rows & self._lacks(table, operand))


def _array(column: pa.ChunkedArray) -> Array:
    """A missing value is NaN, or in text None."""
    return (column.cast(pa.float64()) if column.null_count and column.type == pa.bool_() else column).to_numpy()


def strictest(uses: Iterable[dict[str, ColumnKind]]) -> dict[str, ColumnKind]:
    """A column is read once, in the way that suits all its uses."""
    kinds: dict[str, ColumnKind] = {}
    for use in uses:
        for name, kind in use.items():
            kinds[name] = max(kind, kinds.get(name, "auto"), key=_STRICTNESS.index)
    return kinds
