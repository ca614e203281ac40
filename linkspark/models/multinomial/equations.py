"""The multinomial logit's score: w·(1[y = k] − pₖ)·x for each level k but the first, where log(pₖ/p₀) = xᵀβₖ."""

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.models.corrected import CanonicalEquations


def with_reference(predictors: Array) -> Array:
    """By level and row: the log odds against the first level."""
    return np.vstack([np.zeros(predictors.shape[1]), predictors])


@frozen
class MultinomialEquations(CanonicalEquations):
    levels: int

    @property
    def predictors(self) -> int:
        return self.levels - 1

    def fitted(self, base: Shard | Pool) -> tuple[Array, Array]:
        """p and log p, by level and row."""
        log_p = special.log_softmax(with_reference(super().fitted(base)), axis=0)
        return np.exp(log_p), log_p

    def responses(self, rows: Shard) -> Array:
        """w·1[y = k], for every level. Their sum is w."""
        assert rows.response is not None
        return rows.weight * (rows.response == np.arange(self.levels)[:, None])

    def observed(self, responses: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return responses[1:] / responses.sum(axis=0)

    def means(self, fitted: tuple[Array, Array]) -> Array:
        return fitted[0][1:]

    def mean_slopes(self, fitted: tuple[Array, Array]) -> Array:
        p = self.means(fitted)
        return p[:, None] * (np.eye(len(p))[:, :, None] - p)

    def scores(self, fitted: tuple[Array, Array], responses: Array) -> Array:
        return responses[1:] - responses.sum(axis=0) * self.means(fitted)

    def curvature(self, fitted: tuple[Array, Array], responses: Array) -> Array:
        return responses.sum(axis=0) * self.mean_slopes(fitted)

    def loss(self, fitted: tuple[Array, Array], responses: Array) -> float:
        return -float(np.sum(responses * fitted[1]))
