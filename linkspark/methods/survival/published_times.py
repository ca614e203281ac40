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


def far_enough_apart(events: Array, least: float) -> Array:
    """From the events so far at each time: the places of times with at least so many between them. The last has all."""
    chosen, reached = [], 0.0
    while events[-1] - reached >= least:
        chosen.append(int(np.searchsorted(events, reached + least)))
        reached = events[chosen[-1]]
    if chosen:
        chosen[-1] = int(np.searchsorted(events, events[-1]))
    return np.array(chosen, dtype=np.int64)
