"""Exact sums over a row's block, or over the file, of the rows whose *level* lies in a range of that row's own.

They are what a few random decoys would estimate. Being exact, they do not depend on how the file was cut.
"""

from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.segments import Segments


class Ranges(NamedTuple):
    """By row: its own level, and the first and the last level that count for it."""

    level: Array
    first: Array
    last: Array
    levels: int

    @property
    def holds_own(self) -> Array:
        return (self.first <= self.level) & (self.level <= self.last)


def histogram(values: Array, ranges: Ranges | None) -> Array:
    """The column sums of `values` at each level. Without ranges there is one level."""
    if ranges is None:
        return values.sum(axis=0, keepdims=True)
    return np.column_stack([np.bincount(ranges.level, column, ranges.levels) for column in values.T])


def from_histogram(sums: Array, ranges: Ranges | None) -> Array:
    if ranges is None:
        return sums
    below = np.concatenate([np.zeros_like(sums[:1]), np.cumsum(sums, axis=0)])
    return below[ranges.last + 1] - below[ranges.first]


def within_blocks(blocks: Segments, values: Array, ranges: Ranges | None) -> Array:
    if ranges is None:
        return np.array([blocks.spread(blocks.sum(column)) for column in values.T]).T
    # Ordered by block and then by level, the rows that count are one run.
    origin = blocks.index * ranges.levels
    keys = origin + ranges.level
    order = np.argsort(keys, kind="stable")
    keys, below = keys[order], np.zeros((values.shape[1], len(keys) + 1))
    np.cumsum(values.T.take(order, axis=1), axis=1, out=below[:, 1:])
    begin, end = np.searchsorted(keys, origin + ranges.first), np.searchsorted(keys, origin + ranges.last, "right")
    return (below.take(end, axis=1) - below.take(begin, axis=1)).T
