"""The plain GLM, which takes every link as right.

β solves Σ wᵢ·h(μᵢ)·(yᵢ − μᵢ)·xᵢ = 0, with μ = g⁻¹(xᵀβ + offset) and h = (dμ/dη)/V(μ) (McCullagh and Nelder, 1989).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, Matrix, gram, ratio, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.families.family import Density, Family
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, Solution, bend_dispersion
from linkspark.inference.passes import Steps
from linkspark.inference.points import Points
from linkspark.inference.precision import x_for_jacobian, x_for_meat
from linkspark.inference.problem import Anchorable, Estimator, Guess, Problem, over_rows


@frozen
class PlainSums(Sums):
    loss: float
    score: Array
    curvature: Array
    pearson: float
    signal: float
    """Σ information·η², which sets the scale of a perfect fit."""


@frozen
class _LikelihoodSums(Sums):
    log: float
    score: Array
    hessian: Array


@frozen
class _Plain(Anchorable):
    has_points = True
    uses_blocks = False

    def corrects_sandwich(self) -> bool:
        return False

    def family_at(self, theta: Array) -> Family:
        return self.problem.family

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluation_of(theta, None, (yield from over_rows(partial(self.sums, theta, None))))

    def points(self, theta: Array, state: Any, shard: Shard) -> Points:
        family, data = self.family_at(theta), np.column_stack([shard.weight, shard.weight * shard.y])
        mu = family.mean(shard.predictor(theta[: self.problem.columns]))
        return Points(family, shard.x, mu, self.problem.weighted(shard, data))


@frozen
class Naive(_Plain):
    def sums(self, theta: Array, fixed: None, shard: Shard) -> PlainSums:
        family, y, w = self.problem.family, shard.y, self.problem.weighted(shard, shard.weight)
        eta = shard.predictor(theta)
        mu = family.mean(eta)
        score, information = family.score(y, mu), family.information(mu)
        return PlainSums(
            loss=float(w @ family.loss(y, eta)),
            score=shard.x.T @ (w * score),
            curvature=gram(x_for_jacobian(shard), w * family.curvature(y, mu)),
            pearson=float(w @ ratio(score**2, information)),
            signal=w @ (information * eta**2),
        )

    def _row_scores(self, theta: Array, shard: Shard) -> Array:
        family = self.problem.family
        return self.problem.weighted(shard, shard.weight * family.score(shard.y, family.mean(shard.predictor(theta))))

    def score(self, theta: Array, fixed: None, shard: Shard) -> Array:
        return shard.x.T @ self._row_scores(theta, shard)

    def evaluation_of(self, theta: Array, fixed: None, sums: PlainSums) -> Evaluation:
        unit = max(sums.pearson, 1e-12 * sums.signal)  # The floor is for a perfect fit.
        if self.problem.family.edges:  # Means near an edge make residuals vanish, or explode.
            unit = max(np.clip(unit / self.problem.rows, 1e-3, 1e3) * self.problem.rows, 1e-12 * sums.signal)
        return Evaluation(sums.score, sums.curvature, unit, sums.loss, state=sums.pearson)

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self.problem.units(shard).sum(x_for_meat(shard), self._row_scores(theta, shard))

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        return {"dispersion": solution.evaluation.state / max(self.problem.rows - self.problem.columns, 1)}


@frozen
class NaiveWithDispersion(_Plain):
    """For a family whose score depends on the dispersion: maximum likelihood in β and ρ = log(dispersion)."""

    def family_at(self, theta: Array) -> Family:
        return self.problem.family.with_dispersion(np.exp(theta[-1]))

    def start(self, guess: Guess) -> Array:
        return np.append(guess.beta, np.log(self.problem.family.dispersion))

    def search(self) -> Search:
        problem = self.problem
        lower = np.append(np.full(problem.columns, -np.inf), np.log(problem.family.least_dispersion))
        metric = linalg.block_diag(problem.metric, 0.2 * problem.rows)
        return replace(super().search(), metric=metric, lower=lower, bend=bend_dispersion)

    def _density(self, theta: Array, shard: Shard) -> Any:
        density: Any = self.family_at(theta).density(shard.y, shard.predictor(theta[:-1]), shard.weight)
        return Density(*(self.problem.weighted(shard, part) for part in density))

    def sums(self, theta: Array, fixed: None, shard: Shard) -> _LikelihoodSums:
        f = self._density(theta, shard)
        side = (shard.x.T @ f.eta_rho)[:, None]
        return _LikelihoodSums(
            log=f.log.sum(),
            score=np.append(shard.x.T @ f.eta, f.rho.sum()),
            hessian=np.block([[gram(x_for_jacobian(shard), f.eta_eta), side], [side.T, f.rho_rho.sum()]]),
        )

    def evaluation_of(self, theta: Array, fixed: None, sums: _LikelihoodSums) -> Evaluation:
        return Evaluation(sums.score, -sums.hessian, self.problem.rows, -sums.log)

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        f, units = self._density(theta, shard), self.problem.units(shard)
        return side_by_side([units.sum(x_for_meat(shard), f.eta), units.sum(f.rho)[:, None]])

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        return {"dispersion": np.exp(solution.theta[-1])}


def naive_estimator(problem: Problem) -> Estimator:
    return (NaiveWithDispersion if problem.family.dispersion_shapes_score else Naive)(problem)
