"""From what the user asks for to the table's cells, and to sources that the fit's preparation can take."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from linkspark.errors import InputError
from linkspark.models.table.cells import MOST_CELLS, Axis, Cells, Derived, DerivedSource, combinations
from linkspark.models.table.response import MOST_RESPONSE_LEVELS, decide_with_response, find_response
from linkspark.prepare.columns.conversion import Kind, Request, find_column
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.prepare.steps import Sources
from linkspark.read.source import Source

OF_NUMBERS, OF_LEVELS = ("mean", "total", "rate"), ("share", "count")
CELL = "linkspark_cell"
MOST_GROUPINGS = 4
"""Each one doubles the margins."""
_MOST_LEVELS_IN_MODEL = 50
_RESPONSE = "response"


@dataclass(frozen=True)
class TableRequest:
    response: str
    by: tuple[str, ...]
    statistic: str | None = None
    """None for the one that suits the response."""
    exposure: str | None = None
    has_trials: bool = False

    @classmethod
    def of(cls, response: str, by: Any, statistic: str | None, exposure: str | None, trials: bool) -> "TableRequest":
        """`by` is a list of names, or one text with commas between them."""
        names = [name.strip() for name in by.split(",") if name.strip()] if isinstance(by, str) else by
        return cls(response, tuple(names) if isinstance(names, Iterable) else (), statistic, exposure, trials)

    def __post_init__(self) -> None:
        has_divisor = bool(self.exposure) or self.has_trials
        problems = {
            "The response must be the name of a column.": not (isinstance(self.response, str) and self.response),
            f"by takes the names of 1 to {MOST_GROUPINGS} columns.": not 0 < len(self.by) <= MOST_GROUPINGS
            or not all(isinstance(name, str) for name in self.by),
            f"statistic must be one of {', '.join(OF_NUMBERS + OF_LEVELS)}.": self.statistic
            not in (None, *OF_NUMBERS, *OF_LEVELS),
            "Give exposure or trials, not both.": self.exposure and self.has_trials,
            "A rate needs exposure or trials to divide by.": self.statistic == "rate" and not has_divisor,
            'exposure and trials are for statistic = "rate".': has_divisor and self.statistic not in (None, "rate"),
        }
        for message, holds in problems.items():
            if holds:
                raise InputError(message)

    @property
    def response_kind(self) -> Kind:
        if self.statistic in OF_LEVELS:
            return "category"
        return "number" if self.statistic or self.exposure or self.has_trials else "auto"


@dataclass(frozen=True)
class Layout:
    response: str
    """As the file spells it."""
    statistic: str
    cells: Cells
    levels: Axis | None
    """Those of a categorical response."""
    sources: Sources
    """With each row's cell, and with a categorical response as the number of its level."""
    warnings: tuple[str, ...]
    has_trials: bool

    @property
    def is_total(self) -> bool:
        return self.statistic in ("total", "count")

    def formula(self, with_groupings: bool) -> str:
        """For learning the rate. Only a rate that the responses must tell needs a model of them."""
        few = [n for n, axis in enumerate(self.cells.axes) if 1 < len(axis.levels) <= _MOST_LEVELS_IN_MODEL]
        terms = [f"C({_grouping(position)})" for position in few if with_groupings]
        response = f"`{self.response}`" if self.response.isidentifier() else f"Q({self.response!r})"
        return f"{response} ~ {' + '.join(terms) or 1}"


def _grouping(position: int) -> str:
    return f"linkspark_by{position}"


def _grouping_requests(source: Source, by: tuple[str, ...], purpose: str) -> list[Request]:
    return [Request(_grouping(n), find_column(name, source, purpose), "category") for n, name in enumerate(by)]


def lay_out(sources: Sources, request: TableRequest, register_is_pool: bool) -> Layout:
    """A register that holds the wrong partners needs the groupings too."""
    response, is_category = find_response(request.response, sources.linked)
    if is_category and request.response_kind == "number":
        raise InputError(f"{request.response} is a category, which has only the statistics {' and '.join(OF_LEVELS)}.")
    groupings = _grouping_requests(sources.linked, request.by, "by")
    names, targets = [one.column for one in groupings], [one.target for one in groupings]
    if len({response, *names}) <= len(names):
        raise InputError("The response and the columns of by must all be different.")
    wanted = Request(_RESPONSE, response, "category" if is_category else request.response_kind)
    typed = decide_with_response(sources.linked, groupings, wanted)
    linked = typed.linked
    is_number = linked.targets[_RESPONSE].is_number
    found = combinations(linked, {"cells": targets} | ({} if is_number else {_RESPONSE: [_RESPONSE]}))

    occurring, register = found["cells"], None
    if sources.register and register_is_pool:
        in_register = _grouping_requests(sources.register, request.by, "by, in the register")
        register = decide_types(sources.register, in_register, "register", like=linked)
        occurring = pa.concat_tables([occurring, combinations(register, {"cells": targets})["cells"]])
    own_order = linked.ordered_levels
    axes = [Axis.of(one.column, occurring[one.target], own_order.get(one.target, ())) for one in groupings]
    cells = Cells.of(axes, occurring)

    derived, levels = _cell_columns(cells, linked), None
    if not is_number:
        levels = Axis.of(response, found[_RESPONSE][_RESPONSE].drop_null(), typed.order)
        _refuse_many_levels(levels, cells)
        derived[response] = Derived((response,), partial(levels.row_codes, linked.targets[_RESPONSE]))
    sources = replace(
        sources,
        linked=DerivedSource(sources.linked, derived),
        register=DerivedSource(register.source, _cell_columns(cells, register)) if register else sources.register,
    )
    usual = "rate" if request.exposure or request.has_trials else "mean" if is_number else "share"
    return Layout(response, request.statistic or usual, cells, levels, sources, typed.warnings, request.has_trials)


def _cell_columns(cells: Cells, typed: TypedSource) -> dict[str, Derived]:
    conversions = [typed.targets[_grouping(position)] for position in range(len(cells.axes))]
    derived = {CELL: Derived(tuple(one.request.column for one in conversions), partial(cells.numbers, conversions))}
    for axis, one in zip(cells.axes, conversions, strict=True):
        derived[one.request.target] = Derived((one.request.column,), partial(axis.row_codes, one))
    return derived


def _refuse_many_levels(levels: Axis, cells: Cells) -> None:
    count = len(levels.levels)
    if count > MOST_RESPONSE_LEVELS or count * len(cells.keys) > MOST_CELLS:
        raise InputError(
            f"The response {levels.name!r} has {count:,} levels, which is too many for this table. Merge them, or "
            'set statistic = "mean" if it is a number.'
        )
