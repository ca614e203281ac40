"""A formula, parsed by formulaic and checked: its terms, and the columns that it reads."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import expressions
from linkspark.formula.expressions import Column, States, called
from linkspark.formula.syntax import Atom, sides
from linkspark.formula.transforms import check_arguments


@dataclass(frozen=True)
class Factor:
    name: str
    """As formulaic writes it."""
    tree: ast.expr

    @property
    def data(self) -> ast.expr:
        """The expression without the C() around it."""
        return self.tree.args[0] if isinstance(self.tree, ast.Call) and self.is_category else self.tree

    @property
    def is_category(self) -> bool:
        return called(self.tree) == "C"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report any failure as this factor's, without the library's message, which may quote values."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, IndexError, AttributeError, ArithmeticError) as error:
            cause = "an argument is wrong, or it does arithmetic on a column of text"
            if "bounds" in str(error):
                cause = "some values lie outside the spline's bounds (set extrapolation='extend' or 'clip')"
            raise InputError(f"Cannot compute {self.name!r} in the formula: {cause}.") from None

    def values(self, table: pa.Table, states: States, part: ast.expr | None = None) -> Any:
        """The factor, or a part of it, for each row."""
        with self.blamed():
            return expressions.evaluate(part or self.tree, partial(_column, table), states)


def _column(table: pa.Table, name: str) -> Array:
    return table[name].to_numpy()


@dataclass(frozen=True)
class Formula:
    """Tables handed to it must name their columns as the formula does."""

    text: str
    response: Factor | None
    terms: tuple[tuple[str, ...], ...]
    """Each term's factors. The intercept has none."""
    factors: Mapping[str, Factor]

    @classmethod
    def parse(cls, text: str, with_response: bool = True) -> "Formula":
        left, right = sides(text)
        if with_response and left is None:
            raise InputError('The formula needs a response on its left, as in "y ~ x".')
        if not with_response and left is not None:
            raise InputError('match_formula has no left side: write "score + name_frequency".')
        terms = tuple(tuple(atom.text for atom in term) for term in right)
        factors = {atom.text: _factor(atom) for atom in dict.fromkeys(atom for term in right for atom in term)}
        if not terms:
            raise InputError("The formula has no terms on its right side.")
        if left is None:
            return cls(text, None, terms, factors)
        if len(left) != 1 or len(left[0]) != 1:
            raise InputError("The left side of the formula must be one response. For a binomial, set trials.")
        response = _factor(left[0][0])
        if response.is_category or any(expressions.stateful_calls(response.tree)):
            raise InputError("The response may use arithmetic and functions such as log, but not C, scale or the like.")
        return cls(text, response, terms, factors)

    @property
    def response_columns(self) -> list[str]:
        return expressions.columns_in(self.response.tree) if self.response else []

    def column_kinds(self) -> dict[str, str]:
        """How the right side uses each column: as a "category", a "number", or whichever it holds ("auto")."""
        kinds: dict[str, str] = {}
        precedence = ["auto", "category", "number"]
        for factor in self.factors.values():
            as_text = expressions.text_columns_in(factor.tree)
            for name in expressions.columns_in(factor.tree):
                kind = "category" if name in as_text else "number"
                if isinstance(factor.data, Column):
                    kind = "category" if factor.is_category else "auto"
                kinds[name] = max(kind, kinds.get(name, "auto"), key=precedence.index)
        return kinds

    def undefined(self, table: pa.Table, response: bool = True) -> Iterator[tuple[str, Array]]:
        """For each computed factor, the rows where it is not finite, as log(0) is not."""
        for factor in [*([self.response] if response and self.response else []), *self.factors.values()]:
            parts = [call.args[0] for call in expressions.stateful_calls(factor.tree)] or [factor.data]
            for part in parts:
                if not isinstance(part, Column) and not any(expressions.stateful_calls(part)):
                    values = np.asarray(factor.values(table, {}, part))
                    if values.dtype.kind == "f" and values.shape == (len(table),):
                        yield factor.name, ~np.isfinite(values)


def _factor(atom: Atom) -> Factor:
    factor = Factor(atom.text, Column(atom.text) if atom.is_name else expressions.parse(atom.text))
    if not expressions.columns_in(factor.data):
        raise InputError(f"The formula's {atom.text!r} uses no column.")
    for call in expressions.stateful_calls(factor.tree):
        with factor.blamed():
            check_arguments(str(called(call)), *expressions.arguments(call, {}))
    return factor
