"""The fitted likelihood with its uncertainty, and draws of its parameters."""

from dataclasses import replace

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import ByBlockSize, FromRateColumn, Rate, Scored
from linkspark.prepare.steps import Prepared
from linkspark.records.imputation.affinity import Affinity

IMPOSSIBLE = -1e12
"""Stands for a log-likelihood that is not finite, as where a drawn η leaves the link function's range."""
_WIDEST_BETA = 0.5
"""The largest variance that a rate is drawn with, over the most that its mean allows."""


@frozen
class Parameters:
    family: Family
    beta: Array
    """For `Shard.predictor`."""
    rate: Rate
    shifts: tuple[float, ...] = ()
    """Added to the log-odds of a rate that was given: one for each of `audited_rates`, or else one for all."""
    audited_rates: tuple[float, ...] = ()

    def for_file(self, prepared: Prepared) -> "Parameters":
        """From the user's columns to those of a file's shards, which are centred."""
        beta = self.beta.copy()
        beta[0] += prepared.shift @ beta
        return replace(self, beta=beta)

    def level(self, shard: Shard) -> Array:
        """By row: what the samplers order a block by."""
        return self.family.mean(shard.predictor(self.beta))

    def chances(self, shard: Shard) -> Array:
        """By row: that its link is wrong, before its response is seen."""
        rate = self.rate.of(shard)
        if self.shifts:
            audit = np.minimum(np.searchsorted(self.audited_rates, FromRateColumn().of(shard)), len(self.shifts) - 1)
            rate = special.expit(special.logit(rate) + np.array(self.shifts)[audit])
        return (
            rate
            if shard.evidence.audit is None
            else np.where(np.isnan(shard.evidence.audit), rate, 1 - shard.evidence.audit)
        )

    def affinity(self, shard: Shard) -> Affinity:
        eta = shard.predictor(self.beta)

        def log_likelihood(rows: Array, responses: Array) -> Array:
            density = self.family.density(shard.y[responses], eta[rows], shard.weight[responses])
            return np.fmax(density.log, IMPOSSIBLE)

        return Affinity(log_likelihood, shard.y)


@frozen
class ParameterPosterior:
    """Normal around the estimate, but for rates, which are beta with the same mean and variance."""

    estimate: Parameters
    covariance: Array
    """Of β, the log of the dispersion, and then the shifts if there are any, or else `rate_parameters`."""

    def draw(self, rng: np.random.Generator) -> Parameters:
        at, d = self.estimate, len(self.estimate.beta)
        spread = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        unit = np.where(spread > 0, spread, 1.0)
        # Unlike other roots, the symmetric one exists for a singular matrix and does not jump with its rounding.
        values, vectors = np.linalg.eigh(self.covariance / np.outer(unit, unit))
        z = vectors @ (np.sqrt(np.maximum(values, 0)) * (rng.standard_normal(len(values)) @ vectors))
        error = spread * z
        family = at.family.with_dispersion(at.family.dispersion * np.exp(np.clip(error[d], -3, 3)))
        drawn = replace(at, family=family, beta=at.beta + error[:d])
        if at.shifts:
            return replace(drawn, shifts=tuple(at.shifts + error[d + 1 :]))
        if isinstance(at.rate, ByBlockSize):
            rates = _beta_quantiles(np.array(at.rate.values), spread[d + 1 :], special.ndtr(z[d + 1 :]))
            return replace(drawn, rate=replace(at.rate, values=tuple(rates)))
        assert isinstance(at.rate, Scored)
        return replace(drawn, rate=replace(at.rate, coefficients=tuple(at.rate.coefficients + error[d + 1 :])))


def rate_parameters(rate: Rate | None) -> Array:
    """Of a rate that a likelihood estimated."""
    if isinstance(rate, ByBlockSize):
        return np.array(rate.values)
    return np.array(rate.coefficients if isinstance(rate, Scored) else ())


def _beta_quantiles(mean: Array, spread: Array, level: Array) -> Array:
    mean = np.clip(mean, 1e-9, 1 - 1e-9)
    size = 1 / np.clip(spread**2 / (mean * (1 - mean)), 1e-9, _WIDEST_BETA) - 1
    return special.betaincinv(mean * size, (1 - mean) * size, level)
