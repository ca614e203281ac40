"""Replicate weights: each is calibrated anew, to first order, to the targets of its own disturbed sample and rate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from linkspark.arrays import Array, Matrix, cross, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums, add
from linkspark.frozen import frozen
from linkspark.inference.designs.mates import mates_covariance
from linkspark.inference.influence import ByRow, Mates, influence, mates, own_terms, rate_slope
from linkspark.inference.units import Rows
from linkspark.linkage.weights.basis import Basis
from linkspark.linkage.weights.calibration import Calibration, Weighted, Weighting
from linkspark.linkage.weights.perturbation import Perturbation
from linkspark.linkage.weights.targets import MomentTerms, SpanningSums

_MOMENTS_AT_A_TIME = 64
"""So many terms of a shard stay near the processor's cache."""
_FEW_MATES = 8
"""In larger blocks the multipliers show nearly all of the covariance between block-mates."""
_ROWS_FOR_UNSEEN = 50_000
"""Its cost for a row is the square of the number of moments."""


def _in_turn(basis: Basis) -> Iterator[slice]:
    return (slice(first, first + _MOMENTS_AT_A_TIME) for first in range(0, len(basis), _MOMENTS_AT_A_TIME))


@frozen
class _ByReplicate:
    change: Array
    """By row and replicate: m − 1."""

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        change = self.change if weight is None else self.change * weight[:, None].astype(np.float32)
        return change.T @ values.astype(np.float32, copy=False)


@frozen
class _Shifts(Sums):
    targets: Array | None = None
    """By replicate and moment: how far the target moves, beyond the weighted sum."""
    rate: Array | None = None
    """By parameter of the rate and replicate."""
    rate_slope: Array | None = None
    """By moment and parameter of the rate."""
    unseen: Array | None = None
    """The covariance of the targets that the multipliers do not show."""


@frozen
class _Disturber:
    weighting: Weighting
    pools: SpanningSums
    plan: Perturbation
    share: float
    """Of the blocks, from which `unseen` is estimated."""

    def __call__(self, shard: Shard) -> _Shifts:
        if not len(shard):
            return _Shifts()
        correction, every = self.weighting.correction, MomentTerms(self.weighting.basis, self.pools)
        terms = [every.of_moments(moments) for moments in _in_turn(every.basis)]
        found = _Shifts(unseen=self._unseen(every, shard))
        if correction.stacked:
            found = replace(found, rate_slope=np.vstack([rate_slope(some, correction, shard) for some in terms]))
        if not self.plan.reaches(shard):
            return found
        change = self.plan.multipliers(shard) - 1
        if correction.stacked and not shard.is_placebo:
            errors = correction.stacked.influence(shard, Rows().of(shard))
            found = replace(found, rate=None if errors is None else cross(errors, change.astype(float)))
        if (chosen := self._that_count(shard)) is not None:
            shard, change = shard.take(chosen), change[chosen]
        if not len(shard):
            return found
        pairs = correction.pairs(shard)
        beyond = replace(pairs, own=pairs.own - self.weighting.of(pairs).weight)
        is_unit = self.plan.units.whole_blocks(shard) if self.plan.units else np.zeros(len(shard.blocks), bool)
        moved = [influence(some, beyond, _ByReplicate(change), is_unit) for some in terms]
        return replace(found, targets=np.hstack(moved).astype(float))

    def _that_count(self, shard: Shard) -> Array | None:
        """To save time where many links cannot be wrong, and lend to no others either. None stands for all."""
        correction = self.weighting.correction
        if shard.other_pool or shard.decoys or not shard.certain.any() or correction.spanning(shard):
            return None
        return shard.blocks.spread(~shard.certain) | (correction.pairs(shard).own != self.weighting.plain(shard))

    def _unseen(self, terms: MomentTerms, shard: Shard) -> Array | None:
        """That of placebo links, and that between block-mates whom a design takes for independent."""
        is_unreached = not self.plan.reaches(shard)
        has_few_mates = self.plan.units is None and shard.blocks.spread((shard.size > 1) & (shard.size <= _FEW_MATES))
        if not (chosen := (shard.draw < self.share) & (is_unreached | has_few_mates)).any():
            return None
        shard = shard.take(chosen)
        pairs, every_block = self.weighting.correction.pairs(shard), np.ones(len(shard.blocks), bool)
        if is_unreached:
            return gram(own_terms(terms, pairs, ByRow()).astype(float)) / self.share
        if (between := mates_covariance(shard, mates(terms, pairs, every_block))) is None:
            return None
        # A replicate can only add variance, and this covariance may be negative. So the multipliers show each link's
        # part as a partner, which errs on the low side, and here is the rest.
        without, whole = (influence(terms, pairs, ByRow(), is_unit) for is_unit in (every_block, ~every_block))
        return np.asarray(between - mates_covariance(shard, Mates(whole + without, whole - without))) / self.share


@frozen
class Replication:
    plan: Perturbation
    shifts: Array
    """Of γ, by moment and replicate."""

    @classmethod
    def of(cls, calibration: Calibration, plan: Perturbation, shards: ShardSet) -> "Replication":
        weighting = calibration.weighting
        if calibration.sample is None:
            return cls(plan, np.zeros((len(weighting.basis), len(plan)), np.float32))
        share = min(_ROWS_FOR_UNSEEN / calibration.grams.doubtful, 1.0)
        sums = shards.sum(_Disturber(weighting, calibration.pools, plan, share))
        assert sums.targets is not None
        moved, unseen, error = sums.targets.T, sums.unseen, weighting.correction.stacked
        if sums.rate_slope is not None and sums.rate is not None:
            moved = moved + sums.rate_slope @ sums.rate
        if sums.rate_slope is not None and error and (covariance := error.outside_covariance()) is not None:
            unseen = add(unseen, sums.rate_slope @ covariance @ sums.rate_slope.T)
        moved = moved if unseen is None else moved + plan.errors(unseen)
        return cls(plan, calibration.response(-moved).astype(np.float32))

    def weights(self, basis: Basis, shard: Shard, found: Weighted, scale: float) -> Array:
        """By replicate and row."""
        weights = np.ascontiguousarray(self.plan.multipliers(shard).T)
        rows = found.rows if len(found.rows) < len(shard) else slice(None)
        functions = found.links.functions.astype(np.float32)
        change = np.zeros((len(self.plan), len(found.rows)), np.float32)
        for moments in _in_turn(basis):
            change += self.shifts[moments].T @ basis.products(functions, moments)
        change = found.links.by_link(change)
        change *= found.links.mobility(found.log_odds).astype(np.float32)
        if not self.plan.fay:  # A row that the survey's replicate leaves out stays out.
            change *= weights[:, rows]
        weights[:, rows] -= change
        weights *= (found.weight * scale).astype(np.float32)
        return np.maximum(weights, 0, out=weights)
