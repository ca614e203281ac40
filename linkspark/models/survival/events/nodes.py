"""A pairing whose false events are spread over a time grid's nodes.

The spreading goes through cumulative sums, so a row needs two entries for it, and nothing is drawn at random.
"""

from dataclasses import dataclass

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.models.survival.cox.marks import Marks
from linkspark.models.survival.cox.nodes import Nodes
from linkspark.models.survival.cox.pairings import Pairing


@dataclass(frozen=True, kw_only=True)
class WithFalseEvents(Pairing):
    """Beside its marks, a row has an event at each node of its follow-up, of weight density × width."""

    nodes: Nodes
    spread: Marks | None
    """By row and node: the density at the last node, and minus that at the node of a late entry. None if all are 0."""
    noisy_periods: tuple[Array, Array]
    """By row: `noise` is in the risk sets after the first and up to the second. Here it has its r² in it."""

    def _with_spread(self, found: Array, values: Matrix, weight: Array) -> Array:
        """`found` is by slot or by period, and so ends with the events."""
        if self.spread:
            by_node = self.nodes.grid.from_here_on(self.spread.by_slot(values, weight))
            found[self._event_places] += (by_node.T * self.nodes.widths).T
        return found

    @property
    def _event_places(self) -> Array:
        """By node, counted from the end."""
        return self.nodes.periods - self.marks.slots // 2

    def risk_by_slot(self) -> Array:
        return self._with_spread(super().risk_by_slot(), self.risk.columns(self.rows), self.weight * self.r)

    def events_by_period(self) -> Array:
        return self._with_spread(super().events_by_period(), self.risk.columns(self.rows), self.weight)

    def weight_by_slot(self) -> Array:
        return self._with_spread(super().weight_by_slot(), np.ones(len(self.weight)), self.weight)

    def marked(self, table: Array, factor: Array) -> Array:
        found = super().marked(table, factor)
        if self.spread:
            cumulative = self.nodes.grid.up_to_here((table[self._event_places].T * self.nodes.widths).T)
            found += self.spread.by_group(cumulative, factor)
        return found

    def noise_by_slot(self) -> Array:
        begins, ends = (np.bincount(periods, self.noise, self.marks.slots) for periods in self.noisy_periods)
        return ends - begins

    def noise_by_column(self) -> float:
        """It does not move with the coefficients."""
        return 0.0
