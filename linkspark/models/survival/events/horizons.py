"""The time after which a person's follow-up is left out of a corrected survival model.

Someone of high risk who is still unlinked late in follow-up has more likely been missed than survived. Unmixing cancels
such people with negative weights, which leaves noise and next to no information. Where most have the event, the score
then often has no root. So follow-up stops once the plain fit's survival has fallen to the missed rate, H = log(1/m).

That is censoring by the covariates alone, and brings no bias under the model. Under a wrong model it moves the target
a little. A large file would show that, and can bear more noise, so the limit grows with the number of events.
"""

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.linkage.events.rates import EventRates
from linkspark.models.survival.cox.nodes import Nodes
from linkspark.models.survival.cox.pairings import Risk
from linkspark.models.survival.cox.risk_sets import RiskSets
from linkspark.models.survival.time_grid import TimeGrid

_SMALL_FILE = 2_000
"""Events. Beyond them the limit grows as their fourth root, so that the noise still falls."""


def horizon_note(rates: EventRates) -> str | None:
    note = (
        "It leaves out a person's follow-up once their predicted survival is so low that no link more likely means a "
        "missed event."
    )
    return note if rates.missed.any() else None


def hazard_limits(rates: EventRates, shard: Shard) -> Array:
    """By row: the cumulative hazard at which follow-up stops. There is none where no event is missed."""
    with np.errstate(divide="ignore"):
        limits = -np.log(rates.missed) * max(rates.linked.sum() / _SMALL_FILE, 1.0) ** 0.25
    return limits[rates.group_of(shard)]


def weibull_horizons(theta: Array, rates: EventRates, shard: Shard) -> Array:
    """The t at which (tᵏ − entryᵏ)·exp(−k·η) reaches the limit."""
    shape, limits = np.exp(-theta[-1]), hazard_limits(rates, shard)
    entry = np.zeros(len(shard)) if shard.spell.entry is None else shard.spell.entry
    with np.errstate(divide="ignore"):
        return np.exp(np.logaddexp(shape * np.log(entry), np.log(limits) + shape * shard.predictor(theta[:-1])) / shape)


@frozen
class EventHorizons:
    """Those of a Cox model."""

    rates: EventRates
    risk: Risk
    nodes: Nodes
    cumulative: Array
    """By node: the baseline hazard, summed over the earlier strata too, so that it can be searched."""

    @classmethod
    def of(cls, rates: EventRates, plain: RiskSets) -> "EventHorizons":
        nodes = plain.setting.timeline.nodes
        return cls(rates, plain.setting.risk, nodes, np.cumsum(plain.hazard)[nodes.periods])

    def stops(self, shard: Shard, grid: TimeGrid, planned: Array) -> Array:
        """By row: the knot at which its hazard reaches its limit, or else that of its planned end."""
        assert shard.baseline is not None
        if not self.rates.missed.any():
            return planned
        at_entry = self.cumulative.take(self.nodes.at(shard.baseline, shard.spell.entry_knot))
        limits = at_entry + hazard_limits(self.rates, shard) / self.risk.of(shard.base)
        in_the_end = self.cumulative[self.nodes.grid.strata.bounds[1:] - 1]
        reached, stops = np.flatnonzero(limits < in_the_end.take(shard.baseline)), planned.copy()
        node = np.searchsorted(self.cumulative, limits.take(reached), side="right")
        stops[reached] = np.minimum(grid.knots(self.nodes.times).take(node), planned.take(reached))
        return stops
