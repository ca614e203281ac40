"""Exact draws for small blocks, many at once.

Rows take their responses in turn. With R(S) the total weight of the ways in which the remaining rows can take the
responses outside S, row k = |S| takes j with a chance proportional to weight[k, j]·R(S ∪ {j}).
"""

from functools import cache

import numpy as np

from linkspark.arrays import Array


@cache
def _subsets(size: int, taken: int) -> tuple[Array, Array]:
    """Those of this many responses, as bit masks, and the responses that each leaves free."""
    masks = [mask for mask in range(1 << size) if mask.bit_count() == taken]
    return np.array(masks), np.array([[j for j in range(size) if not mask >> j & 1] for mask in masks])


def draw_exactly(log_weight: Array, uniforms: Array) -> Array:
    """By row and block, the response taken. Row i takes j with weight exp(log_weight[i, j, block])."""
    size, _, count = log_weight.shape
    log_rest = np.zeros((1 << size, count))
    for row in range(size - 1, 0, -1):
        masks, free = _subsets(size, row)
        ways = log_weight[row][free] + log_rest[masks[:, None] | 1 << free]
        top = ways.max(axis=1)
        log_rest[masks] = top + np.log(np.exp(np.maximum(ways - top[:, None], -200)).sum(axis=1))

    bits, blocks = 1 << np.arange(size)[:, None], np.arange(count)
    taken, sources = np.zeros(count, np.int64), np.empty((size, count), np.int64)
    for row in range(size):
        ways = np.where(taken & bits, -np.inf, log_weight[row] + log_rest[taken | bits, blocks])
        cumulative = np.exp(ways - ways.max(axis=0)).cumsum(axis=0)
        sources[row] = (cumulative < uniforms[row] * cumulative[-1]).sum(axis=0)
        taken |= 1 << sources[row]
    return sources
