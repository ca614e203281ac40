"""A survival model's curves and its check of proportional hazards, for the page and the summary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.report import formats
from linkspark.report.drawing.svg import Canvas, Scale
from linkspark.report.sections.model import ModelSection

_WIDTH, _HEIGHT = 300, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 286, 26, 146
_MOST_CHARTS = 24
_NORMAL = 1.96


@frozen
class SurvivalSection(ModelSection):
    title = "Survival"
    template = "survival/report/section.html"
    is_read_as_ratios = True
    about_decoys = (
        "Decoys are other rows’ follow-up, which shows how a wrong link looks without trusting the model. "
        "One time says little of its link, so most cohorts get no flags, however many links are wrong."
    )
    about_p_values = (
        "A small p-value is an event that came too early for its row’s risk, or a follow-up that lasted too long. A "
        "censored time can only be too long, so with censoring right links give fewer small ones than the dashed line "
        "shows, and many at 1. A model that does not fit gives small ones too."
    )
    if_none_flagged = "One survival time says little of its link, so that does not show the links to be right."

    @property
    def stored(self) -> Mapping[str, Any]:
        stored: Mapping[str, Any] = self.model["survival"]
        return stored

    @property
    def is_corrected(self) -> bool:
        return any(curve.get("corrected") for curve in self.stored["curves"])

    @property
    def curves_not_drawn(self) -> int:
        return max(len(self.stored["curves"]) - _MOST_CHARTS, 0)

    def lines(self) -> list[str]:
        events, check = self.stored["events"], self.stored["proportional_hazards"]
        lines = [f"Events: {formats.count(events)}, as linked."]
        if not self.stored["exact_times"]:
            lines[0] += f" Their times are so many that they were grouped into {self.stored['cells']:,} periods."
        if check:
            p_value = formats.p_value(check["p_value"])
            lines.append(
                f"Test of proportional hazards, for {check['method']}: p {'' if '<' in p_value else '= '}{p_value}."
            )
        return lines

    def check_rows(self, positions: Sequence[int]) -> list[dict[str, str]]:
        if not (check := self.stored["proportional_hazards"]):
            return []
        return [
            {
                "term": self.model["terms"][position],
                "change": formats.estimate(check["changes"][position], check["std_errors"][position] or 0.0),
                "error": formats.figure(check["std_errors"][position], 2),
                "p": formats.p_value(check["p_values"][position]),
            }
            for position in positions
        ]

    def charts(self) -> list[Canvas]:
        """All share their scales, so that groups can be compared by eye."""
        if not (curves := self.stored["curves"][:_MOST_CHARTS]):
            return []
        shown = [_figures(curve, kind)[0] for curve in curves for kind in ("plain", "corrected") if curve.get(kind)]
        lowest = float(np.nanmin(np.concatenate(shown)))
        x = Scale(self.stored["origin"], max(curve["times"][-1] for curve in curves), _LEFT, _RIGHT)
        y = Scale(max(lowest - 0.1 * (1 - lowest), 0.0), 1.0, _BOTTOM, _TOP)
        return [_panel(curve, x, y) for curve in curves]


def _figures(curve: Mapping[str, Any], kind: str) -> tuple[Array, Array]:
    """From the origin, at which everyone is alive."""
    survival, error = (np.array(curve[kind][name], float) for name in ("survival", "std_error"))
    return np.append(1.0, survival), np.append(0.0, np.nan_to_num(error))


def _panel(curve: Mapping[str, Any], x: Scale, y: Scale) -> Canvas:
    canvas = Canvas(_WIDTH, _HEIGHT, f"Kaplan-Meier curve of {formats.clip(curve['label'], 60)}")
    canvas.text(_LEFT, _TOP - 9, formats.clip(curve["label"], 32), "title")
    canvas.rect(_LEFT, _TOP, _RIGHT - _LEFT, _BOTTOM - _TOP, "panel")
    canvas.y_axis(y, x, y.ticks(5))
    canvas.x_axis(x, _BOTTOM, x.ticks(5), "Time")
    times = np.append(x.low, curve["times"])

    def placed(values: Array) -> list[tuple[float, float]]:
        return [(x(time), y(value)) for time, value in zip(times, values, strict=True) if np.isfinite(value)]

    survival, error = _figures(curve, "corrected" if curve.get("corrected") else "plain")
    canvas.area(placed(survival + _NORMAL * error) + placed(survival - _NORMAL * error)[::-1], "ribbon")
    canvas.line(placed(survival), "best")
    if curve.get("corrected"):
        canvas.line(placed(_figures(curve, "plain")[0]), "plain")
    return canvas
