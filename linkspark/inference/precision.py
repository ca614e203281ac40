"""Single precision for the Jacobians and meats of a large file, which halves their cost. Scores never use it.

A kernel asks for X by what it will do with it. It gets `shard.x` unless the pass was begun with `in_single_precision`.
"""

import numpy as np
from scipy import sparse

from linkspark.arrays import Matrix
from linkspark.engine.shard import Pool, Shard
from linkspark.inference.problem import Problem

_BY_ROW, _BY_COLUMN = "single_x_by_row", "single_x_by_column"
_LARGEST_CONDITION = 1e4
"""Products are rounded at 1e-7, and inverting them multiplies that by up to this."""
_WIDEST_SCALE = 1e10
"""Of a mean square, either way from one. Products of two or three must stay far inside 1e±38."""


def single_precision_will_do(plain: Problem) -> bool:
    """`plain` has the plain fit's information and dispersion."""
    diagonal = np.diag(plain.information)
    scales = np.array([*diagonal / plain.rows, *np.diag(plain.facts.x_gram) / plain.rows, plain.family.scale])
    if not (np.abs(np.log(scales)) < np.log(_WIDEST_SCALE)).all():
        return False
    return bool(np.linalg.cond(plain.information / np.sqrt(np.outer(diagonal, diagonal))) < _LARGEST_CONDITION)


def in_single_precision(shard: Shard) -> Shard:
    if sparse.issparse(shard.x):
        return shard
    shard, single = shard.fresh(), shard.x.astype(np.float32)
    vars(shard).update({_BY_ROW: single, _BY_COLUMN: np.asfortranarray(single)})
    return shard


def x_for_meat(shard: Shard) -> Matrix:
    """To be summed by unit, or picked by row."""
    return vars(shard).get(_BY_ROW, shard.x)


def x_for_jacobian(shard: Shard | Pool) -> Matrix:
    """For a weighted product with itself. NumPy scales rows four times as fast if it can run down the columns."""
    return vars(shard).get(_BY_COLUMN, shard.x)
