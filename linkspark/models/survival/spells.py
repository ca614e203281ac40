"""What a fitted survival model expects of each spell, and how surprising the spell is if its link is right.

A row's cumulative hazard over a spell is H = r·A, with r its relative risk and A the baseline's rise from entry to
exit. Under the model, the H at which the event comes is a standard exponential.
"""

from abc import ABC, abstractmethod

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.frozen import frozen

_MOST_LOG_RISK = 200.0
"""Beyond it a row is absurd anyway, and its hazard must stay finite."""
_PIECES = 8
"""Of a stored baseline, for its rate. Single steps have too few events to compare strata by."""
_TINY = 1e-300


class BaselineCurve(ABC):
    """Of one stratum."""

    end: float = np.inf
    """The time up to which it is known."""

    @abstractmethod
    def at(self, times: Array) -> Array:
        """The cumulative hazard."""

    @abstractmethod
    def log_rate(self, times: Array) -> Array:
        """The log of its slope."""

    def over(self, time: Array, entry: Array | None) -> Array:
        """A."""
        return self.at(time) if entry is None else np.maximum(self.at(time) - self.at(entry), 0.0)


@frozen
class PowerCurve(BaselineCurve):
    level: float
    shape: float

    def at(self, times: Array) -> Array:
        return np.exp(self.level + self.shape * np.log(np.maximum(times, _TINY))) * (times > 0)

    def log_rate(self, times: Array) -> Array:
        return np.asarray(self.level + np.log(self.shape) + (self.shape - 1) * np.log(np.maximum(times, _TINY)))


@frozen
class StoredCurve(BaselineCurve):
    """Straight between the stored times, and level after the last."""

    times: Array
    hazards: Array

    @property
    def end(self) -> float:  # type: ignore[override]
        return float(self.times[-1])

    def at(self, times: Array) -> Array:
        return np.asarray(np.interp(times, self.times, self.hazards, left=0.0))

    def log_rate(self, times: Array) -> Array:
        rising = np.flatnonzero(np.diff(self.hazards, prepend=-1.0) > 0)
        ends = rising[np.unique(np.linspace(0, len(rising) - 1, _PIECES + 1).round().astype(int))]
        if len(ends) < 2:
            return np.zeros(len(times))
        rates = np.diff(self.hazards[ends]) / np.diff(self.times[ends])
        return np.asarray(np.log(rates)[np.searchsorted(self.times[ends[1:-1]], times)])


@frozen
class SpellModel:
    log_ratios: Array
    """Of the last columns of x. A Cox model's shards may begin with an intercept."""
    constant: float
    offset_factor: float
    curves: tuple[BaselineCurve | None, ...]
    """By the number of the stratum. None where it had too few events for a baseline to be stored."""

    def log_risk(self, x: Matrix, offset: Array) -> Array:
        ratios = np.append(np.zeros(x.shape[1] - len(self.log_ratios)), self.log_ratios)
        return np.clip(x @ ratios + self.constant + self.offset_factor * offset, -_MOST_LOG_RISK, _MOST_LOG_RISK)

    def judge(
        self, log_risk: Array, strata: Array, time: Array, event: Array, entry: Array | None
    ) -> tuple[Array, Array, Array]:
        """H, the p-value, and its log, which still ranks where p underflows. They are NaN without a baseline.

        p is twice the smaller of exp(−H) and 1 − exp(−H), so that P(p ≤ τ) ≤ τ. A censored spell can only be too long.
        So can one that the baseline does not cover, or over which it does not rise.
        """
        hazard, is_covered = np.full(len(time), np.nan), np.zeros(len(time), bool)
        for stratum, curve in enumerate(self.curves):
            rows = np.flatnonzero(strata == stratum) if len(self.curves) > 1 else slice(None)
            if curve:
                hazard[rows] = np.exp(log_risk[rows]) * curve.over(time[rows], None if entry is None else entry[rows])
                is_covered[rows] = time[rows] <= curve.end
        too_short = np.where(event & is_covered & (hazard > 0), -np.expm1(-hazard), 1.0)
        log_p = np.minimum(np.log(2) + np.minimum(-hazard, np.log(too_short)), 0.0)
        return hazard, np.exp(log_p), log_p
