"""The families that linkspark fits."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio
from linkspark.families.family import Density, Family
from linkspark.families.link_functions import Identity, Link, Log, Logit, Reciprocal

_MOST_ADDED = 64
_LEAST_ADDED = 1e-3
"""A smaller tail, found as one less a sum, would have lost digits."""


def _x_log_ratio(x: Array, y: Array) -> Array:
    """x·log(x/y), zero at x = 0. Each logarithm is taken before broadcasting."""
    return x * (np.log(np.maximum(x, 1e-300)) - np.log(np.maximum(y, 1e-300)))


def _on_distinct(function: Callable[[Array], Array], x: Array) -> Array:
    """Special functions are slow, and counts and weights repeat."""
    distinct, position = np.unique(x, return_inverse=True)
    return function(distinct)[position].reshape(np.shape(x))


def _gamma_functions(x: Array) -> tuple[Array, Array, Array]:
    """log Γ and its first two derivatives."""
    return special.gammaln(x), special.digamma(x), _on_distinct(lambda v: special.polygamma(1, v), x)


def _count_chances(count: Array, mean: Array, excess: Array) -> tuple[Array, Array]:
    """P(Y = count) and P(Y ≤ count) at the variance mean·(1 + excess), for counts in ascending order.

    Poisson and negative binomial chances both have P(k) = P(k − 1)·(a + b/k).
    """
    a, b = excess / (1 + excess), (mean - excess) / (1 + excess)
    at = np.exp(-mean * ratio(np.log1p(excess), excess, otherwise=1.0))
    up_to = at.copy()
    for k, first in enumerate(np.searchsorted(count, np.arange(1, count.max(initial=0) + 1)), 1):
        at[first:] *= a[first:] + b[first:] * (1 / k)
        up_to[first:] += at[first:]
    return at, up_to


class Gaussian(Family):
    """Var(y) = φ, with the identity link."""

    name = "gaussian"
    link = Identity()
    support = "any number"

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    def loss(self, y: Array, eta: Array) -> Array:
        return 0.5 * (y - eta) ** 2

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def variance_parts(self, mu: Array) -> tuple[float, Array]:
        return 0.0, np.ones_like(mu)

    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return special.ndtr((mu - y) * np.sqrt(w / self.dispersion))

    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return self.upper_tail(mu, y, w)

    def normal_scores(self, y: Array, mu: Array, w: Array) -> Array:
        return (y - mu) * np.sqrt(w / self.dispersion)

    def swap_bound(self, low: Array, high: Array, w: Array) -> Array:
        return np.exp(-w * (high - low) ** 2 / (4 * self.dispersion))

    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        return rng.normal(mu, np.sqrt(self.dispersion / w))


class _Counts(Family):
    link = Log()
    support = "zero or more"
    edges = (0.0,)

    def allows(self, y: Array) -> Array:
        return y >= 0

    def own_tail(self, y: Array, mu: Array, w: Array) -> Array:
        """Adding up the chances of a small count is several times as quick as the special functions."""
        count, excess, tail = w * y, self._excess(mu), np.zeros(len(y))
        rows = np.flatnonzero((count <= _MOST_ADDED) & (count == np.rint(count)) & (excess >= 0))
        rows = rows[np.argsort(count[rows].astype(np.uint8), kind="stable")]
        at, up_to = _count_chances(count[rows], (w * mu)[rows], excess[rows])
        tail[rows] = np.where((y >= mu)[rows], 1 - up_to + at, up_to)
        rest = np.flatnonzero(~(tail > _LEAST_ADDED))
        tail[rest] = super().own_tail(y[rest], mu[rest], w[rest])
        return tail

    def _excess(self, mu: Array) -> Array:
        """The variance over the mean, less one."""
        fixed, scaled = self.variance_parts(mu)
        return (fixed - mu + self.dispersion * scaled) / mu

    def _negative_binomial_tail(self, y: Array, mu: Array, w: Array, upper: bool) -> Array:
        """Tails of the count w·y under the negative binomial with this family's mean and variance."""
        excess = self._excess(mu)
        size = w * mu / excess
        if upper:
            return np.where(y > 0, special.betainc(w * y, size, excess / (1 + excess)), 1.0)
        return special.betainc(size, w * y + 1, 1 / (1 + excess))


class Poisson(_Counts):
    """Var(y) = μ, with the log link.

    Given a dispersion φ > 1, tails are those of the negative binomial with variance φμ. Given φ < 1,
    they are those of φ times a Poisson count.
    """

    name = "poisson"
    free_dispersion = False

    def for_fractions(self) -> Family:
        return QuasiPoisson(self.dispersion)

    def loss(self, y: Array, eta: Array) -> Array:
        return np.exp(eta) - y * eta

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_x_log_ratio(y, mu) - y + mu)

    def variance_parts(self, mu: Array) -> tuple[float, Array]:
        return 0.0, mu

    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        if self.dispersion > 1:
            return self._negative_binomial_tail(y, mu, w, upper=True)
        return np.where(y > 0, special.gammainc(w * y / self.dispersion, w * mu / self.dispersion), 1.0)

    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        if self.dispersion > 1:
            return self._negative_binomial_tail(y, mu, w, upper=False)
        return special.gammaincc(w * y / self.dispersion + 1, w * mu / self.dispersion)

    def swap_bound(self, low: Array, high: Array, w: Array) -> Array:
        return np.exp(-w * (np.sqrt(high) - np.sqrt(low)) ** 2 / self.dispersion)

    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        if self.dispersion > 1:
            return rng.negative_binomial(w * mu / (self.dispersion - 1), 1 / self.dispersion) / w
        return rng.poisson(w * mu / self.dispersion) * self.dispersion / w


class QuasiPoisson(Poisson):
    """Var(y) = φμ. Likelihood methods use the extended quasi-likelihood, −deviance/2φ − ½·log φ."""

    name = "quasipoisson"
    free_dispersion = True

    def shape(self, mu: Array, w: Array) -> None:
        """It claims nothing beyond the variance."""


class NegativeBinomial(_Counts):
    """Var(y) = μ + kμ², with the log link. The dispersion is k."""

    name = "negative_binomial"
    dispersion_shapes_score = True
    least_dispersion = 1e-5  # Below this, differences of log Γ drown in rounding.

    def loss(self, y: Array, eta: Array) -> Array:
        return (y + 1 / self.dispersion) * np.log1p(self.dispersion * np.exp(eta)) - y * eta

    def deviance(self, y: Array, mu: Array) -> Array:
        k = self.dispersion
        return 2 * (_x_log_ratio(y, mu) - (y + 1 / k) * (np.log1p(k * y) - np.log1p(k * mu)))

    def score(self, y: Array, mu: Array) -> Array:
        return (y - mu) / (1 + self.dispersion * mu)

    def curvature(self, y: Array, mu: Array) -> Array:
        return (1 + self.dispersion * y) * (mu / (1 + self.dispersion * mu) ** 2)

    def mean_at_score(self, y: Array, score: Array) -> Array:
        with np.errstate(divide="ignore"):
            return (y - score) / np.maximum(1 + self.dispersion * score, 0.0)

    def variance_parts(self, mu: Array) -> tuple[Array, Array]:
        return mu, mu**2

    @property
    def scale(self) -> float:
        return 1.0

    def dispersion_score(self, y: Array, mu: Array, w: Array) -> Array:
        return w * (np.log1p(self.dispersion * mu) / self.dispersion + self.score(y, mu))

    def density(self, y: Array, eta: Array, w: Array) -> Density:
        k, mu, size = self.dispersion, self.mean(eta), w / self.dispersion
        top, bottom = _gamma_functions(w * y + size), _gamma_functions(size)
        log_gamma, digamma, trigamma = (a - b for a, b in zip(top, bottom, strict=True))
        share = k * mu / (1 + k * mu)
        slope = w * self.score(y, mu)
        gap = size * (np.log1p(k * mu) - digamma)
        return Density(
            log=log_gamma + w * y * np.log(k) - w * self.loss(y, eta),
            eta=slope,
            eta_eta=-w * self.curvature(y, mu),
            rho=gap + slope,
            rho_rho=size * (share + size * trigamma) - gap - slope * share,
            eta_rho=-slope * share,
        )

    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return self._negative_binomial_tail(y, mu, w, upper=True)

    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return self._negative_binomial_tail(y, mu, w, upper=False)

    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        return rng.negative_binomial(w / self.dispersion, 1 / (1 + self.dispersion * mu)) / w


class Binomial(Family):
    """A proportion of w trials, with the logit link. A dispersion φ counts as w/φ trials in the tails."""

    name = "binomial"
    link = Logit()
    support = "from 0 to the number of trials (1, unless trials is set)"
    free_dispersion = False
    edges = (0.0, 1.0)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def loss(self, y: Array, eta: Array) -> Array:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_x_log_ratio(y, mu) + _x_log_ratio(1 - y, 1 - mu))

    def variance_parts(self, mu: Array) -> tuple[float, Array]:
        return 0.0, mu * (1 - mu)

    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        trials = w / self.dispersion
        return np.where(y > 0, special.betainc(trials * y, trials * (1 - y) + 1, mu), 1.0)

    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return self.upper_tail(1 - y, 1 - mu, w)

    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        return rng.binomial(np.round(w).astype(np.int64), mu) / w


class Gamma(Family):
    """Var(y) = φμ², with the log link. The shape is 1/φ."""

    name = "gamma"
    link: ClassVar[Link] = Log()
    support = "above zero"

    def allows(self, y: Array) -> Array:
        return y > 0

    def loss(self, y: Array, eta: Array) -> Array:
        return y * np.exp(-eta) + eta

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y / mu - 1 - (np.log(y) - np.log(mu)))

    def score(self, y: Array, mu: Array) -> Array:
        return y / mu - 1

    def curvature(self, y: Array, mu: Array) -> Array:
        return y / mu

    def mean_at_score(self, y: Array, score: Array) -> Array:
        with np.errstate(divide="ignore"):
            return y / np.maximum(1 + score, 0.0)

    def variance_parts(self, mu: Array) -> tuple[float, Array]:
        return 0.0, mu**2

    def _normaliser(self, precision: Array) -> tuple[Array, Array, Array]:
        shape = precision
        log_gamma, digamma, trigamma = _gamma_functions(shape)
        slope = shape * (digamma - np.log(shape))
        return shape * (np.log(shape) - 1) - log_gamma, slope, shape * (1 - shape * trigamma) - slope

    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return special.gammaincc(w / self.dispersion, w * y / (mu * self.dispersion))

    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        return special.gammainc(w / self.dispersion, w * y / (mu * self.dispersion))

    def normal_scores(self, y: Array, mu: Array, w: Array) -> Array:
        return special.ndtri(self.lower_tail(y, mu, w))

    def swap_bound(self, low: Array, high: Array, w: Array) -> Array:
        return (0.5 + 0.25 * (high / low + low / high)) ** (-w / self.dispersion)

    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        return rng.gamma(w / self.dispersion, mu * self.dispersion / w)


class GammaReciprocal(Gamma):
    """The Gamma with its canonical link, η = 1/μ. The mean falls as η rises."""

    link = Reciprocal()

    def loss(self, y: Array, eta: Array) -> Array:
        return y * eta + np.log(self.mean(eta))

    def score(self, y: Array, mu: Array) -> Array:
        return mu - y

    def curvature(self, y: Array, mu: Array) -> Array:
        return mu**2

    def mean_at_score(self, y: Array, score: Array) -> Array:
        return y + score


# The first class of a name gives its default link.
GLMS: tuple[type[Family], ...] = (
    Gaussian,
    Poisson,
    QuasiPoisson,
    NegativeBinomial,
    Binomial,
    Gamma,
    GammaReciprocal,
)
