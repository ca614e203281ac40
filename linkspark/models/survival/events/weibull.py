"""Weibull regression where the link is the event.

Its score is linear in five functions of the response (see `survival.weibull`), so those are unmixed with the weights
of `rates`, up to each person's horizon. Their means over the time of a false event have closed forms.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, cross
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.inference.newton import Solution
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.linkage.events.rates import NUDGE, EventRates
from linkspark.models.survival.events.cox import ForEvents, read_follow_up
from linkspark.models.survival.events.horizons import hazard_limits, horizon_details, weibull_horizons
from linkspark.models.survival.weibull.estimator import PlainWeibull, response_functions


@dataclass(frozen=True)
class WeibullForEvents(PlainWeibull):
    rates: EventRates
    plain: Array
    """The plain fit's θ, which sets the horizons."""

    @property
    def stacked(self) -> EventRates:
        return self.rates

    @property
    def correction(self) -> ForEvents:
        """For the Kaplan-Meier curves."""
        return ForEvents(self.rates)

    def _values(self, theta: Array, shard: Shard) -> Array:
        rates, outcomes, shape = self.rates, read_follow_up(shard), np.exp(-theta[-1])
        entry = np.zeros(len(shard)) if shard.spell.entry is None else shard.spell.entry
        shares, planned = rates.shares(shard, outcomes), rates.stated.planned_ends(shard, outcomes)
        stop = np.minimum(planned, weibull_horizons(self.plain, shard, entry, hazard_limits(rates, shard)))
        event, density = shares.linked_event * (shard.spell.time <= stop), shares.false_event / (planned - entry)
        # An event after the stop is no event up to it.
        no_event = 1 - event - density * (stop - entry)
        censored = replace(shard, follow_up=replace(shard.spell, time=stop, event=np.zeros(len(shard), bool)))
        return (
            event[:, None] * response_functions(shard, shape, self.log_unit)
            + no_event[:, None] * response_functions(censored, shape, self.log_unit)
            + (density * shard.weight)[:, None] * _integrated(entry, stop, shape, self.log_unit)
        )

    def _slopes(self, theta: Array, shard: Shard) -> Stats:
        rows, values = self._linked(theta, shard)
        changes = [replace(self, rates=moved)._values(theta, shard) - values for moved in self.rates.nudged()]
        return {"slope": np.hstack([cross(rows.terms(one / NUDGE), self.rates.by_group(shard)) for one in changes])}

    def finish(self, solution: Solution) -> Steps[Solution]:
        sums = yield from over_rows(partial(self._slopes, solution.evaluated_at))
        evaluation = replace(solution.evaluation, stacked_slope=sums["slope"])
        return replace(solution, evaluation=evaluation, passes=solution.passes + 1)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        return super().details(solution, covariance) | horizon_details(self.rates)


def _integrated(entry: Array, stop: Array, shape: float, log_unit: float) -> Array:
    """The `response_functions` of an event at t, integrated over t from `entry` to `stop`."""

    def at(time: Array) -> tuple[Array, Array]:
        """The integrals up to this time, and tᵏ·logʲ t."""
        log = np.log(time, out=np.full(len(time), log_unit), where=time > 0) - log_unit
        power, c = np.exp(shape * log) * (time > 0), shape + 1
        means = [np.ones(len(time)), log - 1, power / c, power * (log - 1 / c) / c]
        means.append(power * (log**2 - 2 * log / c + 2 / c**2) / c)
        return time * np.array(means), np.array([power, power * log, power * log**2])

    before, at_entry = at(entry)
    found = at(stop)[0] - before
    found[2:] -= (stop - entry) * at_entry
    return found.T
