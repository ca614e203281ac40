"""What a family must provide. Estimators ask the family, and never ask which family it is."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from linkspark.arrays import Array
from linkspark.families.link_functions import Link
from linkspark.frozen import frozen


class Density(NamedTuple):
    """log f(y | η), up to a term in y alone, with its derivatives in η and in ρ = log(dispersion)."""

    log: Array
    eta: Array
    eta_eta: Array
    rho: Array | None = None
    rho_rho: Array | None = None
    eta_rho: Array | None = None


@frozen
class Family(ABC):
    """A distribution with its link.

    The response y is on the scale of the mean (a proportion, for the binomial), and its weight w
    (trials times precision weight) divides its variance. Arguments broadcast against each other.
    """

    dispersion: float = 1.0

    name: ClassVar[str]
    link: ClassVar[Link]
    support: ClassVar[str]
    """The allowed responses, in words, for error messages."""
    free_dispersion: ClassVar[bool] = True
    """Whether the likelihood has a dispersion to estimate."""
    dispersion_shapes_score: ClassVar[bool] = False
    """Whether β cannot be fitted without the dispersion."""
    least_dispersion: ClassVar[float] = 1e-200
    edges: ClassVar[tuple[float, ...]] = ()
    """Possible responses that no finite η fits, so that separation can occur."""

    def with_dispersion(self, dispersion: float) -> Self:
        return replace(self, dispersion=max(float(dispersion), self.least_dispersion))

    def for_fractions(self) -> "Family":
        """The family to use when some responses are not whole numbers."""
        return self

    def mean(self, eta: Array) -> Array:
        return self.link.mean(eta)

    @abstractmethod
    def allows(self, y: Array) -> Array:
        """Which responses lie in the family's range."""

    @abstractmethod
    def loss(self, y: Array, eta: Array) -> Array:
        """Half the unit deviance, up to a term in y alone."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array) -> Array:
        """The unit deviance."""

    def score(self, y: Array, mu: Array) -> Array:
        """−d loss/dη."""
        return y - mu

    def curvature(self, y: Array, mu: Array) -> Array:
        """d² loss/dη²."""
        return self.link.slope(mu)

    def mean_at_score(self, y: Array, score: Array) -> Array:
        """The μ at which y has this score. Past the edge of μ's range, if there is none."""
        return y - score

    def information(self, mu: Array) -> Array:
        """The expected curvature."""
        return self.curvature(mu, mu)

    @abstractmethod
    def variance_parts(self, mu: Array) -> tuple[Array | float, Array]:
        """(v₀, v₁) in Var(y) = (v₀ + dispersion·v₁)/w."""

    def variance(self, mu: Array) -> Array:
        fixed, scaled = self.variance_parts(mu)
        return fixed + self.dispersion * scaled

    @property
    def scale(self) -> float:
        """Var(score) over the information."""
        return self.dispersion

    def density(self, y: Array, eta: Array, w: Array) -> Density:
        mu = self.mean(eta)
        precision = w / self.dispersion
        slope, bend = precision * self.score(y, mu), -precision * self.curvature(y, mu)
        if not self.free_dispersion:
            return Density(-precision * self.loss(y, eta), slope, bend)
        misfit = self.dispersion_score(y, mu, w)
        base, base_rho, base_rho_rho = self._normaliser(precision)
        return Density(base - misfit, slope, bend, misfit + base_rho, base_rho_rho - misfit, -slope)

    def dispersion_score(self, y: Array, mu: Array, w: Array) -> Array:
        """d log f/dρ, up to a term in y alone."""
        return (0.5 * w / self.dispersion) * self.deviance(y, mu)

    def shape(self, mu: Array, w: Array) -> tuple[Array, Array] | None:
        """Skewness and excess kurtosis, which follow from a variance that is quadratic in μ."""
        step = np.maximum(np.abs(mu), 1.0)
        below, at, above = (self.variance(mu + k * step) / w for k in (-1, 0, 1))
        slope, bend = (above - below) / (2 * step), (above - 2 * at + below) / step**2
        return slope / np.sqrt(at), slope**2 / at + bend

    def normal_scores(self, y: Array, mu: Array, w: Array) -> Array | None:
        """For a continuous family: the responses, transformed to be standard normal."""
        return None

    def _normaliser(self, precision: Array) -> tuple[Array, Array | float, Array | float]:
        """log f(y | μ = y) and two derivatives in ρ. This form is exact for the Gaussian."""
        return 0.5 * np.log(precision), -0.5, 0.0

    @abstractmethod
    def upper_tail(self, y: Array, mu: Array, w: Array) -> Array:
        """P(Y ≥ y)."""

    @abstractmethod
    def lower_tail(self, y: Array, mu: Array, w: Array) -> Array:
        """P(Y ≤ y)."""

    def own_tail(self, y: Array, mu: Array, w: Array) -> Array:
        """The tail on y's side of μ, by row."""
        tail, upper = np.empty(len(y)), y >= mu
        tail[upper] = self.upper_tail(y[upper], mu[upper], w[upper])
        tail[~upper] = self.lower_tail(y[~upper], mu[~upper], w[~upper])
        return tail

    def swap_bound(self, low: Array, high: Array, w: Array) -> Array | None:
        """A bound on P(Y_low > Y_high) for means low ≤ high (the paper's Theorem 2), if there is one."""
        return None

    @abstractmethod
    def sample(self, rng: np.random.Generator, mu: Array, w: Array) -> Array:
        """Random responses."""
