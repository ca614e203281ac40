"""What the family's distribution says of each link, given the coefficients and the rates."""

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.linkage.mismatch import ByBlockSize, Mismatch, Uniform
from linkspark.methods.likelihood.binned import Grid
from linkspark.methods.likelihood.estimator import add_all_blocks
from linkspark.methods.likelihood.permutations import LARGEST, log_theta_at
from linkspark.methods.likelihood.terms import Need, Terms

_LEAST_DOUBT = 1e-12


def posterior_terms(
    family: Family, beta: Array, mismatch: Mismatch, grid: Grid, histograms: Stats, shard: Shard
) -> tuple[Terms, Array]:
    """The terms, with `mismatch` and `mean`, and each row's log prior weight of taking one given other's response."""
    spread = shard.blocks.spread
    rate = np.clip(mismatch.chances(shard).wrong, _LEAST_DOUBT, 1 - _LEAST_DOUBT)
    # The sum over permutations takes one rate for each size of block.
    by_size = isinstance(mismatch.rate, Uniform | ByBlockSize) and shard.part_of is None
    permuted = shard.complete & (shard.size > 1) & (shard.size <= LARGEST) & by_size
    logit = special.logit(rate)
    for size in np.unique(shard.size[permuted]):
        rows = spread(permuted & (shard.size == size))
        logit[rows] = log_theta_at(int(size), float(rate[rows][0]))
    terms = Terms(family, shard, shard.predictor(beta), logit, np.zeros((len(shard), 0)), Need.SCORES)
    add_all_blocks(terms, permuted, grid, beta, histograms)
    others = np.where(permuted, 1, np.maximum(shard.size + shard.lost - 1, 1))
    return terms, logit - spread(np.log(others))
