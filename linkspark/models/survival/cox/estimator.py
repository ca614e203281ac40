"""Cox's (1972) regression, on the file as it was linked or on any correction of it.

β solves Σ over periods of (D − D₀·S/S₀) = 0, in the symbols of `risk_sets`. One pass gives those sums. The Jacobian is

    Σ over rows of r·Λ·xxᵀ − Σ over periods of D₀·SSᵀ/S₀²,

where Λ is the cumulative hazard over the row's spell, and so takes a second pass. Unmixing inside the sums follows Vo
and co-authors (2024).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.influence import ByRow, influence, mates, own_terms, rate_slope
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation, Search, Solution, solve
from linkspark.inference.pairs import AsLinked, Correction
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Estimator, Problem
from linkspark.inference.stacked import Stacked
from linkspark.inference.units import Mates
from linkspark.models.survival.cox.horizon import average_hazard, horizon_of
from linkspark.models.survival.cox.pairings import Risk, Terms, Timeline
from linkspark.models.survival.cox.risk_sets import Events, RiskSets, first_risk_sets, risk_sets
from linkspark.models.survival.cox.terms import CoxTerms, Setting

MANY_ROWS = 200_000
"""From this size a corrected fit keeps its Jacobian while that stays close, and stops sooner."""
_SAME_CURVATURE = 0.03
"""The standard deviation of a change in η under which the Jacobian moves by about 1% at most."""
_SAME_HORIZON, _MOST_HORIZONS = 0.1, 3
"""The same for the horizon, and how often it is set again at most."""
_PASSES_TO_A_POINT = 16
"""On the sample. A root that takes more is left for the file to find."""
LAST_STEP = 0.1
"""Squared, in standard errors. It is still taken, with a Jacobian that leaves a hundredth of it."""
_FEW_OF_THE_ROWS, _SAME_IN_FEW = 0.1, 0.01
"""A coefficient that so small a share of the rows tells can change by much, and hardly show in η's standard deviation.
Its standard error then moves as η does in those rows, which is held to the second figure. A larger share, as in a long
tail, is allowed more in proportion."""


def fewest_events(problem: Problem, event_share: float) -> float:
    """About how many tell the coefficient that has the fewest."""
    return float(problem.facts.telling_rows.min() * problem.share * event_share)


def loose_tolerance(problem: Problem, event_share: float, last_step: float = LAST_STEP) -> float:
    """For a large file. The sandwich is taken before the last step, which must be short for a rare level too."""
    return min(last_step, _SAME_IN_FEW**2 * fewest_events(problem, event_share)) / (problem.rows * event_share)


@frozen
class State:
    """What the rows' scores need."""

    setting: Setting
    sets: RiskSets
    start: Array
    average: Array
    """The cumulative hazard under no model."""

    @cached_property
    def terms(self) -> Terms:
        return self.sets.score_terms(np.ones(len(self.setting.timeline.grid)))

    def __getstate__(self) -> dict[str, object]:
        """The rest stays on the driver."""
        return {"setting": self.setting, "terms": self.terms}


class DriversSample:
    """Its rows stay on the driver, and out of the fingerprint by which `resume` knows a pass."""

    def __init__(self, shards: ShardSet, share: float) -> None:
        self.shards, self.share = shards, share

    def __getstate__(self) -> dict[str, object]:
        return {"share": self.share}

    def __repr__(self) -> str:
        return f"DriversSample({self.share!r})"


@frozen
class Cox(Estimator):
    """Its problem has no intercept, though the shards' first column is one."""

    timeline: Timeline
    correction: Correction
    efron: bool
    event_share: float
    """Events over rows."""
    column_means: Array
    horizon_limit: float = np.inf
    tolerance: float = TOLERANCE
    note: str | None = None
    sample: DriversSample | None = None
    """For a point of a curve whose variance the sample tells. It then tells the score's slope in the rates too."""

    @property
    def stacked(self) -> Stacked | None:
        return self.correction.stacked

    @property
    def is_plain(self) -> bool:
        return isinstance(self.correction, AsLinked)

    @property
    def unit(self) -> float:
        return self.problem.rows * self.event_share * self.problem.facts.weight

    @property
    def takes_short_cuts(self) -> bool:
        return not self.is_plain and self.problem.rows >= MANY_ROWS

    @property
    def seeks_horizon_apart(self) -> bool:
        """In a light pass of its own. A large file nearly always has one, so that the first sums serve nothing else."""
        return bool(np.isfinite(self.horizon_limit)) and self.problem.facts.rows >= MANY_ROWS

    def corrects_sandwich(self) -> bool:
        return False

    def search(self) -> Search:
        search = super().search()
        tolerance = loose_tolerance(self.problem, self.event_share) if self.takes_short_cuts else self.tolerance
        passes = 2 * search.max_passes  # A step takes two.
        if self.sample and self.problem.thinned:
            passes = min(passes, _PASSES_TO_A_POINT)
        return replace(search, tolerance=tolerance, max_passes=passes)

    def risk(self, beta: Array) -> Risk:
        """Against a row at the columns' means."""
        return Risk(np.append(-self.column_means @ beta, beta))

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluator()(theta)

    def evaluator(self) -> Evaluate:
        return _Evaluations(self).evaluate

    def finish(self, solution: Solution) -> Steps[Solution]:
        """A start that wrong links have weakened sets the horizon too late, so it is set again from the solution."""
        for _ in range(_MOST_HORIZONS if np.isfinite(self.horizon_limit) else 0):
            state = solution.evaluation.state
            if solution.converged and self.moves_less(solution.theta - state.start, _SAME_HORIZON):
                break
            if solution.converged and not (
                state.setting.timeline.horizon or horizon_of(state.sets, state.average, self.horizon_limit)
            ):
                break
            again = yield from solve(_Evaluations(self, state).evaluate, solution.theta, self.search())
            solution = replace(again, passes=again.passes + solution.passes)
        if self.sample and self.stacked:
            at = solution.evaluation
            slope = self.sample.shards.sum(partial(_slope, at.state.setting, at.state.terms)) / self.sample.share
            solution = replace(solution, evaluation=replace(at, stacked_slope=slope))
        return replace(solution, stopped_early=solution.stopped_early or self.takes_short_cuts)

    def why_hopeless(self, solution: Solution) -> str | None:
        sets = solution.evaluation.state.sets
        if sets.noise_slope.any() and sets.are_small and not sets.setting.problem.thinned:
            return "the strata are so small that corrected risk sets would bias it, however many there are"
        return None

    def moves_less(self, change: Array, deviation: float) -> bool:
        """Whether a change in β moves η by less than this standard deviation."""
        facts = self.problem.facts
        return bool(change @ facts.centred_gram @ change < deviation**2 * facts.rows)

    def _second_moments(self, setting: Setting, exposure: Array, terms: Terms | None, shard: Shard) -> Stats:
        if not shard.has_records:
            return {}
        by_rows: dict[int, tuple[Matrix, Array]] = {}
        for _, pairing in setting.pairings(setting.informed.pairs(shard)):
            x, weight = pairing.rows.x, pairing.marked(exposure, pairing.weight * pairing.r)
            by_rows[id(x)] = (x, weight + by_rows.get(id(x), (x, 0.0))[1])
        sums: Stats = {"moments": sum(gram(x, weight) for x, weight in by_rows.values())}
        if terms and len(shard):
            sums["slope"] = _slope(setting, terms, shard)
        return sums

    def curvature(self, sets: RiskSets, factor: Array, terms: Terms | None = None) -> Steps[tuple[Array, Array | None]]:
        """The Jacobian, with each period counted `factor` times. With `terms`, also their slope in the rate."""
        sums = yield from one_pass(partial(self._second_moments, sets.setting, sets.exposure(factor), terms))
        return (sums["moments"] - sets.between(factor))[1:, 1:], sums.get("slope")

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        terms, pairs = CoxTerms(state.setting, state.terms), state.setting.informed.pairs(shard)
        units = self.problem.units(shard)
        into = ByRow() if len(units) == len(shard) else units
        return influence(terms, pairs, into, self.problem.is_small(shard))[:, 1:]

    def weighted_scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return own_terms(CoxTerms(state.setting, state.terms), state.setting.informed.pairs(shard), ByRow())[:, 1:]

    def mates(self, theta: Array, state: Any, shard: Shard) -> Mates | None:
        terms, pairs = CoxTerms(state.setting, state.terms), state.setting.informed.pairs(shard)
        found = mates(terms, pairs, self.problem.is_small(shard))
        return found and Mates(found.left[:, 1:], found.right[:, 1:])

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        sets, details = solution.evaluation.state.sets, self.correction.details()
        details |= {"note": self.note} if self.note else {}
        if sets.setting.timeline.horizon and not self.problem.mean_weight:
            within = sets.events.tied.sum() / (self.event_share * self.problem.rows)
            details["events_past_horizon"] = round(1 - within, 3)
        return details


def _slope(setting: Setting, terms: Terms, shard: Shard) -> Array:
    return rate_slope(CoxTerms(setting, terms), setting.informed, shard)[1:]


@dataclass
class _Evaluations:
    """It remembers what does not change from one evaluation to the next."""

    cox: Cox
    earlier: State | None = None
    """At the solution under an earlier horizon."""
    start: Array = field(default_factory=lambda: np.zeros(0))
    average: Array = field(default_factory=lambda: np.zeros(0))
    setting: Setting | None = None
    events: Events | None = None
    curved_at: Array | None = None
    curvature: tuple[Array, Array | None] | None = None

    def _first_sets(self, theta: Array) -> Steps[RiskSets]:
        """The horizon is set where the iteration starts."""
        cox, risk = self.cox, self.cox.risk(theta)
        if self.earlier:
            sets, self.average = self.earlier.sets, self.earlier.average
        else:
            first = replace(risk, has_columns=not cox.seeks_horizon_apart)
            sets = yield from first_risk_sets(cox.correction, cox.problem, cox.timeline, first, cox.efron)
            self.average = average_hazard(sets)
        horizon = horizon_of(sets, self.average, cox.horizon_limit)
        if not (horizon or self.earlier or cox.seeks_horizon_apart):
            return sets
        setting = sets.setting.on(replace(cox.timeline, horizon=horizon))
        return (yield from risk_sets(replace(setting, risk=risk), cox.efron))

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        cox, passes = self.cox, 1
        if self.setting is None:
            self.start = theta
            sets = yield from self._first_sets(theta)
        else:
            sets = yield from risk_sets(replace(self.setting, risk=cox.risk(theta)), cox.efron, self.events)
        self.setting, self.events, once = sets.setting, sets.events, np.ones(len(cox.timeline.grid))
        state = State(sets.setting, sets, self.start, self.average)
        if self.curvature is None or not self._is_near(theta):
            needs_slope = cox.stacked and not (cox.problem.thinned or cox.sample)
            self.curvature = yield from cox.curvature(sets, once, state.terms if needs_slope else None)
            self.curved_at, passes = theta, 2
        jacobian, slope = self.curvature
        objective = -sets.log_likelihood() if cox.is_plain else None
        found = Evaluation(sets.scores.sum(axis=0)[1:], jacobian, cox.unit, objective, passes=passes)
        return replace(found, state=state, stacked_slope=slope)

    def _is_near(self, theta: Array) -> bool:
        if not self.cox.takes_short_cuts or self.curved_at is None:
            return False
        change, facts = theta - self.curved_at, self.cox.problem.facts
        allowed = _SAME_IN_FEW * np.maximum(1, facts.telling_rows / (_FEW_OF_THE_ROWS * facts.rows))
        is_near_by_column = np.abs(change * facts.telling_values) < allowed
        return self.cox.moves_less(change, _SAME_CURVATURE) and bool(is_near_by_column.all())
