"""What a model gives: its estimating function for a pair of records. It does not know that links can be wrong."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen


@frozen
class Equations(ABC):
    """At one θ, which holds a coefficient vector for each linear predictor, and then any other parameters.

    ψ(a, b) is x·s for each predictor's score s, and then the other parameters' scores. These must be linear in
    `responses`, a few functions of the linked record b, so that any weighted sum of those can stand in for them.
    Every array here has the rows of the file along its last axis.
    """

    theta: Array

    @property
    def predictors(self) -> int:
        return 1

    def fitted(self, base: Shard | Pool) -> Any:
        """What the methods below need of the base records. By default, the linear predictors."""
        coefficients = self.theta[: self.predictors * base.x.shape[1]].reshape(self.predictors, -1)
        return np.array([base.predictor(beta) for beta in coefficients])

    @abstractmethod
    def responses(self, rows: Shard) -> Array:
        """By function and row. The case weight travels with the response, and so is a factor of each."""

    @abstractmethod
    def scores(self, fitted: Any, responses: Array) -> Array:
        """By predictor or other parameter, and row."""

    @abstractmethod
    def curvature(self, fitted: Any, responses: Array) -> Array:
        """Minus the derivative of each score in each predictor or other parameter, by row."""

    def loss(self, fitted: Any, responses: Array) -> float | None:
        """The sum of what the scores are minus the gradient of, if Newton's method should go by it."""
        return None
