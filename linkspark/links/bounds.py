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
    total = np.zeros(len(blocks))
    for rows in blocks.by_size(shard.size > 1, cells=1 << 40):
        ordered = np.sort(mu[rows], axis=0)
        swaps = family.swap_bound(ordered[:-1], ordered[1:], shard.weight[rows[0]])
        total[blocks.index[rows[0]]] = np.sum(swaps, axis=0)  # type: ignore[arg-type]
    applies = shard.complete & (blocks.min(shard.weight) == blocks.max(shard.weight))
    return np.where(applies, np.minimum(total, 1.0), np.nan)
