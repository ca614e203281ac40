"""Operations on many blocks at once, with no Python loop over them."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix
from linkspark.frozen import frozen

_CACHED_CELLS = 1 << 18
"""Floats in a temporary array that still fits the processor's cache: 2 MB."""


@frozen
class Segments:
    """Consecutive runs of rows: segment k is rows bounds[k] to bounds[k + 1]."""

    bounds: Array

    @classmethod
    def of_sizes(cls, sizes: Array) -> "Segments":
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32))

    @classmethod
    def of_runs(cls, *keys: Array) -> "Segments":
        """A segment for each run of rows that agree on every key."""
        first = np.zeros(len(keys[0]) + 1, dtype=bool)
        first[[0, -1]] = True
        for key in keys:
            first[1:-1] |= key[1:] != key[:-1]
        return cls(np.flatnonzero(first).astype(np.int32))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def starts(self) -> Array:
        return self.bounds[:-1]

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.bounds)

    @cached_property
    def index(self) -> Array:
        """Each row's segment."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _are_single_rows(self) -> bool:
        return bool(self.bounds[-1] == len(self) and self.sizes.all())

    def spread(self, values: Array) -> Array:
        """One value a segment, repeated for its rows."""
        return values[: len(self)].copy() if self._are_single_rows else values.take(self.index, axis=0)

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        """Sums of a vector, or of a matrix's rows. Both routes beat `reduceat` on short segments."""
        if values.ndim == 1 and self._are_single_rows:
            return np.multiply(values, 1.0 if weight is None else weight, dtype=np.float64)
        if values.ndim == 1:
            return np.bincount(self.index, values if weight is None else values * weight, len(self))
        adder = copy(self._adder)  # Making a sparse array checks it, which takes as long as using it.
        precision = np.float32 if values.dtype == np.float32 else np.float64
        adder.data = np.ascontiguousarray(adder.data if weight is None else weight, precision)
        assert len(adder.data) == values.shape[0]
        return adder @ values

    @cached_property
    def _adder(self) -> sparse.csr_array:
        rows = int(self.bounds[-1])
        return sparse.csr_array((np.ones(rows), np.arange(rows, dtype=np.int32), self.bounds), (len(self), rows))

    def max(self, values: Array) -> Array:
        """Needs segments that are not empty, as does `min`."""
        return np.maximum.reduceat(values, self.starts)

    def min(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self.starts)

    def by_size(self, chosen: Array, cells: int = _CACHED_CELLS) -> Iterator[Array]:
        """Row numbers of the chosen segments, in (size, count) arrays with size²·count near `cells`."""
        all_sizes, all_starts = self.sizes[chosen], self.starts[chosen].astype(np.int64)
        for size in np.unique(all_sizes):
            starts = all_starts[all_sizes == size]
            step = max(1, cells // int(size) ** 2)
            for first in range(0, len(starts), step):
                yield starts[first : first + step] + np.arange(size)[:, None]
