"""The times at which curves are stored.

An event's time is a record's value, and so is the longest follow-up. So they are round numbers, enough events apart,
and they stop where too few are left.
"""

from functools import partial

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.models.survival.follow_up import FollowUp
from linkspark.models.survival.time_grid import TimeGrid, rounded

_DECADES = 4
"""Below the length of follow-up. Events may crowd into its beginning."""


def _decade(length: float) -> float:
    return float(10.0 ** np.floor(np.log10(max(length, 1e-300))))


def _tidy(times: Array) -> Array:
    return np.array([float(f"{time:.10g}") for time in times])


@frozen
class RoundTimes:
    marks: Array
    """From a very round time before the first entry to past the last exit, in steps of two significant digits."""
    end: Array
    """The times of three digits on either side of the last exit. They serve where a study ends for many at once."""

    @classmethod
    def of(cls, follow_up: FollowUp) -> "RoundTimes":
        unit = _decade(follow_up.latest - follow_up.earliest)
        origin = np.floor(follow_up.earliest / unit) * unit
        unit = _decade(follow_up.latest - origin)
        steps = np.append(np.outer(unit * 10.0 ** -np.arange(_DECADES, 0, -1), np.arange(10, 100)), 10 * unit)
        finest = unit * 10.0**-_DECADES  # Counted in these, a mark at zero is zero, not what rounding leaves of it.
        marks = np.unique(_tidy(np.round((origin + np.append(0.0, steps)) / finest) * finest + 0.0))
        last = np.ceil(follow_up.latest / (unit / 100) - 1e-6)
        return cls(
            marks[: np.searchsorted(marks, follow_up.latest) + 1], _tidy((last - np.arange(1, -1, -1)) * unit / 100)
        )

    @property
    def all(self) -> Array:
        return np.union1d(self.marks, self.end)


@frozen
class Tally:
    """One group's rows, unweighted, up to each of `RoundTimes.all`."""

    times: RoundTimes
    entered: Array
    left: Array
    events: Array

    def _at(self, counts: Array, times: Array) -> Array:
        return counts[np.searchsorted(self.times.all, times)]

    def at_risk(self, times: Array) -> Array:
        """Just after them."""
        return self._at(self.entered - self.left, times)

    def published(self, min_cell: int, most: float) -> Array:
        """They end with the first mark after which fewer than `min_cell` are still to leave."""
        to_leave, (before_end, end) = self.left[-1] - self.left, self.times.end
        marks = self.times.marks[: np.sum(self._at(to_leave, self.times.marks) >= min_cell) + 1]
        if marks[-1] > end and self._at(to_leave, before_end) >= min_cell:
            marks = np.append(marks[:-1], end)
        events = self._at(self.events, marks)
        return marks[_far_enough_apart(marks, events, max(min_cell, events[-1] / most))]


def _counts(times: Array, groups: str, count: int, shard: Shard) -> Stats:
    used = shard.weight * (1.0 if shard.analysis_weight is None else shard.analysis_weight) > 0
    first = getattr(shard, groups) * (len(times) + 1)

    def by_time(when: Array, chosen: Array) -> Array:
        return np.bincount((first + when)[chosen], minlength=count * (len(times) + 1)).reshape(count, -1)

    exits = np.searchsorted(times, shard.spell.time)
    entries = np.zeros_like(exits) if shard.spell.entry is None else np.searchsorted(times, shard.spell.entry)
    return {
        "counts": np.array([by_time(entries, used), by_time(exits, used), by_time(exits, used & shard.spell.event)])
    }


def tallies(times: RoundTimes, groups: str, count: int) -> Steps[list[Tally]]:
    """`groups` is the shards' field that numbers them."""
    sums = yield from over_rows(partial(_counts, rounded(times.all), groups, count))
    return [Tally(times, *of_group) for of_group in np.cumsum(sums["counts"], axis=2).swapaxes(0, 1)]


def periods_at(grid: TimeGrid, stratum: int, times: Array) -> Array:
    return grid.periods(np.full(len(times), stratum), grid.knots(rounded(times)))


def _far_enough_apart(times: Array, events: Array, least: float) -> Array:
    """The places of the last time and of others, the roundest first, with at least so many events between them."""
    if events[-1] < least:
        return np.zeros(0, np.int64)
    chosen = [len(times) - 1]
    digits = [len(f"{time:.9e}".partition("e")[0].rstrip("0")) for time in times]
    for place in np.argsort(digits, kind="stable"):
        if events[place] >= least and np.abs(events[chosen] - events[place]).min() >= least:
            chosen.append(int(place))
    return np.sort(chosen)
