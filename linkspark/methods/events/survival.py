"""The spells that stand for a person's true follow-up, where the link is the event. `rates` gives their weights.

They are the linked event, no event up to the planned end, and a false event at any time before that end. The last is
spread over the cells of the time grid by their widths, through cumulative sums, so nothing is drawn at random.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, cross, dense, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.methods.events.rates import NUDGE, EventRates
from linkspark.methods.events.stated import Outcomes
from linkspark.methods.method import Plan
from linkspark.methods.survival.corrections import Correction, Setting
from linkspark.methods.survival.models import CoxModel
from linkspark.methods.survival.pairings import Pairing, Spells, Terms, own_rows
from linkspark.methods.workbench import Workbench
from linkspark.prepare.time_grid import TimeGrid, rounded


def read_follow_up(shard: Shard) -> Outcomes:
    assert shard.event is not None
    return Outcomes(1.0 * shard.event, shard.weight, shard.time)


def _by_row(entries: list[Array], columns: list[Array], width: int) -> sparse.csr_array:
    """Each row has one entry from each of the arrays."""
    rows, each = len(entries[0]), len(entries)
    content = (np.column_stack(entries).ravel(), np.column_stack(columns).ravel(), np.arange(rows + 1) * each)
    return sparse.csr_array(content, (rows, width))


@dataclass(frozen=True, kw_only=True)
class _WithFalseEvents(Pairing):
    """Its marks hold each false event in the cell of the planned end. It spreads them from there."""

    grid: TimeGrid
    false_weight: Array
    entry_cell: Array
    exit_cell: Array
    end_cell: Array

    @cached_property
    def _widths(self) -> Array:
        """By cell: the time since the one before. A stratum's first has none."""
        return np.maximum(np.diff(self.grid.cell_times, prepend=0.0), 0.0)

    @cached_property
    def _moves(self) -> sparse.csr_array:
        """By row: a weight on each cell's event, and then on the sum of those up to each cell, by their widths."""
        times, cells = self.grid.cell_times, len(self.grid)
        span = times[self.end_cell] - times[self.entry_cell]
        density = ratio(self.false_weight, span)
        columns = [self.end_cell, cells + self.end_cell, cells + self.entry_cell]
        return _by_row([-density * span, density, -density], columns, 2 * cells)

    def by_slot(self, weight: Array) -> Array:
        found, (at_end, spread) = super().by_slot(weight), np.split(dense(self._moves.T @ self.carried(weight)), 2)
        found[len(self.grid) :] += at_end + self._widths[:, None] * self.grid.from_here_on(spread)
        return found

    def marked(self, table: Array) -> Array:
        of_events = table[len(self.grid) :]
        cumulative = self.grid.up_to_here((of_events.T * self._widths).T)
        return super().marked(table) + self._moves @ np.concatenate([of_events, cumulative])

    def noise_by_slot(self) -> Array:
        """A linked event's negative weight is in the risk sets from its time to the planned end."""
        assert self.noise is not None
        variance, slots = self.noise * self.r**2, 2 * len(self.grid)
        return np.bincount(self.end_cell, variance, slots) - np.bincount(self.exit_cell, variance, slots)


@dataclass(frozen=True)
class ForEvents(Correction):
    rates: EventRates

    @property
    def stacked(self) -> EventRates:
        return self.rates

    def _pairing(self, setting: Setting, shard: Shard) -> Pairing:
        timeline, rows, outcomes = setting.timeline, own_rows(shard), read_follow_up(shard)
        grid, strata, linked = timeline.grid, timeline.strata(rows), timeline.spells(shard)
        shares, end = self.rates.shares(shard, outcomes), linked.exit.copy()
        end[linked.event] = grid.knots(rounded(self.rates.stated.planned_ends(shard, outcomes)[linked.event]))
        spells = Spells(
            (np.column_stack(shares) * linked.weight[:, None]).ravel(),
            None if linked.entry is None else np.repeat(linked.entry, len(shares)),
            np.column_stack([linked.exit, end, end]).ravel(),
            np.tile([True, False, True], len(shard)),
        )
        marks = timeline.marks(spells, np.repeat(strata, len(shares)), np.arange(len(shard) + 1) * len(shares))
        weight, entry = setting.analysis_weight(shard), 0 * end if linked.entry is None else linked.entry
        return _WithFalseEvents(
            rows,
            weight,
            marks,
            setting.risk,
            noise=shares.linked_event * (shares.linked_event - 1) * weight**2 * linked.weight,
            grid=grid,
            false_weight=shares.false_event * linked.weight,
            entry_cell=grid.cells(strata, entry),
            exit_cell=grid.cells(strata, linked.exit),
            end_cell=grid.cells(strata, end),
        )

    def pairings(self, setting: Setting, shard: Shard) -> tuple[list[Pairing], Stats]:
        return [self._pairing(setting, shard)] if len(shard) else [], {}

    def slope(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        own = self.own_terms(setting, terms, shard)
        changes = [ForEvents(moved).own_terms(setting, terms, shard) - own for moved in self.rates.nudged()]
        return np.hstack([cross(change / NUDGE, self.rates.by_group(shard)) for change in changes])


def survival_plan(bench: Workbench, rates: EventRates, max_passes: int) -> Plan:
    model = bench.survival
    assert isinstance(model, CoxModel)
    estimator = model.corrected(ForEvents(rates))
    estimator = replace(estimator, problem=replace(estimator.problem, max_passes=max_passes))
    return Plan(estimator, model.naive.theta, bench.starts.shards, on_sample=estimator)
