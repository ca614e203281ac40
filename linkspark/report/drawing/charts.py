"""Charts of the links' p-values, of response against fitted value, and of the λ path."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from linkspark.report.drawing.svg import Canvas, Scale, Ticks, padded
from linkspark.report.formats import figure, known

_BIN = 0.05
_SHADES = 5
_TAILS = (1e-6, 1e-4, 1e-3, 0.01, 0.05)
_PAST_EDGE = 1.001
"""Stored edges and computed ones differ by rounding, so both limits are set a little past their edge."""
_LARGEST_EXPONENT = 600
"""exp overflows near 710."""
_FEW_DECADES = 2.5
"""Over fewer, a log scale has room for ticks at 2 and 5 as well."""
_WIDE_LOG_ODDS = 14
"""Over a wider range, the ticks near one half would overlap."""


def _rows_between(histogram: Mapping[str, Any], low: float, high: float) -> tuple[int, int]:
    """The published rows, and the number of suppressed cells, which hold more."""
    ends = histogram["edges"][1:]
    low, high = low * _PAST_EDGE, high * _PAST_EDGE
    cells = [rows for end, rows in zip(ends, histogram["rows"], strict=True) if low < end < high]
    return sum(filter(None, cells)), cells.count(None)


def p_value_tails(links: Mapping[str, Any]) -> list[tuple[float, int, int, float]]:
    """Each cut-off, the rows and the suppressed cells below it, and the rows that correct links would give."""
    return [(cut, *_rows_between(links["p_values"], 0, cut), cut * links["tested"]) for cut in _TAILS]


def p_value_chart(links: Mapping[str, Any]) -> Canvas:
    bins = [_rows_between(links["p_values"], k * _BIN, (k + 1) * _BIN) for k in range(round(1 / _BIN))]
    expected = links["tested"] * _BIN
    canvas = Canvas(440, 240, "Histogram of the links' p-values, against the level that correct links give")
    shown, hidden_cells = np.sum(bins, axis=0)
    tops = [rows + hidden * (links["tested"] - shown) / max(hidden_cells, 1) for rows, hidden in bins]
    x, y = Scale(0, 1, 80, 430), Scale(0, 1.05 * max(expected, 5, *tops), 196, 8)
    canvas.y_axis(y, x, y.ticks(), "Links")
    for k, ((rows, _), top) in enumerate(zip(bins, tops, strict=True)):
        # A suppressed count is drawn as the mean of those counts, or it would read as zero.
        for low, high, style in ((rows, top, "at-most"), (0, rows, "column")):
            if high > low:
                canvas.rect(x(k * _BIN) + 1, y(high), x(_BIN) - x(0) - 2, y(low) - y(high), style)
    canvas.line([(x(0), y(expected)), (x(1), y(expected))], "reference")
    canvas.x_axis(x, y(0), x.ticks(5), "p-value")
    return canvas


def _log_ticks(scale: Scale) -> Ticks:
    """For a scale of natural logarithms."""
    low, high = (min(max(end, -_LARGEST_EXPONENT), _LARGEST_EXPONENT) for end in (scale.low, scale.high))
    decades = (high - low) / math.log(10)
    if decades < 1:
        plain = Scale(math.exp(low), math.exp(high), 0, 1).ticks(7)
        return [(math.log(value), label) for value, label in plain]
    first, last = math.floor(low / math.log(10)), math.ceil(high / math.log(10))
    powers = range(first, last + 1, math.ceil(decades / 6))
    factors = (1, 2, 5) if decades < _FEW_DECADES else (1,)
    values = [factor * 10.0**power for power in powers for factor in factors]
    return [(math.log(value), f"{value:,g}") for value in values if low <= math.log(value) <= high]


def _response_ticks(scale: Scale, link: str) -> Ticks:
    """The grid is even in η, but readers think in the response's units."""
    if link == "log":
        return _log_ticks(scale)
    if link == "logit":
        wide = scale.high - scale.low > _WIDE_LOG_ODDS
        shares = (0.001, 0.05, 0.5, 0.95, 0.999) if wide else (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
        ticks = [(special.logit(share), f"{share:g}") for share in shares]
        return [(eta, label) for eta, label in ticks if scale.low <= eta <= scale.high]
    if link == "reciprocal":
        return [(eta, figure(1 / eta, 2)) for eta, _ in scale.ticks() if eta > 0]
    return scale.ticks(8)


def response_charts(links: Mapping[str, Any], link: str) -> list[Canvas]:
    """Before repair and, if it moved anything, after it, with the same shades."""
    grid = links.get("response_against_fitted")
    if not grid or not all(map(known, grid["predictor_range"])):
        return []
    stages = {"before": "As linked"}
    if links["moved"]:
        stages["after"] = "After repair"
    counts = [rows for stage in stages for column in grid[stage] for rows in column if rows]
    floors = _shade_floors(counts)
    return [_heat_map(grid[stage], grid["predictor_range"], floors, link, title) for stage, title in stages.items()]


def _shade_floors(counts: Sequence[int]) -> list[int]:
    """The least count of each shade: evenly spaced on a log scale, and rounded for the legend."""
    if not counts:
        return []
    least = min(counts)
    steps = np.geomspace(least, max(counts), _SHADES + 1)[1:-1]
    rounded = {int(float(f"{step:.2g}")) for step in steps if step > least + 1}
    return sorted({least, *rounded})


def _heat_map(
    cells: Sequence[Sequence[int | None]], limits: Sequence[float], floors: Sequence[float], link: str, title: str
) -> Canvas:
    canvas = Canvas(440, 350, f"{title}: rows by response and fitted value")
    x, y = Scale(limits[0], limits[1], 70, 350), Scale(limits[0], limits[1], 306, 26)
    side, lightest = (x.end - x.start) / len(cells), _SHADES - len(floors)
    canvas.text(x.start, 16, title, "title")
    canvas.y_axis(y, x, _response_ticks(y, link), "Response")
    for i, column in enumerate(cells):
        for j, rows in enumerate(column):
            left, top = x.start + i * side, y.start - (j + 1) * side
            if rows:
                shade = lightest + max(sum(rows >= floor for floor in floors) - 1, 0)
                canvas.rect(left, top, side + 0.1, side + 0.1, f"cell shade{shade}")
    canvas.line([(x.start, y.start), (x.end, y.end)], "reference")
    canvas.x_axis(x, y.start, _response_ticks(x, link), "Fitted mean")
    canvas.text(360, 36, "Rows", "tick")
    for k, floor in enumerate(floors):
        canvas.rect(360, 45 + 17 * k, 10, 10, f"shade{lightest + k}")
        canvas.text(375, 54 + 17 * k, f"{floor:,.0f}+" if floor < 1e6 else f"{floor / 1e6:.2g}M+", "tick")
    return canvas


def path_chart(name: str, method: Mapping[str, Any]) -> Canvas | None:
    path = method.get("lam_path") or []
    points = [(math.log(step["lam"]), step["deviance"]) for step in path if step["lam"] and known(step["deviance"])]
    if not points:
        return None
    lams, deviances = zip(*points, strict=True)
    canvas = Canvas(440, 240, f"Held-out deviance of {name} against λ")
    x, y = Scale(*padded(min(lams), max(lams)), 80, 430), Scale(*padded(min(deviances), max(deviances), 0.1), 196, 26)
    canvas.text(x.start, 16, f"{name}: λ = {figure(method.get('lam'), 3)}", "title")
    canvas.y_axis(y, x, y.ticks(), "Held-out deviance")
    canvas.x_axis(x, y.start, _log_ticks(x), "λ")
    if method.get("lam"):
        canvas.line([(x(math.log(method["lam"])), end) for end in (y.start, y.end)], "reference")
    canvas.line([(x(lam), y(deviance)) for lam, deviance in points], "best")
    for lam, deviance in points:
        canvas.dot(x(lam), y(deviance), 2.2, "best")
    return canvas
