"""Spells as weights in *slots*, and the two products that every sum of a risk set comes down to.

Each period of the time grid has two slots: one for leaving it without an event, and one for leaving it with one. All
of the first kind come first. A late entry is a negative mark in the first kind.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense
from linkspark.engine.segments import Segments
from linkspark.frozen import frozen
from linkspark.inference.passes import remembered


@frozen
class Marks:
    """A sparse matrix by row group and slot. SciPy's takes longer to make than to multiply by a vector."""

    weight: Array
    slot: Array
    runs: Segments
    """Each row group's marks."""
    slots: int

    @classmethod
    def side_by_side(cls, weights: Sequence[Array], slots: Sequence[Array], runs: Segments, count: int) -> "Marks":
        """Each member of a run has one mark from each of the arrays."""
        if len(weights) == 1:
            return cls(weights[0], slots[0].astype(np.intp, copy=False), runs, count)
        weight, slot = np.empty((len(weights[0]), len(weights))), np.empty((len(slots[0]), len(slots)), np.intp)
        for column, (one_weight, one_slot) in enumerate(zip(weights, slots, strict=True)):
            weight[:, column], slot[:, column] = one_weight, one_slot
        longer = remembered(runs, f"times {len(weights)}", None, lambda: Segments(len(weights) * runs.bounds))
        return cls(weight.ravel(), slot.ravel(), longer, count)

    def followed_by(self, more: "Marks") -> "Marks":
        weight, slot = np.append(self.weight, more.weight), np.append(self.slot, more.slot)
        return Marks(weight, slot, joined(self.runs, more.runs), self.slots)

    @property
    def groups(self) -> int:
        return len(self.runs)

    def _times(self, by_group: Array | None) -> Array:
        return self.weight if by_group is None else self.weight * self.runs.spread(by_group)

    def by_slot(self, values: Matrix, factor: Array | None = None) -> Array:
        """Σ mark·factor·values, of which the last two are by row group."""
        if values.ndim == 1:
            marked = self._times(values if factor is None else values * factor)
            return np.bincount(self.slot, marked, self.slots).astype(float, copy=False)
        if values.shape[1] == 1:
            return self.by_slot(dense(values)[:, 0], factor)[:, None]
        adder = sparse.csc_array((self._times(factor), self.slot, self.runs.bounds), (self.slots, self.groups))
        return dense(adder @ values)

    def by_group(self, table: Array, factor: Array | None = None) -> Array:
        """Σ mark·factor·table, of which the last is by slot."""
        if table.ndim == 1:
            return self.runs.sum(table.take(self.slot), self._times(factor))
        picker = sparse.csr_array((self._times(factor), self.slot, self.runs.bounds), (self.groups, self.slots))
        return np.asarray(picker @ table)

    @cached_property
    def of_events(self) -> "Marks":
        """By row group and period."""
        periods = self.slots // 2
        is_event = self.slot >= periods
        chosen, before = np.flatnonzero(is_event), np.append(0, np.cumsum(is_event))
        runs = Segments(before.take(self.runs.bounds))
        return Marks(self.weight.take(chosen), self.slot.take(chosen) - periods, runs, periods)

    @cached_property
    def latest_periods(self) -> Array:
        """By row group. The first, for one without marks."""
        periods, latest = self.slot - self.slots // 2 * (self.slot >= self.slots // 2), np.zeros(self.groups, np.intp)
        if len(periods) == self.groups and self.runs.sizes.all():
            return periods
        is_marked = self.runs.sizes > 0
        latest[is_marked] = np.maximum.reduceat(periods, self.runs.starts[is_marked])
        return latest

    @cached_property
    def absolute_sums(self) -> Array:
        return self.runs.sum(np.abs(self.weight))


class PoolMarks(Marks):
    """Of a pool that spans shards, each of which asks for the same sums."""

    def by_group(self, table: Array, factor: Array | None = None) -> Array:
        assert factor is None
        return remembered(self, f"by_group {id(table)}", table, partial(super().by_group, table))

    def __getstate__(self) -> dict[str, object]:
        """What it remembers stays behind."""
        return {one.name: getattr(self, one.name) for one in fields(self)}


def joined(first: Segments, second: Segments) -> Segments:
    return Segments(np.append(first.bounds, first.bounds[-1] + second.bounds[1:]))


def one_each(count: int) -> Segments:
    return Segments(np.arange(count + 1))
