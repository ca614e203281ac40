"""A large file's fits, with their sandwiches, from one pass.

The pass is taken at the *anchor* θ₀, the sample's solution, which is a few standard errors off. It gives the score S
and the Jacobian J, and so all of S(θ) but a remainder of second order. The sample, with score s and Jacobian j, both
scaled up to the file, supplies that remainder:

    S(θ) ≈ S(θ₀) − J·(θ − θ₀) + [s(θ) − s(θ₀) + j·(θ − θ₀)].

Every other sum, the sandwich's meat included, moves from θ₀ as the sample's does. The remainder differs between the
parts of the sample, which shows its error. A fit whose error may be too large goes on with Newton's method on the file.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.stats import add, scaled, total
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.anchors import SPREADS, Anchor, AnchorPass, extreme_rows, loading_of
from linkspark.inference.borrowing import Loan, Loans
from linkspark.inference.fit import Fit, fit_from, solve_exactly, succeeded
from linkspark.inference.newton import Evaluation, NearEnough, Solution, newton_step, solve
from linkspark.inference.passes import Steps, both, one_pass, run, together
from linkspark.inference.precision import single_precision_will_do
from linkspark.inference.problem import Anchorable, Problem, over_rows
from linkspark.inference.samples import PARTS, Sample
from linkspark.inference.sandwich import MeatSums, set_covariances

LEAST_ROWS = 100_000
"""Smaller files are solved exactly."""
_NEWTON_SHARE, _LATER_NEWTON_SHARE = 0.2, 0.4
"""Of the error allowed, the part that may come from stopping the iteration: on the sample, and on the file."""
_NUISANCE_ALLOWANCE = 3.0
"""A rate or a dispersion may be off by this many times as much as a coefficient."""
_LEAST_BLOCKS = 2_000
"""Of the usual row's size. A sample of fewer cannot tell how the meat changes."""
_CLEARLY = 1.25
_LARGEST_LATER_MOVE = 0.5
"""In standard errors. A fit that moves further from where its meat was taken needs a new one."""
_MOST_SAMPLE_PASSES, _MOST_SCORE_PASSES = 4, 2
_LARGEST_REMAINDER = 0.02
"""Roughly, in standard errors. Beyond it next to every fit would need more passes."""


def can_anchor(problem: Problem, sample_rows: int) -> bool:
    """The sample must hold many of the sandwich's units. With many columns the remainder is too large to pay."""
    rows, sizes = problem.facts.rows, problem.facts.sizes
    remainder = problem.columns / sample_rows * np.sqrt(rows / sample_rows)
    # A block that is large even in a part of the sample counts by row there, as it does in the file.
    by_row = sizes.values * (sample_rows / rows / PARTS) > _CLEARLY * problem.largest_small_block
    usual_unit = np.where(by_row, 1.0, sizes.values) * sizes.values @ sizes.counts / rows
    return bool(rows >= LEAST_ROWS and remainder < _LARGEST_REMAINDER and sample_rows >= _LEAST_BLOCKS * usual_unit)


def suits(estimator: Anchorable, sample: Sample) -> bool:
    """The sample thins large blocks. And a split block's sums depend on θ, so that they precede each pass."""
    problem = estimator.problem
    has_small_blocks = not problem.has_split_blocks and sample.rows >= _LEAST_BLOCKS * problem.facts.usual_block
    return estimator.may_anchor and (has_small_blocks or not estimator.uses_blocks)


def _carried(on_file: Any, before: list[Any], after: list[Any], share: float) -> Any:
    """The file's sums, changed as those of the sample's parts were."""
    return add(on_file, scaled(add(total(after), scaled(total(before), -1.0)), 1 / share))


@dataclass
class _Model:
    """One estimator's score near its anchor."""

    anchor: Anchor
    sample: Sample
    on_file: Any
    on_parts: list[Any]
    loan: Loan | None = None

    @property
    def _share(self) -> float:
        return self.sample.rows / self.anchor.estimator.problem.facts.rows

    def _evaluation(self, theta: Array, sums: Any, share: float = 1.0) -> Evaluation:
        return self.anchor.estimator.evaluation_of(theta, self.anchor.fixed_sums, scaled(sums, 1 / share))

    @cached_property
    def at_anchor(self) -> Evaluation:
        return self._evaluation(self.anchor.theta, self.on_file)

    @cached_property
    def _jacobian_gap(self) -> Array:
        return self.at_anchor.jacobian - self._evaluation(self.anchor.theta, total(self.on_parts), self._share).jacobian

    def at(self, theta: Array, on_parts: list[Any]) -> Evaluation:
        found = self._evaluation(theta, _carried(self.on_file, self.on_parts, on_parts, self._share))
        return replace(found, score=found.score - self._jacobian_gap @ (theta - self.anchor.theta), objective=None)

    def solved(self, theta: Array, on_parts: list[Any], enough: NearEnough) -> Solution:
        """From a point at which the sample has been summed already."""

        def evaluate(point: Array) -> Steps[Evaluation]:
            if np.array_equal(point, theta):
                return self.at(theta, on_parts)
            return self.at(point, [(yield from one_pass(replace(self.anchor, theta=point).sums))])

        search = replace(self.anchor.estimator.search(), near_enough=enough, max_passes=_MOST_SAMPLE_PASSES)
        return run(self.sample.shards, solve(evaluate, theta, search))

    def with_exact_score(self, theta: Array, on_parts: list[Any]) -> Steps[Evaluation]:
        """The rest is as it was where the sample was last summed, which must be close by."""
        exact = yield from over_rows(replace(self.anchor, theta=theta).score)
        found = self._evaluation(theta, _carried(self.on_file, self.on_parts, on_parts, self._share))
        return replace(found, score=exact, objective=None)

    def changes(self, theta: Array, on_parts: list[Any]) -> tuple[list[Array], list[Array]]:
        """As each part of the sample tells them: the remainder, and the change in the Jacobian."""
        start, share, remainders, jacobians = self.anchor.theta, self._share / len(on_parts), [], []
        for old, new in zip(self.on_parts, on_parts, strict=True):
            before, after = self._evaluation(start, old, share), self._evaluation(theta, new, share)
            remainders.append(after.score - before.score + before.jacobian @ (theta - start))
            jacobians.append(after.jacobian - before.jacobian)
        for part, miss in enumerate(self.loan.jacobian.misses if self.loan else ()):
            remainders[part] -= miss @ (theta - start)
            jacobians[part] += miss
        return remainders, jacobians


class _Step(NamedTuple):
    """The first from the anchor, and the sample's sums where it leads."""

    theta: Array
    on_parts: list[Any]
    meat: Array
    meat_by_part: list[MeatSums]
    """The meat and the checks, as each part of the sample tells them."""


@frozen
class _Candidate:
    fit: Fit
    enough: NearEnough
    score_holds: bool
    jacobian_holds: bool
    meat_holds: bool
    checks_hold: bool


@frozen
class Anchoring:
    sample: Sample
    plain: Problem
    plain_beta: Array
    """The plain fit, roughly. It tells which rows are extreme."""

    def fit(
        self, anchors: Mapping[str, Anchor], references: Collection[str], compared: Collection[str]
    ) -> Steps[dict[str, Fit | EstimationError]]:
        """As solving and `add_covariances` would. A fit whose meat could not be kept is left without a covariance."""
        fixed = yield from together({name: anchor.estimator.fixed_sums() for name, anchor in anchors.items()})
        anchors = {name: replace(anchor, fixed_sums=fixed[name]) for name, anchor in anchors.items()}
        extremes = partial(extreme_rows, self.plain, np.linalg.inv(self.plain.information), self.plain_beta)
        present = [name for name in references if name in anchors]
        kernel = AnchorPass(anchors, present, list(compared), single_precision_will_do(self.plain), extremes)
        before = self.sample.sum_by_part(kernel)
        loans = Loans(anchors, self.sample, self.plain, before)
        on_file = loans.completed((yield from over_rows(replace(kernel, borrowers=tuple(loans.planned)))))

        models = {
            name: _Model(
                anchor, self.sample, on_file.own[name], [part.own[name] for part in before], loans.planned.get(name)
            )
            for name, anchor in anchors.items()
        }
        stepped = {name: _first_step(model) for name, model in models.items()}
        after = self.sample.sum_by_part(replace(kernel, anchors=stepped, extremes=None))
        share = self.sample.rows / self.plain.facts.rows
        meat = _carried(on_file, before, after, share).meat
        # Extreme rows that the sample happens to lack would add to the remainder, and not show in its spread.
        unseen = max(np.sqrt(on_file.extremes.max() * share / total(before).extremes.mean()), 1.0)

        meat_by_part = [
            _carried(on_file.meat, [old.meat], [new.meat], share / len(after))
            for old, new in zip(before, after, strict=True)
        ]
        finishing = {}
        for name, model in models.items():
            on_parts = [part.own[name] for part in after]
            step = _Step(stepped[name].theta, on_parts, meat[name].meat, [part[name] for part in meat_by_part])
            finishing[name] = _finished(model, step, unseen)
        outcomes = yield from together(finishing)
        fits = {name: fit for name, (fit, _) in succeeded(outcomes).items()}
        _add_covariances({name: fit for name, (fit, meat_holds) in succeeded(outcomes).items() if meat_holds}, meat)
        return {name: fits.get(name, outcome) for name, outcome in outcomes.items()}


def _first_step(model: _Model) -> Anchor:
    """It stays at the anchor if Newton's method has no step to offer."""
    anchor = model.anchor
    return replace(anchor, theta=newton_step(anchor.theta, model.at_anchor, anchor.estimator.search()))


def _finished(model: _Model, step: _Step, unseen: float) -> Steps[tuple[Fit, bool]]:
    """The fit, and whether the meat holds for it. If so, the anchor's pass is the one that `Fit.passes` adds."""
    estimator = model.anchor.estimator
    try:
        found = _candidate(model, step, unseen)
    except (EstimationError, np.linalg.LinAlgError, ArithmeticError):
        found = None
    if found is None:
        solution = yield from solve_exactly(estimator, model.anchor.theta)
        return fit_from(estimator, replace(solution, passes=solution.passes + 1)), False

    if found.meat_holds and not found.checks_hold:
        checking = over_rows(replace(model.anchor, theta=found.fit.solution.theta).checks)
        solution, checks = yield from both(_on_file(model, step, found), checking)
        solution = replace(solution, passes=max(solution.passes, 1))
    else:
        solution, checks = (yield from _on_file(model, step, found)), None
    stayed = solution.converged and found.enough.size(solution.theta - step.theta) < _LARGEST_LATER_MOVE
    meat_holds = found.meat_holds and stayed
    fit = fit_from(estimator, replace(solution, passes=solution.passes + (not meat_holds)))
    fit.checks = checks
    return fit, meat_holds


def _on_file(model: _Model, step: _Step, found: _Candidate) -> Steps[Solution]:
    """The candidate, after the passes that its score or its Jacobian still needs. It counts only those."""
    estimator, solution, passes = model.anchor.estimator, found.fit.solution, 0
    start, search = solution.theta, replace(estimator.search(), near_enough=found.enough)
    if found.jacobian_holds and not found.score_holds:
        evaluate = partial(model.with_exact_score, on_parts=step.on_parts)
        solution = yield from solve(evaluate, start, replace(search, max_passes=_MOST_SCORE_PASSES))
        passes = solution.passes
    if not (found.jacobian_holds and solution.converged):
        solution = yield from solve(estimator.evaluator(), start, search)
        passes += solution.passes
    return replace(solution, passes=passes)


def _candidate(model: _Model, step: _Step, unseen: float) -> _Candidate | None:
    """None if the anchor was too far off for the sample to be of any help."""
    anchor, theta, at = model.anchor, step.theta, model.at(step.theta, step.on_parts)
    estimator, problem = anchor.estimator, anchor.estimator.problem
    if not at.is_finite or np.array_equal(theta, anchor.theta):
        return None
    search, d, allowed = estimator.search(), problem.columns, anchor.allowance
    free = (theta > search.lower) & (theta < search.upper)
    bread = fit_from(estimator, Solution(theta, theta, at, free, False, 0)).bread
    to_errors = bread @ loading_of(estimator, at, len(step.meat))
    covariance = to_errors @ step.meat @ to_errors.T + (0 if at.extra_meat is None else bread @ at.extra_meat @ bread.T)
    variance = np.diag(covariance)
    if not (variance[free] > 0).all():
        return None
    gram = problem.facts.x_gram if problem.family.edges else None
    enough = NearEnough(np.sqrt(variance), _NEWTON_SHARE * allowed.estimates, gram)
    enough = replace(enough, step_before=enough.size(theta - anchor.theta))
    solution = model.solved(theta, step.on_parts, enough)
    if not solution.converged:
        return None

    def error_of(by_part: list[Array], unit: Array, unseen: float) -> float:
        spread = ratio(np.std(by_part, axis=0, ddof=1) / np.sqrt(len(by_part)), unit)
        # Four parts tell little of one coefficient's spread, so the coefficients pool theirs.
        of_beta = np.sqrt(np.mean(spread[:d] ** 2)) * unseen
        return float(SPREADS * max(of_beta, spread[d:].max(initial=0.0) / _NUISANCE_ALLOWANCE))

    remainders, jacobians = model.changes(theta, step.on_parts)
    by_jacobian = [np.einsum("ij,ij->i", bread @ change, covariance) for change in jacobians]
    by_meat = [np.einsum("ij,ij->i", to_errors @ part.meat, to_errors) / 2 for part in step.meat_by_part]
    for part, miss in enumerate(model.loan.meat.misses if model.loan else ()):
        by_meat[part] += np.einsum("ij,ij->i", bread @ miss, bread) / 2
    contraction = enough.size(solution.theta - theta) / enough.step_before
    return _Candidate(
        fit_from(estimator, solution),
        replace(enough, allowed=_LATER_NEWTON_SHARE * allowed.estimates, least_contraction=contraction),
        score_holds=error_of([bread @ one for one in remainders], enough.errors, unseen) <= allowed.estimates,
        jacobian_holds=error_of(by_jacobian, variance, np.sqrt(unseen)) <= allowed.std_errors,
        meat_holds=error_of(by_meat, variance, np.sqrt(unseen)) <= allowed.std_errors,
        checks_hold=estimator.checks_are_clear([part.checks for part in step.meat_by_part]),
    )


def _add_covariances(fits: Mapping[str, Fit], meat: Mapping[str, MeatSums]) -> None:
    loadings = {}
    for name, fit in fits.items():
        assert isinstance(fit.estimator, Anchorable)
        loadings[name] = loading_of(fit.estimator, fit.solution.evaluation, len(meat[name].meat))
    sums = {}
    for name, loading in loadings.items():
        own = meat[name] if fits[name].checks is None else replace(meat[name], checks=fits[name].checks)
        shared = {other: loading @ own.shared[other] @ loadings[other].T for other in own.shared if other in fits}
        sums[name] = replace(own, meat=loading @ own.meat @ loading.T, shared=shared)
    set_covariances(fits, sums)
