"""A table's sums over the rows, and each row's linearised part in its figures.

With w a row's analysis weight, W and T the unmixed values of the divisor and of a function of the response, and κ the
weight that unmixing leaves it (see `methods.unmixed.unmixing`), a cell has

    mean = ΣwT / ΣwW,        total = ΣwT · Σw/Σwκ.

A categorical response has one function for each level, its indicator. The plain table is the same at a rate of zero.
Nothing here has a row for each row and a column for each cell, unless it is sparse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, ratio, scale_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Largest, Stats
from linkspark.inference.units import SmallBlocks, Units
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.mismatch import Mismatch, Uniform
from linkspark.linkage.rate_estimate import RateError
from linkspark.linkage.unmixing import Unmixing
from linkspark.models.table.block_totals import BlockTotals, row_weight

NO_MISMATCH = Mismatch(Uniform(0.0))
_NUDGE = 1e-5
"""The step of the finite difference in the rate."""
_LEAST_PART_OF_POOL = 1 / 32
"""A cell with less of a pool than this hardly feels any one row through the pool's mean. Leaving that out keeps the
scores sparse, and raises the cell's variance by at most this share."""


def without_cells(shard: Shard) -> Shard:
    """As the fit's own code must see it, since the offset holds the cell's number."""
    pool = shard.other_pool and replace(shard.other_pool, offset=np.zeros_like(shard.other_pool.offset))
    return replace(shard, offset=np.zeros(len(shard)), other_pool=pool)


@dataclass(frozen=True)
class MixedBlocks(SmallBlocks):
    """A block that lies in one cell counts by row, since it is the same to the table however it was linked."""

    def whole_blocks(self, shard: Shard) -> Array:
        whole = super().whole_blocks(shard)
        if shard.other_pool:
            return whole
        return whole & (shard.blocks.min(shard.offset) < shard.blocks.max(shard.offset))


@dataclass(frozen=True)
class Tabulation:
    parents: Array
    """By inner cell: the cells of the grid that it counts toward."""
    cells: int
    levels: int | None
    """Of a categorical response."""
    has_exposure: bool
    """Whether the shard's weight is an exposure, which stays with the covariates."""
    mismatch: Mismatch = NO_MISMATCH
    wide: Stats | None = None
    """The total of `wide_sums`."""
    totals: BlockTotals | None = None
    events: EventRates | None = None
    event_level: int | None = None
    """Where the link is the event: which of a categorical response's two levels that is."""

    def values(self, shard: Shard) -> Array:
        """The divisor, and then the functions. The last of a categorical response is its total."""
        ones = np.ones(len(shard))
        if self.levels:
            return np.column_stack([ones, shard.y[:, None] == np.arange(self.levels), ones])
        weight = ones if self.has_exposure else shard.weight
        return np.column_stack([weight, weight * shard.y])

    def unmixed_events(self, shard: Shard) -> Array:
        """As `values`, where the link is the event."""
        assert self.events
        events, stretch = self.events.unmixed(shard)
        if self.levels:
            levels = [1 - events, events] if self.event_level else [events, 1 - events]
            return np.column_stack([stretch, *levels, stretch])
        values = np.column_stack([stretch, events])
        return values if self.has_exposure else values * shard.weight[:, None]

    def members(self, inner: Array) -> Matrix:
        """A row for each of these inner cells, with ones in the cells that it counts toward."""
        parents = self.parents[inner.astype(np.int64)]
        bounds = np.arange(0, parents.size + 1, parents.shape[1])
        return sparse.csr_array((np.ones(parents.size), parents.ravel(), bounds), (len(inner), self.cells))

    def wide_sums(self, shard: Shard) -> Stats:
        """Also at a nudged rate."""
        if not len(shard):
            return {}
        unmixing = Unmixing(self.mismatch, shard, self.values(shard))
        return {nudge: replace(unmixing, nudge=nudge).wide_sums() for nudge in (0.0, _NUDGE)}

    def sums(self, shard: Shard) -> Stats:
        view = _View(self, shard)
        sums = {"by_cell": view.members.T @ np.column_stack([view.at_rows, view.weight, view.kept])}
        if view.at_pool is not None:
            sums["by_cell"][:, :-2] += view.pool_members.T @ view.at_pool
        rates = self.events
        own = 1 / (1 - rates.missed - rates.false_chance)[rates.group_of(shard)] if rates else view.unmixing.own
        sums["gain"] = view.members.T @ (view.weight * own)
        levers = {"file": view.file_lever()} if self.mismatch.has_strays else {}
        if shard.part_of is not None:
            levers[str(shard.part_of)] = view.block_levers(np.ones(1, bool))
        return sums | {"levers": levers}

    def counts(self, shard: Shard) -> Stats:
        """Of the rows that the table describes, whatever their weight."""
        view = _View(self, shard)
        used = view.weight > 0
        counted = self.values(shard)[:, 1:] * used[:, None] if self.levels else 1.0 * used[:, None]
        y, events = shard.y[used], shard.y[used] * (1 if self.has_exposure else shard.weight[used])
        return {
            "rows": view.members.T @ counted,
            "squared_weights": view.members.T @ (view.weight * view.at_rows[:, 0]),
            "neither_0_nor_1": int(np.sum((y != 0) & (y != 1))),
            "fractions": int(np.sum(~np.isclose(events, events.round(), rtol=1e-12))),
            "ends": Largest(np.array([-y.min(initial=np.inf), y.max(initial=-np.inf)])),
        }


@dataclass(frozen=True)
class _View:
    """One shard's unmixed values, with the analysis weights in them."""

    tabulation: Tabulation
    shard: Shard
    nudge: float = 0.0

    @cached_property
    def unmixing(self) -> Unmixing:
        table = self.tabulation
        wide = table.wide[self.nudge] if table.wide else None
        return Unmixing(table.mismatch, self.shard, table.values(self.shard), wide=wide, nudge=self.nudge)

    @cached_property
    def weight(self) -> Array:
        return row_weight(self.shard)

    @cached_property
    def kept(self) -> Array:
        return self.weight * self.unmixing.kept

    @cached_property
    def members(self) -> Matrix:
        return self.tabulation.members(self.shard.offset)

    @cached_property
    def pool_members(self) -> Matrix:
        return self.tabulation.members(self.shard.pool.offset)

    @cached_property
    def _unmixed(self) -> tuple[Array, Array | None]:
        if totals := self.tabulation.totals:
            return totals.means[self.shard.offset.astype(np.int64)], None
        if self.tabulation.events:
            return self.tabulation.unmixed_events(self.shard), None
        if self.tabulation.mismatch == NO_MISMATCH:
            return self.unmixing.values, None
        return self.unmixing.unmixed()

    @cached_property
    def at_rows(self) -> Array:
        values = self._unmixed[0] * self.weight[:, None]
        if self.tabulation.has_exposure:
            values[:, 0] *= self.shard.weight
        return values

    @property
    def at_pool(self) -> Array | None:
        return self._unmixed[1]

    def block_levers(self, chosen: Array) -> Matrix:
        """By block and cell: how far the cell's sums fall with what is drawn from the block. For the chosen blocks."""
        shard, unmixing = self.shard, self.unmixing
        if self.tabulation.mismatch == NO_MISMATCH:
            return sparse.csr_array((len(chosen), self.tabulation.cells))
        if shard.other_pool:
            blocks, members, weight = shard.pool.blocks, self.pool_members, unmixing.pool_shares()
        else:
            blocks, members = shard.blocks, self.members
            weight = self.weight * unmixing.from_block / blocks.spread(unmixing.by_block["weight"])
        return blocks.sum(members, weight * blocks.spread(chosen))

    def file_lever(self) -> Matrix:
        return sparse.csr_array((self.members.T @ (self.kept * self.unmixing.file_weight))[None])

    def block_pull(self) -> Array:
        """By row: what it adds to the draw from its block."""
        unmixing = self.unmixing
        drawn = unmixing.block_weight[:, None] * unmixing.without_strays
        if self.shard.other_pool:
            return drawn
        return drawn - (unmixing.block_weight * unmixing.not_stray)[:, None] * unmixing.block_mean

    def file_pull(self) -> Array:
        assert self.unmixing.wide
        share = ratio(self.unmixing.file_weight, np.array(self.unmixing.wide["file"]["weight"]))
        return share[:, None] * (self.unmixing.values - self.unmixing.file_mean)


def main_levers(levers: Matrix, margins: int) -> Matrix:
    """Without the cells that are a small part of their pool. Each row counts toward `margins` cells."""
    levers = sparse.csr_array(levers, copy=True)
    pools = Segments(levers.indptr)
    whole = pools.spread(pools.sum(np.abs(levers.data))) / margins
    levers.data[np.abs(levers.data) < _LEAST_PART_OF_POOL * whole] = 0
    levers.eliminate_zeros()
    return levers


class Scores(NamedTuple):
    """By row, with a column for each cell and function."""

    own: Matrix
    whole: Matrix
    """With the row's pull on the means of its pools."""


@dataclass(frozen=True)
class Linearised:
    """A row moves a figure by scale·(wT − centre·wW) + size·(w − scale·wκ)."""

    tabulation: Tabulation
    scale: Array
    """By cell."""
    centre: Array
    """By cell and function, as is the next."""
    size: Array | None
    levers: Stats
    """Of the file and of split blocks."""
    units: Units

    @classmethod
    def of(cls, tabulation: Tabulation, sums: Stats, is_total: bool, units: Units) -> tuple["Linearised", Array]:
        """With the figures, by cell and function. They are NaN where unmixing leaves a cell no weight."""
        found = sums["by_cell"]
        divisor, values, weight, kept = found[:, 0], found[:, 1:-2], found[:, -2], found[:, -1]
        levers = {name: main_levers(lever, tabulation.parents.shape[1]) for name, lever in sums["levers"].items()}
        scale = ratio(weight, kept) if is_total else ratio(np.ones(1), divisor)
        figures = values * scale[:, None]
        centre, size = (np.zeros_like(figures), ratio(values, kept[:, None])) if is_total else (figures, None)
        is_known = (kept if is_total else divisor) > 0
        return cls(tabulation, scale, centre, size, levers, units), np.where(is_known[:, None], figures, np.nan)

    def _spread(self, entries: Matrix, values: Array, view: _View | None = None) -> Matrix:
        """`entries` has a column for each cell, and `values` are the W and T of its rows."""
        row, cell = Segments(entries.indptr).index, entries.indices
        terms = (values[row, 1:] - self.centre[cell] * values[row, :1]) * (entries.data * self.scale[cell])[:, None]
        if view and self.size is not None:
            terms += self.size[cell] * (view.weight[row] - self.scale[cell] * view.kept[row])[:, None]
        functions = terms.shape[1]
        columns = (cell[:, None] * functions + np.arange(functions)).ravel()
        return sparse.csr_array((terms.ravel(), columns, entries.indptr * functions), (len(values), self.centre.size))

    def _own(self, view: _View) -> Matrix:
        return self._spread(view.members, view.at_rows, view)

    def scores(self, shard: Shard) -> Scores:
        view = _View(self.tabulation, shard)
        own = whole = self._own(view)
        if totals := self.tabulation.totals:
            whole = own + self._spread(*totals.pull(shard, view.unmixing.values))
            return Scores(whole, whole)
        if shard.part_of is None:
            # Over a block that is one unit, the pulls on its own mean cancel.
            pulled = ~self.units.whole_blocks(shard) | bool(shard.other_pool)
            levers = main_levers(view.block_levers(pulled), self.tabulation.parents.shape[1])
        else:
            levers = self.levers[str(shard.part_of)]
        if levers.nnz:
            whole = whole - self._spread(levers[shard.blocks.index], view.block_pull())
        if "file" in self.levers:
            whole = whole - self._spread(self.levers["file"][np.zeros(len(shard), int)], view.file_pull())
        return Scores(own, whole)

    def divisors(self, shard: Shard) -> Matrix:
        """Each row's share of its cells' divisors."""
        view = _View(self.tabulation, shard)
        return sparse.csr_array(scale_rows(view.members, view.at_rows[:, 0]) * self.scale)

    def rate_slope(self, error: RateError, mean_gradient: Array, shard: Shard) -> Matrix:
        """d figures/dγ. A pool moves with the mean rate of its block's rows or, if that is split, of the file's."""
        view, nudged = (_View(self.tabulation, shard, nudge) for nudge in (0.0, _NUDGE))
        slope = sparse.csr_array((len(mean_gradient), self.centre.size))
        if len(shard):
            gradient = sparse.csr_array(error.gradient(without_cells(shard)))
            slope = gradient.T @ (self._own(nudged) - self._own(view))
        if view.at_pool is not None and nudged.at_pool is not None:
            by_block = sparse.csr_array(mean_gradient[None])
            if shard.part_of is None:
                by_block = shard.blocks.sum(gradient, 1 / shard.blocks.spread(shard.blocks.sizes))
            change = self._spread(view.pool_members, nudged.at_pool - view.at_pool)
            slope = slope + by_block.T @ shard.pool.blocks.sum(change)
        return sparse.csr_array(slope / _NUDGE)
