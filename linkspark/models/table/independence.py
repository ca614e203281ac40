"""Whether a categorical response is independent of the groupings: Pearson's statistic, scaled as by Rao and Scott.

With π a cell's share of the file, p its shares of the levels, and p̄ the file's,

    X² = Σ π·(p − p̄)²/p̄,        E X² = Σ [Σ π·Var p − Var p̄]/p̄   under independence.

Their ratio is referred to F. The variances are the table's own, so they hold the correction and the design.
A design can make some contrasts far noisier than others. Satterthwaite's degrees of freedom allow for that.
"""

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.models.table.estimates import Estimates

_FEW_EXPECTED, _MANY_CELLS = 5, 0.2
"""Cochran's rule."""


@frozen
class Independence:
    statistic: float
    """On the scale of χ²."""
    degrees_of_freedom: int
    p_value: float
    is_rough: bool


def independence(table: Estimates, is_inner: Array, design_df: int | None) -> Independence | None:
    """None if there is nothing to compare. The grid's last cell is the whole file."""
    shares, rows = table.shares, table.rows
    if shares is None:
        return None
    cells = is_inner & (rows[:, -1] > 1) & np.isfinite(shares.value + shares.variance).all(axis=1)
    levels = np.flatnonzero(shares.value[-1, :-1] > 0)
    freedom = int((cells.sum() - 1) * (len(levels) - 1))
    if cells.sum() < 2 or len(levels) < 2:
        return None
    weight, sizes = shares.divisor[cells] / shares.divisor[cells].sum(), rows[cells, -1]
    found, spread = shares.value[cells][:, levels], shares.variance[cells][:, levels]
    if design_df:  # The design's variance lacks a small cell's n/(n − 1), which would add up over many cells.
        spread = spread * (sizes / (sizes - 1))[:, None]
    overall = shares.value[-1, levels]
    pearson = weight @ (found - weight @ found) ** 2 @ (1 / overall)
    expected = (weight @ spread - shares.variance[-1, levels]) @ (1 / overall)
    if not expected > 0:
        return None
    statistic = float(freedom * pearson / expected)
    p_value = special.chdtrc(freedom, statistic)
    if design_df:
        effective = float(freedom)
        if table.share_covariance is not None:
            columns = (np.flatnonzero(cells)[:, None] * shares.value.shape[1] + levels).ravel()
            effective = _satterthwaite(table.share_covariance[np.ix_(columns, columns)], weight, overall)
        p_value = special.fdtrc(effective, effective * design_df, statistic / freedom)
    is_rough = np.mean(np.outer(sizes, overall) < _FEW_EXPECTED) > _MANY_CELLS
    return Independence(statistic, freedom, float(p_value), bool(is_rough))


def _satterthwaite(covariance: Array, weight: Array, overall: Array) -> float:
    effects = np.kron(np.diag(weight) - np.outer(weight, weight), np.diag(1 / overall)) @ covariance
    return float(np.trace(effects) ** 2 / np.sum(effects * effects.T))
