"""Weibull times. People join at an even pace until the study ends, so that their follow-up is uniform."""

from functools import cached_property

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.models.simulator import Columns, Simulator, uniform_features

_TIME_SCALE = 0.7
"""σ, which gives a hazard that rises."""
_PILOT_ROWS = 50_000


@frozen
class SpellSimulator(Simulator):
    has_log_hazard_ratios: bool
    """For coefficients. Otherwise they are log time ratios."""

    left_side = "Surv(time, event)"
    event_settings = ("follow_up_end",)

    def _times_to_event(self, rng: np.random.Generator, x: Array) -> Array:
        scale, eta = self.truth.dispersion or _TIME_SCALE, self.truth.coefficients[1:] @ x
        eta = -scale * eta if self.has_log_hazard_ratios else eta
        return np.exp(self.truth.coefficients[0] + eta) * rng.exponential(size=len(eta)) ** scale

    @cached_property
    def _longest_follow_up(self) -> float:
        rng = np.random.default_rng([self.truth.seed, 2])
        times = self._times_to_event(rng, uniform_features(rng, len(self.truth.coefficients) - 1, _PILOT_ROWS))
        return float(np.quantile(times / rng.random(_PILOT_ROWS), 1 - self.truth.censoring))

    def responses(self, rng: np.random.Generator, x: Array) -> Columns:
        times, end = self._times_to_event(rng, x), self._longest_follow_up * rng.random(x.shape[1])
        end = end if self.truth.censoring else np.inf
        return {"time": np.minimum(times, end), "event": (times <= end).astype(np.int8)}

    def refuse_events(self) -> None:
        if not self.truth.censoring:
            raise InputError("With missed_rate or false_link_rate, follow-up needs an end: give censoring above 0.")

    @property
    def people(self) -> int | None:
        return 1

    def events(self, rng: np.random.Generator, x: Array) -> Columns:
        times = self._times_to_event(rng, x)
        end = np.asarray(self._longest_follow_up * (1 - rng.random(x.shape[1])))
        return {"event": 1 * (times <= end), "time": np.minimum(times, end), "end": end}

    def as_linked(self, rng: np.random.Generator, true: Columns, found: Array, false: Array) -> Columns:
        end = true["end"]
        time = np.select([found > 0, false > 0], [true["time"], end * (1 - rng.random(len(end)))], end)
        linked = {"time": time, "event": found + false, "follow_up_end": end}
        return linked | {"true_time": true["time"], "true_event": true["event"]}
