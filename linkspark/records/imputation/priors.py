"""From each row's chance of a wrong link to its prior weight of being moved by a permutation.

A small block has the block likelihood's prior, θ^(rows moved). In a large one that would make the rows go wrong
together. There the weight is Π odds/k! over the k rows moved: rows go wrong nearly independently, as in the mixture,
and the wrong ones are shuffled at random.
"""

from functools import cache

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.methods.likelihood.permutations import prior_moments

_LOG_THETAS = np.linspace(-16, 8, 481)
_FEW = np.arange(14)[:, None]
_EXCESS = np.cumsum((-1.0) ** _FEW / special.factorial(_FEW), axis=0) * np.e - 1
"""The share of the orders of k rows that move all of them is (1 + this)/e. Beyond these k it is 1/e."""
_HALVINGS = 24


@cache
def _log_rates(size: int) -> Array:
    return np.log(prior_moments(size, _LOG_THETAS)[1] / size)


def log_theta(size: int, rate: Array) -> Array:
    return np.interp(np.log(rate), _log_rates(size), _LOG_THETAS)


def log_odds(blocks: Segments, rate: Array) -> Array:
    """One row cannot go wrong alone, so in a block with few wrong links the odds must exceed the rate's own."""
    size = blocks.sizes
    mean = blocks.sum(rate) / size
    ways = special.comb(size, _FEW)
    shift = np.zeros(len(blocks))
    for halving in range(_HALVINGS):
        chance = special.expit(special.logit(mean) + shift)
        excess = _EXCESS * ways * chance**_FEW * (1 - chance) ** np.maximum(size - _FEW, 0)
        moved = (size * chance + (_FEW * excess).sum(axis=0)) / (1 + excess.sum(axis=0))
        shift += np.where(moved < size * mean, 4.0, -4.0) / 2**halving
    return special.logit(rate) + blocks.spread(shift)
