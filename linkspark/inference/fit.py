"""Fitting one estimator: a rough solution on the sample, and the exact one on the file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import EstimationError
from linkspark.inference.newton import Evaluation, Solution, solve
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Estimator

ROUGH = 1e-6
"""The tolerance for a start, which need only be well within the sample's own error."""
_MOST_ROUGH_PASSES = 60
_SINGULAR_CONDITION = 1e15


@dataclass
class Fit:
    estimator: Estimator
    solution: Solution
    bread: Array
    """J⁻¹, which turns scores into errors of θ."""
    covariance: Array | None = None
    """Of θ, once the sandwich has been taken."""
    units: int = 0
    covariance_with: dict[str, Array] = field(default_factory=dict)
    """Of β, with that of each fit that it was compared with."""
    rough_covariance: Array | float = 0.0
    """The part of β's covariance that is due to rare categories, and cannot be relied on."""
    mates_covariance: Array | float = 0.0
    """The part that block-mates in different units of a design add. `covariance_with` has no such part."""
    checks: Any = None
    """Sums by which the estimator checks its own assumptions."""
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failed: bool = False
    """A solution that must not be used, though the iteration stopped at it."""

    @property
    def beta(self) -> Array:
        return self.solution.theta[: self.estimator.problem.columns]

    @property
    def beta_covariance(self) -> Array:
        assert self.covariance is not None
        return self.covariance[: len(self.beta), : len(self.beta)]

    @property
    def passes(self) -> int:
        """With the one for the covariance."""
        return self.solution.passes + 1

    @property
    def converged(self) -> bool:
        return self.solution.converged and not self.failed

    @property
    def is_usable(self) -> bool:
        return self.converged and bool(np.isfinite(self.beta_covariance).all())


def solve_exactly(estimator: Estimator, start: Array) -> Steps[Solution]:
    solution = yield from solve(estimator.evaluator(), start, estimator.search())
    return (yield from estimator.finish(solution))


def solve_if_promising(estimator: Estimator, start: Array) -> Steps[Solution]:
    """For equations that had no root on the sample. Near a root of any use their Jacobian is positive definite."""
    evaluate = estimator.evaluator()
    first = yield from evaluate(start)
    if not (first.is_finite and np.linalg.eigvalsh(first.jacobian + first.jacobian.T)[0] > 0):
        raise EstimationError("It has no solution nearby.")

    def evaluate_once(theta: Array) -> Steps[Evaluation]:
        return first if np.array_equal(theta, start) else (yield from evaluate(theta))

    return (yield from estimator.finish((yield from solve(evaluate_once, start, estimator.search()))))


def solve_near(estimator: Estimator, start: Array, anchor: Array, tolerance: float = ROUGH) -> Steps[Solution]:
    """On a part of the file, where a rare category may be absent or separated. A weak ridge holds it."""
    problem, search, evaluate = estimator.problem, estimator.search(), estimator.evaluator()
    # About a fifth of one row's information, at a value of the column that a rare dummy also reaches.
    moments = np.diag(problem.facts.x_gram) / problem.facts.rows
    ridge = np.zeros(len(start))
    ridge[: len(moments)] = 0.2 * np.diag(search.metric)[: len(moments)] / problem.rows
    ridge[: len(moments)] /= np.where(problem.facts.indicators, moments, 1.0)
    centre = np.append(anchor[: len(moments)], start[len(moments) :])

    def held(theta: Array) -> Steps[Evaluation]:
        at, away = (yield from evaluate(theta)), theta - centre
        restoring = ridge * np.where(np.diag(at.jacobian) < 0, -1, 1) if at.objective is None else ridge
        objective = None if at.objective is None else at.objective + ridge @ away**2 / 2
        return replace(
            at, score=at.score - restoring * away, jacobian=at.jacobian + np.diag(restoring), objective=objective
        )

    search = replace(search, tolerance=tolerance, max_passes=min(search.max_passes, _MOST_ROUGH_PASSES))
    return (yield from solve(held, start, search))


def fit_from(estimator: Estimator, solution: Solution) -> Fit:
    inner, jacobian = np.ix_(solution.free, solution.free), solution.evaluation.jacobian
    scale = np.sqrt(np.diag(estimator.search().metric))[solution.free]
    scaled = jacobian[inner] / np.outer(scale, scale)
    bread = np.zeros_like(jacobian)
    singular = np.linalg.cond(scaled) > _SINGULAR_CONDITION or np.linalg.norm(scaled) < 1e-12
    # The ridge gives the flat directions huge standard errors, and leaves the others theirs.
    bread[inner] = np.linalg.inv(scaled + singular * 1e-8 * np.eye(len(scale))) / np.outer(scale, scale)
    fit = Fit(estimator, solution, bread, failed=bool(singular) and not estimator.may_be_flat)
    if singular:
        fit.warnings.append("Its curvature is singular, so the data do not determine all of its coefficients.")
    return fit


def succeeded(outcomes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, EstimationError)}
