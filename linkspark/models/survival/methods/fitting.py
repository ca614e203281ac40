"""The plain and the corrected estimators of the Cox and Weibull models, and their starts."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.fit import solve_near
from linkspark.inference.newton import Solution
from linkspark.inference.pairs import AsLinked, Correction
from linkspark.inference.passes import run, together
from linkspark.inference.problem import Estimator, Problem, over_rows
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Reader
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.fitting import Fitting, View
from linkspark.models.survival.cox.estimator import MANY_ROWS, Cox, DriversSample, fewest_events
from linkspark.models.survival.cox.horizon import limit_at
from linkspark.models.survival.cox.pairings import Timeline
from linkspark.models.survival.events.correction import MissedEventsInTime
from linkspark.models.survival.events.cox import read_follow_up
from linkspark.models.survival.events.horizons import EventHorizons, horizon_note, weibull_horizons
from linkspark.models.survival.follow_up import FollowUp
from linkspark.models.survival.response import follow_up_of
from linkspark.models.survival.weibull.estimator import NOISE_LIMITS, Weibull, squared_exposure

_MOST_STRATA_ON_SAMPLE = 50
"""The sample holds a large block whole, and pairs each of its responses with each of its strata."""
_EVENTS_FOR_EACH = 500
"""That must tell each coefficient in the sample. A rare level has fewer, and the sample would not know its variance."""
_NEARBY = 8
"""Newton steps. A root that takes more is about to vanish."""


@dataclass
class SurvivalFitting(Fitting):
    is_costly = True
    """It holds the sums of every risk set."""

    @property
    def follow_up(self) -> FollowUp:
        return follow_up_of(self.prepared)

    @property
    def has_totals(self) -> bool:
        return False

    @property
    def event_reader(self) -> Reader:
        return read_follow_up

    @property
    def event_share(self) -> float:
        return self.follow_up.events / self.starts.first.facts.rows

    @property
    def can_unmix_on_sample(self) -> bool:
        return len(self.follow_up.baselines) <= _MOST_STRATA_ON_SAMPLE

    @property
    def sample_tells_variances(self) -> bool:
        problem = self.problem
        is_large = self.starts.sample is not None and problem.rows >= MANY_ROWS and self.can_unmix_on_sample
        return is_large and fewest_events(self.starts.on_sample(problem), self.event_share) >= _EVENTS_FOR_EACH


@dataclass
class CoxFitting(SurvivalFitting):
    _event_timelines: dict[bytes, Timeline] = field(default_factory=dict)
    """By the rates at which events are missed, which alone set the horizons. Fits on one timeline share work."""

    @cached_property
    def problem(self) -> Problem:
        """Without the intercept, and with the information at β = 0."""
        first = self.starts.first
        facts = first.facts.with_columns(np.arange(1, first.columns))
        information = facts.centred_gram * self.event_share * facts.weight
        return replace(first, family=self.model.family, facts=facts, information=information)

    @property
    def first_guess(self) -> Array:
        return np.zeros(self.problem.columns)

    def corrected(self, correction: Correction) -> Cox:
        # Events that a sampled grid has brought together are not tied, and Efron's rule nearly parts them again.
        efron = self.settings["ties"] == "efron" or not self.follow_up.grid.is_exact
        timeline = Timeline(self.follow_up.grid, is_packed=True)
        return Cox(self.problem, timeline, correction, efron, self.event_share, self.problem.facts.x_means)

    def plain(self, view: View | None = None) -> Estimator:
        return self.corrected(AsLinked(view))

    def for_a_curve(self, estimator: Estimator) -> Estimator:
        assert isinstance(estimator, Cox)
        if not (self.starts.sample and self.sample_tells_variances) or self.prepared.study:
            return estimator
        return replace(estimator, sample=DriversSample(self.starts.sample, self.starts.on_sample(self.problem).share))

    def unmixed(self, rate: RateEstimate, shards: ShardSet) -> Estimator:
        # After a late entry, having lived long says nothing against a link.
        limit = np.inf if self.follow_up.has_entry else limit_at(rate.share, self.follow_up.events)
        return replace(self.corrected(correction_for(rate)), horizon_limit=limit)

    def for_events(self, rates: EventRates) -> Estimator:
        cox = self.corrected(MissedEventsInTime(rates))
        if (missed := rates.missed.tobytes()) not in self._event_timelines:
            horizons = EventHorizons.of(rates, self.naive.evaluation.state.sets)
            self._event_timelines[missed] = replace(cox.timeline, event_horizons=horizons)
        return replace(cox, timeline=self._event_timelines[missed], note=horizon_note(rates))


@dataclass
class WeibullFitting(SurvivalFitting):
    def _problem(self, shape: float) -> Problem:
        first = self.starts.first
        information = first.facts.x_gram * self.event_share * first.facts.weight * shape**2
        return replace(first, family=self.model.family, information=information)

    @property
    def problem(self) -> Problem:
        """With the information at the plain fit's scale."""
        return self._problem(np.exp(-self.naive.theta[-1]))

    @property
    def first_guess(self) -> Array:
        """The coefficients that come nearest to giving every row the file's own constant hazard."""
        log_mean = np.log(self.follow_up.time_at_risk / self.follow_up.events)
        return np.append(self.starts.first.facts.nearest_to_constant(log_mean), 0.0)

    def plain(self, view: View | None = None) -> Estimator:
        latest = np.log(self.follow_up.latest)
        return Weibull(self._problem(1.0), AsLinked(view), log_unit=latest, event_share=self.event_share)

    def corrected(self, correction: Correction) -> Weibull:
        return Weibull(self.problem, correction, log_unit=self.log_unit, event_share=self.event_share)

    @cached_property
    def log_unit(self) -> float:
        """The log of the time whose tᵏ is the root mean square of the spells' changes in tᵏ."""
        shape, latest = np.exp(-self.naive.theta[-1]), np.log(self.follow_up.latest)
        squares, weight = run(self.starts.rough_shards, over_rows(partial(squared_exposure, shape, latest)))
        return float(latest + np.log(squares / weight) / (2 * shape))

    def unmixed(self, rate: RateEstimate, shards: ShardSet) -> Estimator:
        """With the loosest limit on a row's noise under which a root lies near."""
        for limit in NOISE_LIMITS:
            estimator = replace(self.corrected(correction_for(rate)), wrong_share=rate.share, noise_limit=limit)
            if rate.share <= 0 or self._has_root_nearby(estimator, shards):
                return estimator
        return replace(estimator, noise_limit=NOISE_LIMITS[0])

    def for_events(self, rates: EventRates) -> Estimator:
        horizons = partial(weibull_horizons, self.naive.theta, rates)
        return replace(self.corrected(MissedEventsInTime(rates)), horizons=horizons, note=horizon_note(rates))

    def _has_root_nearby(self, estimator: Weibull, shards: ShardSet) -> bool:
        problem, start = self.problem, self.naive.theta
        if shards is self.starts.shards:  # The sample has no candidate pairs.
            problem, shards = self.starts.on_sample(problem), self.starts.rough_shards
        steps = solve_near(replace(estimator, problem=replace(problem, max_passes=_NEARBY)), start, start)
        found = run(shards, together({0: steps}))[0]
        if not (isinstance(found, Solution) and found.converged):
            return False
        # A root of the clean file's score is a maximum.
        curvatures = np.linalg.eigvals(np.linalg.solve(estimator.search().metric, found.evaluation.jacobian))
        return bool(curvatures.real.min() > 0)
