"""Simulated cohorts in which the link is the event, with some events missed and some links false."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, ratio
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.models.simulator import uniform_features
from linkspark.simulate import Simulation

_BY_GROUP = np.array([0.5, 1.0, 1.5])
"""The groups' rates stand in these proportions."""
_THIRDS = np.array([-1, 1]) / np.sqrt(3)
"""Of a feature."""
_BINARY_INTERCEPT = -1.5
_PILOT_ROWS = 50_000


@frozen
class EventSimulation(Simulation):
    """The rates are the whole file's. They differ between three groups, which are the thirds of the first feature."""

    mismatch_rate: float = 0.0
    missed_rate: float = 0.0
    false_link_rate: float = 0.0

    def __post_init__(self) -> None:
        if self.intercept is None and self.family == "binomial":
            object.__setattr__(self, "intercept", _BINARY_INTERCEPT)
        super().__post_init__()
        if self.mismatch_rate:
            raise InputError("Give mismatch_rate, or missed_rate and false_link_rate, not both.")
        self._simulator.refuse_events()
        if not (0 <= self.missed_rate < 1 and 0 <= self.false_link_rate < 1):
            raise InputError("missed_rate and false_link_rate are shares: at least 0 and below 1.")

    def truth(self) -> dict[str, Any]:
        columns = ["missed_rate", "false_link_rate", *self._simulator.event_settings]
        return super().truth() | {"settings": {name: name for name in columns}}

    def _cohort(self, rng: np.random.Generator, rows: int) -> tuple[Array, Array, dict[str, Array]]:
        """The features, the groups and the true outcomes."""
        x = uniform_features(rng, self.features, rows)
        return x, np.digitize(x[0], _THIRDS), self._simulator.events(rng, x)

    @cached_property
    def _rates(self) -> tuple[Array, Array, Array]:
        """By group: the share missed, the share false, and the chance of a false link that gives that share."""
        _, group, true = self._cohort(np.random.default_rng([self.seed, 3]), _PILOT_ROWS)
        events = np.bincount(group, true["event"]) / np.bincount(group)
        missed = self.missed_rate * _BY_GROUP * ratio(events.sum(), events @ _BY_GROUP)
        found = (1 - missed) * events
        odds = self.false_link_rate / (1 - self.false_link_rate) * _BY_GROUP * ratio(found.sum(), found @ _BY_GROUP)
        people = self._simulator.people
        chance = ratio(odds * found, people - events, np.inf) if people else odds * found
        if (missed + (chance if people else 0)).max() >= 1:
            raise InputError("With these rates, some group's links would say nothing of its events. Lower them.")
        return missed, odds / (1 + odds), chance

    def chunk(self, number: int) -> pa.Table:
        first, rng = number * self._chunk_rows, np.random.default_rng([self.seed, 1, number])
        ids = np.arange(first, min(first + self._chunk_rows, self.rows))
        x, group, true = self._cohort(rng, len(ids))
        missed, false_share, chance = (by_group[group] for by_group in self._rates)
        found = rng.binomial(true["event"], 1 - missed)
        people = self._simulator.people
        false = rng.binomial(people - true["event"], chance) if people else rng.poisson(chance)
        columns = {"id": ids, "group": group, **{f"x{j}": column for j, column in enumerate(x)}}
        columns |= {"missed_rate": missed, "false_link_rate": false_share}
        return pa.table(columns | self._simulator.as_linked(rng, true, found, false))
