"""A response held as text: numbers, words for yes and no, or two levels of which one counts as 1."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula.categories import Category
from linkspark.formula.formula import Formula
from linkspark.formula.learning import near_twins
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Conversion, Request, decide, reading_warnings
from linkspark.prepare.columns.text_tally import TextTally
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.read.values import FALSE_WORDS, NA_WORDS, TRUE_WORDS, is_text

_LEVELS_KEPT = 3
"""Of a table's levels, enough to know that there are more than two."""
_NUMBER = r"\d[\d.,]*"
RANGE = re.compile(
    rf"(?i){_NUMBER}\s*(\+|plus|(or|and|&)\s+\w+|(-|–|to)\s*{_NUMBER}).*"
    rf"|([<>≤≥]=?|over|under|above|below|up to|at least|at most|(more|less|fewer|greater) than)\s*{_NUMBER}.*"
)
"""Text that stands for more than one number: 3+, 90 or more, 5-9, <0.5."""


@frozen
class TypedResponse:
    formula: Formula
    """With the response's levels, if it has any."""
    linked: TypedSource
    warnings: tuple[str, ...] = ()


def decide_with_response(
    decide_types: Callable[[Sequence[Request]], TypedSource],
    requests: Sequence[Request],
    schema: pa.Schema,
    formula: Formula,
    binary: bool,
) -> TypedResponse:
    """Decide the linked file's types, and what its response is. `binary` is for a binomial without trials."""
    response = formula.response
    assert response
    asked = next((request for request in requests if request.target == response.column), None)
    if asked is None or not (response.first.is_category or is_text(schema.field(asked.column).type)):
        return TypedResponse(formula, decide_types(requests))

    # As a category, text is never refused, and the first scan still learns what it holds.
    linked = decide_types([replace(request, kind="category") if request is asked else request for request in requests])
    as_label = linked.targets[asked.target]
    if response.first.is_category:
        return _as_two_levels(formula, linked, _levels(linked, as_label), binary)

    # The category was only a trial, so what was said of its levels does not hold.
    unmeant = set(reading_warnings(as_label, linked.source, linked.prescan.tallies))
    linked.source.warnings[:] = [warning for warning in linked.source.warnings if warning not in unmeant]
    as_label = replace(as_label, na_words=linked.source.style.na_values or NA_WORDS)
    try:
        as_number = decide(asked, linked.source, linked.prescan.tallies)
    except InputError as error:
        levels = _levels(linked, as_label)
        if len(levels) != 2 or not all(map(_is_word, levels)):
            hint = f" For one level against the others, write {_comparison(response)} on the left." if binary else ""
            raise InputError(f"{error}{hint}") from None
        return _as_two_levels(formula, _with(linked, as_label), levels, binary)
    if as_number.type != pa.bool_() or as_label.type == pa.bool_():  # Numbers, or true and false.
        tally = linked.prescan.tallies.get(asked.column, TextTally())
        return TypedResponse(formula, _with(linked, as_number), ranges_warning(asked.column, tally))

    levels = _levels(linked, as_label)
    truths = [_truth(level) for level in levels]
    if len(levels) == 2 and None in truths and all(map(_is_word, levels)):
        # As with N and P: a rare second level is no stray word among the noes.
        return _as_two_levels(formula, _with(linked, as_label), levels, binary)
    warnings: tuple[str, ...] = ()
    if truths in ([False, True], [True, False]):
        warnings = (_which_counts(response, levels if truths[1] else levels[::-1]),)
    return TypedResponse(formula, _with(linked, as_number), warnings)


def ranges_warning(column: str, tally: TextTally) -> tuple[str, ...]:
    """For a response that is read as numbers. Its other words are slips, but these are its most extreme values."""
    if not any(RANGE.fullmatch(word) for word in tally.words.values or ()):
        return ()
    return (
        f"The response {column!r} has top codes or ranges, which are not numbers. Their rows were rejected, and that "
        "biases the results. Put numbers in their place.",
    )


def _as_two_levels(formula: Formula, linked: TypedSource, levels: list[Any], binary: bool) -> TypedResponse:
    response = formula.response
    assert response
    if not binary:
        raise InputError(
            f"The response {response.name!r} is a category, which needs the binomial family without trials, or the "
            f"multinomial. For 0 and 1 in another family, write {_comparison(response)} on the left."
        )
    if len(levels) != 2:
        raise InputError(
            f"The response {response.name!r} has {'more' if len(levels) > 2 else 'fewer'} than two levels. "
            f"For one level against the others, write {_comparison(response)} on the left. For all of them, use the "
            "multinomial family."
        )
    if near_twins(levels) and not response.first.is_category:
        raise InputError(
            f"The two levels of the response {response.name!r} differ only in letter case, letter width or a final "
            f"period. Mend them, or write {_comparison(response)} on the left."
        )
    levels = Category.of(response.first).arranged(levels)
    return TypedResponse(formula.with_response_levels(levels), linked, (_which_counts(response, levels),))


def _levels(linked: TypedSource, as_label: Conversion) -> list[Any]:
    """It costs a scan."""
    found = linked.source.rows([as_label.request.column]).sum(partial(_some_levels, as_label))
    return in_natural_order(found, linked, as_label.request.target)


def in_natural_order(found: Collection[Any], linked: TypedSource, target: str | None) -> list[Any]:
    """The column's own order, or else alphabetical as in R, where alive comes before Dead."""
    own_order = [level for level in linked.ordered_levels.get(target or "", []) if level in found]
    others = [level for level in found if level not in own_order]
    return own_order + sorted(others, key=lambda level: (level.casefold(), level) if isinstance(level, str) else level)


def _some_levels(as_label: Conversion, table: pa.Table) -> Stats:
    return dict.fromkeys(as_label(table)[0].drop_null().unique()[:_LEVELS_KEPT].to_pylist(), 1)


def _with(linked: TypedSource, conversion: Conversion) -> TypedSource:
    return replace(linked, conversions=list((linked.targets | {conversion.request.target: conversion}).values()))


def _is_word(level: Any) -> bool:
    """Or a sign, as a test's + and - are. Numbers that cannot be read are not the levels of a category."""
    return isinstance(level, str) and (any(map(str.isalpha, level)) or not any(map(str.isdigit, level)))


def _truth(level: Any) -> bool | None:
    word = str(level).lower()
    return word in TRUE_WORDS if word in TRUE_WORDS + FALSE_WORDS else None


def _comparison(response: Response) -> str:
    column = str(response.column)
    return f"{column if column.isidentifier() else f'`{column}`'} == 'level'"


def _which_counts(response: Response, levels: Sequence[Any]) -> str:
    zero, one = (level if isinstance(level, str) else f"{level:g}" for level in levels)
    return f"In the response {response.name}, {one!r} counts as 1 and {zero!r} as 0."
