"""Models for the chance of a mismatch before the response is seen: logit = offset + z·γ."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.newton import toward_zero
from linkspark.inference.problem import SIZE_CLASSES, size_class
from linkspark.linkage.mismatch import ByBlockSize, Rate, Scored
from linkspark.methods.likelihood.permutations import LARGEST, prior_moments
from linkspark.prepare.file_facts import FileFacts

_FARTHEST = 25.0


def _known_logit(shard: Shard) -> Array:
    return np.zeros(len(shard)) if shard.rate is None else special.logit(np.maximum(shard.rate, 1e-12))


@frozen
class Prior(ABC):
    facts: FileFacts

    @abstractmethod
    def design(self, shard: Shard) -> tuple[Array | float, Array]:
        """The offset and z, by row."""

    @abstractmethod
    def start(self, rates: Array) -> Array:
        """γ, from rough rates by size class."""

    @abstractmethod
    def metric(self) -> Array:
        """Roughly the information on γ."""

    @abstractmethod
    def penalty(self, gamma: Array) -> tuple[float, Array, Array]:
        """What is added to the objective, minus its gradient, and the diagonal of its curvature."""

    def penalty_variance(self, gamma: Array) -> Array:
        """Of the penalty's gradient, if its information had come from data."""
        return self.penalty(gamma)[2]

    def upper(self) -> Array:
        return np.full(len(self.metric()), _FARTHEST)

    def lower(self) -> Array:
        return np.full(len(self.metric()), -np.inf)

    def bend(self, step: Array) -> Array:
        return step

    def permuted(self, shard: Shard) -> Array:
        """The blocks that are summed over their permutations."""
        return np.zeros(len(shard.blocks), bool)

    def details(self, gamma: Array, covariance: Array) -> dict[str, Any]:
        return {}

    def rate_at(self, gamma: Array) -> Rate | None:
        """None if the rates were the user's."""
        return None


@frozen
class BySize(Prior):
    """One rate for each size class. With `exact`, complete blocks of up to eight rows have a log θ instead."""

    exact: bool = False

    def _code(self, size: Array, permuted: Array) -> Array:
        return np.where(permuted, len(SIZE_CLASSES) + size, size_class(size))

    @cached_property
    def _rows(self) -> Array:
        """By code."""
        every, complete = self.facts.open_sizes, self.facts.complete_sizes
        codes, small = (
            len(SIZE_CLASSES) + LARGEST + 1,
            (complete.values > 1) & (complete.values <= LARGEST) & self.exact,
        )
        size, rows = complete.values[small], (complete.values * complete.counts)[small]
        by_class = np.bincount(size_class(every.values), every.values * every.counts, codes)
        return (
            by_class - np.bincount(size_class(size), rows, codes) + np.bincount(len(SIZE_CLASSES) + size, rows, codes)
        )

    @cached_property
    def _codes(self) -> Array:
        return np.flatnonzero(self._rows)

    def permuted(self, shard: Shard) -> Array:
        return shard.complete & (shard.size > 1) & (shard.size <= LARGEST) & (self.exact and shard.part_of is None)

    def design(self, shard: Shard) -> tuple[float, Array]:
        # A sample thins large blocks, which can put one in a class that the file lacks.
        column = np.searchsorted(self._codes, self._code(shard.size, self.permuted(shard)))
        return 0.0, np.eye(len(self._codes)).take(shard.blocks.spread(column), axis=0, mode="clip")

    def start(self, rates: Array) -> Array:
        def for_code(code: int) -> float:
            if code < len(SIZE_CLASSES):
                return float(special.logit(rates[code]))
            size, grid = code - len(SIZE_CLASSES), np.linspace(-8, 0, 81)
            return float(np.interp(rates[size - 2], prior_moments(size, grid)[1] / size, grid))

        return np.array([for_code(code) for code in self._codes])

    def rate_at(self, gamma: Array) -> Rate:
        by_size = {}
        # The codes of permuted blocks come last, and stand for any incomplete blocks of their size too.
        for code, value in zip(self._codes, gamma, strict=True):
            if code < len(SIZE_CLASSES):
                by_size[int(SIZE_CLASSES[code])] = float(special.expit(value))
            else:
                size = int(code) - len(SIZE_CLASSES)
                by_size[size] = float(prior_moments(size, value)[1] / size)
        sizes = tuple(sorted(by_size))
        return ByBlockSize(sizes, tuple(by_size[size] for size in sizes))

    def metric(self) -> Array:
        return np.diag(1 + 0.05 * self._rows[self._codes])

    def penalty(self, gamma: Array) -> tuple[float, Array, Array]:
        """Half a mismatch and half a correct link in each class, which keeps a clean file's γ finite."""
        alpha = special.expit(gamma)
        return float(np.sum(np.logaddexp(0, gamma) - gamma / 2)), 0.5 - alpha, alpha * (1 - alpha)

    def penalty_variance(self, gamma: Array) -> Array:
        """That of one mismatch, so that a clean file's small rate is not also a precise one."""
        return np.ones(len(gamma))

    def bend(self, step: Array) -> Array:
        # Two rows move at the least, so near zero the rate goes as θ².
        order = np.where(self._codes < len(SIZE_CLASSES), 1, 2)
        return toward_zero(order * step) / order


@frozen
class Known(Prior):
    """The user's rates. With an audit, each distinct rate may move by what the audit's size allows."""

    audit_size: int | None = None

    @cached_property
    def _precision(self) -> Array:
        if not self.audit_size:
            return np.zeros(0)
        rates = np.array([0.1]) if self.facts.rates is None else self.facts.rates
        return np.maximum(self.audit_size * rates * (1 - rates), 0.5)

    def design(self, shard: Shard) -> tuple[Array, Array]:
        rates, audits = self.facts.rates, len(self._precision)
        if audits <= 1 or rates is None or shard.rate is None:
            return _known_logit(shard), np.ones((len(shard), audits))
        column = np.minimum(np.searchsorted(rates, shard.rate), audits - 1)
        return _known_logit(shard), np.eye(audits)[column]

    def start(self, rates: Array) -> Array:
        return np.zeros(len(self._precision))

    def metric(self) -> Array:
        return np.diag(self._precision + 0.05 * self.facts.rows / max(len(self._precision), 1))

    def penalty(self, gamma: Array) -> tuple[float, Array, Array]:
        return float(self._precision @ gamma**2 / 2), -self._precision * gamma, self._precision


@frozen
class ByPredictors(Prior):
    """A logistic model on `match_formula`, centred, so that a known rate is a bound on its intercept alone."""

    terms: tuple[str, ...]
    bounded: bool

    @cached_property
    def _standardise(self) -> Array:
        gram = self.facts.match_gram
        assert gram is not None
        mean = gram[0] / gram[0, 0]
        spread = np.sqrt(np.maximum(np.diag(gram) / gram[0, 0] - mean**2, 0))
        varies = spread > 1e-6 * np.abs(mean)
        transform = np.diag(np.where(varies, 1 / np.where(varies, spread, 1), 0.0))
        transform[0] = -mean * np.diag(transform)
        transform[0, 0] = 1.0
        return transform

    def design(self, shard: Shard) -> tuple[Array, Array]:
        return _known_logit(shard), shard.evidence.match @ self._standardise

    def start(self, rates: Array) -> Array:
        return np.append(0.0 if self.bounded else special.logit(np.median(rates)), np.zeros(len(self.terms) - 1))

    def metric(self) -> Array:
        assert self.facts.match_gram is not None
        return np.eye(len(self.terms)) + 0.05 * self._standardise.T @ self.facts.match_gram @ self._standardise

    def penalty(self, gamma: Array) -> tuple[float, Array, Array]:
        """A standard deviation of ten on each log-odds, which matters only if they would be infinite."""
        return float(gamma @ gamma / 200), -gamma / 100, np.full(len(gamma), 0.01)

    def upper(self) -> Array:
        return np.append(0.0 if self.bounded else np.inf, np.full(len(self.terms) - 1, np.inf))

    def bend(self, step: Array) -> Array:
        return step / max(1.0, np.abs(step).max() / 2)

    def rate_at(self, gamma: Array) -> Rate | None:
        coefficients, rates = self._standardise @ gamma, self.facts.rates
        if self.bounded:
            if rates is None or len(rates) != 1:
                return None
            coefficients[0] += special.logit(max(rates[0], 1e-12))
        return Scored(tuple(coefficients), with_match_formula=True)

    def details(self, gamma: Array, covariance: Array) -> dict[str, Any]:
        log_odds, rates = -self._standardise @ gamma, self.facts.rates
        if self.bounded and rates is not None and len(rates) == 1:
            log_odds[0] -= special.logit(max(rates[0], 1e-12))
        errors = np.sqrt(np.diag(self._standardise @ covariance @ self._standardise.T))
        return {
            "correct_match_log_odds": dict(zip(self.terms, log_odds, strict=True)),
            "correct_match_std_errors": dict(zip(self.terms, errors, strict=True)),
            "rate_bound_binds": bool(self.bounded and gamma[0] >= 0),
        }
