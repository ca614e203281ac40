"""A little SVG. Every string passes through `escape`; colours come from classes in the style sheet.

The scales are our own: Matplotlib's or Altair's would add tens of megabytes to every driver to save twenty lines.
"""

import math
from collections.abc import Iterable, Sequence

from markupsafe import Markup, escape

from linkspark.frozen import frozen
from linkspark.report.formats import minus

Ticks = Sequence[tuple[float, str]]
CHARACTER_WIDTH = 7.4
"""On the wide side, since the reader's font is not known."""
_SMALLEST_STEP = 1e-300
_MOST_DECIMALS, _LARGEST_PLAIN_STEP = 5, 1e6
"""Beyond these a tick's label is shorter with an exponent."""


@frozen
class Scale:
    """Takes values from `low` to `high` to positions from `start` to `end`, and holds others at the ends."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low) if self.high > self.low else 0.5
        return self.start + min(max(share, 0.0), 1.0) * (self.end - self.start)

    def ticks(self, most: int = 6) -> Ticks:
        rough = (self.high - self.low) / most
        if not _SMALLEST_STEP < rough < math.inf:
            return []
        power = math.floor(math.log10(rough))
        round_steps = [factor * 10.0**power for factor in (1, 2, 5, 10)]
        step = next(step for step in round_steps if step >= rough)
        values = [k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        decimals = max(0, -math.floor(math.log10(step) + 1e-9))
        plain = decimals <= _MOST_DECIMALS and step < _LARGEST_PLAIN_STEP
        return [(value, minus(f"{value:,.{decimals}f}" if plain else f"{value:.6g}")) for value in values]


def padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    margin = share * (high - low) or share * abs(low) or 1.0
    return low - margin, high + margin


def _path(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


class Canvas:
    def __init__(self, width: int, height: int, description: str) -> None:
        self.width, self.height, self._description = width, height, description
        self._parts: list[str] = []

    def _add(self, tag: str, style: str, content: str = "", **attributes: float | str) -> None:
        written = "".join(
            f' {name}="{escape(value) if isinstance(value, str) else format(round(value, 1), "g")}"'
            for name, value in attributes.items()
        )
        self._parts.append(f'<{tag} class="{escape(style)}"{written}>{escape(content)}</{tag}>')

    def text(self, x: float, y: float, text: str, style: str = "") -> None:
        self._add("text", style, text, x=x, y=y)

    def rect(self, x: float, y: float, width: float, height: float, style: str) -> None:
        self._add("rect", style, x=x, y=y, width=width, height=height)

    def dot(self, x: float, y: float, radius: float, style: str) -> None:
        self._add("circle", style, cx=x, cy=y, r=radius)

    def line(self, points: Iterable[tuple[float, float]], style: str) -> None:
        self._add("polyline", style, points=_path(points))

    def area(self, outline: Iterable[tuple[float, float]], style: str) -> None:
        self._add("polygon", style, points=_path(outline))

    def x_axis(self, scale: Scale, y: float, ticks: Ticks, title: str = "") -> None:
        self.line([(scale.start, y), (scale.end, y)], "axis")
        free_from = -math.inf
        for value, label in ticks:
            x, half = scale(value), CHARACTER_WIDTH / 2 * len(label) + 2
            self.line([(x, y), (x, y + 4)], "axis")
            if x - half >= free_from:  # Ticks bunch up on a log scale.
                self.text(x, y + 17, label, "tick middle")
                free_from = x + half
        if title:
            self.text((scale.start + scale.end) / 2, y + 36, title, "middle")

    def y_axis(self, scale: Scale, across: Scale, ticks: Ticks, title: str = "") -> None:
        for value, label in ticks:
            self.line([(across.start, scale(value)), (across.end, scale(value))], "rule")
            self.text(across.start - 6, scale(value) + 4, label, "tick end")
        if title:
            middle = (scale.start + scale.end) / 2
            self._add("text", "middle", title, transform=f"translate(12 {middle:g}) rotate(-90)")

    def __html__(self) -> Markup:
        size, label = f"0 0 {self.width} {self.height}", escape(self._description)
        return Markup(
            f'<svg class="chart" viewBox="{size}" role="img" aria-label="{label}">{"".join(self._parts)}</svg>'
        )
