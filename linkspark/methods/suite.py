"""Fitting many estimators in shared passes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError
from linkspark.methods.method import NothingToAdd, Plan
from linkspark.methods.workbench import Workbench
from linkspark.solver.fit import Fit, fit_from, solve_exactly, succeeded
from linkspark.solver.leverage import has_rare_levels, hidden_variance
from linkspark.solver.passes import run, together
from linkspark.solver.sandwich import add_covariances, add_hidden_variance
from linkspark.study.sandwich import add_design_covariances


@dataclass
class Suite:
    """Plans are added, begun on the sample, and finished on the file. That may be done again for further plans."""

    bench: Workbench
    fits: dict[str, Fit] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    """Why a plan has no fit."""
    _waiting: dict[str, Plan] = field(default_factory=dict)
    _shards: dict[str, ShardSet] = field(default_factory=dict)
    _hidden_variance: Array | None = None

    @property
    def has_rare_levels(self) -> bool:
        return has_rare_levels(self.bench.problem, self.bench.prepared.level_rows.values())

    def add(self, name: str, make: Callable[[], Plan]) -> None:
        try:
            self._waiting[name] = make()
            self._shards[name] = self._waiting[name].shards
        except NothingToAdd:
            pass
        except EstimationError as error:
            self.errors[name] = str(error)

    def begin(self) -> None:
        """Take every waiting plan as far as the sample allows."""
        starts = self.bench.starts
        if not starts.sample:
            return
        drivers = {
            name: starts.roughly(plan.on_sample, plan.start) for name, plan in self._waiting.items() if plan.on_sample
        }
        for name, rough in succeeded(run(starts.sample, together(drivers))).items():
            plan = self._waiting[name]
            if plan.estimator.why_hopeless(rough):
                # One pass confirms it. Chasing a useless root could take a hundred.
                brief = replace(plan.estimator, problem=replace(plan.estimator.problem, max_passes=1))
                self._waiting[name] = replace(plan, estimator=brief, start=rough.theta)
            elif rough.converged:
                self._waiting[name] = replace(plan, start=rough.theta)

    def finish(self, references: Collection[str] = (), compared: Collection[str] = ()) -> None:
        """Solve on the whole file. One more pass gives the covariances, and how `compared` vary with `references`."""
        waiting, self._waiting = self._waiting, {}
        for shards in {id(plan.shards): plan.shards for plan in waiting.values()}.values():
            new = self._solve(shards, {name: plan for name, plan in waiting.items() if plan.shards is shards})
            if not new:
                continue
            earlier = {
                name: fit for name, fit in self.fits.items() if name in compared and self._shards[name] is shards
            }
            if study := self.bench.study:
                add_design_covariances(study, shards, earlier | new, references, compared)
            else:
                run(shards, add_covariances(earlier | new, references, compared))
            for name, fit in new.items():
                fit.details |= waiting[name].details
                if self.has_rare_levels and not (study or self.bench.survival):
                    add_hidden_variance(fit, self._variance_hidden_by_leverage())
            self.fits |= new

    def _solve(self, shards: ShardSet, plans: dict[str, Plan]) -> dict[str, Fit]:
        drivers = {name: solve_exactly(plan.estimator, plan.start) for name, plan in plans.items() if not plan.solution}
        outcomes = {name: plan.solution for name, plan in plans.items()} | run(shards, together(drivers))
        fits = {name: fit_from(plans[name].estimator, solution) for name, solution in succeeded(outcomes).items()}
        self.errors |= {name: str(outcome) for name, outcome in outcomes.items() if name not in fits}
        return fits

    def _variance_hidden_by_leverage(self) -> Array:
        if self._hidden_variance is None:
            starts = self.bench.starts
            self._hidden_variance = hidden_variance(starts.shards, starts.naive_problem, starts.naive_beta)
        return self._hidden_variance

    def usable(self, name: str | None) -> Fit | None:
        fit = self.fits.get(name or "")
        return fit if fit and fit.is_usable else None
