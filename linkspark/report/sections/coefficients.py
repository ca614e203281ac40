"""The coefficient table, and how far the plain fit is from the recommended one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from linkspark.frozen import frozen
from linkspark.models.catalogue import model_named
from linkspark.models.model import is_intercept
from linkspark.report import formats
from linkspark.report.fitted import Estimates, Model

_ALL_UP_TO, _FEATURED = 40, 24
"""A table of up to forty terms fits a printed page. A wider model shows a choice of them first."""
_NARROW_ERROR, _LARGEST_LOG_RATIO = 0.5, 12
"""Beyond these, a ratio's limits differ by orders of magnitude or run to many digits, and cannot share decimals."""
_CLEAR = 3
"""Standard errors from zero, below which a ratio of two estimates is mostly noise."""


@frozen
class PlainGap:
    shifts: np.ndarray
    """Plain minus recommended, in the recommended method's standard errors."""
    outside: np.ndarray
    """Whether the plain estimate is outside the recommended 95% interval."""
    worst: int
    """The position of the slope with the largest shift."""
    shrinkage: float | None
    """The median share by which the plain slopes are nearer zero, among those clearly not zero."""


def plain_gap(best: Estimates, plain: Estimates | None) -> PlainGap | None:
    if plain is None or plain is best or not (plain.converged and best.converged):
        return None
    beta, error = best.params.to_numpy(), best.bse.to_numpy()
    uncorrected = plain.params.to_numpy()
    if not (np.isfinite([beta, uncorrected, error]).all() and error.all()):
        return None
    shifts = (uncorrected - beta) / error
    slopes = ~best.params.index.map(is_intercept).to_numpy(bool)
    clear = slopes & (np.abs(beta) > _CLEAR * error)
    return PlainGap(
        shifts=shifts,
        outside=np.abs(shifts) > best.critical_value(),
        worst=int(np.argmax(np.where(slopes, np.abs(shifts), -1))),
        shrinkage=float(1 - np.median(uncorrected[clear] / beta[clear])) if clear.any() else None,
    )


def featured(terms: int, gap: PlainGap | None) -> list[int]:
    """The positions of the terms to show first: in a wide model, those that the correction moved most."""
    if terms <= _ALL_UP_TO:
        return list(range(terms))
    if gap is None:
        return list(range(_FEATURED))
    most_moved = np.argsort(-np.abs(gap.shifts), kind="stable")[:_FEATURED]
    return sorted(most_moved.tolist())


def ratio_name(model: Model) -> str | None:
    name = model_named(model["family"], model["link"]).family.link.ratio_name
    return "ratio of means" if name and model["family"] == "gamma" else name


def _interval(low: str, high: str) -> str:
    return formats.MISSING if formats.MISSING in (low, high) else f"{low} to {high}"


def _ratio(beta: float, low: float, high: float, error: float) -> tuple[str, str]:
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp([beta, low, high])
        spread = ratios[0] * error
    narrow = error < _NARROW_ERROR and abs(beta) < _LARGEST_LOG_RATIO
    texts = [formats.to_its_error(ratio, spread) if narrow else formats.figure(ratio, 3) for ratio in ratios]
    return texts[0], _interval(*texts[1:])


def coefficient_rows(
    method: Estimates, others: Mapping[str, Mapping[str, float | None]], with_ratios: bool
) -> list[dict[str, Any]]:
    """`others` are further estimates by term, to be rounded as the method's are."""
    rows = []
    for term, beta, error, _, p, low, high in method.table().itertuples():
        row = {
            "term": term,
            "estimate": formats.estimate(beta, error),
            "error": formats.figure(error, 2),
            "interval": _interval(formats.estimate(low, error), formats.estimate(high, error)),
            "p": formats.p_value(p),
            # The intercept's exponential is a baseline, not a ratio.
            "ratio": _ratio(beta, low, high, error) if with_ratios and not is_intercept(term) else ("", ""),
        }
        rows.append(row | {name: formats.estimate(values[term], error) for name, values in others.items()})
    return rows
