"""The paper's Theorem 2: how likely it is that sorting a block gives the wrong permutation."""

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family


def recovery_bounds(family: Family, mu: Array, shard: Shard) -> Array:
    """By block: the sum over neighbours in μ of the chance that they swap, as in the theorem's proof.

    NaN where the theorem does not apply: another family, a block that lost rows, or unequal weights.
    """
    blocks = shard.blocks
    if family.swap_bound(mu[:1], mu[:1], shard.weight[:1]) is None:
        return np.full(len(blocks), np.nan)
    if shard.part_of is not None:
        return np.where(shard.complete, 1.0, np.nan)
    rows = np.flatnonzero(blocks.spread(blocks.sizes > 1))
    rows = rows[np.argsort(mu[rows])]
    # NumPy sorts 16-bit integers by radix, in linear time.
    rows = rows[np.argsort(blocks.index[rows].astype(np.min_scalar_type(len(blocks))), kind="stable")]
    are_mates = blocks.index[rows[:-1]] == blocks.index[rows[1:]]
    low, high = rows[:-1][are_mates], rows[1:][are_mates]
    block, weight = blocks.index[low], shard.weight[low]
    total = np.bincount(block, family.swap_bound(mu[low], mu[high], weight), len(blocks))
    uneven = np.bincount(block, weight != shard.weight[high], len(blocks)) > 0
    return np.where(shard.complete & ~uneven, np.minimum(total, 1.0), np.nan)
