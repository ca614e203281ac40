"""The 95% intervals of a table's figures. See "Tables" in docs/mathematics.md.

The usual interval is t standard errors on each side. It is far too short where a cell has few events, and has no length
where it has none. There it is widened to hold the exact interval, taken at the cell's effective size.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio

Law = Literal["binomial", "poisson"]
_TAIL = 0.025
FEW_EVENTS = 10
"""Below it the usual interval misses on the high side more than twice as often as it should."""


class Reach(NamedTuple):
    """How far an interval goes on each side of its figure."""

    below: Array
    above: Array


def usual_reach(std_error: Array, degrees_of_freedom: Array) -> Array:
    return special.stdtrit(degrees_of_freedom, 1 - _TAIL)[:, None] * std_error


def exact_reach(law: Law, mean: Array, variance: Array, size: Array, rows: Array, degrees_of_freedom: Array) -> Reach:
    """Korn and Graubard's interval for a share or a rate, by cell and function. It is 0 where events are not few.

    `size` is by cell: the trials or the time at risk that would be as precise, if all had one weight. With no design
    this is Clopper and Pearson's interval, or Garwood's.
    """
    is_binomial = law == "binomial"
    mean = np.clip(mean, 0, 1 if is_binomial else np.inf)
    is_few = size[:, None] * (np.minimum(mean, 1 - mean) if is_binomial else mean) < FEW_EVENTS - 1e-6
    cell, mean, variance = np.nonzero(is_few)[0], mean[is_few], variance[is_few]
    # The variance has n − 1 where the law has n.
    shown = ratio(mean * (1 - mean if is_binomial else 1), variance) * ratio(rows[cell], rows[cell] - 1.0)
    trials = np.where(shown > 0, np.minimum(shown, size[cell]), size[cell])
    quantiles = [special.stdtrit(freedom, 1 - _TAIL) for freedom in (np.maximum(rows - 1, 1), degrees_of_freedom)]
    trials = trials * np.minimum(quantiles[0] / quantiles[1], 1)[cell] ** 2
    events = mean * trials
    if is_binomial:
        low = special.betaincinv(events, trials - events + 1, _TAIL)
        high = np.where(mean < 1, special.betaincinv(events + 1, trials - events, 1 - _TAIL), 1.0)
    else:
        low, high = special.gammaincinv(events, _TAIL) / trials, special.gammaincinv(events + 1, 1 - _TAIL) / trials
    reach = Reach(np.zeros(is_few.shape), np.zeros(is_few.shape))
    reach.below[is_few], reach.above[is_few] = mean - np.where(events > 0, low, 0.0), high - mean
    return reach
