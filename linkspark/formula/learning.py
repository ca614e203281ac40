"""Learning a design from the whole file: the levels of categories and the state of transforms."""

import ast
import unicodedata
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.selection import Scan
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula import expressions
from linkspark.formula.design import Design, category_options, category_values, numeric_columns
from linkspark.formula.formula import Factor, Formula
from linkspark.formula.syntax import MAX_COLUMNS
from linkspark.formula.transforms import STATEFUL, Variable

_LEAST_ID_ROWS = 20


def learn_design(
    formula: Formula, scan: Scan, sample: pa.Table, ordered: Mapping[str, list[Any]]
) -> tuple[Design, dict[str, list[int]]]:
    """The design, and the rows in each level of its categories.

    `scan` runs over tables of usable rows, none of them empty, and `sample` is some of those rows.
    `ordered` has the order of the levels of columns that bring their own.
    """
    states: dict[str, dict[str, Any]] = {}
    for factor in formula.factors.values():
        for call in expressions.stateful_calls(factor.tree):
            if (key := expressions.state_key(call)) not in states:
                variable = Variable(scan, partial(_argument, factor, call, dict(states)))
                with factor.blamed():
                    rest, keywords = expressions.arguments(call, states)
                    states[key] = STATEFUL[str(expressions.called(call))](variable, *rest, **keywords)

    categories = [factor for factor in formula.factors.values() if _is_category(factor, sample, ordered)]
    counts = scan(partial(count_levels, categories, states)) if categories else {}
    levels = {factor.name: _levels(factor, counts[factor.name], ordered) for factor in categories}
    numeric = [factor for name, factor in formula.factors.items() if name not in levels]
    fields = {factor.name: names for factor in numeric if (names := numeric_columns(factor, sample, states)[0])}
    design = Design(formula, levels, fields, states)
    if not design.terms:
        raise InputError("The formula gives no columns.")
    return design, {name: list(counts[name].values()) for name in levels}


def _argument(factor: Factor, call: ast.Call, states: expressions.States, table: pa.Table) -> Array:
    with factor.blamed():
        values = factor.values(table, states, call.args[0])
        return np.asarray(values, dtype=np.float64).reshape(len(table))


def _is_category(factor: Factor, sample: pa.Table, ordered: Mapping[str, list[Any]]) -> bool:
    if not isinstance(factor.tree, expressions.Column):
        return factor.is_category
    return factor.tree.id in ordered or pa.types.is_string(sample[factor.tree.id].type)


def _refuse_many(name: str, levels: int) -> None:
    if levels > MAX_COLUMNS:
        raise InputError(
            f"{name!r} has more than {MAX_COLUMNS:,} levels, which is the limit on a model's columns. "
            "Is it an id, or a number held as text?"
        )


def count_levels(factors: list[Factor], states: expressions.States, table: pa.Table) -> Stats:
    counts = {}
    for factor in factors:
        found = pc.value_counts(category_values(factor, table, states).drop_null())
        _refuse_many(factor.name, len(found))
        counts[factor.name] = dict(zip(*(part.to_pylist() for part in found.flatten()), strict=True))
    return counts


def _refuse_near_twins(name: str, levels: list[str]) -> None:
    """They are usually one level typed in two ways, but a genotype's Aa and aa are not."""
    if twins := len(levels) - len({unicodedata.normalize("NFKC", str(v)).casefold().rstrip(".") for v in levels}):
        spelled = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"{twins:,} of the levels of {name!r} differ from another only in letter case, letter width or a final "
            f"period. Mend them, or write C({spelled}) to keep them apart."
        )


def _levels(factor: Factor, rows: Mapping[Any, int], ordered: Mapping[str, list[Any]]) -> list[Any]:
    _refuse_many(factor.name, len(rows))
    if given := category_options(factor)[1]:
        return given
    if len(rows) == sum(rows.values()) >= _LEAST_ID_ROWS:
        raise InputError(f"{factor.name!r} has a different level in every row. Is it an id, or a number held as text?")
    order = ordered.get(factor.data.id, []) if isinstance(factor.data, expressions.Column) else []
    if not (factor.is_category or order):
        _refuse_near_twins(factor.name, list(rows))
    return [level for level in order if level in rows] + sorted(set(rows) - set(order))
