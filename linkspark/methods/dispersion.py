"""Estimates of the dispersion that mismatches do not inflate."""

from functools import partial

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio
from linkspark.engine.selection import Counts
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem, over_rows

_BINS_PER_OCTAVE = 16
_LEAST_OF_PLAIN = 0.02
"""Where most responses are tied, the median says little."""
_MEDIAN_CHI_SQUARE = special.chdtri(1, 0.5)


@frozen
class Dispersion:
    value: float
    error: float

    def applied_to(self, family: Family) -> Family:
        """A family that fixes its dispersion keeps it, unless the data clearly vary more."""
        evident = self.value - 1 > max(3 * self.error, 0.02)
        return family.with_dispersion(self.value) if family.free_dispersion or evident else family


@frozen
class _TotalSums(Sums):
    blocks: int
    sums: Array
    """Of the ratio's top and bottom, and of their three products."""


def totals_usable(problem: Problem) -> bool:
    sizes = problem.facts.complete_sizes
    return problem.is_enough(int(sizes.counts[sizes.values <= problem.largest_small_block].sum() * problem.share))


def _total_sums(problem: Problem, family: Family, beta: Array, shard: Shard) -> _TotalSums:
    blocks, mu = shard.blocks, family.mean(shard.predictor(beta))
    used, inverse_weight = (
        shard.complete & problem.is_small(shard),
        blocks.sum(1 / shard.weight) / shard.size,
    )
    fixed, scaled = (blocks.sum(part + np.zeros(len(mu))) * inverse_weight for part in family.variance_parts(mu))
    excess, weight = (
        blocks.sum(shard.y - mu) ** 2 - fixed,
        used * ratio(scaled, (fixed + family.dispersion * scaled) ** 2),
    )
    top, bottom = weight * excess, weight * scaled
    return _TotalSums(
        blocks=used.sum(), sums=np.array([top.sum(), bottom.sum(), top @ top, top @ bottom, bottom @ bottom])
    )


def from_block_totals(shards: ShardSet, problem: Problem, beta: Array) -> Dispersion:
    """A block's total is the same under any permutation, so its variance is the noise alone."""
    family = problem.family
    for _ in range(3 if family.dispersion_shapes_score else 1):  # The weights then depend on the answer.
        found = run(shards, over_rows(partial(_total_sums, problem, family, beta)))
        top, bottom, top_top, top_bottom, bottom_bottom = found.sums
        value = top / bottom
        family = family.with_dispersion(value)
    spread = np.sqrt(max(top_top - 2 * value * top_bottom + value**2 * bottom_bottom, 0))
    return Dispersion(value * found.blocks / max(found.blocks - problem.columns, 1), spread / bottom)


def _deviance_histogram(family: Family, beta: Array, shard: Shard) -> Counts:
    deviance = shard.weight * family.deviance(shard.y, family.mean(shard.predictor(beta)))
    return Counts.of(np.floor(_BINS_PER_OCTAVE * np.log2(np.fmax(deviance, 1e-250))))


def from_median(shards: ShardSet, family: Family, beta: Array) -> float:
    """From the median deviance, which a minority of mismatches raises only a little."""
    bins = run(shards, over_rows(partial(_deviance_histogram, family, beta)))
    middle = bins.values[np.searchsorted(np.cumsum(bins.counts), bins.counts.sum() / 2)]
    return float(2 ** ((middle + 0.5) / _BINS_PER_OCTAVE) / _MEDIAN_CHI_SQUARE)


def by_median_within_limits(shards: ShardSet, plain: Family, beta: Array) -> Family:
    """`plain` has the plain fit's dispersion, which mismatches can only have raised."""
    median = from_median(shards, plain, beta)
    return plain.with_dispersion(np.clip(median, _LEAST_OF_PLAIN * plain.dispersion, plain.dispersion))
