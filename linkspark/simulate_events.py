"""Simulated cohorts in which the link is the event, with some events missed and some links false."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, ratio
from linkspark.errors import InputError
from linkspark.families.table import family_named
from linkspark.simulate import Simulation

_BY_GROUP = np.array([0.5, 1.0, 1.5])
"""The groups' rates stand in these proportions."""
_THIRDS = np.array([-1, 1]) / np.sqrt(3)
"""Of a feature."""
_BINARY_INTERCEPT = -1.5
_PILOT_ROWS = 50_000


@dataclass(frozen=True)
class EventSimulation(Simulation):
    """The rates are the whole file's. They differ between three groups, which are the thirds of the first feature."""

    mismatch_rate: float = 0.0
    missed_rate: float = 0.0
    false_link_rate: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mismatch_rate:
            raise InputError("Give mismatch_rate, or missed_rate and false_link_rate, not both.")
        if not (self._is_survival or self.family in ("binomial", "poisson", "quasipoisson")):
            raise InputError(f"missed_rate and false_link_rate are for events, and not for the {self.family} family.")
        if not (0 <= self.missed_rate < 1 and 0 <= self.false_link_rate < 1):
            raise InputError("missed_rate and false_link_rate are shares: at least 0 and below 1.")
        if self._is_survival and not self.censoring:
            raise InputError("With missed_rate or false_link_rate, follow-up needs an end: give censoring above 0.")
        if self.intercept is None and self.family == "binomial":
            object.__setattr__(self, "intercept", _BINARY_INTERCEPT)

    @property
    def _is_survival(self) -> bool:
        return family_named(self.family).is_survival

    @property
    def _people(self) -> int | None:
        """In a row. None for a count, whose false links do not depend on its true events."""
        return self.trials if self.family == "binomial" else 1 if self._is_survival else None

    def truth(self) -> dict[str, Any]:
        columns = ["missed_rate", "false_link_rate", *(["follow_up_end"] if self._is_survival else [])]
        return super().truth() | {"settings": {name: name for name in columns}}

    def _cohort(self, rng: np.random.Generator, rows: int) -> tuple[Array, Array, dict[str, Array]]:
        """The features, the groups and the true outcomes."""
        x = self._features(rng, rows)
        group = np.digitize(x[0], _THIRDS)
        if not self._is_survival:
            return x, group, {"event": self._responses(rng, x).astype(np.int64)}
        times, end = self._times_to_event(rng, x), self._longest_follow_up * (1 - rng.random(rows))
        return x, group, {"event": 1 * (times <= end), "time": np.minimum(times, end), "end": end}

    @cached_property
    def _rates(self) -> tuple[Array, Array, Array]:
        """By group: the share missed, the share false, and the chance of a false link that gives that share."""
        _, group, true = self._cohort(np.random.default_rng([self.seed, 3]), _PILOT_ROWS)
        events = np.bincount(group, true["event"]) / np.bincount(group)
        missed = self.missed_rate * _BY_GROUP * ratio(events.sum(), events @ _BY_GROUP)
        found = (1 - missed) * events
        odds = self.false_link_rate / (1 - self.false_link_rate) * _BY_GROUP * ratio(found.sum(), found @ _BY_GROUP)
        chance = ratio(odds * found, self._people - events, np.inf) if self._people else odds * found
        if (missed + (chance if self._people else 0)).max() >= 1:
            raise InputError("With these rates, some group's links would say nothing of its events. Lower them.")
        return missed, odds / (1 + odds), chance

    def chunk(self, number: int) -> pa.Table:
        first, rng = number * self._chunk_rows, np.random.default_rng([self.seed, 1, number])
        ids = np.arange(first, min(first + self._chunk_rows, self.rows))
        x, group, true = self._cohort(rng, len(ids))
        missed, false_share, chance = (by_group[group] for by_group in self._rates)
        found = rng.binomial(true["event"], 1 - missed)
        false = rng.binomial(self._people - true["event"], chance) if self._people else rng.poisson(chance)
        columns = {"id": ids, "group": group, **{f"x{j}": column for j, column in enumerate(x)}}
        columns |= {"missed_rate": missed, "false_link_rate": false_share}
        if not self._is_survival:
            trials = {"trials": np.full(len(ids), float(self.trials))} if self._people and self.trials > 1 else {}
            return pa.table(columns | {"y": found + false, "true_y": true["event"]} | trials)
        end = true["end"]
        time = np.select([found > 0, false > 0], [true["time"], end * (1 - rng.random(len(ids)))], end)
        columns |= {"time": time, "event": found + false, "follow_up_end": end}
        return pa.table(columns | {"true_time": true["time"], "true_event": true["event"]})
