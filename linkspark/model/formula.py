"""A formula, parsed by formulaic and checked: its terms, and the columns that it reads."""

import ast
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.model import expressions
from linkspark.model.expressions import Column, States, called

MAX_LENGTH = 50_000
MAX_COLUMNS = 2_000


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
        left, right = _sides(text if with_response or "~" in text else f"~ {text}", with_response)
        terms = tuple(tuple(f.expr for f in term.factors if not _is_one(f)) for term in right)
        factors = {f.expr: _factor(f) for term in right for f in term.factors if not _is_one(f)}
        if not terms:
            raise InputError("The formula has no terms on its right side.")
        if len(terms) > MAX_COLUMNS:
            raise InputError(f"The formula has {len(terms):,} terms. The limit is {MAX_COLUMNS:,} columns.")
        if not with_response:
            return cls(text, None, terms, factors)
        if len(left) != 1 or len(left[0].factors) != 1:
            raise InputError("The left side of the formula must be one response. For a binomial, set trials.")
        response = _factor(left[0].factors[0])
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


def _is_one(factor: Any) -> bool:
    return bool(factor.eval_method.value == "literal" and factor.expr == "1")


def _factor(parsed: Any) -> Factor:
    looked_up = parsed.eval_method.value == "lookup"
    tree = Column(parsed.expr) if looked_up else expressions.parse(parsed.expr)
    if not expressions.columns_in(tree):
        raise InputError(f"The formula's {parsed.expr!r} uses no column.")
    return Factor(parsed.expr, tree)


def _sides(text: str, with_response: bool) -> tuple[list[Any], list[Any]]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    _refuse_explosion(text)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            parsed: Any = formulaic.Formula(text)
    except Exception as error:  # formulaic lets Python's own errors through, of many kinds.
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if "`.`" in cause:
            cause = "name the columns instead of using '.'"
        raise InputError(f"Cannot read the formula: {cause}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if with_response and left is None:
        raise InputError('The formula needs a response on its left, as in "y ~ x".')
    if not with_response and left is not None:
        raise InputError('match_formula has no left side: write "score + name_frequency".')
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (right, left or right)):
        raise InputError("The formula must have one part on each side of '~', with no '|'.")
    return list(left or []), list(right)


def _refuse_explosion(text: str) -> None:
    """formulaic expands products and powers before anyone can count the terms, which can take for ever."""
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\{[^{}]*\}", "v", text)
    size = "<{}>".format

    def terms(group: str) -> float:
        count = 0.0
        for summand in re.split(r"[-+~|]", group):
            product = 1.0
            for operand in re.split(r"(?<!\*)\*(?!\*)|/|%in%", summand):
                product *= 1 + math.prod(map(power, operand.split(":")))
            count += product - 1
        return min(count, 1e9)

    def power(operand: str) -> float:
        base, *exponents = re.split(r"\*\*|\^", operand)
        count = float(found[1]) if (found := re.search(r"<([\d.]+)>", base)) else 1.0
        for exponent in exponents:
            digits = re.search(r"\d+", exponent)
            order = float(digits[0][:9]) if digits else 1.0
            count = 1e9 if order > 20 else min(count**order, 1e9)
        return count

    bare = re.sub("[<>]", " ", bare)
    while inner := re.search(r"([\w.]?)\(([^()]*)\)", bare):
        number = re.fullmatch(r"\s*\d+\s*", inner[2])
        short = "v" if inner[1] else inner[2] if number else size(terms(inner[2]))
        bare = f"{bare[: inner.start()]}{short}{bare[inner.end() :]}"
    if terms(bare) > 25 * MAX_COLUMNS:
        raise InputError(f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,} columns.")
