"""Some of a time grid's cells, the *nodes*, and a pairing whose false events are spread over them.

The spreading goes through cumulative sums, so a row needs two entries for it, and nothing is drawn at random.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, dense
from linkspark.models.survival.cox.pairings import Pairing
from linkspark.prepare.time_grid import TimeGrid

_NODES, _FEWEST_IN_A_STRATUM = 1_024, 64


@dataclass(frozen=True)
class Nodes:
    grid: TimeGrid
    """Of the nodes alone."""
    cells: Array
    """By node, as is the next: its cell in the whole grid."""
    times: Array

    @classmethod
    def of(cls, whole: TimeGrid) -> "Nodes":
        strata = whole.strata
        step = -(-strata.sizes // max(_NODES // len(strata), _FEWEST_IN_A_STRATUM))
        place = np.arange(len(whole)) - strata.spread(strata.starts)
        cells = np.flatnonzero(place % strata.spread(step) == 0)
        return cls(replace(whole, keys=whole.keys[cells]), cells, whole.cell_times[cells])

    @property
    def widths(self) -> Array:
        """The time since the node before. A stratum's first has none."""
        return np.maximum(np.diff(self.times, prepend=0.0), 0.0)

    def at(self, strata: Array, knots: Array | None) -> Array:
        """The last node up to each knot, or else the stratum's first."""
        return self.grid.strata.starts[strata] if knots is None else self.grid.cells(strata, knots)


@dataclass(frozen=True, kw_only=True)
class WithFalseEvents(Pairing):
    """Beside its marks, a row has an event at each node after `first` and up to `last`, of weight density × width."""

    nodes: Nodes
    density: Array
    first: Array
    last: Array
    noisy_cells: tuple[Array, Array]
    """By row: `noise` is in the risk sets after the first and up to the second. Here it has its r² in it."""

    @cached_property
    def _spread(self) -> sparse.csr_array:
        entries, nodes = np.column_stack([self.density, -self.density]), np.column_stack([self.last, self.first])
        shape = (len(nodes), len(self.nodes.cells))
        return sparse.csr_array((entries.ravel(), nodes.ravel(), 2 * np.arange(len(nodes) + 1)), shape)

    @property
    def _event_slots(self) -> Array:
        return self.marks.shape[1] // 2 + self.nodes.cells

    def by_slot(self, weight: Array) -> Array:
        carried, nodes = self.carried(weight), self.nodes
        found = dense(self.marks.T @ carried)
        found[self._event_slots] += nodes.widths[:, None] * nodes.grid.from_here_on(dense(self._spread.T @ carried))
        return found

    def marked(self, table: Array) -> Array:
        cumulative = self.nodes.grid.up_to_here((table[self._event_slots].T * self.nodes.widths).T)
        return super().marked(table) + self._spread @ cumulative

    def noise_by_slot(self) -> Array:
        begins, ends = (np.bincount(cells, self.noise, self.marks.shape[1]) for cells in self.noisy_cells)
        return ends - begins

    def noise_by_column(self) -> float:
        """It does not move with the coefficients."""
        return 0.0
