"""Fitting one estimator: a rough solution on the sample, the exact one on the file, and its sandwich."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, cross, gram
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.errors import EstimationError
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.likelihood.goodness import goodness_sums
from linkspark.methods.likelihood.terms import Need
from linkspark.solver.newton import Evaluation, Solution, solve
from linkspark.solver.passes import Steps
from linkspark.solver.problem import Estimator, over_rows

ROUGH = 1e-6


@dataclass
class Fit:
    estimator: Estimator
    solution: Solution
    bread: Array
    """J⁻¹, which turns scores into errors of θ."""
    covariance: Array = field(init=False)
    """Of θ."""
    units: int = field(init=False)
    with_reference: Array | None = None
    """The covariance of β with the reference's."""
    rough_covariance: Array | float = 0.0
    """The part of β's covariance that is due to rare categories, and cannot be relied on."""
    goodness: Stats | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failed: bool = False
    """A solution that must not be used, though the iteration stopped at it."""

    @property
    def beta(self) -> Array:
        return self.solution.theta[: self.estimator.problem.columns]

    @property
    def beta_covariance(self) -> Array:
        return self.covariance[: len(self.beta), : len(self.beta)]

    @property
    def passes(self) -> int:
        """With the one for the covariance."""
        return self.solution.passes + 1

    @property
    def converged(self) -> bool:
        return self.solution.converged and not self.failed


def solve_exactly(estimator: Estimator, start: Array) -> Steps[Solution]:
    solution = yield from solve(estimator.evaluator(), start, estimator.search())
    return (yield from estimator.finish(solution))


def solve_near(estimator: Estimator, start: Array, anchor: Array, tolerance: float = ROUGH) -> Steps[Solution]:
    """On a part of the file, where a rare category may be absent or separated. A weak ridge holds it."""
    problem, search, evaluate = estimator.problem, estimator.search(), estimator.evaluator()
    # About a fifth of one row's information, at a value of the column that a rare dummy also reaches.
    moments = np.diag(problem.facts.gram)[:-2] / problem.facts.rows
    ridge = np.zeros(len(start))
    ridge[: len(moments)] = 0.2 * np.diag(search.metric)[: len(moments)] / problem.rows
    ridge[: len(moments)] /= np.where(problem.facts.indicators, moments, 1.0)
    centre = np.append(anchor[: len(moments)], start[len(moments) :])

    def held(theta: Array) -> Steps[Evaluation]:
        at, away = (yield from evaluate(theta)), theta - centre
        pull = ridge * np.where(np.diag(at.jacobian) < 0, -1, 1) if at.objective is None else ridge
        objective = None if at.objective is None else at.objective + ridge @ away**2 / 2
        return replace(at, score=at.score - pull * away, jacobian=at.jacobian + np.diag(pull), objective=objective)

    return (yield from solve(held, start, replace(search, tolerance=tolerance, max_passes=min(search.max_passes, 60))))


def fit_from(estimator: Estimator, solution: Solution) -> Fit:
    inner, jacobian = np.ix_(solution.free, solution.free), solution.evaluation.jacobian
    scale = np.sqrt(np.diag(estimator.search().metric))[solution.free]
    scaled = jacobian[inner] / np.outer(scale, scale)
    bread = np.zeros_like(jacobian)
    singular = np.linalg.cond(scaled) > 1e15 or np.linalg.norm(scaled) < 1e-12
    # The ridge gives the flat directions huge standard errors, and leaves the others theirs.
    bread[inner] = np.linalg.inv(scaled + singular * 1e-8 * np.eye(len(scale))) / np.outer(scale, scale)
    fit = Fit(estimator, solution, bread, failed=bool(singular) and not estimator.may_be_flat)
    if singular:
        fit.warnings.append("Its curvature is singular, so the data do not determine all of its coefficients.")
    return fit


def add_hidden_variance(fit: Fit, meat: Array) -> None:
    """`meat` is on the scale of the plain score, which a likelihood divides by its dispersion."""
    d = len(fit.beta)
    bread = fit.bread[:d, :d] * fit.estimator.search().metric[0, 0] / fit.estimator.problem.metric[0, 0]
    fit.rough_covariance = bread @ meat @ bread.T
    fit.covariance[:d, :d] += fit.rough_covariance


def _meat(
    points: Mapping[str, tuple[Estimator, Array, Any]],
    reference: str | None,
    compared: Sequence[str],
    shard: Shard,
) -> Stats:
    scores, sums = {}, {}
    for name, (estimator, theta, state) in points.items():
        extra = {}
        if isinstance(estimator, Likelihood):
            terms = estimator.terms(theta, state["histograms"], shard, Need.SCORES)
            own, extra = (
                estimator.unit_scores(terms),
                {"goodness": goodness_sums(estimator.problem, theta, terms)},
            )
        else:
            own = estimator.scores(theta, state, shard)
        sums[name] = {"meat": gram(own), "units": own.shape[0], **extra}
        if name == reference or name in compared:
            scores[name] = own
    if reference in scores:
        for name in scores.keys() - {reference}:
            sums[name]["cross"] = cross(scores[name], scores[reference])
    return sums


def add_covariances(fits: Mapping[str, Fit], reference: str | None = None, compared: Sequence[str] = ()) -> Steps[None]:
    """One pass for the sandwiches of all fits, and for how those `compared` vary with the reference."""
    points = {name: (f.estimator, f.solution.evaluated_at, f.solution.evaluation.state) for name, f in fits.items()}
    sums = yield from over_rows(partial(_meat, points, reference, compared))
    for name, fit in fits.items():
        own, d, extra = sums[name], len(fit.beta), fit.solution.evaluation.extra_meat
        fit.units, fit.goodness = own["units"], own.get("goodness")
        meat = own["meat"] * _small_sample_factor(fit) + (0 if extra is None else extra)
        fit.covariance = fit.bread @ meat @ fit.bread.T
        fit.covariance = (fit.covariance + fit.covariance.T) / 2
        if "cross" in own and reference:
            factor = np.sqrt(_small_sample_factor(fit) * own["units"] / max(own["units"] - d, 1))
            fit.with_reference = factor * fit.bread[:d] @ own["cross"] @ fits[reference].bread[:d].T
        fit.details |= fit.estimator.details(fit.solution, fit.covariance)


def _small_sample_factor(fit: Fit) -> float:
    """Residuals are smaller than errors. The plain fit goes without, to agree with other software's HC0."""
    return fit.units / max(fit.units - len(fit.beta), 1) if fit.estimator.corrects_sandwich else 1.0


def succeeded(outcomes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, EstimationError)}
