"""A family's score is linear in a row's weight W and weighted response T, so any estimates of those can stand in."""

from functools import cached_property

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.families.family import Family
from linkspark.frozen import frozen

WEIGHT, WEIGHTED_Y = 0, 1
"""The columns of the data."""


@frozen
class Points:
    """Covariate rows with their data, plain or unmixed: the shard's own rows, or those of its pool."""

    family: Family
    x: Matrix
    mu: Array
    data: Array

    @cached_property
    def _stand_in(self) -> Array:
        """The response of weight one that has the same score. It needs no division by W, which may be zero."""
        return self.data[:, WEIGHTED_Y] + (1 - self.data[:, WEIGHT]) * self.mu

    @cached_property
    def score(self) -> Array:
        return self.family.score(self._stand_in, self.mu)

    def curvature(self) -> Array:
        spare_weight = self.data[:, WEIGHT] - 1
        return self.family.curvature(self._stand_in, self.mu) + spare_weight * self.family.information(self.mu)

    def loss(self) -> float:
        family, eta = self.family, self.family.link.predictor(self.mu)
        spare_weight = self.data[:, WEIGHT] - 1
        return float(np.sum(family.loss(self._stand_in, eta) + spare_weight * family.loss(self.mu, eta)))
