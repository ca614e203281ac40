"""Unmixing a link that is the event.

Rows with the same two rates are a *group*. In it a true event is missed with chance m, and someone with no event gets
a false link with chance q. With p the group's share of linked events and f the share of those that are false,

    π = (1 − f)·p/(1 − m)  is its share of true events, and  q = f·p/(1 − π).

Let z be 1 for a linked event. For any function ψ of the outcome,

    z/(1 − m) · ψ(the linked event)  +  k·(1 − m) · ψ(no event)  −  k·q · ψ(a false event),

with k = (1 − z/(1 − m))/(1 − m − q), has the mean ψ(the true outcome), over the linkage alone. So the event itself
becomes (z − q)/(1 − m − q), as in Rogan and Gladen's estimate of a prevalence. "No event" is follow-up to its planned
end, and a false event falls at any time before that with the same chance.

In a count each event is missed on its own, and false ones are added at q = f·p for each unit of exposure e, where p is
now the linked events over the exposure. The count becomes (z − q·e)/(1 − m).

γ, which is stacked, holds every group's m and then every group's q.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import remembered
from linkspark.inference.stacked import Stacked
from linkspark.linkage.events.stated import Outcomes, Reader, StatedEvents

RATE_STEP = 1e-7
"""The step of the finite differences in m and in q."""


class Shares(NamedTuple):
    """By row: the weights of its three outcomes. They add up to one."""

    linked_event: Array
    no_event: Array
    false_event: Array


class Unmixed(NamedTuple):
    """By row."""

    events: Array
    stretch: Array
    """What multiplies its time at risk."""


@frozen
class EventRates(Stacked):
    """The arrays are by group."""

    stated: StatedEvents
    read: Reader
    groups: Array
    """As `StatedEvents.groups` gives them, in order."""
    missed: Array
    false_share: Array
    linked: Array
    exposure: Array
    """Its people, if each has at most one event."""
    are_counts: bool
    audit_errors: tuple[Array, Array] | None = None
    """The standard errors of `missed` and of `false_share`. Groups with the same rate share one audit."""
    change: tuple[float, float] = (0.0, 0.0)
    """Added to m and to q."""

    @property
    def true_events(self) -> Array:
        return (1 - self.false_share) * self.linked / (1 - self.missed)

    @property
    def has_error(self) -> bool:
        return bool(self.audit_errors or self.false_share.any())

    @property
    def _without_event(self) -> Array:
        """1 − π, or the whole exposure of a count: what the false links fall on."""
        return np.ones(len(self.groups)) if self.are_counts else 1 - self.true_events / self.exposure

    @cached_property
    def false_chance(self) -> Array:
        """q."""
        return ratio(self.false_share * self.linked / self.exposure, self._without_event)

    def group_of(self, shard: Shard) -> Array:
        if len(self.groups) == 1:
            return np.zeros(len(shard), np.intp)
        return remembered(shard, "groups", self.groups, lambda: np.searchsorted(self.groups, self.stated.groups(shard)))

    def by_group(self, shard: Shard, values: Array | None = None) -> Matrix:
        """A row for each row and a column for each group. The row's value, or else one, is in its own group's."""
        entries = np.ones(len(shard)) if values is None else values
        shape = (len(shard), len(self.groups))
        return sparse.csr_array((entries, self.group_of(shard), np.arange(len(shard) + 1)), shape)

    def changed(self) -> list["EventRates"]:
        """In m, and then in q."""
        return [replace(self, change=change) for change in ((RATE_STEP, 0.0), (0.0, RATE_STEP))]

    def _chances(self, shard: Shard) -> tuple[Array, Array]:
        group = self.group_of(shard)
        return (self.missed + self.change[0])[group], (self.false_chance + self.change[1])[group]

    def _exposures(self, outcomes: Outcomes) -> Array | float:
        return outcomes.time if self.are_counts and outcomes.time is not None else 1.0

    def shares(self, shard: Shard, outcomes: Outcomes) -> Shares:
        """Not for counts."""
        m, q, group = self.missed + self.change[0], self.false_chance + self.change[1], self.group_of(shard)
        found = outcomes.linked / (1 - m).take(group)
        rest = 1 - found
        return Shares(found, rest * ((1 - m) / (1 - m - q)).take(group), rest * (-q / (1 - m - q)).take(group))

    def unmixed(self, shard: Shard) -> Unmixed:
        outcomes, unchanged = self.read(shard), np.ones(len(shard))
        if self.are_counts:
            m, q = self._chances(shard)
            return Unmixed((outcomes.linked - q * self._exposures(outcomes)) / (1 - m), unchanged)
        shares = self.shares(shard, outcomes)
        events = shares.linked_event + shares.false_event
        if self.stated.follow_up_end is None:
            return Unmixed(events, unchanged)
        planned = self.stated.planned_ends(shard, outcomes) / outcomes.time
        return Unmixed(events, shares.linked_event + planned * (shares.no_event + shares.false_event / 2))

    def influence_on_false_chance(self, shard: Shard) -> Array:
        """By row: its share of the error in its group's q."""
        outcomes, group = self.read(shard), self.group_of(shard)
        slope = ratio(self.false_share, self._without_event**2 * self.exposure)
        expected = (self.linked / self.exposure)[group] * self._exposures(outcomes)
        return slope[group] * outcomes.people * (outcomes.linked - expected)

    def influence(self, shard: Shard, units: Segments) -> Matrix | None:
        if not self.false_share.any():
            return None
        on_false_chance = units.sum(self.by_group(shard, self.influence_on_false_chance(shard)))
        return sparse.hstack([sparse.csr_array(on_false_chance.shape), on_false_chance], format="csr")

    def audit_moves(self) -> Array | None:
        """A column for each audit: how far one standard error of it moves γ."""
        if self.audit_errors is None:
            return None
        of_missed, of_false = map(_audits, (self.groups.real, self.groups.imag), self.audit_errors)
        p, q, spare = self.linked / self.exposure, self.false_chance, self._without_event
        crowding = ratio(q, spare * (1 - self.missed)) * (not self.are_counts)
        q_in_missed, q_in_false = crowding * (1 - spare), ratio(p, spare) - crowding * p
        return np.block(
            [[of_missed, np.zeros_like(of_false)], [q_in_missed[:, None] * of_missed, q_in_false[:, None] * of_false]]
        )

    def outside_covariance(self) -> Array | None:
        moves = self.audit_moves()
        return None if moves is None else moves @ moves.T

    def overall(self) -> list[tuple[float, float]]:
        """The whole file's share of events missed, and then of links false, each with its standard error."""
        errors = self.audit_errors or (0 * self.missed, 0 * self.missed)
        parts = zip((self.missed, self.false_share), errors, (self.true_events, self.linked), strict=True)
        return [
            (float(rate @ events / events.sum()), float(np.linalg.norm(events @ _audits(rate, error)) / events.sum()))
            for rate, error, events in parts
        ]


def _audits(rates: Array, errors: Array) -> Array:
    """By group and distinct rate: the standard error, where the group has that rate."""
    return (rates[:, None] == np.unique(rates)) * errors[:, None]
