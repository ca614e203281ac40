"""Fitting many estimators in shared passes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError
from linkspark.inference.anchored import Anchoring, suits
from linkspark.inference.anchors import Allowance, Anchor
from linkspark.inference.corrected import Corrected
from linkspark.inference.designs.sandwich import add_design_covariances
from linkspark.inference.fit import Fit, fit_from, solve_exactly, solve_if_promising, solve_near, succeeded
from linkspark.inference.leverage import has_rare_levels, hidden_variance
from linkspark.inference.newton import Solution
from linkspark.inference.passes import Steps, run, together
from linkspark.inference.problem import Anchorable
from linkspark.inference.samples import Sample
from linkspark.inference.sandwich import add_covariance_from_sample, add_covariances, add_hidden_variance
from linkspark.methods.analysis import Analysis
from linkspark.methods.method import NothingToAdd, Plan
from linkspark.methods.pilot import fit_to_pilot, mark_as_set_aside
from linkspark.methods.starts import Starts

_ANCHOR_TOLERANCE = 0.1
"""The last step to an anchor, squared, over the sample's own error. That step leaves about its square."""
_OF_A_BAND = Allowance(std_errors=0.02)
"""For a fit that is only drawn."""
_OF_A_JUDGE = Allowance(estimates=0.1, std_errors=0.03)
"""A fit that only judges others is never shown, and a test does not feel so little."""
_BAND_FROM_SAMPLE = 0.04
"""The sampling error that such a fit's standard errors may have, where they spare it a third of its work."""
_FEWEST_PASSES = 3
"""A plan that is allowed fewer is not expected to converge."""


@dataclass
class Suite:
    """Plans are added, begun on the sample, and finished on the file. That may be done again for further plans."""

    analysis: Analysis
    fits: dict[str, Fit] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    """Why a plan has no fit."""
    set_aside: dict[str, Sample] = field(default_factory=dict)
    """The fits that are to a pilot alone."""
    _same_as: dict[str, str] = field(default_factory=dict)
    _doubtful: set[str] = field(default_factory=set)
    """Points of a curve that had no solution on the sample. Chasing one on the file could take most of the job."""
    _pilot_solutions: dict[str, Array] = field(default_factory=dict)
    _waiting: dict[str, Plan] = field(default_factory=dict)
    _shards: dict[str, ShardSet] = field(default_factory=dict)
    _hidden_variance: Array | None = None

    @property
    def has_rare_levels(self) -> bool:
        return has_rare_levels(self.analysis.problem, self.analysis.prepared.level_rows.values())

    def add(self, name: str, make: Callable[[], Plan]) -> None:
        if name in self.set_aside:
            return
        try:
            plan = make()
            self._waiting[name] = replace(plan, start=self._pilot_solutions.get(name, plan.start))
            self._shards[name] = plan.shards
        except NothingToAdd:
            pass
        except EstimationError as error:
            self.errors[name] = str(error)

    def add_unless_same(self, name: str, make: Callable[[], Plan], same_as: str | None) -> None:
        """`same_as` has the same equations. If it was planned, `usable` gives its fit for both."""
        if same_as in self._waiting:
            self._same_as[name] = same_as
        else:
            self.add(name, make)

    def try_on_pilot(self, name: str, make: Callable[[], Plan], pilot: Sample) -> Fit | None:
        """Unless the fit is then put aside, it serves as the start when the plan is added."""
        try:
            plan = make()
        except EstimationError:
            return None
        if plan.shards is not self.analysis.starts.shards or not self._is_anchored(plan):
            return None
        fit = run(pilot.shards, together({name: fit_to_pilot(plan, pilot)}))[name]
        if not isinstance(fit, Fit):
            return None
        self._pilot_solutions[name] = fit.solution.theta
        return fit

    def put_aside(self, name: str, on_pilot: Fit, pilot: Sample, why: str) -> None:
        mark_as_set_aside(on_pilot, pilot, why)
        self.fits[name], self.set_aside[name], self._shards[name] = on_pilot, pilot, pilot.shards

    def bring_back(self, name: str, make: Callable[[], Plan]) -> None:
        """Add the plan of a fit that was set aside."""
        del self.fits[name], self.set_aside[name]
        self.add(name, make)

    @cached_property
    def _starts_of_pairs(self) -> Starts | None:
        prepared, starts = self.analysis.prepared, self.analysis.starts
        if not (prepared.candidates and starts.sample):
            return None
        return starts.for_candidates(prepared.candidates, prepared.counts["pairs"]["read"])

    def _starts_for(self, shards: ShardSet) -> Starts | None:
        """With a sample of these very shards, if there is one."""
        starts = self._starts_of_pairs if shards is self.analysis.prepared.candidates else self.analysis.starts
        return starts if starts and starts.sample and shards is starts.shards else None

    def _is_anchored(self, plan: Plan) -> bool:
        estimator = plan.estimator
        if not isinstance(estimator, Anchorable) or self.analysis.study or plan.solution:
            return False
        starts = self._starts_for(plan.shards)
        if estimator.problem.max_passes < _FEWEST_PASSES or not (starts and starts.sample_in_parts):
            return False
        if starts is self.analysis.starts:
            return suits(estimator, starts.sample_in_parts)
        # With its candidates each row is a block, whatever the file's blocks are.
        return estimator.may_anchor and plan.on_sample is not None

    def _rough_solutions(self, starts: Starts, plans: dict[str, Plan]) -> dict[str, Solution]:
        rough, anchors, sample = {}, {}, None
        for name, plan in plans.items():
            if plan.on_sample and self._is_anchored(plan) and (sample := starts.sample_in_parts):
                estimator = replace(plan.on_sample, problem=sample.narrow(plan.on_sample.problem))
                tolerance = _ANCHOR_TOLERANCE * np.sqrt(estimator.problem.columns / sample.rows)
                anchors[name] = solve_near(estimator, plan.start, plan.start, tolerance)
            elif plan.on_sample:
                rough[name] = starts.roughly(plan.on_sample, plan.start)
        found = run(sample.shards, together(anchors)) if sample else {}
        return succeeded(found | run(starts.rough_shards, together(rough)))

    def _waiting_by_shards(self) -> list[tuple[ShardSet, dict[str, Plan]]]:
        every = {id(plan.shards): plan.shards for plan in self._waiting.values()}.values()
        return [(one, {name: plan for name, plan in self._waiting.items() if plan.shards is one}) for one in every]

    def begin(self) -> None:
        """Take every waiting plan as far as the sample allows."""
        found: dict[str, Solution] = {}
        for shards, plans in self._waiting_by_shards():
            if any(plan.on_sample for plan in plans.values()) and (starts := self._starts_for(shards)):
                found |= self._rough_solutions(starts, plans)
        for name, rough in found.items():
            plan = self._waiting[name]
            if plan.estimator.why_hopeless(rough):
                # One pass confirms it. Chasing a useless root could take a hundred.
                brief = replace(plan.estimator, problem=replace(plan.estimator.problem, max_passes=1))
                self._waiting[name] = replace(plan, estimator=brief, start=rough.theta)
            elif rough.converged:
                self._waiting[name] = replace(plan, start=rough.theta)
            elif plan.is_only_drawn:
                self._doubtful.add(name)

    def narrow_by_fpc(self, names: Collection[str]) -> None:
        """Last of all, since the tests between fits need their covariances on one footing."""
        if not ((study := self.analysis.study) and study.has_fpc):
            return
        for name in sorted(self.fits.keys() & set(names)):
            add_design_covariances(study.with_fpc(), self._shards[name], {name: self.fits[name]}, (), ())

    def finish(self, references: Collection[str] = (), compared: Collection[str] = ()) -> None:
        """Solve on the whole file. One more pass gives the covariances, and how `compared` vary with `references`."""
        waiting, self._waiting = self._waiting_by_shards(), {}
        for shards, plans in waiting:
            new = self._solve(shards, plans, references, compared)
            if not new:
                continue
            for name in filter(lambda name: plans[name].is_only_drawn, new):
                self._try_variances_of_sample(new[name], plans[name])
            related = {*references, *compared}
            earlier = {name: fit for name, fit in self.fits.items() if name in related and self._shards[name] is shards}
            if study := self.analysis.study:
                add_design_covariances(study, shards, earlier | new, references, compared)
            elif lacking := _without_covariances(earlier, new, related):
                run(shards, add_covariances(lacking, references, compared))
            for name, fit in new.items():
                fit.details |= plans[name].details
                if self.has_rare_levels and self.analysis.model.is_glm and not study:
                    add_hidden_variance(fit, self._variance_hidden_by_leverage())
            self.fits |= new
            if shards is self.analysis.starts.shards:
                self._compare_on_pilot({name: fit for name, fit in new.items() if name in references}, compared)

    def _solve(
        self, shards: ShardSet, plans: dict[str, Plan], references: Collection[str], compared: Collection[str]
    ) -> dict[str, Fit]:
        anchors = {
            name: _anchor(plan.estimator, self._with_own_shift(plan))
            for name, plan in plans.items()
            if isinstance(plan.estimator, Anchorable) and self._is_anchored(plan)
        }
        exact = {name: self._exact_fit(name, plan) for name, plan in plans.items() if name not in anchors}
        groups = {"exact": together(exact)}
        if anchors and (starts := self._starts_for(shards)) and starts.sample_in_parts:
            anchoring = Anchoring(
                starts.sample_in_parts, self.analysis.starts.naive_problem, self.analysis.starts.naive_beta
            )
            groups["anchored"] = anchoring.fit(anchors, references, compared)
        found = succeeded(run(shards, together(groups)))
        if anchors and "anchored" not in found:
            found["anchored"] = run(shards, together({name: self._exact_fit(name, plans[name]) for name in anchors}))
        outcomes = found["exact"] | found.get("anchored", {})
        fits = succeeded({name: outcomes[name] for name in plans})
        self.errors |= {name: str(outcome) for name, outcome in outcomes.items() if name not in fits}
        return fits

    def _with_own_shift(self, plan: Plan) -> Plan:
        """The candidates' sample holds other rows, so its plain fit lies elsewhere from the file's."""
        starts, shift = self._starts_for(plan.shards), self.analysis.shifts.plain
        if plan.shift is None or starts is None or starts is self.analysis.starts:
            return plan
        return replace(
            plan, shift=None if shift is None else shift + self.analysis.starts.naive_beta - starts.naive_beta
        )

    def _exact_fit(self, name: str, plan: Plan) -> Steps[Fit]:
        solve = solve_if_promising if name in self._doubtful else solve_exactly
        return fit_from(plan.estimator, plan.solution or (yield from solve(plan.estimator, plan.start)))

    def _try_variances_of_sample(self, fit: Fit, plan: Plan) -> None:
        analysis, starts = self.analysis, self.analysis.starts
        if fit.covariance is not None or analysis.study or plan.shards is not starts.shards:
            return
        if starts.sample and analysis.fitting.sample_tells_variances:
            add_covariance_from_sample(fit, starts.sample, starts.on_sample(analysis.problem).share, _BAND_FROM_SAMPLE)

    def _compare_on_pilot(self, references: dict[str, Fit], compared: Collection[str]) -> None:
        """A fit to the pilot shares only the pilot's rows with a fit to the file."""
        aside = {name: self.fits[name] for name in self.set_aside if name in compared}
        if aside and references:
            copies = {name: replace(fit, covariance_with={}) for name, fit in references.items()}
            run(self._shards[next(iter(aside))], add_covariances(copies | aside, references, aside))

    def _variance_hidden_by_leverage(self) -> Array:
        if self._hidden_variance is None:
            starts = self.analysis.starts
            self._hidden_variance = hidden_variance(starts.shards, starts.naive_problem, starts.naive_beta)
        return self._hidden_variance

    def usable(self, name: str | None) -> Fit | None:
        fit = self.fits.get(self._same_as.get(name or "", name or ""))
        return fit if fit and fit.is_usable else None


def _anchor(estimator: Anchorable, plan: Plan) -> Anchor:
    theta = plan.start if plan.shift is None else plan.start + plan.shift
    if plan.is_only_drawn:
        return Anchor(estimator, theta, _OF_A_BAND, isinstance(estimator, Corrected) and not estimator.stacked)
    return Anchor(
        estimator.weighted_at(theta) if plan.only_judges else estimator,
        theta,
        _OF_A_JUDGE if plan.only_judges else Allowance(),
    )


def _without_covariances(earlier: dict[str, Fit], new: dict[str, Fit], related: set[str]) -> dict[str, Fit]:
    """The fits that the sandwich's pass must take in. Those fitted from anchors need it only to be compared."""
    lacking = {name for name, fit in new.items() if fit.covariance is None}
    if earlier or lacking & related:
        lacking |= related
    return {name: fit for name, fit in (earlier | new).items() if name in lacking}
