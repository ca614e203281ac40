"""Array types, and the few matrix operations that must serve dense and sparse designs alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A C-ordered float64 ``ndarray``, or a ``csr_array`` for wide categorical designs."""


def dense(x: Matrix) -> Array:
    return x.toarray() if sparse.issparse(x) else x


def scale_rows(x: Matrix, factor: Array) -> Matrix:
    if sparse.issparse(x):
        return sparse.csr_array((x.data * np.repeat(factor, np.diff(x.indptr)), x.indices, x.indptr), x.shape)
    return x * factor[:, None]


def cross(left: Matrix, right: Matrix, weight: Array | None = None) -> Array:
    """leftᵀ·diag(weight)·right, as a dense array."""
    right = right if weight is None else scale_rows(right, weight)
    if sparse.issparse(left) or sparse.issparse(right):
        return dense(left.T @ right)
    # Unlike `@`, `dot` lets other threads run even when its result is small.
    return np.dot(left.T, right)


def gram(x: Matrix, weight: Array | None = None) -> Array:
    """xᵀ·diag(weight)·x. Rows of weight zero are skipped where that saves work."""
    if weight is not None and np.count_nonzero(weight) < 0.6 * len(weight):
        rows = np.flatnonzero(weight)
        x, weight = take_rows(x, rows), weight[rows]
    if weight is None or sparse.issparse(x) or not (weight >= 0).all():
        return cross(x, x, weight)
    # BLAS multiplies a matrix by its own transpose in half the time.
    root = scale_rows(x, np.sqrt(weight))
    return cross(root, root)


def take_rows(x: Matrix, rows: Array) -> Matrix:
    return x[rows] if sparse.issparse(x) else x.take(rows, axis=0)


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if any(sparse.issparse(part) for part in parts):
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.hstack(parts)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    if any(sparse.issparse(part) for part in parts):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def ratio(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is zero."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=bottom != 0)
