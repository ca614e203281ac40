"""Some of a time grid's periods, the *nodes*: few enough to spread an event over, or to search for a horizon."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.models.survival.time_grid import TimeGrid

_NODES, _FEWEST_IN_A_STRATUM = 1_024, 64


@frozen
class Nodes:
    grid: TimeGrid
    """Of the nodes alone."""
    periods: Array
    """By node, as is the next: its period in the whole grid."""
    times: Array

    @classmethod
    def of(cls, whole: TimeGrid) -> "Nodes":
        strata = whole.strata
        step = -(-strata.sizes // max(_NODES // len(strata), _FEWEST_IN_A_STRATUM))
        place = np.arange(len(whole)) - strata.spread(strata.starts)
        periods = np.flatnonzero(place % strata.spread(step) == 0)
        return cls(replace(whole, keys=whole.keys[periods]), periods, whole.period_times[periods])

    @cached_property
    def widths(self) -> Array:
        """The time since the node before. A stratum's first has none."""
        return np.maximum(np.diff(self.times, prepend=self.grid.start), 0.0)

    def at(self, strata: Array, knots: Array | None) -> Array:
        """The last node up to each knot, or else the stratum's first."""
        return self.grid.strata.starts[strata] if knots is None else self.grid.periods(strata, knots)
