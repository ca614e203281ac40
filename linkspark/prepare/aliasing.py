"""Which columns of the design can be fitted, and why each of the others cannot."""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from linkspark.arrays import Array, cross, dense, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen

_LEAST_OWN_SHARE = 1e-11
"""Of a column's sum of squares, the share that earlier columns must leave unexplained for it to be fitted.

The methods work from XᵀWX, whose sixteen digits leave about five for such a column.
"""
_LEAST_SHARE_WITHIN = 1e-9
"""The same within strata, where the subtraction has cost some digits."""
_GRAM_ROUNDING = 1e-14
"""The relative error of an entry of the Gram matrix, with room to spare."""
_CLEARLY_OWN = 1e-4
"""No rounding error leaves a share this large."""
_VALUE_ROUNDING = 1e-14
"""The relative error of a value that was computed, or written as text with fifteen digits."""
_MOST_REFINEMENTS = 5
"""Each gains at least three digits."""


@frozen
class DroppedColumns:
    """By their positions in the design."""

    aliased: tuple[int, ...] = ()
    """Combinations of earlier columns. The model is the same without them."""
    ill_conditioned: tuple[int, ...] = ()
    """Too near to such a combination to compute with, as the cube of a year is. The model is not the same."""


def independent_columns(gram: Array) -> Array:
    """The columns that are clearly not combinations of earlier ones, as R keeps them.

    This is Cholesky's factorisation of the correlations, passing over each column whose pivot vanishes.
    """
    norms = np.sqrt(np.diag(gram))
    divisors = np.where(norms > 0, norms, 1)
    scaled = gram / np.outer(divisors, divisors)
    factor = np.zeros_like(scaled)
    kept: list[int] = []
    for column in np.flatnonzero(norms > 0).tolist():
        unexplained = scaled[column:, column] - factor[column:, :column] @ factor[column, :column]
        own_share = unexplained[0]
        if own_share <= _LEAST_OWN_SHARE:
            continue
        if own_share < _CLEARLY_OWN and own_share <= _pivot_error(factor, kept, column):
            continue
        factor[column:, column] = unexplained / np.sqrt(own_share)
        kept.append(column)
    return np.array(kept, dtype=np.int64)


def varying_within_strata(shards: ShardSet, gram: Array, kept: Array, strata: int) -> Array:
    """Those of the kept columns that a baseline for each stratum does not absorb. The first is the intercept."""
    sums = shards.sum(partial(_stratum_sums, strata))["sums"][:, kept]
    within = gram[np.ix_(kept, kept)] - cross(sums, sums, ratio(np.ones(1), sums[:, 0]))
    varies = np.diag(within) > _LEAST_SHARE_WITHIN * np.diag(gram)[kept]
    return np.append(kept[0], kept[independent_columns(within * np.outer(varies, varies))])


def _stratum_sums(strata: int, shard: Shard) -> Stats:
    adder = sparse.csc_array((np.ones(len(shard)), shard.baseline, np.arange(len(shard) + 1)), (strata, len(shard)))
    return {"sums": dense(adder @ shard.x)}


def _pivot_error(factor: Array, kept: list[int], column: int) -> float:
    """Rounding is magnified where large multiples of the earlier columns cancel to give this one."""
    multiples = linalg.solve_triangular(factor[np.ix_(kept, kept)].T, factor[column, kept], check_finite=False)
    return _GRAM_ROUNDING * float(multiples @ multiples)


def explain_dropped(shards: ShardSet, gram: Array, kept: Array, shift: Array, rows: int) -> DroppedColumns:
    """Tell the two kinds apart, usually in one pass.

    The Gram matrix cannot, as it has lost half the digits. So each dropped column is regressed on the kept ones, and
    its residuals are taken row by row. It is aliased if they are no larger than the rounding of the values.
    """
    dropped = np.setdiff1d(np.arange(len(gram)), kept)
    norms = np.sqrt(np.diag(gram))
    doubtful = dropped[norms[dropped] > 0]
    if not len(doubtful):
        return DroppedColumns(aliased=tuple(dropped.tolist()))
    root = linalg.cho_factor(gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept]))

    def regressed(products: Array) -> Array:
        return linalg.cho_solve(root, products / norms[kept, None]) / norms[kept, None]

    # Each column of this matrix combines the design's columns into the residual of one doubtful column.
    combinations = np.eye(len(gram))[:, doubtful]
    combinations[kept] = -regressed(gram[np.ix_(kept, doubtful)])
    unshifted_norms = norms + np.abs(shift) * np.sqrt(rows)
    for _ in range(_MOST_REFINEMENTS):
        sums = shards.sum(partial(_residual_sums, combinations))
        rounding = _VALUE_ROUNDING * (unshifted_norms @ np.abs(combinations))
        remains = sums["squares"] > rounding**2
        # The regression was itself rounded. Go on while that is most of some column's residual.
        correction = regressed(sums["products"][kept])
        still_explained = np.sum(sums["products"][kept] * correction, axis=0)
        if not (remains & (still_explained > sums["squares"] / 2)).any():
            break
        combinations[kept] -= correction
    ill_conditioned = doubtful[remains]
    return DroppedColumns(tuple(np.setdiff1d(dropped, ill_conditioned).tolist()), tuple(ill_conditioned.tolist()))


def _residual_sums(combinations: Array, shard: Shard) -> Stats:
    residuals = dense(shard.x @ combinations)
    return {"squares": np.sum(residuals**2, axis=0), "products": cross(shard.x, residuals)}
