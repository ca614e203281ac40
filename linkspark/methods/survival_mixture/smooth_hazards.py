"""Proportional hazards with a smooth baseline, which give any covariate row with any follow-up a likelihood.

A row's cumulative hazard is r·H₀(t), with r = exp(bᵀ(1, x, offset)). In each stratum log H₀ is piecewise linear in
log t, with a level at a typical time and a positive slope in each piece. A spell from s to t with d events has

    log f = d·(log r + a) − r·A,    a = log h₀(t),    A = H₀(t) − H₀(s).

The *hazard parameters* ψ are b, and then each stratum's level and log slopes. A family says how its θ gives them. A
Weibull has one piece. A Cox model has a few, and never a jump at each event: a baseline so free would explain each
response by its own jump, and find wrong links in clean files.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, dense, gram
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.models.survival.baselines import Baseline, LogHazard, weibull_baseline
from linkspark.models.survival.weibull.estimator import scale_details


def hazard_columns(rows: Pool | Shard) -> Array:
    """What b multiplies."""
    return np.column_stack([np.ones(len(rows.offset)), dense(rows.x), rows.offset])


@frozen
class AtTimes:
    """H₀ of one stratum."""

    hazard: Array
    log_mean_rate: Array
    """log(H₀/t)."""
    log_slopes: Array
    """Of log H₀, in the stratum's parameters."""
    piece: Array


@frozen
class SpellTerms:
    """a and A for some spells in one stratum, with their slopes in its parameters."""

    log_rate: Array
    exposure: Array
    at_exit: AtTimes
    at_entry: AtTimes | None

    @cached_property
    def log_rate_slopes(self) -> Array:
        end = self.at_exit
        return np.asarray(end.log_slopes + (np.arange(end.log_slopes.shape[1])[:, None] == 1 + end.piece).T)

    @cached_property
    def exposure_slopes(self) -> Array:
        end, start = self.at_exit, self.at_entry
        slopes = end.log_slopes * end.hazard[:, None]
        return slopes - start.log_slopes * start.hazard[:, None] if start else slopes

    def _of_log_hazards(self, events: Array, risk: Array) -> Array:
        """The part of `slopes` that comes through log H₀."""
        end, start = self.at_exit, self.at_entry
        found = (events - risk * end.hazard) @ end.log_slopes
        return np.asarray(found + (risk * start.hazard) @ start.log_slopes if start else found)

    def slopes(self, events: Array, risk: Array) -> Array:
        """Of Σ (events·a − risk·A)."""
        found = self._of_log_hazards(events, risk)
        return found + np.bincount(1 + self.at_exit.piece, events, len(found))

    def curvature(self, events: Array, risk: Array) -> Array:
        """Of the same sum."""
        diagonal = self._of_log_hazards(events, risk)
        found = np.diag(np.append(0.0, diagonal[1:])) - gram(self.at_exit.log_slopes, risk * self.at_exit.hazard)
        return found + gram(self.at_entry.log_slopes, risk * self.at_entry.hazard) if self.at_entry else found


@frozen
class SmoothHazards(ABC):
    means: Array
    """Of the `hazard_columns`."""
    strata: int
    log_unit: float
    """The log of the typical time."""
    knots: Array
    """The log times at which the pieces meet."""
    least_time: float
    """It stands in for an exit at time zero."""

    @property
    @abstractmethod
    def size(self) -> int:
        """Of its part of θ, which comes first."""

    @abstractmethod
    def parameters(self, theta: Array) -> tuple[Array, Array]:
        """ψ, and dψ/dθ."""

    @abstractmethod
    def baseline(self, fit: Fit, times: list[Array]) -> Baseline: ...

    def bending(self, theta: Array, score: Array) -> Array:
        """Σ score·d²ψ/dθ²."""
        return np.zeros((self.size, self.size))

    def roughness(self) -> Array:
        """The precision of a weak prior on θ."""
        return np.zeros((self.size, self.size))

    def details(self, theta: Array, covariance: Array) -> dict[str, Any]:
        return {}

    @property
    def width(self) -> int:
        """Of b."""
        return len(self.means)

    def span(self, stratum: int) -> slice:
        """The stratum's place in ψ."""
        each = len(self.knots) + 2
        return slice(self.width + stratum * each, self.width + (stratum + 1) * each)

    def at_times(self, own: Array, times: Array) -> AtTimes:
        """`own` is a stratum's part of ψ."""
        log_time = np.log(times, out=np.full(len(times), self.log_unit), where=times > 0)
        low, high = np.append(-np.inf, self.knots)[:, None], np.append(self.knots, np.inf)[:, None]
        log_slopes = np.ones((len(own), len(times)))
        rises = np.minimum(np.maximum(log_time, low, out=log_slopes[1:]), high, out=log_slopes[1:])
        rises -= np.clip(self.log_unit, low, high)
        rises *= np.exp(own[1:, None])
        log_hazard = own[0] + rises.sum(axis=0)
        piece = (log_time > self.knots[:, None]).sum(axis=0, dtype=np.int8).astype(np.intp)  # Quicker than a search.
        return AtTimes(np.exp(log_hazard) * (times > 0), log_hazard - log_time, log_slopes.T, piece)

    def spell_terms(self, own: Array, time: Array, entry: Array | None) -> SpellTerms:
        time = np.where(time > 0, time, self.least_time)
        end, start = self.at_times(own, time), None if entry is None else self.at_times(own, entry)
        exposure = end.hazard - start.hazard if start else end.hazard
        return SpellTerms(end.log_mean_rate + own.take(1 + end.piece), exposure, end, start)

    def pair_log_likelihood(self, theta: Array, rows: Pool | Shard, row: Array, shard: Shard, response: Array) -> Array:
        """log f of the covariates `rows[row]` with the follow-up `shard[response]`. The two indices broadcast.

        It has no case weight. It leaves out the density of censoring and entry, which is the same for every row.
        """
        assert rows.baseline is not None
        psi = self.parameters(theta)[0]
        terms = [
            self.spell_terms(psi[self.span(stratum)], shard.spell.time, shard.spell.entry)
            for stratum in range(self.strata)
        ]
        log_rate, exposure = np.array([one.log_rate for one in terms]), np.array([one.exposure for one in terms])
        log_risk, place = (hazard_columns(rows) @ psi[: self.width])[row], (rows.baseline[row], response)
        return np.asarray(
            shard.spell.event[response] * (log_risk + log_rate[place]) - np.exp(log_risk) * exposure[place]
        )


@frozen
class WeibullHazards(SmoothHazards):
    """θ is β and log σ. With k = 1/σ, r = exp(−k·(η − log of the typical time)), and the one slope is k."""

    @property
    def size(self) -> int:
        return self.width - 1

    def parameters(self, theta: Array) -> tuple[Array, Array]:
        d = self.size - 1
        shape = np.exp(-theta[d])
        b = -shape * np.concatenate([[-self.log_unit], theta[:d], [1.0]])
        slopes = np.column_stack([-shape * np.eye(self.width + 2, d, -1), np.append(-b, [0.0, -1.0])])
        return np.append(b, [0.0, -theta[d]]), slopes

    def bending(self, theta: Array, score: Array) -> Array:
        found = np.zeros((self.size, self.size))
        found[-1] = found[:, -1] = -score[: self.width] @ self.parameters(theta)[1][: self.width]
        return found

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        return weibull_baseline(fit, times)

    def details(self, theta: Array, covariance: Array) -> dict[str, Any]:
        return scale_details(theta, covariance, self.size - 1)


@frozen
class SplineHazards(SmoothHazards):
    """θ is Cox's β, and then each stratum's parameters, for a row at the columns' means."""

    @property
    def _columns(self) -> int:
        return self.width - 3

    @property
    def size(self) -> int:
        return self._columns + self.strata * (len(self.knots) + 2)

    def parameters(self, theta: Array) -> tuple[Array, Array]:
        d = self._columns
        of_b = np.eye(self.width, d, -2)
        of_b[0] = -self.means[2:-1]
        slopes = linalg.block_diag(of_b, np.eye(self.size - d))
        psi = slopes @ theta[: self.size]
        psi[self.width - 1] = 1.0
        return psi, slopes

    def roughness(self) -> Array:
        """Neighbouring log slopes differ by about 1. That holds a piece in which a stratum has no events."""
        steps = np.diff(np.eye(len(self.knots) + 2)[1:], axis=0)
        return np.asarray(linalg.block_diag(np.zeros((self._columns,) * 2), *[steps.T @ steps] * self.strata))

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        psi, slopes = self.parameters(fit.solution.theta)
        assert fit.covariance is not None
        covariance = slopes @ fit.covariance[: self.size, : self.size] @ slopes.T

        def of_stratum(stratum: int, some: Array) -> LogHazard:
            span = self.span(stratum)
            at = self.at_times(psi[span], some)
            shared, values = at.log_slopes @ covariance[span], np.log(np.where(at.hazard > 0, at.hazard, np.nan))
            return LogHazard(values, np.sum(shared[:, span] * at.log_slopes, axis=1), shared[:, 2 : self.width - 1])

        return Baseline(self.means[2:-1], fit.beta, fit.beta_covariance, [of_stratum(*one) for one in enumerate(times)])

    def details(self, theta: Array, covariance: Array) -> dict[str, Any]:
        return {"baseline_pieces": len(self.knots) + 1}
