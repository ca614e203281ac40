"""The plain and the corrected figures of every cell, with their variances, in a few passes that they share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, dense, gram, ratio, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.inference.designs import variance
from linkspark.inference.designs.study import Study
from linkspark.inference.units import Rows, Units
from linkspark.linkage.rate_estimate import RateError
from linkspark.methods.workbench import Workbench
from linkspark.models.table.basis import Basis
from linkspark.models.table.events import EventError
from linkspark.models.table.sums import NO_MISMATCH, Linearised, MixedBlocks, Scores, Tabulation, without_cells

PLAIN, CORRECTED = "plain", "corrected"
_MOST_IN_COVARIANCE = 1_000
"""Figures. Their covariance takes 8 MB in each task."""
_LARGEST_UNIT = 8
"""Rows. A cell may hold too few larger blocks to show their variance, and counting those by row loses little."""
_NO_VARIANCE = 1e-12
"""Against that of independent rows. It is what a design shows for a cell that lies in one cluster."""
_ROUNDING = 1e-12
_EMPTIED = 1e-6
"""A replicate that leaves a cell this share of its weight has left it only rounding error."""


@dataclass(frozen=True)
class Figures:
    """By cell and function of the response."""

    value: Array
    variance: Array
    divisor: Array
    units: Array
    """By cell, as is the divisor: how many equal and independent pieces its rows are worth, but for a design."""
    gain: Array
    """By cell: how far the figure moves with one of its own responses, against the plain figure."""
    is_constant: Array
    """By cell and function: whether no row differs from the others, so that the variance is unknown."""


@dataclass(frozen=True)
class Estimates:
    rows: Array
    """By cell and level of the response, or in one column."""
    effective_size: Array
    """By cell: Kish's number of equally weighted rows, trials or units of exposure."""
    is_binary: bool
    are_counts: bool
    lowest: float
    highest: float
    """Of the responses."""
    figures: Mapping[str, Figures]
    """`PLAIN` and, if there is a rate, `CORRECTED`."""
    shares: Figures | None
    """Of a categorical response, corrected if they can be, whatever the table shows."""
    share_covariance: Array | None
    """Under a design, for a small table."""


def estimate(bench: Workbench, plain: Tabulation, basis: Basis, is_total: bool) -> Estimates:
    shards, study, rate = bench.linkage_shards, bench.study, basis.rate
    tabulations, error = {PLAIN: plain}, rate.error if rate else None
    first = [plain.counts]
    if rate:
        # A fit may favour the surer links. A table must describe all of its rows alike.
        tabulations[CORRECTED] = replace(plain, mismatch=replace(rate.mismatch, usual_chance=None), totals=basis.totals)
        first += [tabulations[CORRECTED].wide_sums, partial(_gradient, error)]
    if basis.events:
        tabulations[CORRECTED] = replace(plain, events=basis.events, event_level=basis.event_level)
    counts, *of_rate = shards.sum_all(first)
    if rate:
        tabulations[CORRECTED] = replace(tabulations[CORRECTED], wide=of_rate[0])
    sums = dict(zip(tabulations, shards.sum_all([one.sums for one in tabulations.values()]), strict=True))

    best = CORRECTED if basis.is_corrected else PLAIN
    wanted = [(name, is_total) for name in tabulations] + ([(best, False)] if plain.levels and is_total else [])
    made = [
        Linearised.of(tabulations[name], sums[name], total, _units(tabulations[name], bench)) for name, total in wanted
    ]
    stacked = _StackedRate(error, of_rate[1]["sum"] / of_rate[1]["rows"]) if error else None
    parts = [_Part(made[n][0], stacked if name == CORRECTED else None) for n, (name, _) in enumerate(wanted)]
    parts = [replace(p, events=EventError.of(p.figures, shards)) if p.figures.tabulation.events else p for p in parts]
    rows = counts["rows"].round().astype(np.int64)
    unit_sums = shards.sum_all([part.unit_sums for part in parts])
    by_design = _by_design(parts, shards, study) if study else [None] * len(parts)
    figures = {}
    for key, (_, value), part, found, designed in zip(wanted, made, parts, unit_sums, by_design, strict=True):
        units = rows[:, -1] if study else ratio(1.0 * rows[:, -1] ** 2, found["squared_rows"])
        spread = part.sampling_variance(found, units, designed) + part.rate_variance(found)
        divisor = sums[key[0]]["by_cell"][:, 0]
        gain = ratio(sums[key[0]]["gain"], sums[key[0]]["by_cell"][:, -1])
        is_constant = np.sqrt(found["squares"]).reshape(value.shape) <= _ROUNDING * np.abs(value)
        figures[key] = Figures(value, np.maximum(spread, 0).reshape(value.shape), divisor, units, gain, is_constant)
    below, highest = counts["ends"].value
    shown = {name: figures[name, is_total] for name in tabulations}
    shares = figures[best, False] if plain.levels else None
    covariance = None
    if study and shares and shares.value.size <= _MOST_IN_COVARIANCE:
        covariance = variance.covariance(study, shards, partial(parts[-1].row_terms, False))
        covariance += gram(parts[-1].events.by_audit) if parts[-1].events else 0.0
    size = ratio(shown[PLAIN].divisor ** 2, counts["squared_weights"])
    is_binary, are_counts = not counts["neither_0_nor_1"], below <= 0 and not counts["fractions"]
    return Estimates(rows, size, is_binary, are_counts, -below, highest, shown, shares, covariance)


def _units(tabulation: Tabulation, bench: Workbench) -> Units:
    if tabulation.totals:
        return MixedBlocks(bench.problem.largest_small_block)
    return Rows() if tabulation.mismatch == NO_MISMATCH else MixedBlocks(_LARGEST_UNIT)


def _gradient(error: RateError | None, shard: Shard) -> Stats:
    if error is None or not len(shard):
        return {}
    return {"sum": error.gradient(without_cells(shard)).T @ np.ones(len(shard)), "rows": len(shard)}


@dataclass(frozen=True)
class _StackedRate:
    error: RateError
    mean_gradient: Array


@dataclass(frozen=True)
class _Part:
    """One set of figures, and the error of the rate behind them. That error is taken over blocks and rows always."""

    figures: Linearised
    rate: _StackedRate | None
    events: EventError | None = None

    def _scores(self, shard: Shard) -> Scores:
        own, whole = self.figures.scores(shard)
        return Scores(own, whole + self.events.pull(shard) if self.events else whole)

    def unit_sums(self, shard: Shard) -> Stats:
        found: Stats = {}
        if self.rate:
            found["slope"] = self.figures.rate_slope(self.rate.error, self.rate.mean_gradient, shard)
        if not len(shard):
            return found
        units = self.figures.units.of(shard)
        scores, sizes = units.sum(self._scores(shard).whole), 1.0 * units.sizes
        found["squares"] = np.bincount(scores.indices, scores.data**2, scores.shape[1])
        in_cells = units.sum(self.figures.tabulation.members(shard.offset))
        found["squared_rows"] = np.bincount(in_cells.indices, in_cells.data**2, in_cells.shape[1])
        if self.figures.size is not None:
            found["sizes"] = {"rows": sizes.sum(), "squared": sizes @ sizes, "with_scores": scores.T @ sizes}
            found["total"] = np.bincount(scores.indices, scores.data, scores.shape[1])
        if self.rate and (influence := self.rate.error.influence(without_cells(shard), units)) is not None:
            found["with_rate"] = sparse.csr_array(influence.T) @ scores
            found["rate"] = {"squares": influence.T @ influence}
        return found

    def sampling_variance(self, sums: Stats, units: Array, by_design: Array | None) -> Array:
        """Without a design the units are independent draws, so that a plain mean has the usual s²/n."""
        squares, sizes = sums["squares"], sums.get("sizes")
        if by_design is not None:
            return by_design if sizes else np.where(by_design < _NO_VARIANCE * squares, np.nan, by_design)
        if not sizes:
            factor = ratio(units, units - 1, otherwise=np.nan)
            return squares * np.repeat(factor, self.figures.centre.shape[1])
        mean = sums["total"] / sizes["rows"]
        centred = squares - 2 * mean * sizes["with_scores"] + mean**2 * sizes["squared"]
        return centred * sizes["rows"] / (sizes["rows"] - 1)

    def rate_variance(self, sums: Stats) -> Array | float:
        """What the rate's error adds."""
        if not self.rate:
            return self.events.audit_variance if self.events else 0.0
        slope, outside = sums["slope"], self.rate.error.outside_covariance()
        spread = sums.get("rate", {}).get("squares", 0.0) + (0.0 if outside is None else outside)
        shared = sparse.csr_array(np.atleast_2d(spread)) @ slope
        shared = shared + 2 * sums["with_rate"] if "with_rate" in sums else shared
        return np.asarray((slope * shared).sum(axis=0))

    def row_terms(self, with_divisors: bool, shard: Shard) -> variance.RowTerms:
        own, whole = self._scores(shard)
        if with_divisors:
            divisors = self.figures.divisors(shard)
            own, whole = side_by_side([own, divisors]), side_by_side([whole, divisors])
        return variance.RowTerms(whole, own)


def _by_design(parts: list[_Part], shards: ShardSet, study: Study) -> list[Any]:
    if study.replicates:
        return [_by_replicates(part, shards, study) for part in parts]
    return np.split(variance.variances(study, shards, partial(_joint_terms, parts)), len(parts))


def _joint_terms(parts: list[_Part], shard: Shard) -> variance.RowTerms:
    terms = [part.row_terms(False, shard) for part in parts]
    return variance.RowTerms(*(side_by_side([one[side] for one in terms]) for side in (0, 1)))


def _by_replicates(part: _Part, shards: ShardSet, study: Study) -> Array:
    """A mean is taken anew in each replicate, as its divisor moves too. One that empties the cell leaves it be."""
    assert study.replicates
    figures, is_mean = part.figures.centre, part.figures.size is None
    shifts = dense(variance.replicate_shifts(study, shards, partial(part.row_terms, is_mean))[0])
    if is_mean:
        divisors = np.repeat(1 + shifts[:, figures.size :], figures.shape[1], axis=1)
        shifts = ratio(shifts[:, : figures.size], np.where(divisors > _EMPTIED, divisors, 0.0))
    return np.sum(study.replicates.deviations(shifts) ** 2, axis=0)
