"""A pairing whose false events are spread over a time grid's nodes.

The spreading goes through cumulative sums, so a row needs two entries for it, and nothing is drawn at random.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, dense
from linkspark.models.survival.cox.nodes import Nodes
from linkspark.models.survival.cox.pairings import Pairing


@dataclass(frozen=True, kw_only=True)
class WithFalseEvents(Pairing):
    """Beside its marks, a row has an event at each node after `first` and up to `last`, of weight density × width."""

    nodes: Nodes
    density: Array
    first: Array
    last: Array
    noisy_periods: tuple[Array, Array]
    """By row: `noise` is in the risk sets after the first and up to the second. Here it has its r² in it."""

    @cached_property
    def _spread(self) -> sparse.csr_array:
        entries, nodes = np.column_stack([self.density, -self.density]), np.column_stack([self.last, self.first])
        shape = (len(nodes), len(self.nodes.periods))
        return sparse.csr_array((entries.ravel(), nodes.ravel(), 2 * np.arange(len(nodes) + 1)), shape)

    @property
    def _event_slots(self) -> Array:
        return self.marks.shape[1] // 2 + self.nodes.periods

    def by_slot(self, weight: Array) -> Array:
        group_sums, nodes = self.group_sums(weight), self.nodes
        found = dense(self.marks.T @ group_sums)
        found[self._event_slots] += nodes.widths[:, None] * nodes.grid.from_here_on(dense(self._spread.T @ group_sums))
        return found

    def marked(self, table: Array) -> Array:
        cumulative = self.nodes.grid.up_to_here((table[self._event_slots].T * self.nodes.widths).T)
        return super().marked(table) + self._spread @ cumulative

    def noise_by_slot(self) -> Array:
        begins, ends = (np.bincount(periods, self.noise, self.marks.shape[1]) for periods in self.noisy_periods)
        return ends - begins

    def noise_by_column(self) -> float:
        """It does not move with the coefficients."""
        return 0.0
