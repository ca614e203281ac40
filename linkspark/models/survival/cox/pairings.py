"""Covariate rows paired with spells of follow-up, under weights of either sign. Every sum of a risk set is over these.

The linked file is one pairing: each row with its own spell. A correction adds others. A spell is held as marks in
*slots*, of which each period of the time grid has two: one for leaving it without an event, and one for leaving it with
one. A late entry is a negative mark in the first kind. Rows that share all their spells make up one *row group*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense, scale_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool, Shard
from linkspark.inference.passes import remembered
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
        entry = None if self.entry is None else self.entry[chosen]
        return Spells(self.weight[chosen], entry, self.exit[chosen], self.event[chosen])


@dataclass(frozen=True)
class Risk:
    """Each row's relative hazard r. Without coefficients it is 1, and the only column is a constant."""

    coefficients: Array | None = None
    """The first, of the constant, only keeps r near 1."""

    def columns(self, rows: Pool) -> Matrix:
        return np.ones((len(rows.offset), 1)) if self.coefficients is None else rows.x

    def of(self, rows: Pool) -> Array:
        if (coefficients := self.coefficients) is None:
            return np.ones(len(rows.offset))
        return remembered(rows, "relative_hazards", self, lambda: np.exp(rows.predictor(coefficients)))


@dataclass(frozen=True)
class Horizon:
    """When follow-up is ended, for rows in each class of risk. `horizon.py` says why."""

    risk: Risk
    edges: Array
    """The r at which each class but the first begins."""
    times: Array
    """By class and stratum. It is infinite for the first class."""

    def classes(self, rows: Pool) -> Array:
        def make() -> Array:
            # With so few edges, this is several times as quick as a search.
            return (self.risk.of(rows) > self.edges[:, None]).sum(axis=0, dtype=np.int8).astype(np.intp)

        return remembered(rows, "classes", self, make)


class Horizons(Protocol):
    """When each person's follow-up is ended, where the link is the event."""

    @property
    def risk(self) -> "Risk": ...

    def times(self, shard: Shard) -> Array: ...


@dataclass(frozen=True)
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
        return self.strata(rows) + len(self.grid.strata) * self.horizon.classes(rows)

    @cached_property
    def _strata_of_kinds(self) -> Array:
        return np.tile(np.arange(len(self.grid.strata)), self.classes)

    @cached_property
    def _last_periods(self) -> Array:
        """By kind."""
        assert self.horizon
        return self.grid.periods(self._strata_of_kinds, self.grid.knots(self.horizon.times.ravel()))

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
        entry = None if shard.spell.entry is None else self.grid.knots(shard.spell.entry)
        return Spells(shard.weight, entry, self.grid.knots(shard.spell.time), shard.spell.event)

    def marks(
        self, spells: Spells, kinds: Array, runs: Array | None = None, are_decoys: bool = False
    ) -> sparse.csr_array:
        """A row for each run of spells, or for each spell, and a column for each slot."""
        strata = self._strata_of_kinds.take(kinds) if self.horizon else kinds
        exit_period = self.grid.periods(strata, spells.exit)
        entry_period = None if spells.entry is None else self.grid.periods(strata, spells.entry)
        placed = spells if are_decoys else spells._replace(entry=entry_period, exit=exit_period)
        slot, weight = self.ended(exit_period + len(self.grid) * placed.counted_event, kinds), spells.weight
        runs = np.arange(len(slot) + 1) if runs is None else runs
        if entry_period is not None:
            slot = np.column_stack([slot, self.ended(entry_period, kinds)]).ravel()
            weight, runs = np.column_stack([weight, -weight]).ravel(), 2 * runs
        return sparse.csr_array((weight, slot, runs), (len(runs) - 1, self.slots))


@dataclass(frozen=True)
class Terms:
    """By slot: what a row that is marked there adds to some statistics.

    That is `level` + r·`per_risk`, with a column for each statistic. If they are a score, it is also
    x·(`x_level` + r·`x_per_risk`).
    """

    level: Array
    per_risk: Array
    x_level: Array | None = None
    x_per_risk: Array | None = None


@dataclass(frozen=True)
class Pairing:
    rows: Pool
    """The covariate rows."""
    weight: Array
    """By covariate row."""
    marks: sparse.csr_array
    """By row group and slot."""
    risk: Risk
    row_group: Array | None = None
    """By covariate row, unless each is a row group."""
    noise: Array | None = None
    """By covariate row: times r², the variance that the linkage gives to a risk set that it is in."""

    @cached_property
    def r(self) -> Array:
        return self.risk.of(self.rows)

    def group_sums(self, weight: Array) -> Matrix:
        """By row group: Σ weight·x. The first column is Σ weight."""
        x = self.risk.columns(self.rows)
        if self.row_group is None:
            return scale_rows(x, weight)
        adder = sparse.csc_array(
            (weight, self.row_group, np.arange(len(weight) + 1)), (self.marks.shape[0], len(weight))
        )
        return adder @ x

    def by_slot(self, weight: Array) -> Array:
        return dense(self.marks.T @ self.group_sums(weight))

    def noise_by_slot(self) -> Array | float:
        if self.noise is None:
            return 0.0
        variance = self.noise * self.r**2
        return self.marks.T @ (
            variance if self.row_group is None else np.bincount(self.row_group, variance, self.marks.shape[0])
        )

    def noise_by_column(self) -> Array | float:
        """Σ noise·r²·x. Over its first element, it is about the slope in β of the log of the noise's deviation."""
        if self.noise is None:
            return 0.0
        marks = np.add.reduceat(np.append(np.abs(self.marks.data), 0.0), self.marks.indptr[:-1])
        marks = marks if self.row_group is None else marks[self.row_group]
        return self.risk.columns(self.rows).T @ (self.noise * self.r**2 * marks)

    def marked(self, table: Array) -> Array:
        """By covariate row: the sum of a table over its slots."""
        sums = self.marks @ table
        return sums if self.row_group is None else sums.take(self.row_group, axis=0)

    def terms_by_row(self, terms: Terms) -> Array:
        found = self.marked(terms.per_risk)
        found *= (self.weight * self.r)[:, None]
        found += self.marked(terms.level) * self.weight[:, None]
        if terms.x_level is not None and terms.x_per_risk is not None:
            factor = self.weight * (self.marked(terms.x_level) + self.r * self.marked(terms.x_per_risk))
            found += dense(scale_rows(self.rows.x, factor))
        return found


def each_with_each(block: Array, blocks: Segments) -> tuple[Segments, Array]:
    """For row groups in these blocks: a run of pairs for each, and each pair's row of the block."""
    runs = Segments.of_sizes(blocks.sizes[block])
    return runs, np.arange(runs.bounds[-1]) + runs.spread(blocks.starts[block] - runs.starts)
