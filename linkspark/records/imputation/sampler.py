"""One draw of every block's permutation, for any model that gives an `Affinity`."""

from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.methods.likelihood.permutations import LARGEST
from linkspark.records.imputation import priors
from linkspark.records.imputation.affinity import Affinity, Randomness
from linkspark.records.imputation.chain import PermutationChain
from linkspark.records.imputation.exact import draw_exactly

_SUREST = 1e-12
_ANYWHERE, _NEAR = 10.0, (0.3, 0.03, 0.003)
"""Reaches of `reshuffle`, for signals from weak to very strong."""
_SWAP_REACHES = (0.05, 0.015)
"""Of `swap_near`, in blocks too large for `swap`."""


class _Schedule(NamedTuple):
    """For blocks of up to `largest` rows: the chain's rounds, and the steps of `swap` in each."""

    largest: float
    rounds: int
    swaps: int


_SCHEDULES = (_Schedule(24, 20, 6), _Schedule(200, 30, 6), _Schedule(np.inf, 45, 0))
"""Set by comparing with chains ten times as long: see scripts/studies/imputation_mixing.py."""


def draw_sources(affinity: Affinity, blocks: Segments, rate: Array, keys: Array, effort: int = 1) -> Array:
    """By row: the row whose linked response is its true one.

    `rate` is each row's chance of a wrong link before the responses are seen, and `keys` are 64 random bits for each
    row. A block's rows should be in the order of their predictor. `effort` multiplies the length of the chains.
    """
    source, rate, sizes = np.arange(len(rate)), np.clip(rate, _SUREST, 1 - _SUREST), blocks.sizes
    for rows in blocks.by_size((sizes > 1) & (sizes <= LARGEST), cells=1 << 16):
        moving = priors.log_theta(len(rows), rate[rows])[:, None] * (1 - np.eye(len(rows)))[:, :, None]
        log_weight = affinity.log_likelihood(rows[:, None], rows[None]) + moving
        source[rows] = rows[0] + draw_exactly(log_weight, Randomness(keys).uniform(rows))
    smallest: float = LARGEST
    for schedule in _SCHEDULES:
        chosen, smallest = (sizes > smallest) & (sizes <= schedule.largest), schedule.largest
        if chosen.any():
            rows, own = np.flatnonzero(blocks.spread(chosen)), Segments.of_sizes(sizes[chosen])
            chain = PermutationChain(
                affinity.among(rows), own, priors.log_odds(own, rate[rows]), Randomness(keys[rows])
            )
            _run(chain, schedule.rounds * effort, schedule.swaps)
            source[rows] = rows[chain.source]
    return source


def _run(chain: PermutationChain, rounds: int, swaps: int) -> None:
    for number in range(rounds):
        chain.reshuffle(_ANYWHERE)
        chain.reshuffle(_NEAR[number % len(_NEAR)])
        chain.insert()
        for reach in _SWAP_REACHES if not swaps else ():
            chain.swap_near(reach)
        for _ in range(swaps):
            chain.swap()
