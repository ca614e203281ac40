"""From estimates to the table that may be published: bounded, with intervals, and with small cells suppressed."""

import numpy as np
import pandas as pd
from scipy import special

from linkspark.arrays import Array, ratio
from linkspark.errors import InputError
from linkspark.models.table.estimates import CORRECTED, PLAIN, Estimates
from linkspark.models.table.layout import Layout
from linkspark.models.table.suppression import Grid, cells_to_hide

SUPPRESSED, BOUNDED, NOT_ESTIMABLE = "suppressed", "bounded", "not estimable"
FIGURES = ("rows", "plain", "plain_se", "corrected", "corrected_se", "ci_low", "ci_high", "unbounded")
_ROUNDING = 1e-9
_LEVEL = 0.95


def published_table(layout: Layout, grid: Grid, found: Estimates, min_cell: int, design_df: int | None) -> pd.DataFrame:
    """A row for each cell that has rows, and for each level of a categorical response."""
    rows, plain = found.rows[:, -1], found.figures[PLAIN]
    best = found.figures.get(CORRECTED, plain)
    low, high = _limits(layout, found)
    listed = rows > 0
    grid = Grid(grid.keys[listed], grid.shape)
    hidden = _hidden(grid, found.rows[listed], min_cell)
    value = np.clip(best.value, low, high)
    if layout.levels:
        # Scaling the others would show how far a suppressed level fell below zero.
        in_view = np.flatnonzero(listed)[~hidden.any(axis=1)]
        value[in_view] = _adding_up(best.value[in_view])
    # A cell of one row shows no variance, whatever the design.
    plain_error, error = (np.where(rows[:, None] > 1, np.sqrt(one.variance), np.nan) for one in (plain, best))
    reach = special.stdtrit(np.clip(best.units - 1, 1, design_df), (1 + _LEVEL) / 2)[:, None] * error
    is_moved = np.abs(value - best.value) > _ROUNDING * np.abs(plain.value).max(axis=1, keepdims=True, initial=1.0)
    figures = [
        found.rows,
        plain.value,
        plain_error,
        *(np.where(CORRECTED in found.figures, one + 0 * value, np.nan) for one in (value, error)),
        np.clip(np.minimum(best.value - reach, value), low, high),
        np.clip(np.maximum(best.value + reach, value), low, high),
        np.where(is_moved, best.value, np.nan),
    ]
    hidden = hidden.ravel()
    columns = {name: np.where(hidden, np.nan, one[listed].ravel()) for name, one in zip(FIGURES, figures, strict=True)}
    marks = [hidden, np.isnan(value[listed].ravel()), is_moved[listed].ravel()]
    note = np.select(marks, [SUPPRESSED, NOT_ESTIMABLE, BOUNDED], "")
    return pd.DataFrame(_labels(layout, grid) | columns | {"note": note}).astype({"rows": "Int64"})


def refuse_reserved_names(layout: Layout) -> None:
    for axis in (*layout.cells.axes, *filter(None, [layout.levels])):
        if axis.name in (*FIGURES, "note"):
            raise InputError(f"Column {axis.name!r} has the name of one of the table's own columns. Rename it.")


def _labels(layout: Layout, grid: Grid) -> dict[str, Array]:
    axes = list(layout.cells.axes)
    if layout.levels:
        axes, grid = [*axes, layout.levels], grid.with_axis(len(layout.levels.labels))
    return {axis.name: axis.labels[codes] for axis, codes in zip(axes, grid.codes.T, strict=True)}


def _limits(layout: Layout, found: Estimates) -> tuple[float, float]:
    """What no true figure can exceed."""
    is_share = layout.statistic == "share" or (found.is_binary and layout.statistic == "mean")
    return 0.0 if found.lowest >= 0 else -np.inf, 1.0 if is_share else np.inf


def _adding_up(values: Array) -> Array:
    """Levels of zero or more that add up to their total, which is the last column."""
    parts, whole = np.maximum(values[:, :-1], 0), np.maximum(values[:, -1:], 0)
    return np.hstack([parts * ratio(whole, parts.sum(axis=1, keepdims=True)), whole])


def _hidden(grid: Grid, rows: Array, min_cell: int) -> Array:
    """By cell and level. A listed cell is known to have a row, though one of its levels may have none."""
    levels = rows.shape[1]
    if levels == 1:
        return cells_to_hide(grid, rows[:, 0], rows[:, 0] < min_cell, least=1)[:, None]
    counts, least = rows.ravel(), np.tile(np.arange(levels) == levels - 1, len(rows))
    small = counts < (min_cell if min_cell > 1 else 0)
    hidden = cells_to_hide(grid.with_axis(levels), counts, small, least).reshape(rows.shape)
    # A level's rows over its share would give its cell's total, and its correction would give the level's own total.
    return hidden | hidden[:, -1:] | hidden[-1]
