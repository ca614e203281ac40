"""Any model under any correction, from its `equations` alone."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.corrected import Corrected
from linkspark.inference.equations import Equations
from linkspark.inference.linear_terms import PoolSums
from linkspark.inference.newton import Search, Solution
from linkspark.models.model import Model

_RUNAWAY = 15.0
"""A term's usual part of a predictor that no finite estimate has: a factor of three million."""


@frozen
class CanonicalEquations(Equations):
    """Those whose scores are w·(t − μ), with t a function of the response alone. Block totals then tell θ too."""

    @abstractmethod
    def observed(self, responses: Array) -> Array:
        """t, by predictor and row. Of a sum of responses it is their mean, and of one without weight, NaN."""

    @abstractmethod
    def means(self, fitted: Any) -> Array:
        """μ, by predictor and row."""

    @abstractmethod
    def mean_slopes(self, fitted: Any) -> Array:
        """Of each μ in each predictor, by row."""


@dataclass(frozen=True, kw_only=True)
class CorrectedModel(Corrected):
    model: Model
    size: int
    """Of θ."""

    has_points = True

    def equations(self, theta: Array) -> Equations:
        return self.model.equations(theta, self.problem.facts.predictors)

    def corrects_sandwich(self) -> bool:
        """So that at a rate of zero it is the plain fit, with other software's HC0."""
        return False

    def search(self) -> Search:
        problem = self.problem
        others = problem.rows * np.eye(self.size - problem.columns)
        return replace(super().search(), metric=linalg.block_diag(problem.metric, others))

    def replicate_sums(
        self, theta: Array, state: PoolSums, shard: Shard, replicates: Array, moves: Array, with_jacobians: bool
    ) -> Stats:
        assert shard.sampling.replicates is not None
        terms, pairs = self._at(theta, state, shard)
        responses, d = terms.folded(pairs)[0][1], moves.shape[1]
        changes, jacobians = [], []
        for factor, move in zip(shard.sampling.replicates[:, replicates].T, moves, strict=True):
            moved, weighted = self.terms(theta + np.pad(move, (0, self.size - d)), state), responses * factor
            changes.append((moved.score(shard, weighted) - terms.score(shard, weighted))[:d])
            if with_jacobians:
                jacobians.append(moved.sums(shard, weighted).jacobian[np.triu_indices(d)])
        own_jacobian = terms.sums(shard, responses).jacobian[:d, :d]
        return {"change": np.array(changes), "jacobians": np.array(jacobians), "own_jacobian": own_jacobian}

    def why_hopeless(self, solution: Solution) -> str | None:
        """Where the signed weights of some responses add up to less than zero, the loss falls without end."""
        facts = self.problem.facts
        scale = np.where(facts.indicators, 1.0, np.sqrt(np.diag(facts.x_gram) / facts.rows))
        if solution.converged or not self.problem.family.edges:
            return None
        if np.max(np.abs(solution.theta[: len(scale)]) * scale) < _RUNAWAY:
            return None
        return (
            "it has no finite estimate, since in some level of a term a response is no more common than wrong links "
            "alone would make it. Check the rate, or merge rare levels"
        )
