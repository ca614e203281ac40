"""Array types, and the few matrix operations that must serve dense and sparse designs alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A C-ordered float64 ``ndarray``, or a ``csr_array`` for wide categorical designs."""

_RUN_PRODUCTS, _SHORTEST_RUN = 1 << 19, 512
"""OpenBLAS has a kernel for small products that is twice as fast on few columns. Long ones go through it in runs."""
_FEW_COLUMNS = 24
"""Up to here that kernel also beats the one for a matrix times its own transpose."""


def dense(x: Matrix) -> Array:
    return x.toarray() if sparse.issparse(x) else x


def scale_rows(x: Matrix, factor: Array) -> Matrix:
    if sparse.issparse(x):
        return sparse.csr_array((x.data * np.repeat(factor, np.diff(x.indptr)), x.indices, x.indptr), x.shape)
    return x * factor.astype(np.float32 if x.dtype == np.float32 else factor.dtype, copy=False)[:, None]


def cross(left: Matrix, right: Matrix, weight: Array | None = None) -> Array:
    """leftᵀ·diag(weight)·right, as a dense array."""
    right = right if weight is None else scale_rows(right, weight)
    if sparse.issparse(left) or sparse.issparse(right):
        return dense(left.T @ right)
    run = _run_rows(left, right)
    whole = len(left) - len(left) % run if run else 0
    # Unlike `@`, `dot` lets other threads run even when its result is small.
    product = np.dot(left[whole:].T, right[whole:]).astype(np.float64, copy=False)
    if whole:
        left, right = (side[:whole].reshape(-1, run, side.shape[1]) for side in (left, right))
        product += np.matmul(left.transpose(0, 2, 1), right).sum(axis=0, dtype=np.float64)
    return product


def _run_rows(left: Array, right: Array) -> int:
    """Zero if one product is as quick."""
    if left.ndim != 2 or right.ndim != 2 or not (left.size and right.size):
        return 0
    run = _RUN_PRODUCTS // (left.shape[1] * right.shape[1])
    # Long sums would lose digits in single precision.
    if left.dtype == np.float32:
        return min(max(run, _SHORTEST_RUN), 2 * _SHORTEST_RUN)
    return run if run >= _SHORTEST_RUN and left is not right else 0


def gram(x: Matrix, weight: Array | None = None) -> Array:
    """xᵀ·diag(weight)·x. Rows of weight zero are skipped where that saves work."""
    is_single = x.dtype == np.float32
    if weight is not None and np.count_nonzero(weight) < (0.1 if is_single else 0.6) * len(weight):
        rows = np.flatnonzero(weight)
        x, weight = take_rows(x, rows), weight[rows]
    if weight is None and is_single and x.shape[1] <= _FEW_COLUMNS:
        return cross(x, x.copy())
    if weight is None or sparse.issparse(x) or x.shape[1] <= _FEW_COLUMNS or not (weight >= 0).all():
        return cross(x, x, weight)
    # BLAS multiplies a matrix by its own transpose in half the time.
    root = scale_rows(x, np.sqrt(weight))
    return cross(root, root)


def take_rows(x: Matrix, rows: Array) -> Matrix:
    return x[rows] if sparse.issparse(x) or not x.flags.c_contiguous else x.take(rows, axis=0)


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if any(sparse.issparse(part) for part in parts):
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.hstack(parts, dtype=np.float32 if any(part.dtype == np.float32 for part in parts) else None)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    if any(sparse.issparse(part) for part in parts):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def ratio(top: Array | float, bottom: Array | float, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is zero."""
    if np.ndim(bottom) and np.all(bottom):
        return np.asarray(top / bottom)
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=bottom != 0)
