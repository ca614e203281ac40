"""The coefficient table, and how far the naive fit is from the recommended one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from linkspark.families.glm import family_named
from linkspark.report import formats
from linkspark.report.text import to_its_error

if TYPE_CHECKING:
    from linkspark.results.method_result import MethodResult

_ALL_UP_TO = 40
_FEATURED = 24
_CLEAR = 3
"""Standard errors from zero, below which a ratio of two estimates is mostly noise."""


@dataclass(frozen=True)
class NaiveGap:
    shifts: np.ndarray
    """Naive minus recommended, in the recommended method's standard errors."""
    outside: np.ndarray
    """Whether the naive estimate is outside the recommended 95% interval."""
    worst: int
    """The position of the slope with the largest shift."""
    shrinkage: float | None
    """The median share by which the naive slopes are nearer zero, among those clearly not zero."""


def naive_gap(best: MethodResult, naive: MethodResult | None) -> NaiveGap | None:
    if naive is None or naive is best or not (naive.converged and best.converged):
        return None
    beta, plain, error = best.params.to_numpy(), naive.params.to_numpy(), best.bse.to_numpy()
    if not (np.isfinite([beta, plain, error]).all() and error.all()):
        return None
    shifts, slopes = (plain - beta) / error, best.params.index != "Intercept"
    clear = slopes & (np.abs(beta) > _CLEAR * error)
    return NaiveGap(
        shifts,
        np.abs(shifts) > best.critical_value(),
        int(np.argmax(np.where(slopes, np.abs(shifts), -1))),
        float(1 - np.median(plain[clear] / beta[clear])) if clear.any() else None,
    )


def featured(terms: int, gap: NaiveGap | None) -> list[int]:
    """The positions of the terms to show first: in a wide model, those that the correction moved most."""
    if terms <= _ALL_UP_TO or gap is None:
        return list(range(terms if terms <= _ALL_UP_TO else _FEATURED))
    return sorted(np.argsort(-np.abs(gap.shifts), kind="stable")[:_FEATURED].tolist())


def ratio_name(model: Mapping[str, Any]) -> str | None:
    name = family_named(model["family"], model["link"]).link.ratio_name
    return "ratio of means" if name and model["family"] == "gamma" else name


def _estimate(value: float | None, error: float) -> str:
    return formats.MISSING if value is None else formats.minus(to_its_error(value, error))


def _interval(low: str, high: str) -> str:
    return formats.MISSING if formats.MISSING in (low, high) else f"{low} to {high}"


def _ratio(beta: float, low: float, high: float, error: float) -> tuple[str, str]:
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp([beta, low, high])
        spread = ratios[0] * error
    # Far from one, the limits differ by orders of magnitude and cannot share their decimals.
    narrow = error < 0.5 and abs(beta) < 12
    texts = [to_its_error(ratio, spread) if narrow else formats.figure(ratio, 3) for ratio in ratios]
    return texts[0], _interval(*texts[1:])


def coefficient_rows(
    method: MethodResult, others: Mapping[str, Mapping[str, float | None]], with_ratios: bool
) -> list[dict[str, Any]]:
    """`others` are further estimates by term, to be rounded as the method's are."""
    rows = []
    for term, beta, error, _, p, low, high in method.table().itertuples():
        row = {
            "term": term,
            "estimate": _estimate(beta, error),
            "error": formats.figure(error, 2),
            "interval": _interval(_estimate(low, error), _estimate(high, error)),
            "p": formats.p_value(p),
            # The intercept's exponential is a baseline, not a ratio.
            "ratio": _ratio(beta, low, high, error) if with_ratios and term != "Intercept" else ("", ""),
        }
        rows.append(row | {name: _estimate(values[term], error) for name, values in others.items()})
    return rows
