"""Permutation recovery within blocks. Each function gives, for every row, the row whose response it receives."""

import numpy as np
import scipy

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.families.family import Family
from linkspark.methods.likelihood.permutations import LARGEST, best_permutation

LARGEST_ASSIGNMENT = 2_000


def tied(mu: Array) -> Array:
    """μ without its last bits, in which BLAS can round identical rows differently."""
    return (np.ascontiguousarray(mu).view(np.int64) & ~np.int64(0xFFFF)).view(np.float64)


def rank_spans(block: Array, values: Array) -> tuple[Array, Array]:
    """For each row, the ranks [first, end) that it shares with its ties, when sorted by block and value."""
    order = np.lexsort((values, block))
    ties = Segments.of_runs(block[order], values[order])
    first, end = np.empty((2, len(order)), np.int64)
    first[order], end[order] = ties.spread(ties.starts), ties.spread(ties.bounds[1:])
    return first, end


def staying_ranks(by_mu: tuple[Array, Array], by_y: tuple[Array, Array], tiebreak: Array) -> Array:
    """The rank at which each row can keep its own response in a sorted assignment, or −1 if it must move."""
    order = np.lexsort((tiebreak, by_y[0], by_mu[0]))
    alike = Segments.of_runs(by_mu[0][order], by_y[0][order])
    rank = np.maximum(by_mu[0], by_y[0])
    rank[order] += np.arange(len(order)) - alike.spread(alike.starts)
    return np.where(rank < np.minimum(by_mu[1], by_y[1]), rank, -1)


def by_sorting(block: Array, mu: Array, y: Array, tiebreak: Array) -> Array:
    """The larger the mean, the larger the response. Among ties as many rows as possible stay."""
    by_mu, by_y = rank_spans(block, tied(mu)), rank_spans(block, y)
    moving = np.flatnonzero(staying_ranks(by_mu, by_y, tiebreak) < 0)
    takers, givers = (moving[np.lexsort((tiebreak[moving], ranks[0][moving]))] for ranks in (by_mu, by_y))
    source = np.arange(len(y))
    source[takers] = givers
    return source


def by_assignment(
    family: Family, blocks: Segments, chosen: Array, eta: Array, y: Array, w: Array, log_move: Array
) -> Array:
    """The most likely assignment in the chosen blocks, where each move has the prior weight exp(log_move)."""
    source = np.arange(len(y))
    for rows in blocks.by_size(chosen & (blocks.sizes > 1), cells=1 << 16):
        cost = w[rows][None] * family.loss(y[rows][None], eta[rows][:, None]) / family.scale
        # The smallest of tolls leaves tied rows where they are.
        toll = np.maximum(-log_move[rows], 1e-12 * (1 + np.abs(cost).max(axis=(0, 1))))
        cost += toll[:, None] * (1 - np.eye(len(rows)))[:, :, None]
        cost = np.nan_to_num(cost, nan=1e300, posinf=1e300)
        if len(rows) <= LARGEST:
            taken = best_permutation(-cost)
        else:  # One compiled call a block; no vectorised solver exists, and these blocks have many rows each.
            taken = np.array([scipy.optimize.linear_sum_assignment(one)[1] for one in cost.transpose(2, 0, 1)]).T
        source[rows] = np.take_along_axis(rows, taken, axis=0)
    return source
