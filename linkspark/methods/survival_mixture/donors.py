"""The covariate rows that a response may have come from: its own, those of its block's pool, and the file's.

A small pool is taken row by row. In a larger one, the rows of a stratum that have nearly the same risk under a rough
fit count as one *donor*, at their mean covariates. That does not depend on θ, so the likelihood stays smooth in it.
"""

from copy import copy
from functools import partial, reduce

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.passes import remembered
from linkspark.linkage.mismatch import Chances, Mismatch, runner_up_shares
from linkspark.methods.survival_mixture.smooth_hazards import hazard_columns
from linkspark.models.survival.cox.pairings import each_with_each

OWN, BLOCK, FILE = range(3)
"""The kinds of donor."""
_LARGEST_EXACT = 20
"""A larger pool has about as many donors."""
_BIN_WIDTH, _BINS = 0.25, 64
"""In log r. A bin hides a variance of 0.005, and only in the density of the wrong links."""
_SWAPS_SHOW_FROM = 100
"""Doubtful rows swap among themselves. In blocks smaller than this they are too few, so all rows give alike."""


def _chances(mismatch: Mismatch, shard: Shard, change: float = 0.0) -> Chances:
    make = partial(mismatch.chances, shard, change)
    return make() if change else remembered(shard, "chances", mismatch, make)


def prior_chances(mismatch: Mismatch, shard: Shard, change: float = 0.0) -> Array:
    """By kind of donor and row. They are linear in the rate, up to that of ties."""
    chances, has_candidates = _chances(mismatch, shard, change), shard.pool.is_linked is not None
    drawn = (1 - chances.stray) * np.minimum(chances.within if has_candidates else chances.redrawn, 1.0)
    # The few rows that a small block has left say less of those that it lost than the whole file does.
    unseen = ratio(1.0 * shard.unknown, shard.size + shard.lost) * (shard.size <= _LARGEST_EXACT)
    elsewhere = drawn * shard.blocks.spread(unseen) * (not has_candidates)
    return np.array([1 - chances.stray - drawn, drawn - elsewhere, chances.stray + elsewhere])


@frozen
class Likelihoods:
    """Of some responses with their donors, times each donor's share, and without the baseline's rate.

    A `polynomial` is one in the donor's r. Its coefficients are by response, and begin with the constant.
    """

    relative: Matrix
    """By response and donor."""
    log_scale: Array
    """By response: what they are relative to. It is −∞ where there is no donor."""
    columns: Array
    risk: Array

    def powers_of_risk(self) -> Array:
        """By response: the sums over its donors of 1, r and r²."""
        return np.array([self.relative @ power for power in (np.ones(len(self.risk)), self.risk, self.risk**2)])

    def by_donor(self, polynomial: list[Array]) -> Array:
        transposed = self.relative.T
        return _at(self.risk, [transposed @ coefficient for coefficient in polynomial])

    def columns_by_response(self, polynomial: list[Array]) -> Array:
        """The sum over its donors of the polynomial times their columns."""
        relative = self.relative
        if not sparse.issparse(relative):
            by_power = ((self.columns.T * self.risk**power) @ relative.T for power in range(len(polynomial)))
            return np.transpose(sum(one * sums for one, sums in zip(polynomial, by_power, strict=True)))
        sizes, weighted = np.diff(relative.indptr), copy(relative)
        by_pair = [np.repeat(coefficient, sizes) for coefficient in polynomial]
        weighted.data = relative.data * _at(self.risk.take(relative.indices), by_pair)
        return np.asarray(weighted @ self.columns)


@frozen
class OwnLikelihoods(Likelihoods):
    """Each response has one donor, its own row, so `relative` would be the identity."""

    def powers_of_risk(self) -> Array:
        return np.array([np.ones(len(self.risk)), self.risk, self.risk**2])

    def by_donor(self, polynomial: list[Array]) -> Array:
        return _at(self.risk, polynomial)

    def columns_by_response(self, polynomial: list[Array]) -> Array:
        return np.multiply(self.columns, _at(self.risk, polynomial)[:, None], order="F")


def _at(risk: Array, polynomial: list[Array]) -> Array:
    return reduce(lambda higher, coefficient: higher * risk + coefficient, reversed(polynomial))


@frozen
class Donors:
    """Those of one kind in one stratum."""

    kind: int
    stratum: int
    columns: Array
    share: Array
    """Of the pool."""
    pools: Segments | None = None
    pool_of: Array | None = None
    """By response, in ascending order. Without these two, all responses have all the donors, or else their own row."""

    def likelihoods(self, b: Array, responses: slice, event: Array, exposure: Array) -> Likelihoods:
        if self.pools is None and self.kind == OWN:
            log_risk = self.columns[responses] @ b
            risk = np.exp(log_risk)
            return OwnLikelihoods(None, event * log_risk - exposure * risk, self.columns[responses], risk)
        if self.pools is None or self.pool_of is None:
            log_risk = self.columns @ b
            risk = np.exp(log_risk)
            logs = np.array([np.log(self.share), log_risk, -risk]).T @ np.array([np.ones(len(event)), event, exposure])
            top = logs.max(axis=0)
            logs -= top
            return Likelihoods(np.exp(logs, out=logs).T, top, self.columns, risk)
        pool_of = self.pool_of[responses]
        near = slice(self.pools.bounds[pool_of[0]], self.pools.bounds[pool_of[-1] + 1])
        runs, donor = each_with_each(pool_of, self.pools)
        donor -= near.start
        log_risk = self.columns[near] @ b
        risk, top, filled = np.exp(log_risk), np.full(len(event), -np.inf), runs.sizes > 0
        logs = np.log(self.share[near]).take(donor) + runs.spread(event) * log_risk.take(donor)
        logs -= runs.spread(exposure) * risk.take(donor)
        top[filled] = np.maximum.reduceat(logs, runs.starts[filled])
        relative = sparse.csr_array((np.exp(logs - runs.spread(top)), donor, runs.bounds), (len(event), len(risk)))
        return Likelihoods(relative, top, self.columns[near], risk)


@frozen
class Pooling:
    mismatch: Mismatch
    """It says which rows give their responses away most often."""
    strata: int
    rough_risk: Array
    """The b of a rough fit, with a mean log r of zero."""
    needs_file: bool

    def _bins(self, columns: Array) -> Array:
        return np.clip(np.rint(columns @ self.rough_risk / _BIN_WIDTH) + _BINS // 2, 0, _BINS - 1).astype(np.int64)

    def _pool_weights(self, shard: Shard) -> Array:
        if pool := shard.other_pool:
            return pool.weight if pool.is_linked is None else runner_up_shares(pool)
        return _chances(self.mismatch, shard).within + shard.blocks.spread((_SWAPS_SHOW_FROM / shard.size) ** 2)

    def _histogram(self, columns: Array, strata: Array | None, weight: Array) -> Array:
        assert strata is not None
        return _totals(columns, weight, strata * _BINS + self._bins(columns), self.strata * _BINS)

    def pool_sums(self, shard: Shard) -> Stats:
        """This shard's part of the pools that span shards."""
        sums: Stats = {}
        if shard.part_of is not None:
            pool = shard.pool
            sums[str(shard.part_of)] = self._histogram(hazard_columns(pool), pool.baseline, self._pool_weights(shard))
        if self.needs_file and len(shard):
            weight = _chances(self.mismatch, shard).stray + 1e-9
            sums["file"] = self._histogram(hazard_columns(shard), shard.baseline, weight)
        return sums

    def _from_histogram(self, kind: int, histogram: Array) -> list[Donors]:
        total, by_stratum = histogram[:, 0].sum(), (sums[sums[:, 0] > 0] for sums in np.split(histogram, self.strata))
        return [
            Donors(kind, stratum, sums / sums[:, :1], sums[:, 0] / total)
            for stratum, sums in enumerate(by_stratum)
            if len(sums)
        ]

    def _by_pool(
        self, kind: int, columns: Array, share: Array, strata: Array, pool: Array, pool_of: Array
    ) -> list[Donors]:
        found = []
        for stratum in np.flatnonzero(np.bincount(strata, share > 0)):
            rows = np.flatnonzero((strata == stratum) & (share > 0))
            rows = slice(None) if len(rows) == len(share) else rows  # type: ignore[assignment]
            pools = Segments.of_sizes(np.bincount(pool[rows], minlength=pool_of[-1] + 1))
            found.append(Donors(kind, int(stratum), columns[rows], share[rows], pools, pool_of))
        return found

    def _of_blocks(self, shard: Shard, pools: Stats, own_columns: Array) -> list[Donors]:
        if shard.part_of is not None:
            return self._from_histogram(BLOCK, pools[str(shard.part_of)])
        pool, weight = shard.pool, self._pool_weights(shard)
        columns, is_large = (
            hazard_columns(pool) if shard.other_pool else own_columns,
            pool.blocks.sizes > _LARGEST_EXACT,
        )
        if len(is_large) == 1 and is_large[0]:
            return self._from_histogram(BLOCK, self._histogram(columns, pool.baseline, weight))
        share, block, strata = (
            ratio(weight, pool.blocks.spread(pool.blocks.sum(weight))),
            pool.blocks.index,
            pool.baseline,
        )
        assert strata is not None
        if is_large.any():
            place = np.arange(len(block)) - pool.blocks.spread(pool.blocks.starts)
            place = np.where(pool.blocks.spread(is_large), self._bins(columns), place)
            keys, donor = np.unique((block * self.strata + strata) * _BINS + place, return_inverse=True)
            sums = _totals(columns, share, donor, len(keys))
            columns, share, (block, strata) = ratio(sums, sums[:, :1]), sums[:, 0], divmod(keys // _BINS, self.strata)
        return self._by_pool(BLOCK, columns, share, strata, block, shard.blocks.index)

    def donors(self, shard: Shard, pools: Stats, is_wanted: Array) -> list[Donors]:
        """`is_wanted` is by kind. A row's own always is."""
        assert shard.baseline is not None
        columns, row = hazard_columns(shard), np.arange(len(shard))
        if self.strata == 1:
            found = [Donors(OWN, 0, columns, np.ones(len(shard)))]
        else:
            found = self._by_pool(OWN, columns, np.ones(len(shard)), shard.baseline, row, row)
        found += self._of_blocks(shard, pools, columns) if is_wanted[BLOCK] else []
        return found + (self._from_histogram(FILE, pools["file"]) if is_wanted[FILE] else [])


def _totals(columns: Array, weight: Array, group: Array, groups: int) -> Array:
    return sparse.csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group))) @ columns
