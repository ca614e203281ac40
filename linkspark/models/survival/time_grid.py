"""The periods in which risk sets are summed: one for each distinct event time of each baseline stratum.

Sums by period are additive, so no pass needs the rows in the order of time. With more distinct times than a task should
hold, a sample of them bounds the periods, and the events of a period count as tied.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen
from linkspark.prepare.blocks.hashing import mixed

_DROPPED_BITS = 17
"""Of a float's 53. Times that were computed, as age + days/365.25 is, may differ in these and still be the same."""
_MOST_KEYS_LISTED = 1 << 17
"""Looking a period up is twenty times as quick as searching for it."""
_LEADING_PERIODS = 2
"""Each stratum begins with a period in which no one is at risk yet, and one for the time before its first event."""


def rounded(times: Array) -> Array:
    bits = (np.asarray(times, np.float64) + 0.0).view(np.int64)
    return ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS).view(np.float64)


@frozen
class EventTimes:
    """Distinct pairs of a stratum and a time. Only those with the smallest hashes are kept, in any order of adding."""

    hashes: Array
    strata: Array
    times: Array
    most: int

    @classmethod
    def of(cls, strata: Array, times: Array, most: int) -> "EventTimes":
        return cls(mixed(mixed(times.view(np.uint64)) + strata), strata, times, most).first(most)

    def __len__(self) -> int:
        return len(self.hashes)

    def first(self, count: int) -> "EventTimes":
        kept = np.unique(self.hashes, return_index=True)[1][:count]
        return EventTimes(self.hashes[kept], self.strata[kept], self.times[kept], self.most)

    def __add__(self, other: "EventTimes") -> "EventTimes":
        new = other.hashes < self.hashes[-1] if len(self) == self.most else slice(None)
        pairs = ((getattr(self, name), getattr(other, name)[new]) for name in ("hashes", "strata", "times"))
        hashes, strata, times = map(np.concatenate, pairs)
        return EventTimes(hashes, strata, times, self.most).first(self.most)


@frozen
class TimeGrid:
    """Periods run by stratum, and then by time. Someone is at risk in period k if entry period < k ≤ exit period."""

    times: Array
    """At which periods begin, in any stratum."""
    keys: Array
    """By period: its stratum times `knot_count`, plus its knot."""
    is_exact: bool = True
    start: float = 0.0
    """The first entry."""

    @classmethod
    def of(cls, strata: Array, times: Array, count: int, is_exact: bool = True) -> "TimeGrid":
        """From each period's stratum, numbered below `count`, and its first time."""
        distinct, place = np.unique(times, return_inverse=True)
        stride = len(distinct) + _LEADING_PERIODS
        leading = np.arange(count)[:, None] * stride + np.arange(_LEADING_PERIODS)
        keys = np.union1d(leading, strata.astype(np.int64) * stride + place + _LEADING_PERIODS)
        return cls(distinct, keys, is_exact)

    def __len__(self) -> int:
        return len(self.keys)

    def __getstate__(self) -> dict[str, object]:
        return {"times": self.times, "keys": self.keys, "is_exact": self.is_exact, "start": self.start}

    @property
    def knot_count(self) -> int:
        return len(self.times) + _LEADING_PERIODS

    @cached_property
    def strata(self) -> Segments:
        """Each stratum's run of periods."""
        return Segments.of_runs(self.keys // self.knot_count)

    @property
    def period_knots(self) -> Array:
        return self.keys % self.knot_count

    @property
    def period_times(self) -> Array:
        return np.append(np.full(_LEADING_PERIODS, self.start), self.times)[self.period_knots]

    def knots(self, times: Array) -> Array:
        """Each time's place among `times`, whatever the stratum."""
        return (np.searchsorted(self.times, times, side="right") + _LEADING_PERIODS - 1).astype(np.int32)

    def periods(self, strata: Array, knots: Array) -> Array:
        if len(self.keys) == self.knot_count:  # There is one stratum.
            return knots
        keys = strata.astype(np.int64) * self.knot_count + knots
        if len(self.keys) == self.knot_count * len(self.strata):
            return keys
        return self._search(keys) if self._period_of_key is None else self._period_of_key.take(keys)

    def _search(self, keys: Array) -> Array:
        return np.searchsorted(self.keys, keys, side="right") - 1

    @cached_property
    def _period_of_key(self) -> Array | None:
        count = self.knot_count * len(self.strata)
        return self._search(np.arange(count)) if count <= _MOST_KEYS_LISTED else None

    def from_here_on(self, values: Array) -> Array:
        """By period: the sum over it and the later periods of its stratum."""
        return _sums_within(self.strata.index[::-1], values[::-1])[::-1]

    def up_to_here(self, values: Array) -> Array:
        """By period: the sum over it and the earlier periods of its stratum."""
        return _sums_within(self.strata.index, values)


def _sums_within(strata: Array, values: Array) -> Array:
    """Each stratum starts afresh, as their hazards may differ by more digits than a float has."""
    if strata[0] == strata[-1]:
        return np.cumsum(values, axis=0)
    return np.reshape(pd.DataFrame(values).groupby(strata).cumsum(skipna=False).to_numpy(), values.shape)
