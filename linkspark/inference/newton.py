"""The Newton loop that every estimator shares, with a trust region for step-size control."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array, ratio
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps
from linkspark.monotone import falling_root

TOLERANCE = 1e-13
"""On the squared step in a row's standard deviations. The last step is still taken, which squares the error."""
_FIRST_REACH = 100.0
_SINGULAR = 1e-12
_SHORT_IN_ETA = 0.5
"""Under separation each step moves some row's η by one or more."""


@frozen
class Evaluation:
    score: Array
    """The estimating function: minus the gradient, where there is an objective."""
    jacobian: Array
    """Minus its derivative."""
    unit: float
    """Rows times the score's dispersion: what makes a squared step dimensionless."""
    objective: float | None = None
    objective_is_guide: bool = False
    """True where the score is only close to the objective's gradient."""
    passes: int = 1
    state: Any = None
    """Whatever the estimator needs to get back to this point."""
    extra_meat: Array | None = None
    """Variance of the score that no row's contribution shows."""
    stacked_slope: Array | None = None
    """The score's derivative in what `Estimator.stacked` estimated."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.score.sum() + self.jacobian.sum() + (self.objective or 0.0)))


Evaluate = Callable[[Array], Steps[Evaluation]]


@frozen
class NearEnough:
    """A rule for stopping once the error that the next step will leave is a small share of every standard error."""

    errors: Array
    allowed: float
    gram: Array | None
    """XᵀX, for a family in which separation can occur."""
    step_before: float = 0.0
    """The size of the step that led to the start."""
    least_contraction: float = 0.0
    """The ratio of one step to the last, as far as it is known."""

    def size(self, step: Array) -> float:
        return float(ratio(np.abs(step), self.errors).max())

    def holds(self, step: Array, last_step: Array | None) -> bool:
        size, before = self.size(step), self.step_before if last_step is None else self.size(last_step)
        if size * max(size, self.least_contraction * before) > self.allowed * before:
            return False
        in_beta = step[: 0 if self.gram is None else len(self.gram)]
        return self.gram is None or bool(in_beta @ self.gram @ in_beta < _SHORT_IN_ETA)


@frozen
class Search:
    metric: Array
    """Positive definite, such as XᵀWX. Steps are measured in it, and damped toward it."""
    max_passes: int
    tolerance: float = TOLERANCE
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    trust_contraction: bool = False
    """Also stop once steps shrink so fast that the next would be far within the tolerance."""
    bend: Callable[[Array], Array] | None = None
    """Reshapes a Newton step, leaving small ones as they are."""
    near_enough: NearEnough | None = None


@frozen
class Solution:
    theta: Array
    evaluated_at: Array
    """One vanishing step before `theta`, if converged."""
    evaluation: Evaluation
    free: Array
    """Which parameters are not held at a bound."""
    converged: bool
    passes: int
    stopped_early: bool = False
    """By `Search.near_enough`, so that the last step was short but need not have been vanishing."""


class _Model:
    """The local model of the free parameters, in coordinates where the metric is the identity."""

    def __init__(self, theta: Array, at: Evaluation, search: Search, roots: dict[bytes, Array]) -> None:
        held = ((theta <= search.lower) & (at.score <= 0)) | ((theta >= search.upper) & (at.score >= 0))
        self.free = ~held
        inner = np.ix_(self.free, self.free)
        if (key := self.free.tobytes()) not in roots:
            roots[key] = _inverse_root(search.metric[inner])
        self._root = roots[key]
        self._jacobian = self._root.T @ at.jacobian[inner] @ self._root
        self.score = self._whitened(at)
        self._minimising = at.objective is not None
        self._inverse = self._plain_inverse()
        self.newton = None if self._inverse is None else self._inverse @ self.score

    def _whitened(self, at: Evaluation) -> Array:
        return self._root.T @ at.score[self.free]

    def _plain_inverse(self) -> Array | None:
        if not len(self.score):
            return self._jacobian
        if self._minimising:
            self._values, self._vectors = np.linalg.eigh(self._jacobian + self._jacobian.T)
            self._values /= 2
            return np.linalg.inv(self._jacobian) if self._values[0] > 1e-3 * _SINGULAR * self._values[-1] else None
        singular_values = np.linalg.svd(self._jacobian, compute_uv=False)
        if singular_values[-1] <= _SINGULAR * singular_values[0]:
            raise EstimationError("It is not identified: a column does not vary between the blocks it can use.")
        return np.linalg.inv(self._jacobian)

    def remaining(self) -> float:
        """The squared distance to the solution. A flat minimum counts as reached once the slope is gone."""
        if self.newton is None:
            return 1e7 * float(self.score @ self.score)
        return abs(float(self.newton @ (self.score if self._minimising else self.newton)))

    def step(self, radius: float) -> Array:
        if self.newton is not None:
            length = float(np.linalg.norm(self.newton))
            if length <= radius or not self._minimising:
                return self.newton * min(1.0, radius / max(length, 1e-300))
        # Where the objective is concave, going by the size of the curvature still leads downhill.
        along, values = self._vectors.T @ self.score, np.abs(self._values) + 1e-14

        def excess(log_damping: float) -> float:
            return float(np.log(np.linalg.norm(along / (values + np.exp(log_damping))) / radius))

        top = np.log(2 * np.linalg.norm(along) / radius)
        damping = np.exp(falling_root(excess, top - 60, top, 1e-3)) if excess(top - 60) > 0 else 0.0
        return self._vectors @ (along / (values + damping))

    def is_closer(self, trial: Evaluation) -> bool:
        """Deuflhard's test: would the old Jacobian take a shorter step from there?"""
        if self.newton is None:
            return False
        return bool(np.linalg.norm(self._inverse @ self._whitened(trial)) < np.linalg.norm(self.newton))

    def in_parameters(self, step: Array) -> Array:
        full = np.zeros(len(self.free))
        full[self.free] = self._root @ step
        return full


def _inverse_root(metric: Array) -> Array:
    scale = np.sqrt(np.diag(metric))
    factor = np.linalg.cholesky(metric / np.outer(scale, scale) + 1e-14 * np.eye(len(scale)))
    return linalg.solve_triangular(factor, np.diag(1 / scale), lower=True).T if len(scale) else factor


def _moved(theta: Array, change: Array, search: Search) -> Array:
    return np.clip(theta + (search.bend(change) if search.bend else change), search.lower, search.upper)


def newton_step(theta: Array, at: Evaluation, search: Search) -> Array:
    """Where one full step leads. θ itself if the Jacobian allows none."""
    if not at.is_finite:
        return theta
    try:
        model = _Model(theta, at, search, {})
    except (EstimationError, np.linalg.LinAlgError):
        return theta
    return theta if model.newton is None else _moved(theta, model.in_parameters(model.newton), search)


def solve(evaluate: Evaluate, start: Array, search: Search) -> Steps[Solution]:
    theta = np.clip(start, search.lower, search.upper)
    current = yield from evaluate(theta)
    passes, radius, roots = current.passes, None, {}  # type: ignore[var-annotated]
    if not current.is_finite:
        raise EstimationError("The fitted means overflow, or leave the family's range, at the starting values.")

    def moved(step: Array) -> Array:
        return _moved(theta, model.in_parameters(step), search)

    model, before, last_step = _Model(theta, current, search, roots), 0.0, None
    while True:
        remaining, tolerance = model.remaining() / current.unit, search.tolerance
        contracting = search.trust_contraction and remaining < 1e5 * tolerance and remaining**2 < tolerance * before
        if remaining <= tolerance or contracting:
            final = theta if model.newton is None else moved(model.newton)
            return Solution(final, theta, current, model.free, True, passes)
        if search.near_enough and model.newton is not None:
            final = moved(model.newton)
            if search.near_enough.holds(final - theta, last_step):
                return Solution(final, theta, current, model.free, True, passes, stopped_early=True)
        if radius is None:
            radius = np.inf if current.objective is None else _FIRST_REACH * float(np.linalg.norm(model.score))
        step = model.step(radius)
        length = float(np.linalg.norm(step))
        if passes >= search.max_passes or length**2 < 1e-10 * search.tolerance * current.unit:
            return Solution(theta, theta, current, model.free, False, passes)
        candidate = moved(step)
        trial = yield from evaluate(candidate)
        passes += trial.passes
        gain = _gain(current, trial, float(model.score @ step))
        if trial.is_finite and (gain > 0 or (_is_root_finding(current) and model.is_closer(trial))):
            if gain > 0.3 or _is_root_finding(current):
                radius = max(radius, 3 * length)
            elif gain < 0.1:
                radius = length / 1.5
            theta, current, before, last_step = candidate, trial, remaining, candidate - theta
            model = _Model(theta, current, search, roots)
        else:
            # The minimum of the parabola through both points, within limits.
            radius = length * (float(np.clip(0.5 / (1 - gain), 0.2, 0.5)) if trial.is_finite else 0.25)


def _is_root_finding(at: Evaluation) -> bool:
    return at.objective is None or at.objective_is_guide


def _gain(current: Evaluation, trial: Evaluation, slope: float) -> float:
    """The fall of the objective, over what its slope promised: a half for an exact Newton step."""
    if current.objective is None or trial.objective is None or not trial.is_finite:
        return 0.0
    fall = current.objective - trial.objective
    rounding = 1e-13 * (abs(current.objective) + current.unit)
    if slope < rounding and abs(fall) < 10 * rounding:
        return 0.5
    return fall / slope if slope > 0 else min(fall, 0.0)


def bend_dispersion(step: Array) -> Array:
    return np.append(step[:-1], toward_zero(step[-1:]))


def toward_zero(step: Array) -> Array:
    """A Newton step in log r, taken in r instead. On the log scale r = 0 is only ever one step nearer."""
    return np.where(step < 0, np.log1p(np.maximum(step, -0.97)), np.minimum(step, 2.0))
