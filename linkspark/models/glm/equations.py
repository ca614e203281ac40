"""A GLM's score, w·h(μ)·(y − μ)·x. It is linear in the two things that travel with a response: w and w·y."""

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Pool, Shard
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.inference.passes import once_a_pass
from linkspark.inference.points import Points


@once_a_pass
def _weight_and_response(rows: Shard) -> Array:
    return np.array([rows.weight, rows.weight * rows.y])


@frozen
class GlmEquations(Equations):
    family: Family

    def fitted(self, base: Shard | Pool) -> Array:
        """μ."""
        return self.family.mean(base.predictor(self.theta[: base.x.shape[1]]))

    def responses(self, rows: Shard) -> Array:
        return _weight_and_response(rows)

    def scores(self, fitted: Array, responses: Array) -> Array:
        return Points(self.family, None, fitted, responses.T).score[None]

    def curvature(self, fitted: Array, responses: Array) -> Array:
        return Points(self.family, None, fitted, responses.T).curvature()[None, None]


@frozen
class GlmLikelihood(GlmEquations):
    """Where no weight can be negative but by chance. A coefficient that runs off then shows as such."""

    def loss(self, fitted: Array, responses: Array) -> float:
        return Points(self.family, None, fitted, responses.T).loss()


@frozen
class NegativeBinomialEquations(GlmEquations):
    """The likelihood's, in β and ρ = log k. Its terms in y alone, and their two derivatives in ρ, are responses too."""

    def _terms_with_mean(self, mu: Array, weight: Array, weighted_y: Array) -> tuple[Array, Array, Array, Array]:
        """Of the log-likelihood's other terms: their sum, two derivatives in ρ, and minus the one in ρ and η."""
        k = self.family.dispersion
        log_term, share, slope = np.log1p(k * mu), k * mu / (1 + k * mu), (weighted_y - weight * mu) / (1 + k * mu)
        log = weighted_y * np.log(mu) - (weighted_y + weight / k) * log_term
        return log, weight * log_term / k + slope, weight * (share - log_term) / k - slope * share, slope * share

    def responses(self, rows: Shard) -> Array:
        linear, has_weight = super().responses(rows), rows.weight > 0
        weight, ones = np.where(has_weight, rows.weight, 1.0), np.ones(len(rows))
        whole = self.family.density(rows.y, 0 * ones, weight)
        with_mean = self._terms_with_mean(ones, weight, weight * rows.y)[:3]
        return np.vstack([linear, (np.array([whole.log, whole.rho, whole.rho_rho]) - with_mean) * has_weight])

    def scores(self, fitted: Array, responses: Array) -> Array:
        in_rho = self._terms_with_mean(fitted, *responses[:2])[1] + responses[3]
        return np.vstack([super().scores(fitted, responses), in_rho])

    def curvature(self, fitted: Array, responses: Array) -> Array:
        *_, rho_rho, mixed = self._terms_with_mean(fitted, *responses[:2])
        return np.array([[super().curvature(fitted, responses)[0, 0], mixed], [mixed, -rho_rho - responses[4]]])

    def loss(self, fitted: Array, responses: Array) -> float:
        """The score in ρ also vanishes as k does, which only this can tell."""
        return -float(np.sum(self._terms_with_mean(fitted, *responses[:2])[0] + responses[2]))
