"""The times at which curves are stored. They are round numbers, since the time of an event is a record's value."""

import numpy as np

from linkspark.arrays import Array
from linkspark.prepare.follow_up import FollowUp
from linkspark.prepare.time_grid import TimeGrid, rounded

_DECADES = 4
"""Below the length of follow-up. Events may crowd into its beginning."""


def round_times(follow_up: FollowUp) -> Array:
    """From before the first entry to after the last exit, in steps of two significant digits."""
    power = np.floor(np.log10(max(follow_up.latest - follow_up.earliest, 1e-300)))
    step = 10.0 ** (power - 2)
    origin = np.floor(follow_up.earliest / (10 * step)) * 10 * step
    end = np.ceil(follow_up.latest / step - 1e-6) * step
    times = origin + np.outer(10.0 ** (power - np.arange(_DECADES, 0, -1)), np.arange(10, 100)).ravel()
    return np.unique([float(f"{time:.10g}") for time in (origin, *times[times < end], end)])


def cells_at(grid: TimeGrid, stratum: int, times: Array) -> Array:
    return grid.cells(np.full(len(times), stratum), grid.knots(rounded(times)))


def far_enough_apart(times: Array, events: Array, least: float) -> Array:
    """The places of some times with at least so many events between them, the roundest first. The last has all.

    `events` are those up to each time.
    """
    if events[-1] < least:
        return np.zeros(0, np.int64)
    chosen = [int(np.searchsorted(events, events[-1]))]
    digits = [len(f"{time:.9e}".partition("e")[0].rstrip("0")) for time in times]
    for place in np.argsort(digits, kind="stable"):
        if events[place] >= least and np.abs(events[chosen] - events[place]).min() >= least:
            chosen.append(place)
    return np.sort(chosen)
