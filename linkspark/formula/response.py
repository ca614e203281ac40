"""The left side of a formula: one column of values, or several, as in cbind(successes, failures)."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.expressions import called, is_known, source_text
from linkspark.formula.factor import ColumnKind, Factor, strictest
from linkspark.formula.functions import RESPONSE_FORMS, SPECIAL_TERMS
from linkspark.formula.outcomes import gives_text
from linkspark.frozen import frozen

_ONLY_PART = "value"
_ROUNDING = 1e-9
"""Counts that were computed, as p * n is, may miss a whole number by this much."""


@frozen
class Response:
    name: str
    parts: Mapping[str, Factor]
    """By what each is. The first is what the family models."""
    form: str | None = None
    """Its entry in RESPONSE_FORMS, if it has several parts."""
    levels: tuple[Any, ...] | None = None
    """For a category, once the data have been seen: the levels that count as 0, as 1, and so on.
    Beside a time, they are the event's codes."""

    @classmethod
    def of(cls, left: Factor) -> "Response":
        function = called(left.tree)
        if function in SPECIAL_TERMS:
            raise InputError(f"{function}() belongs on the right side of the formula.")
        if gives_text(left.tree):
            raise InputError(f"The response {left.name} is text. For 1 and 0, write its condition alone.")
        if left.is_stateful or function == "C" or (left.is_category and left.column is None):
            raise InputError(
                "The response may use arithmetic, comparisons and functions such as log, but not C, scale or the like."
            )
        if not (isinstance(left.tree, ast.Call) and function in RESPONSE_FORMS):
            return cls(left.name, {_ONLY_PART: left})
        form, trees = RESPONSE_FORMS[function], left.tree.args
        given = dict(zip(form.parts if len(trees) == len(form.parts) else form.longer, trees, strict=True))
        parts = dict.fromkeys([*form.parts, *given])
        return cls(left.name, {part: Factor(left.name, given[part], left.grammar) for part in parts}, function)

    @property
    def first(self) -> Factor:
        return next(iter(self.parts.values()))

    @property
    def column(self) -> str | None:
        """The column that is the whole response, if one is."""
        return None if self.form else self.first.column

    @property
    def has_trials(self) -> bool:
        return "failures" in self.parts

    @property
    def has_no_censoring(self) -> bool:
        """Whether the formula says so, as Surv(time) does."""
        time = self.parts["time"].tree
        return ast.dump(self.parts["event"].tree) == ast.dump(is_known(time))

    def part(self, name: str, table: pa.Table) -> Array | None:
        if name not in self.parts:
            return None
        numbers = self.parts[name].numbers(table, {}) if len(table) else np.zeros(0)
        return numbers - self.levels[0] if self.levels and name == "event" else numbers

    def written(self, part: str) -> str:
        """For messages."""
        return self.parts[part].column or source_text(self.parts[part].tree)

    def column_kinds(self) -> dict[str, ColumnKind]:
        bare: ColumnKind = "category" if self.levels and not self.form else "number"
        return strictest(part.column_kinds(bare) for part in self.parts.values())

    def values(self, table: pa.Table) -> Array:
        """The first part. For a category it is the place of its level, and NaN for any other level."""
        if self.levels is None or self.form:
            return self.first.numbers(table, {})
        found = self.first.values(table, {})
        return np.select([found == level for level in self.levels], list(np.arange(float(len(self.levels)))), np.nan)

    def trials(self, table: pa.Table) -> Array:
        with np.errstate(invalid="ignore"):
            total = self.values(table) + self.parts["failures"].numbers(table, {})
            return np.where(np.abs(total - total.round()) < _ROUNDING, total.round(), total)

    def refuse_conflicts(self, family: str, trials_are_set: bool) -> None:
        if self.form and family not in (families := RESPONSE_FORMS[self.form].families):
            raise InputError(
                f"{self.form}({', '.join(self.parts)}) is not a response for the {family} family. "
                f"Set family to {' or '.join(families)}."
            )
        if self.has_trials and trials_are_set:
            raise InputError(f"{self.name} gives the trials already, so leave out the setting trials.")
