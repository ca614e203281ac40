"""Exact order statistics of values that never meet in one place.

A float's bits sort as it does, so four passes over histograms of 16 bits each pin down any rank.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen

Scan: TypeAlias = Callable[[Callable[[Any], Stats]], Stats]
"""Sums a function over all pieces of the data."""

_SIGN = np.uint64(1 << 63)
_BITS_PER_PASS = 16
"""A histogram of 65,536 cells is small enough to send to the driver, and four of them cover a float."""


@frozen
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


@frozen
class Cells:
    """Ranges of values still in question, in ascending order."""

    low: Array
    high: Array
    below: Array
    """How many values are smaller than `low`."""
    count: Array


def _bits(values: Array) -> Array:
    """Integers in the order of the floats. Negative floats count downward, so their bits are flipped."""
    without_negative_zero = np.asarray(values, dtype=np.float64) + 0.0
    bits = without_negative_zero.view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _floats(bits: Array) -> Array:
    """The reverse of `_bits`."""
    return np.where(bits & _SIGN, bits & ~_SIGN, ~bits).view(np.float64)


def _histogram(values: Callable[[Any], Array], parents: Array, shift: int, piece: Any) -> Stats:
    """Counts of the values' leading bits, within the cells that the last pass kept."""
    prefixes = _bits(values(piece)) >> np.uint64(shift)
    in_question = np.isin(prefixes >> np.uint64(_BITS_PER_PASS), parents)
    return {"counts": Counts.of(prefixes[in_question])}


def narrow(scan: Scan, values: Callable[[Any], Array], wanted: Callable[[Cells], Array]) -> Cells:
    """Split the wanted cells until each holds one distinct value."""
    parents = np.zeros(1, np.uint64)
    below_parents = np.zeros(1, np.int64)
    for shift in reversed(range(0, 64, _BITS_PER_PASS)):
        histogram = scan(partial(_histogram, values, parents, shift))["counts"]
        cells = _cells(histogram, parents, below_parents, shift)
        kept = wanted(cells)
        parents, below_parents = histogram.values[kept], cells.below[kept]
        if not len(parents):
            break
    return Cells(cells.low[kept], cells.high[kept], cells.below[kept], cells.count[kept])


def _cells(histogram: Counts, parents: Array, below_parents: Array, shift: int) -> Cells:
    parent = np.searchsorted(parents, histogram.values >> np.uint64(_BITS_PER_PASS))
    first_sibling = np.searchsorted(parent, parent)
    counted_before = np.cumsum(histogram.counts) - histogram.counts
    below = below_parents[parent] + counted_before - counted_before[first_sibling]
    lowest_bits = histogram.values << np.uint64(shift)
    highest_bits = lowest_bits | np.uint64((1 << shift) - 1)
    return Cells(_floats(lowest_bits), _floats(highest_bits), below, histogram.counts)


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
