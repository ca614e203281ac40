"""Exact order statistics of values that never meet in one place.

A float's bits sort as it does, so four passes over histograms of 16 bits each pin down any rank.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.stats import Stats

Scan: TypeAlias = Callable[[Callable[[Any], Stats]], Stats]
"""Sums a function over all pieces of the data."""

_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Counts:
    """An additive table of how often each value occurs, sorted by value."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array) -> "Counts":
        return cls(*np.unique(values, return_counts=True))

    def __add__(self, other: "Counts") -> "Counts":
        values, position = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.bincount(position, np.concatenate([self.counts, other.counts]), len(values))
        return type(self)(values, counts.astype(np.int64))


@dataclass(frozen=True)
class Cells:
    """Ranges of values still in question, in ascending order."""

    low: Array
    high: Array
    below: Array
    """How many values are smaller than `low`."""
    count: Array


def _bits(values: Array) -> Array:
    bits = (np.asarray(values, dtype=np.float64) + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _floats(bits: Array) -> Array:
    return np.where(bits & _SIGN, bits & ~_SIGN, ~bits).view(np.float64)


def _histogram(values: Callable[[Any], Array], parents: Array, shift: int, piece: Any) -> Stats:
    prefixes = _bits(values(piece)) >> np.uint64(shift)
    return {"counts": Counts.of(prefixes[np.isin(prefixes >> np.uint64(16), parents)])}


def narrow(scan: Scan, values: Callable[[Any], Array], wanted: Callable[[Cells], Array]) -> Cells:
    """Split the wanted cells until each holds one distinct value."""
    parents, parents_below = np.zeros(1, np.uint64), np.zeros(1, np.int64)
    for shift in (48, 32, 16, 0):
        table = scan(partial(_histogram, values, parents, shift))["counts"]
        parent = np.searchsorted(parents, table.values >> np.uint64(16))
        before = np.cumsum(table.counts) - table.counts
        below = parents_below[parent] + before - before[np.searchsorted(parent, parent)]
        first = table.values << np.uint64(shift)
        low, high = _floats(first), _floats(first | np.uint64((1 << shift) - 1))
        kept = wanted(Cells(low, high, below, table.counts))
        parents, parents_below = table.values[kept], below[kept]
        if not len(parents):
            break
    return Cells(low[kept], high[kept], below[kept], table.counts[kept])


def order_statistics(scan: Scan, values: Callable[[Any], Array], ranks: Array) -> Array:
    """The values at these ranks, counted from zero."""

    def holds_a_rank(cells: Cells) -> Array:
        ordered = np.sort(ranks)
        return np.searchsorted(ordered, cells.below) < np.searchsorted(ordered, cells.below + cells.count)

    cells = narrow(scan, values, holds_a_rank)
    return cells.low[np.searchsorted(cells.below, ranks, side="right") - 1]


def quantiles(scan: Scan, values: Callable[[Any], Array], count: int, levels: Array) -> Array:
    """As `numpy.quantile` gives them, of `count` values."""
    position = levels * (count - 1)
    ranks = np.concatenate([np.floor(position), np.ceil(position)]).astype(np.int64)
    lower, upper = order_statistics(scan, values, ranks).reshape(2, -1)
    return lower + (upper - lower) * (position % 1)
