"""Link functions: η = g(μ)."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from linkspark.arrays import Array


class Link(ABC):
    name: ClassVar[str]
    ratio_name: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it means something."""

    @abstractmethod
    def predictor(self, mu: Array) -> Array:
        """g(μ). A mean at or past the edge of its range gives the limit there."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """g⁻¹(η), NaN where η is out of range."""

    @abstractmethod
    def slope(self, mu: Array) -> Array:
        """dμ/dη."""


class Identity(Link):
    name = "identity"

    def predictor(self, mu: Array) -> Array:
        return mu

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, mu: Array) -> Array:
        return np.ones_like(mu)


class Log(Link):
    name = "log"
    ratio_name = "rate ratio"

    def predictor(self, mu: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(mu, 0.0))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def slope(self, mu: Array) -> Array:
        return mu


class Logit(Link):
    name = "logit"
    ratio_name = "odds ratio"

    def predictor(self, mu: Array) -> Array:
        return special.logit(np.clip(mu, 0.0, 1.0))

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, mu: Array) -> Array:
        return mu * (1 - mu)


class Reciprocal(Link):
    name = "reciprocal"

    def predictor(self, mu: Array) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / np.maximum(mu, 0.0)

    def mean(self, eta: Array) -> Array:
        return 1 / np.where(eta > 0, eta, np.nan)

    def slope(self, mu: Array) -> Array:
        return -(mu**2)
