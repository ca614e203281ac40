"""From estimates to the table that may be published: bounded, with intervals, and with small cells suppressed."""

import numpy as np
import pandas as pd

from linkspark.arrays import Array, ratio
from linkspark.errors import InputError
from linkspark.models.table.estimates import CORRECTED, PLAIN, Estimates
from linkspark.models.table.intervals import Law, Reach, exact_reach, usual_reach
from linkspark.models.table.layout import Layout
from linkspark.models.table.suppression import Grid, cells_to_hide

SUPPRESSED, BOUNDED, NOT_ESTIMABLE, NO_VARIATION = "suppressed", "bounded", "not estimable", "no variation"
FIGURES = ("rows", "plain", "plain_se", "corrected", "corrected_se", "ci_low", "ci_high", "unbounded")
_ROUNDING = 1e-9


def published_table(layout: Layout, grid: Grid, found: Estimates, min_cell: int) -> pd.DataFrame:
    """A row for each cell that has rows, and for each level of a categorical response."""
    rows, plain = found.rows[:, -1], found.figures[PLAIN]
    best = found.figures.get(CORRECTED, plain)
    low, high = _limits(layout, found)
    listed = rows > 0
    grid = Grid(grid.keys[listed], grid.shape)
    occurs = found.rows[-1] > 0  # A level may be known only from rejected rows, or from outside the subpopulation.
    hidden = np.zeros(found.rows[listed].shape, bool)
    hidden[:, occurs] = _hidden(grid, found.rows[listed][:, occurs], found.links[listed][:, occurs], min_cell)
    value = np.clip(best.value, low, high)
    if layout.levels:
        # Scaling the others would show how far a suppressed level fell below zero.
        in_view = np.flatnonzero(listed)[~hidden.any(axis=1)]
        value[in_view] = _adding_up(best.value[in_view] * occurs)
    # A cell of one row shows no variance, whatever the design.
    plain_error, error = (np.where(rows[:, None] > 1, np.sqrt(one.variance), np.nan) for one in (plain, best))
    law = _law(layout, found)
    reach = _reach(layout, found, law, error)
    no_variation = plain.is_constant & (law is None) & (rows[:, None] > 1)
    # An interval that lay beyond the edge would be left with no length, so it goes with the figure to the edge.
    ends = (np.minimum(best.value, value) - reach.below, np.maximum(best.value, value) + reach.above)
    is_moved = np.abs(value - best.value) > _ROUNDING * np.abs(plain.value).max(axis=1, keepdims=True, initial=1.0)
    figures = [
        found.rows,
        plain.value,
        plain_error,
        *(np.where(CORRECTED in found.figures, one + 0 * value, np.nan) for one in (value, error)),
        *(np.where(no_variation, np.nan, np.clip(end, low, high)) for end in ends),
        np.where(is_moved, best.value, np.nan),
    ]
    marks = [hidden, *(mark[listed] for mark in (np.isnan(value), is_moved, no_variation))]
    note = np.select(marks, [SUPPRESSED, NOT_ESTIMABLE, BOUNDED, NO_VARIATION], "").ravel()
    columns = {name: np.where(hidden, np.nan, one[listed]).ravel() for name, one in zip(FIGURES, figures, strict=True)}
    frame = pd.DataFrame(_labels(layout, grid) | columns | {"note": note}).astype({"rows": "Int64"})
    return frame[np.tile(occurs, len(hidden))].reset_index(drop=True)


def _law(layout: Layout, found: Estimates) -> Law | None:
    """That of a response which counts events."""
    if layout.statistic == "rate":
        return "binomial" if layout.request.has_trials else "poisson" if found.are_counts else None
    return "binomial" if layout.levels or found.is_binary else None


def _reach(layout: Layout, found: Estimates, law: Law | None, error: Array) -> Reach:
    plain = found.figures[PLAIN]
    best = found.figures.get(CORRECTED, plain)
    freedom = best.degrees_of_freedom
    usual = usual_reach(error, freedom)
    if law is None:
        return Reach(usual, usual)
    # A total is its cell's mean times the cell's size.
    scale = plain.divisor[:, None] if layout.is_total else np.ones((len(error), 1))
    mean = np.where(plain.divisor[:, None] > 0, ratio(plain.value, scale), np.nan)
    if layout.levels:
        mean[:, -1] = np.nan  # All levels together have the share 1 for certain.
    variance = 0 * mean if layout.is_total else plain.variance
    exact = exact_reach(law, mean, variance, found.effective_size, found.rows[:, -1], freedom)
    return Reach(*(np.maximum(usual, side * scale * best.gain[:, None]) for side in exact))


def refuse_reserved_names(layout: Layout) -> None:
    for axis in (*layout.axes, *filter(None, [layout.levels])):
        if axis.name in (*FIGURES, "note"):
            raise InputError(f"Column {axis.name!r} has the name of one of the table's own columns. Rename it.")


def _labels(layout: Layout, grid: Grid) -> dict[str, Array]:
    axes = list(layout.axes)
    if layout.levels:
        axes, grid = [*axes, layout.levels], grid.with_axis(len(layout.levels.labels))
    return {axis.name: axis.labels[codes] for axis, codes in zip(axes, grid.codes.T, strict=True)}


def _limits(layout: Layout, found: Estimates) -> tuple[float, float]:
    """What no true figure can exceed."""
    is_share = _law(layout, found) == "binomial" and not layout.is_total
    return 0.0 if found.lowest >= 0 else -np.inf, 1.0 if is_share else np.inf


def _adding_up(values: Array) -> Array:
    """Levels of zero or more that add up to their total, which is the last column."""
    parts, whole = np.maximum(values[:, :-1], 0), np.maximum(values[:, -1:], 0)
    return np.hstack([parts * ratio(whole, parts.sum(axis=1, keepdims=True)), whole])


def _hidden(grid: Grid, rows: Array, links: Array, min_cell: int) -> Array:
    """By cell and level. A listed cell is known to have a row, though one of its levels may have none."""
    levels = rows.shape[1]
    if levels == 1:
        return cells_to_hide(grid, rows[:, 0], links[:, 0] < min_cell, least=1)[:, None]
    counts, least = rows.ravel(), np.tile(np.arange(levels) == levels - 1, len(rows))
    small = links.ravel() < (min_cell if min_cell > 1 else 0)
    hidden = cells_to_hide(grid.with_axis(levels), counts, small, least).reshape(rows.shape)
    # A level's rows over its share would give its cell's total, and its correction would give the level's own total.
    return hidden | hidden[:, -1:] | hidden[-1]
