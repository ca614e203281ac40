"""Learning a design from the whole file: the levels of categories and the state of transforms."""

import ast
import unicodedata
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.selection import Scan
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula.algebra import MAX_COLUMNS
from linkspark.formula.categories import Category
from linkspark.formula.design import Design
from linkspark.formula.evaluation import States, options
from linkspark.formula.expressions import called, state_key, stateful_calls
from linkspark.formula.factor import Factor
from linkspark.formula.formula import Formula
from linkspark.formula.outcomes import passed_on
from linkspark.formula.transforms import STATEFUL
from linkspark.formula.variable import Variable

_LEAST_ID_ROWS = 20
"""With fewer rows, a level for each may be meant."""

OwnOrders = Mapping[str, list[Any]]
"""The order of the levels of columns that bring their own, as a pandas categorical does."""


def learn_design(
    formula: Formula, scan: Scan, sample: pa.Table, ordered: OwnOrders, counted: Stats | None = None
) -> tuple[Design, dict[str, list[int]]]:
    """The design, and the rows in each level of its categories.

    `scan` runs over tables of usable rows, none of them empty, and `sample` is some of those rows.
    `counted` is the sum of `count_stateless_levels` over them, if an earlier scan has taken it.
    """
    states = _learn_states(formula, scan)
    categories = [factor for factor in formula.factors.values() if _is_category(factor, sample, ordered)]
    counts = dict(counted or {})
    if uncounted := [factor for factor in categories if factor.name not in counts]:
        counts |= scan(partial(count_levels, uncounted, states))
    levels = {factor.name: _levels(factor, counts[factor.name], ordered, states) for factor in categories}

    fields = {}
    for name, factor in formula.factors.items():
        if name not in levels and (column_names := factor.numeric_columns(sample, states)[0]):
            fields[name] = column_names
    design = Design(formula, levels, fields, states)
    if not design.terms:
        raise InputError("The formula gives no columns.")
    return design, {name: list(counts[name].values()) for name in levels}


def _learn_states(formula: Formula, scan: Scan) -> States:
    states: dict[str, dict[str, Any]] = {}
    for factor in formula.factors.values():
        for call in stateful_calls(factor.tree):
            if state_key(call) in states:
                continue
            variable = Variable(scan, partial(_known_values, factor, dict(states), call.args[0]))
            with factor.blamed():
                positional, named = options(call, states)
                states[state_key(call)] = STATEFUL[str(called(call))].learn(variable, *positional, **named)
    return states


def _known_values(factor: Factor, states: States, part: ast.expr, table: pa.Table) -> Array:
    """A branch of ifelse may have none in the rows that do not take it."""
    values = factor.numbers(table, states, part)
    known = np.isfinite(values)
    return values if known.all() else values[known]


def _is_category(factor: Factor, sample: pa.Table, ordered: OwnOrders) -> bool:
    if factor.is_category or factor.column is None:
        return factor.is_category or any(pa.types.is_string(sample[name].type) for name in passed_on(factor.tree))
    return factor.column in ordered or pa.types.is_string(sample[factor.column].type)


def _refuse_many(name: str, levels: int) -> None:
    if levels > MAX_COLUMNS:
        raise InputError(
            f"{name!r} has more than {MAX_COLUMNS:,} levels, which is the limit on a model's columns. "
            "Is it an id, or a number held as text?"
        )


def level_counts(values: pa.Array | pa.ChunkedArray) -> dict[Any, int]:
    levels, rows = pc.value_counts(values.drop_null()).flatten()
    return dict(zip(levels.to_pylist(), rows.to_pylist(), strict=True))


def count_levels(factors: list[Factor], states: States, table: pa.Table) -> Stats:
    counts = {}
    for factor in factors:
        counts[factor.name] = level_counts(factor.category_values(table, states))
        _refuse_many(factor.name, len(counts[factor.name]))
    return counts


def count_stateless_levels(formula: Formula, ordered: OwnOrders, table: pa.Table) -> Stats:
    """For the categories that need nothing learned first."""
    stateless = [factor for factor in formula.factors.values() if not factor.is_stateful]
    return count_levels([factor for factor in stateless if _is_category(factor, table, ordered)], {}, table)


def near_twins(levels: Iterable[Any]) -> int:
    """How many levels differ from another only in letter case, letter width or a final period."""
    folded = [unicodedata.normalize("NFKC", str(level)).casefold().rstrip(".") for level in levels]
    return len(folded) - len(set(folded))


def _refuse_near_twins(name: str, levels: Iterable[Any]) -> None:
    """They are usually one level typed in two ways, but a genotype's Aa and aa are not."""
    if twins := near_twins(levels):
        spelled = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"{twins:,} of the levels of {name!r} differ from another only in letter case, letter width or a final "
            f"period. Mend them, or write C({spelled}) to keep them apart."
        )


def _natural_order(factor: Factor, ordered: OwnOrders, states: States) -> list[Any]:
    """Empty where the levels are simply sorted."""
    if cut := factor.cut:
        assert isinstance(factor.data, ast.Call)
        return list(dict.fromkeys(cut.names(states[state_key(factor.data)])))
    return ordered.get(factor.column or "", [])


def _levels(factor: Factor, rows: Mapping[Any, int], ordered: OwnOrders, states: States) -> list[Any]:
    _refuse_many(factor.name, len(rows))
    if not rows:
        raise InputError(f"No value lies within the breaks of {factor.name!r}.")
    category = Category.of(factor)
    if category.levels is None and len(rows) == sum(rows.values()) >= _LEAST_ID_ROWS:
        raise InputError(f"{factor.name!r} has a different level in every row. Is it an id, or a number held as text?")
    order = _natural_order(factor, ordered, states)
    if not (factor.is_category or order):
        _refuse_near_twins(factor.name, rows)
    in_order = [level for level in order if level in rows]
    return category.arranged(in_order + sorted(set(rows) - set(order)))
