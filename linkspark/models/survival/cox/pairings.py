"""Covariate rows paired with spells of follow-up, under weights of either sign. Every sum of a risk set is over these.

The linked file is one pairing: each row with its own spell. A correction adds others. A spell is held as `Marks`.
Rows that share all their spells make up one *row group*.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense, scale_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.inference.influence import Adder
from linkspark.inference.passes import T, remembered
from linkspark.models.survival.cox.marks import Marks, one_each
from linkspark.models.survival.cox.nodes import Nodes
from linkspark.models.survival.time_grid import TimeGrid


class Spells(NamedTuple):
    """From an entry to an exit, each given as a knot of the time grid."""

    weight: Array
    entry: Array | None
    exit: Array
    event: Array

    @property
    def counted_event(self) -> Array:
        """A spell is at risk from the period after its entry. On a sampled grid a short one may end before that."""
        return self.event if self.entry is None else self.event & (self.entry < self.exit)

    def take(self, chosen: Array) -> "Spells":
        entry = None if self.entry is None else self.entry.take(chosen)
        return Spells(self.weight.take(chosen), entry, self.exit.take(chosen), self.event.take(chosen))


@frozen
class Risk:
    """Each row's relative hazard r. Without coefficients it is 1, and the only column is a constant."""

    coefficients: Array | None = None
    """The first, of the constant, only keeps r near 1."""
    has_columns: bool = True
    """False where only the hazard is wanted, which is much less work."""

    def columns(self, rows: Pool) -> Matrix:
        return rows.x if self.has_columns and self.coefficients is not None else np.ones((len(rows.offset), 1))

    def of(self, rows: Pool) -> Array:
        if (coefficients := self.coefficients) is None:
            return np.ones(len(rows.offset))
        return remembered(rows, "relative_hazards", coefficients, lambda: np.exp(rows.predictor(coefficients)))


@frozen
class Horizon:
    """When follow-up is ended, for rows in each class of risk. `horizon.py` says why."""

    risk: Risk
    edges: Array
    """The r at which each class but the first begins."""
    times: Array
    """By class and stratum. It is infinite for the first class."""

    def classes(self, r: Array) -> Array:
        # With so few edges, this is several times as quick as a search.
        return np.asarray((r > self.edges[:, None]).sum(axis=0, dtype=np.int8), np.intp)


class Horizons(Protocol):
    """When each person's follow-up is ended, where the link is the event."""

    @property
    def risk(self) -> "Risk": ...

    def stops(self, shard: Shard, grid: TimeGrid, planned: Array) -> Array: ...


@frozen
class Timeline:
    """A time grid, and which groups of rows have risk sets of their own on it."""

    grid: TimeGrid
    groups: Literal["baseline", "curve"] = "baseline"
    is_packed: bool = False
    """Whether it is the grid whose knots the shards hold."""
    horizon: Horizon | None = None
    event_horizons: Horizons | None = None
    """Where the link is the event."""

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.grid)

    @property
    def slots(self) -> int:
        return 2 * len(self.grid)

    def strata(self, rows: Pool) -> Array:
        return np.asarray(getattr(rows, self.groups))

    @property
    def classes(self) -> int:
        return len(self.horizon.times) if self.horizon else 1

    def kinds(self, rows: Pool) -> Array:
        """Rows of one kind are in the same stratum and the same class of risk, and so mark a spell alike."""
        if not self.horizon:
            return self.strata(rows)
        return self.strata(rows) + len(self.grid.strata) * self.horizon.classes(self.horizon.risk.of(rows))

    @cached_property
    def _strata_of_kinds(self) -> Array:
        return np.tile(np.arange(len(self.grid.strata)), self.classes)

    @cached_property
    def _last_periods(self) -> Array:
        """By kind."""
        assert self.horizon
        return self.grid.periods(self._strata_of_kinds, self.grid.knots(self.horizon.times.ravel()))

    @cached_property
    def _highest_risk_followed(self) -> Array:
        """By period: the r above which it lies beyond the horizon."""
        assert self.horizon
        last = self._last_periods.reshape(self.classes, -1)[1:, self.grid.strata.index]
        return np.asarray(np.append(self.horizon.edges, np.inf)[(last >= np.arange(len(self.grid))).sum(axis=0)])

    def cut_short(self, rows: Pool, latest_periods: Array) -> tuple[Array, Array]:
        """The rows whose horizon comes before their latest period, which are few, and their kinds."""
        assert self.horizon
        r = self.horizon.risk.of(rows)
        chosen = np.flatnonzero(r > self._highest_risk_followed.take(latest_periods))
        return chosen, self.strata(rows).take(chosen) + len(self.grid.strata) * self.horizon.classes(r.take(chosen))

    def ended(self, slots: Array, kinds: Array) -> Array:
        """What comes after the horizon is a censoring at the horizon."""
        if not self.horizon:
            return slots
        last, periods = self._last_periods.take(kinds), len(self.grid)
        return np.where(slots - periods * (slots >= periods) > last, last, slots)

    def spells(self, shard: Shard) -> Spells:
        """As they were linked."""
        if self.is_packed:
            return Spells(shard.weight, shard.spell.entry_knot, shard.spell.exit_knot, shard.spell.event)

        def placed() -> Spells:
            entry = None if shard.spell.entry is None else self.grid.knots(shard.spell.entry)
            return Spells(shard.weight, entry, self.grid.knots(shard.spell.time), shard.spell.event)

        return self.shared(shard, "spells", placed)

    def slots_of(self, spells: Spells, strata: Array, are_decoys: bool = False) -> tuple[Array, Array | None]:
        """Those of their exits and of their entries, with no horizon."""
        exit_period = self.grid.periods(strata, spells.exit)
        entry_period = None if spells.entry is None else self.grid.periods(strata, spells.entry)
        placed = spells if are_decoys else spells._replace(entry=entry_period, exit=exit_period)
        return exit_period + len(self.grid) * placed.counted_event, entry_period

    def marks(self, spells: Spells, strata: Array, runs: Segments | None = None, are_decoys: bool = False) -> Marks:
        """With no horizon. A row group is a run of spells, or else each spell."""
        exits, entries = self.slots_of(spells, strata, are_decoys)
        runs = one_each(len(exits)) if runs is None else runs
        if entries is None:
            return Marks.side_by_side([spells.weight], [exits], runs, self.slots)
        return Marks.side_by_side([spells.weight, -spells.weight], [exits, entries], runs, self.slots)

    def shared(self, shard: Shard, name: str, make: Callable[[], T]) -> T:
        """For what depends on neither a rate nor a horizon, so that all fits of a pass can use it."""
        return remembered(shard, f"{name} by {self.groups}", self.grid, make)

    def marks_of_rows(self, shard: Shard, are_decoys: bool = False) -> Marks:
        """Each row with its own spell, up to its horizon."""
        strata, name = self.strata(shard.base), "decoys' marks" if are_decoys else "links' marks"
        marks = self.shared(shard, name, lambda: self.marks(self.spells(shard), strata, are_decoys=are_decoys))
        if not self.horizon:
            return marks
        (chosen, kinds), slot = self.cut_short(shard.base, marks.latest_periods), marks.slot.copy()
        runs, places = each_with_each(chosen, marks.runs)
        slot[places] = self.ended(slot.take(places), runs.spread(kinds))
        return replace(marks, slot=slot)


@frozen
class Terms:
    """By slot: what a row that is marked there adds to some statistics.

    That is `level` + r·`per_risk`, with a column for each statistic. If they are a score, it is also
    x·(`x_level` + r·`x_per_risk`).
    """

    level: Array
    per_risk: Array
    x_level: Array | None = None
    x_per_risk: Array | None = None


@frozen
class Pairing:
    rows: Pool
    """The covariate rows."""
    weight: Array
    """By covariate row."""
    marks: Marks
    risk: Risk
    row_group: Array | None = None
    """By covariate row, unless each is a row group."""
    noise: Array | None = None
    """By covariate row: times r², the variance that the linkage gives to a risk set that it is in."""

    @cached_property
    def r(self) -> Array:
        return self.risk.of(self.rows)

    def _by_group(self, values: Array) -> Array:
        return values if self.row_group is None else np.bincount(self.row_group, values, self.marks.groups)

    def _by_row(self, values: Array) -> Array:
        return values if self.row_group is None else values.take(self.row_group, axis=0)

    def group_sums(self, weight: Array) -> Matrix:
        """By row group: Σ weight·x. The first column is Σ weight."""
        x = self.risk.columns(self.rows)
        if self.row_group is None:
            return scale_rows(x, weight)
        if x.shape[1] == 1:
            return self._by_group(weight)[:, None]
        return (
            sparse.csc_array((weight, self.row_group, np.arange(len(weight) + 1)), (self.marks.groups, len(weight))) @ x
        )

    def _columns_by_slot(self, marks: Marks, weight: Array) -> Array:
        if self.row_group is None:
            return marks.by_slot(self.risk.columns(self.rows), weight)
        return marks.by_slot(self.group_sums(weight))

    def risk_by_slot(self) -> Array:
        """Σ weight·r·x."""
        return self._columns_by_slot(self.marks, self.weight * self.r)

    def events_by_period(self) -> Array:
        """Σ weight·x."""
        return self._columns_by_slot(self.marks.of_events, self.weight)

    def weight_by_slot(self) -> Array:
        return self.marks.by_slot(self._by_group(self.weight))

    @cached_property
    def _variance(self) -> Array:
        assert self.noise is not None
        return np.asarray(self.noise * self.r**2)

    def noise_by_group(self) -> Array:
        """Σ noise·r²·x."""
        return dense(self.group_sums(self._variance))

    def noise_by_slot(self) -> Array | float:
        return 0.0 if self.noise is None else self.marks.by_slot(self._by_group(self._variance))

    def noise_by_column(self) -> Array | float:
        """Σ noise·r²·x. Over its first element, it is about the slope in β of the log of the noise's deviation."""
        if self.noise is None:
            return 0.0
        return self.risk.columns(self.rows).T @ (self._variance * self._by_row(self.marks.absolute_sums))

    def marked(self, table: Array, factor: Array) -> Array:
        """By covariate row: the sum of a table over its slots, times a factor."""
        if self.row_group is None:
            return self.marks.by_group(table, factor)
        return np.asarray(self._by_row(self.marks.by_group(table)).T * factor).T

    def terms_into(self, terms: Terms, into: Adder) -> Array:
        """The covariate rows' terms, added up in some way."""
        by_risk = self.weight * self.r
        found = self._marked_into(terms.per_risk, by_risk, into)
        found += self._marked_into(terms.level, self.weight, into)
        if terms.x_level is not None and terms.x_per_risk is not None:
            factor = self.marked(terms.x_level, self.weight) + self.marked(terms.x_per_risk, by_risk)
            found += dense(into.sum(self.rows.x, factor))
        return found

    def _marked_into(self, table: Array, factor: Array, into: Adder) -> Array:
        if self.row_group is None:
            return dense(into.sum(self.marked(table, factor)))
        return dense(into.sum(self._by_row(self.marks.by_group(table)), factor))


def each_with_each(block: Array, blocks: Segments) -> tuple[Segments, Array]:
    """For row groups in these blocks: a run of pairs for each, and each pair's row of the block."""
    runs = Segments.of_sizes(blocks.sizes.take(block))
    return runs, np.arange(runs.bounds[-1]) + runs.spread(blocks.starts.take(block) - runs.starts)
