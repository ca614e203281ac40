"""Pairings of every covariate row of a pool with every response of that pool.

A response acts on all its decoys, so for the sandwich these also give their terms by response.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, dense
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool
from linkspark.frozen import frozen
from linkspark.models.survival.cox.marks import Marks, PoolMarks, joined
from linkspark.models.survival.cox.pairings import Pairing, Spells, Terms, Timeline, each_with_each
from linkspark.models.survival.time_grid import TimeGrid


class GroupSums(NamedTuple):
    """By row group: Σ weight·x, Σ weight·r·x, and for a pool that spans shards Σ noise·r²·x."""

    plain: Array
    by_risk: Array
    noise: Array | None = None

    @classmethod
    def of(cls, pairing: Pairing) -> "GroupSums":
        return cls(dense(pairing.group_sums(pairing.weight)), dense(pairing.group_sums(pairing.weight * pairing.r)))


@frozen
class WithinBlocks:
    """For blocks that the shard holds whole. A row group is the rows of one kind in one block."""

    marks: Marks
    row_group: Array
    runs: Segments
    response: Array
    """By pair of a row group and a response: the shard's row that has the response."""

    @classmethod
    def of(cls, rows: Pool, spells: Spells, blocks: Segments, timeline: Timeline) -> "WithinBlocks":
        """With no horizon."""
        strata = len(timeline.grid.strata)
        if strata == 1:
            marks = timeline.marks(spells, np.zeros(len(spells.exit), np.intp), blocks, are_decoys=True)
            return cls(marks, rows.blocks.index, blocks, np.arange(len(spells.exit)))
        keys, row_group = np.unique(rows.blocks.index * strata + timeline.strata(rows), return_inverse=True)
        block, stratum = np.divmod(keys, strata)
        runs, response = each_with_each(block, blocks)
        marks = timeline.marks(spells.take(response), runs.spread(stratum), runs, are_decoys=True)
        return cls(marks, row_group, runs, response)

    def ended(self, rows: Pool, timeline: Timeline) -> "WithinBlocks":
        """Rows that are cut short move to further row groups, which have their old ones' spells up to the horizon."""
        if not timeline.horizon:
            return self
        marks, row_group = self.marks, self.row_group.copy()
        chosen, kinds = timeline.cut_short(rows, marks.latest_periods.take(row_group))
        count = len(timeline.grid.strata) * timeline.classes
        keys, new_group = np.unique(row_group.take(chosen) * count + kinds, return_inverse=True)
        row_group[chosen], (old_group, kinds) = marks.groups + new_group, np.divmod(keys, count)
        (runs, places), (pair_runs, pairs) = (each_with_each(old_group, some) for some in (marks.runs, self.runs))
        slot = timeline.ended(marks.slot.take(places), runs.spread(kinds))
        further = Marks(marks.weight.take(places), slot, runs, marks.slots)
        response = np.append(self.response, self.response.take(pairs))
        return WithinBlocks(marks.followed_by(further), row_group, joined(self.runs, pair_runs), response)

    def terms_by_response(self, terms: Terms, group_sums: GroupSums, responses: int) -> Array:
        marks = self.marks
        marks_in_a_pair = len(marks.slot) // max(len(self.response), 1)
        response, row_group = (np.repeat(index, marks_in_a_pair) for index in (self.response, self.runs.index))

        def summed(factor: Array, index: Array, table: Array) -> Array:
            return sparse.csr_array((marks.weight * factor, (response, index)), (responses, len(table))) @ table

        found = summed(group_sums.plain[row_group, 0], marks.slot, terms.level)
        found += summed(group_sums.by_risk[row_group, 0], marks.slot, terms.per_risk)
        if terms.x_level is not None and terms.x_per_risk is not None:
            found += summed(terms.x_level[marks.slot], row_group, group_sums.plain)
            found += summed(terms.x_per_risk[marks.slot], row_group, group_sums.by_risk)
        return found


def histogram(spells: Spells, timeline: Timeline) -> Array:
    """The marks of some spells by knot, in no stratum. The second row has those with an event."""
    knots = timeline.grid.knot_count
    marks = (
        np.bincount(spells.exit + knots * spells.counted_event, spells.weight, 2 * knots)
        .reshape(2, knots)
        .astype(float)
    )
    if spells.entry is not None:
        marks[0] -= np.bincount(spells.entry, spells.weight, knots)
    return marks


def marks_of_every_kind(by_knot: Array, timeline: Timeline) -> PoolMarks:
    """A `histogram` as the marks of row groups that are one kind each."""
    grid = timeline.grid
    next_knot = np.append(grid.period_knots[1:], 0)
    next_knot[grid.strata.bounds[1:] - 1] = grid.knot_count
    before = np.pad(np.cumsum(by_knot, axis=1), [(0, 0), (1, 0)])
    by_slot = (before[:, next_knot] - before[:, grid.period_knots]).ravel()
    slot = np.flatnonzero(by_slot)
    kinds = (grid.strata.index[slot % len(grid)] + len(grid.strata) * np.arange(timeline.classes)[:, None]).ravel()
    slot, shape = np.tile(slot, timeline.classes), (len(grid.strata) * timeline.classes, timeline.slots)
    merged = sparse.csr_array((by_slot[slot], (kinds, timeline.ended(slot, kinds))), shape)
    return PoolMarks(merged.data, merged.indices.astype(np.intp), Segments(merged.indptr), timeline.slots)


def terms_by_knot(terms: Terms, group_sums: GroupSums, timeline: Timeline) -> Array:
    """For a pool that spans shards, in which a row group is the rows of one kind: what a mark at each knot does."""
    by_slot = reduce(np.add, (_of_class(terms, group_sums, timeline, number) for number in range(timeline.classes)))
    return np.concatenate([_over_strata(half, timeline.grid) for half in np.split(by_slot, 2)])


def at_knots(by_knot: Array, spells: Spells, timeline: Timeline) -> Array:
    found = by_knot.take(spells.exit + timeline.grid.knot_count * spells.counted_event, axis=0)
    if spells.entry is not None:
        found -= by_knot.take(spells.entry, axis=0)
    return found * spells.weight[:, None]


def _of_class(terms: Terms, group_sums: GroupSums, timeline: Timeline, number: int) -> Array:
    """By slot: what a response there does through the pool's rows of one class of risk."""
    grid = timeline.grid
    kinds = np.tile(grid.strata.index, 2) + number * len(grid.strata)
    slots = timeline.ended(np.arange(timeline.slots), kinds)
    plain, by_risk = group_sums.plain[kinds], group_sums.by_risk[kinds]
    found = terms.level[slots] * plain[:, :1] + terms.per_risk[slots] * by_risk[:, :1]
    if terms.x_level is not None and terms.x_per_risk is not None:
        found += plain * terms.x_level[slots, None] + by_risk * terms.x_per_risk[slots, None]
    return found


def _over_strata(by_period: Array, grid: TimeGrid) -> Array:
    """By knot. Each stratum's values are a step function of the knot, so their sum has all of their steps."""
    if len(grid.strata) == 1:
        return by_period
    steps = np.diff(by_period, axis=0, prepend=0.0)
    steps[grid.strata.starts] = by_period[grid.strata.starts]
    adder = sparse.csc_array((np.ones(len(grid)), grid.period_knots, np.arange(len(grid) + 1)))
    return np.cumsum(adder @ steps, axis=0)
