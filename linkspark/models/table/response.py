"""Whether a table's response is a number or a category, where the statistic does not say.

A mean of codes looks like any other, and one that leaves out its top-coded rows is too low. So both are categories.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Conversion, Request, decide, find_column
from linkspark.prepare.columns.text_response import RANGE, ranges_warning
from linkspark.prepare.columns.text_tally import TextTally
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.read.source import Source
from linkspark.read.values import FALSE_WORDS, TRUE_WORDS, is_text

MOST_RESPONSE_LEVELS = 100
_FEW_LEVELS = 20
"""Up to this many numbers and words together are a scale, such as 1 to 5 and "don't know". More are a measurement."""
_AS_LEVELS, _AS_NUMBER = 'statistic = "share"', 'statistic = "mean"'


@frozen
class TypedTable:
    linked: TypedSource
    order: Sequence[Any] = ()
    """Of a categorical response's levels, unless they are to be sorted as they stand."""
    warnings: tuple[str, ...] = ()


def find_response(name: str, source: Source) -> tuple[str, bool]:
    """The column, and whether it was named as a formula names a category: C(column)."""
    wrapped = re.fullmatch(r"C\(\s*`?(.+?)`?\s*\)", name)
    if wrapped and name not in source.schema.names:
        return find_column(wrapped[1], source, "the response"), True
    return find_column(name, source, "the response"), False


def decide_with_response(source: Source, groupings: Sequence[Request], response: Request) -> TypedTable:
    def typed(request: Request) -> TypedSource:
        return decide_types(source, [*groupings, request], "input", learns_levels=response.kind == "category")

    as_category = replace(response, kind="category")
    if not is_text(source.schema.field(response.column).type):
        linked = typed(response)
        as_number = linked.targets[response.target]
        if not (as_number.is_number and response.column in source.value_labels):
            return TypedTable(linked, linked.ordered_levels.get(response.target, ()))
        are_codes, warnings = _judge_labels(source, as_number)
        return TypedTable(typed(as_category) if are_codes else linked, (), warnings)

    # As a category text is never refused, and the scan still learns what it holds.
    linked = typed(as_category)
    tally = linked.prescan.tallies.get(response.column, TextTally())
    own_order = linked.ordered_levels.get(response.target, ())
    if response.kind == "category":
        return TypedTable(linked, own_order or _by_size(tally))
    if response.kind == "auto" and not own_order and (reason := _why_levels(tally)):
        return TypedTable(linked, _by_size(tally), (_taken_as_levels(response, reason),))
    try:
        conversion = decide(response, source, linked.prescan.tallies)
    except InputError as error:
        if response.kind == "auto" and len(tally.words) and _levels(tally) <= _FEW_LEVELS:
            return TypedTable(linked, _by_size(tally), (_taken_as_levels(response, "words among its numbers"),))
        advice = f", or set {_AS_LEVELS} if it is a category"
        raise InputError(re.sub(r", or write C\(.*\) if it is a category", advice, str(error))) from None
    linked = replace(linked, conversions=[*linked.conversions[:-1], conversion])
    return TypedTable(linked, own_order, ranges_warning(response.column, tally) if conversion.is_number else ())


def event_codes(labels: Sequence[str], response: str) -> Array:
    """Where the link is the event: 1 for the level that is the event, and 0 for the other."""
    words = [label.lower() for label in labels]
    is_event = [word in (*TRUE_WORDS, "1") for word in words]
    if len(words) != 2 or sum(is_event) != 1 or words[is_event.index(False)] not in (*FALSE_WORDS, "0"):
        raise InputError(
            f"With missed_rate or false_link_rate, the response {response!r} must say who has a linked event: "
            "two levels, which are 0 and 1, false and true, or no and yes."
        )
    return np.array(is_event, float)


def _levels(tally: TextTally) -> int:
    return len(tally.figures) + len(tally.words)


def _why_levels(tally: TextTally) -> str | None:
    """Of text that might be read as numbers."""
    if not tally.numbers or tally.date_like or _levels(tally) > MOST_RESPONSE_LEVELS:
        return None
    if any(RANGE.fullmatch(word) for word in tally.words.values or ()):
        return "top codes or ranges among its numbers"
    return "leading zeros, as codes do" if tally.padded and tally.digits == tally.numbers else None


def _taken_as_levels(response: Request, reason: str) -> str:
    return (
        f"The response {response.column!r} has {reason}, and was tabulated as a category. For its mean, give it as "
        f"plain numbers, with {_AS_NUMBER}."
    )


def _by_size(tally: TextTally) -> list[str]:
    """Numbers and ranges in ascending order, as in <1, 1, 2, 10, 10+. Other words follow."""
    if not tally.numbers or tally.figures.values is None or not tally.words.values:
        return []

    def place(level: str) -> tuple[float, int, str]:
        number = re.search(r"(?:^-)?\d+(?:\.\d+)?", level.replace(",", ""))
        is_below = re.match(r"(?i)[<≤]|under|below|less|fewer|up to", level)
        return float(number[0]) if number else float("inf"), 0 if is_below else len(level), level

    return sorted(tally.figures.values | tally.words.values, key=place)


def _judge_labels(source: Source, as_number: Conversion) -> tuple[bool, tuple[str, ...]]:
    """Whether numbers with value labels are to be taken for codes, and what to say of it."""
    request = as_number.request
    labels = source.value_labels[request.column]
    found = source.rows([request.column]).sum(partial(_some_values, as_number, list(labels))).keys()
    labelled = sum(value in labels for value in found)
    if not labelled or found <= {0, 1}:  # The mean of 0 and 1 is a share already.
        return False, ()
    if request.kind == "auto" and 2 * labelled > len(found):
        warning = f"has value labels, and was tabulated as a category. If its codes are amounts, set {_AS_NUMBER}."
        return True, (f"The response {request.column!r} {warning}",)
    warning = (
        f"The response {request.column!r} has value labels on {labelled:,} of its values, which were taken as numbers. "
        f"If they are codes, set {_AS_LEVELS}. If they mean missing, list them in na_values."
    )
    return False, (warning,)


def _some_values(as_number: Conversion, labelled: list[Any], table: pa.Table) -> Stats:
    """All the labelled values that occur, and enough of the others to outnumber them."""
    values = set(as_number(table)[0].drop_null().unique().to_pylist())
    others = sorted(values.difference(labelled))[: len(labelled) + 3]
    return dict.fromkeys([*values.intersection(labelled), *others], 1)
