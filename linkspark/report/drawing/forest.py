"""The forest plot: a panel for each term, since terms have their own units, and a labelled line for each method."""

from collections.abc import Mapping, Sequence

import numpy as np

from linkspark.methods.catalogue import PLAIN
from linkspark.report.drawing.svg import CHARACTER_WIDTH, Canvas, Scale, Ticks, padded
from linkspark.report.fitted import Estimates
from linkspark.report.formats import clip

_WIDTH, _LABELS, _GAP, _TOP, _LINE = 900, 126, 22, 24, 15
_ACROSS = 4
_REACH = 1.5
"""How far other methods may stretch a panel, in widths of the range of the recommended and plain intervals."""


def forest(methods: Mapping[str, Estimates], recommended: str, positions: Sequence[int]) -> list[Canvas]:
    """One canvas for each row of panels, so that a printed page can break between them."""
    drawn = {name: one for name, one in methods.items() if one.converged and np.isfinite(one.params).all()}
    if not drawn:
        return []
    names, terms = list(drawn), next(iter(drawn.values())).params.index
    styles = [{PLAIN: "plain", recommended: "best"}.get(name, "other") for name in names]
    values = np.array([one.table()[["ci_low", "estimate", "ci_high"]] for one in drawn.values()])
    values = np.where(np.isfinite(values), values, values[:, :, 1:2])
    across = min(_ACROSS, max(2, len(positions)))
    width = (_WIDTH - _LABELS) / across
    canvases = []
    for first in range(0, len(positions), across):
        row = positions[first : first + across]
        description = f"Estimates by method for {', '.join(clip(terms[position], 60) for position in row)}"
        canvas = Canvas(_WIDTH, _TOP + _LINE * len(names) + 34, description)
        for line, (name, style) in enumerate(zip(names, styles, strict=True)):
            canvas.text(_LABELS - 8, _height(line) + 4, name, f"end label-{style}")
        for column, position in enumerate(row):
            left = _LABELS + column * width
            canvas.text(left, _TOP - 8, clip(terms[position], int((width - _GAP) / CHARACTER_WIDTH)), "title")
            _panel(canvas, values[:, position], styles, left, left + width - _GAP)
        canvases.append(canvas)
    return canvases


def _height(line: int) -> float:
    return _TOP + _LINE * (line + 0.5)


def _limits(values: np.ndarray, styles: Sequence[str]) -> tuple[float, float]:
    """One wild method must not squeeze the rest into a point."""
    main = values[[style != "other" for style in styles]] if set(styles) != {"other"} else values
    reach = _REACH * np.ptp(main)
    near = values[(values >= main.min() - reach) & (values <= main.max() + reach)]
    return padded(float(near.min()), float(near.max()))


def _ticks_that_fit(x: Scale) -> Ticks:
    def stays_in_panel(value: float, label: str) -> bool:
        """A label at the very edge would run into the next panel's."""
        to_edge = min(x(value) - x.start, x.end - x(value))
        return to_edge + _GAP / 3 > CHARACTER_WIDTH * len(label) / 2

    ticks = [tick for tick in x.ticks(6) if stays_in_panel(*tick)]
    needed = sum(CHARACTER_WIDTH * (len(label) + 1) for _, label in ticks)
    return ticks[::2] if needed > x.end - x.start else ticks


def _panel(canvas: Canvas, values: np.ndarray, styles: Sequence[str], left: float, right: float) -> None:
    x, bottom = Scale(*_limits(values, styles), left, right), _TOP + _LINE * len(styles)
    canvas.rect(left, _TOP, right - left, bottom - _TOP, "panel")
    if "best" in styles:
        low, _, high = values[styles.index("best")]
        canvas.rect(x(low), _TOP, x(high) - x(low), bottom - _TOP, "band")
    if x.low < 0 < x.high:
        canvas.line([(x(0), _TOP), (x(0), bottom)], "guide")
    canvas.x_axis(x, bottom, _ticks_that_fit(x))
    for line, ((low, beta, high), style) in enumerate(zip(values, styles, strict=True)):
        y = _height(line)
        canvas.line([(x(low), y), (x(high), y)], style)
        for beyond, edge, back in ((low < x.low, left, 5), (high > x.high, right, -5)):
            if beyond:
                canvas.line([(edge + back, y - 4), (edge, y), (edge + back, y + 4)], style)
        if not x.low <= beta <= x.high:
            continue
        if style == "best":
            canvas.rect(x(beta) - 3.5, y - 3.5, 7, 7, style)
        else:
            canvas.dot(x(beta), y, 3.3 if style == "plain" else 2.4, style)
