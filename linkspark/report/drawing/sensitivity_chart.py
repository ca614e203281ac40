"""A panel for each term: its estimate and 95% band over the assumed rate."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from linkspark.arrays import Array
from linkspark.report.drawing.svg import Canvas, Scale, padded
from linkspark.report.formats import clip
from linkspark.report.sections.sensitivity import Sensitivity

_WIDTH, _HEIGHT = 300, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 286, 26, 146
_TITLE_CHARACTERS = 30
_STEPS_BETWEEN_FITS = 8
_WIDEST_BAND = 8
"""Near the rate of ties the band explodes. Fits with over this many times the narrowest band do not set the scale."""


def sensitivity_charts(sensitivity: Sensitivity, positions: Sequence[int]) -> list[Canvas]:
    if not sensitivity.has_curve:
        return []
    curve = sensitivity.over_rate
    is_finite = np.isfinite(curve.estimates + curve.margins).all(axis=0)
    return [_panel(sensitivity, position) for position in positions if is_finite[position]]


def between_fits(rates: Array, estimates: Array, margins: Array) -> tuple[Array, Array, Array]:
    """The rates, estimates and margins along the way between two fits.

    1/margin and estimate/margin are taken as linear in the rate. That is exact where unmixing only rescales, and it
    is how the rate of a change is found, so the band's edge meets zero at the rate that is marked.
    """
    along = np.linspace(rates[0], rates[1], _STEPS_BETWEEN_FITS + 1)
    if not margins.all():
        return along, np.interp(along, rates, estimates), np.interp(along, rates, margins)
    margin = 1 / np.interp(along, rates, 1 / margins)
    return along, margin * np.interp(along, rates, estimates / margins), margin


def _limits(sensitivity: Sensitivity, position: int) -> tuple[float, float]:
    curve = sensitivity.over_rate
    estimates, margins = curve.estimates[:, position], curve.margins[:, position]
    shown = margins <= _WIDEST_BAND * margins.min()
    if sensitivity.rate_in_use is not None:
        shown[np.argmin(np.abs(curve.rates - sensitivity.rate_in_use))] = True
    lowest, highest = (estimates - margins)[shown].min(), (estimates + margins)[shown].max()
    return padded(min(lowest, 0.0), max(highest, 0.0), 0.1)


def _panel(sensitivity: Sensitivity, position: int) -> Canvas:
    term, curve = sensitivity.terms[position], sensitivity.over_rate
    canvas = Canvas(_WIDTH, _HEIGHT, f"Estimate of {clip(term, 60)} over the assumed mismatch rate")
    highest_rate = max(sensitivity.upper_bound, sensitivity.rate_in_use or 0.0, curve.rates[-1])
    x = Scale(0, highest_rate, _LEFT, _RIGHT)
    y = Scale(*_limits(sensitivity, position), _BOTTOM, _TOP)
    canvas.text(_LEFT, _TOP - 9, clip(term, _TITLE_CHARACTERS), "title")
    canvas.rect(_LEFT, _TOP, _RIGHT - _LEFT, _BOTTOM - _TOP, "panel")
    canvas.y_axis(y, x, y.ticks(5))
    percent_ticks = Scale(0, 100 * highest_rate, _LEFT, _RIGHT).ticks(5)
    canvas.x_axis(x, _BOTTOM, [(value / 100, f"{label}%") for value, label in percent_ticks], "Assumed rate")
    _draw_curve(canvas, sensitivity, position, x, y)
    _draw_marks(canvas, sensitivity, term, x, y)
    return canvas


def _draw_curve(canvas: Canvas, sensitivity: Sensitivity, position: int, x: Scale, y: Scale) -> None:
    curve = sensitivity.over_rate
    estimates, margins = curve.estimates[:, position], curve.margins[:, position]

    def placed(rates: Array, values: Array) -> list[tuple[float, float]]:
        return [(x(rate), y(value)) for rate, value in zip(rates, values, strict=True)]

    for first, (low, high) in enumerate(pairwise(curve.rates)):
        if any(low < rate < high for rate in sensitivity.unsolved_rates):
            continue
        pair = slice(first, first + 2)
        rates, middle, margin = between_fits(curve.rates[pair], estimates[pair], margins[pair])
        canvas.area(placed(rates, middle + margin) + placed(rates, middle - margin)[::-1], "ribbon")
        on_scale = (y.low <= middle) & (middle <= y.high)
        canvas.line(placed(rates[on_scale], middle[on_scale]), "best")
    for rate, beta in zip(curve.rates, estimates, strict=True):
        if y.low <= beta <= y.high:
            canvas.dot(x(rate), y(beta), 1.2, "best")


def _draw_marks(canvas: Canvas, sensitivity: Sensitivity, term: str, x: Scale, y: Scale) -> None:
    canvas.line([(_LEFT, y(0)), (_RIGHT, y(0))], "guide")
    if sensitivity.rate_in_use is not None:
        in_use = x(sensitivity.rate_in_use)
        canvas.line([(in_use, _TOP), (in_use, _BOTTOM)], "in-use")
    for rate in sensitivity.unsolved_rates:
        canvas.text(x(rate), _BOTTOM - 3, "×", "middle label-plain")
    for change in sensitivity.changes:
        if change.term == term:
            canvas.line([(x(change.rate), _TOP), (x(change.rate), _BOTTOM)], "reference")
            canvas.dot(x(change.rate), y(0), 3.5, "plain")
