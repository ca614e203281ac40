"""From what the user asks for to the table's groupings and their levels."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.models.table.cells import LEVEL, MOST_CELLS, Axis, Cells, Coded, combinations, grouping_names
from linkspark.models.table.response import MOST_RESPONSE_LEVELS, decide_with_response, event_codes, find_response
from linkspark.prepare.columns.conversion import Conversion, Kind, Request, find_column, has_column
from linkspark.prepare.columns.prescan import scan_source
from linkspark.prepare.columns.typed_source import TypedSource, decide_types
from linkspark.read.source import Source

OF_NUMBERS, OF_LEVELS = ("mean", "total", "rate"), ("share", "count")
MOST_GROUPINGS = 4
"""Each one doubles the margins."""
_LARGEST_GRID = 2**62 // (MOST_RESPONSE_LEVELS + 1)
"""A cell's place must fit an integer."""
_MOST_COLUMNS, _ROWS_PER_COLUMN = 50, 10
"""Of one term in the regression by which the rate is judged."""
_MOST_ENTRIES = 10_000_000
"""Of its design, with interactions. Beyond it they would cost more than the table, and they seldom change a verdict."""


@frozen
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


@frozen
class Layout:
    request: TableRequest
    response: str
    """As the file spells it."""
    axes: tuple[Axis, ...]
    seen: Sequence[Array]
    """By file: its combinations of the groupings, as codes, with −1 for a grouping that it lacks."""
    rows: int
    warnings: tuple[str, ...]
    levels: Axis | None
    """Those of a categorical response."""
    level_codes: Array | None

    @property
    def statistic(self) -> str:
        usual = "rate" if self.request.exposure or self.request.has_trials else "share" if self.levels else "mean"
        return self.request.statistic or usual

    @property
    def is_total(self) -> bool:
        return self.statistic in ("total", "count")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.levels) for axis in self.axes)

    def cells(self, linked_columns: Sequence[str]) -> Cells:
        return Cells.of(self.shape, self.seen, np.array([axis.name in linked_columns for axis in self.axes]))

    def in_own_names(self, text: str) -> str:
        """For messages that speak of its formula."""
        names = dict(zip(grouping_names(len(self.axes)), (axis.name for axis in self.axes), strict=True))
        names[LEVEL] = self.response
        return re.sub("|".join(names), lambda found: names[found[0]], text)

    def formula(self, with_groupings: bool) -> str:
        """The saturated model, by which the rate is judged. A large table's has its smaller groupings, each alone."""
        most = min(_MOST_COLUMNS, self.rows // _ROWS_PER_COLUMN) * with_groupings
        sizes = dict(zip(grouping_names(len(self.axes)), self.shape, strict=True))
        factors = [f"C({name})" for name, size in sizes.items() if 1 < size <= most]
        terms = (" * " if math.prod(self.shape) <= min(most, _MOST_ENTRIES // self.rows) else " + ").join(
            factors
        ) or "1"
        offset = f" + offset(log({quoted(self.request.exposure)}))" if self.request.exposure else ""
        return f"{LEVEL if self.levels else quoted(self.response)} ~ {terms}{offset}"


def quoted(column: str) -> str:
    return f"`{column}`" if column.isidentifier() else f"Q({column!r})"


def lay_out(source: Source, others: dict[str, Source], request: TableRequest, link_is_event: bool) -> Layout:
    """It gives the sources their `codings`. The `others`, by name, are those whose records may be decoys."""
    response, is_category = find_response(request.response, source)
    if is_category and request.response_kind == "number":
        raise InputError(f"{request.response} is a category, which has only the statistics {' and '.join(OF_LEVELS)}.")
    columns, targets = [find_column(name, source, "by") for name in request.by], grouping_names(len(request.by))
    if len({response, *columns}) <= len(columns):
        raise InputError("The response and the columns of by must all be different.")
    groupings = [Request(target, column, "category") for target, column in zip(targets, columns, strict=True)]
    wanted = Request(LEVEL, response, "category" if is_category else request.response_kind)
    typed = decide_with_response(source, groupings, wanted)
    linked, is_number = typed.linked, typed.linked.targets[LEVEL].is_number
    found = combinations(linked, {"cells": targets} | ({} if is_number else {LEVEL: [LEVEL]}))
    files = [(linked, found["cells"])]
    for other in filter(None, (_typed(file, name, groupings, linked) for name, file in others.items())):
        files.append((other, combinations(other, {"cells": list(other.targets)})["cells"]))

    axes = {one.target: _axis(one, [seen for _, seen in files], linked) for one in groupings}
    if math.prod(len(axis.levels) + 1 for axis in axes.values()) > _LARGEST_GRID:
        raise InputError("The groupings have too many levels between them. Leave one out.")
    for file, seen in files:
        file.source.codings = {name: Coded.of(file.targets[name], axes[name]) for name in seen.column_names}
    levels, codes = None, None
    if not is_number:
        levels = Axis.of(response, found[LEVEL][LEVEL].drop_null(), typed.order)
        _refuse_many_levels(levels, len(found["cells"]))
        labels = levels.labels[:-1].tolist()
        codes = event_codes(labels, response) if link_is_event else np.arange(len(labels), dtype=float)
        placebo = _typed(others.get("placebo"), "placebo", [wanted], linked)
        for file in filter(None, [linked, placebo]):
            file.source.codings = {**file.source.codings, LEVEL: Coded.of(file.targets[LEVEL], levels, codes)}
    in_files, rows = [_codes(axes, seen) for _, seen in files], linked.prescan.rows
    return Layout(request, response, tuple(axes.values()), in_files, rows, typed.warnings, levels, codes)


def _typed(source: Source | None, what: str, categories: Sequence[Request], like: TypedSource) -> TypedSource | None:
    """Those that another file has. A register lacks the ones that came by the link, and a placebo may have no rows."""
    if source is None:
        return None
    present = [one for one in categories if has_column(source, one.column)]
    requests = [Request(one.target, find_column(one.column, source, f"in the {what}"), "category") for one in present]
    if not (requests and scan_source(source, [replace(requests[0], kind="key")], []).rows):
        return None
    return decide_types(source, requests, what, like=like)


def _axis(grouping: Request, seen: Sequence[pa.Table], linked: TypedSource) -> Axis:
    values = pa.concat_tables(one.select([grouping.target]) for one in seen if grouping.target in one.column_names)
    return Axis.of(grouping.column, values[0], linked.ordered_levels.get(grouping.target, ()))


def _codes(axes: dict[str, Axis], seen: pa.Table) -> Array:
    lacking, names = np.full(len(seen), -1), seen.column_names
    return np.column_stack([axis.codes(seen[name]) if name in names else lacking for name, axis in axes.items()])


def _refuse_many_levels(levels: Axis, cells: int) -> None:
    count = len(levels.levels)
    if count > MOST_RESPONSE_LEVELS or count * cells > MOST_CELLS:
        raise InputError(
            f"The response {levels.name!r} has {count:,} levels, which is too many for this table. Merge them, or "
            'set statistic = "mean" if it is a number.'
        )


def refuse_negative_exposure(source: Source, exposure: str) -> None:
    """Its logarithm would only cost those rows."""
    typed = decide_types(source, [Request("exposure", find_column(exposure, source, "exposure"), "number")], "input")
    conversion = typed.conversions[0]
    if negative := source.rows([conversion.request.column]).sum(partial(_negative, conversion))["rows"]:
        raise InputError(f"Column {exposure!r} must be zero or more, as an exposure, but {negative:,} rows are not.")


def _negative(conversion: Conversion, table: pa.Table) -> dict[str, int]:
    return {"rows": pc.less(conversion(table)[0], 0).true_count}
