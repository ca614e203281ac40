"""Flags and probabilities that do not rest on the family's tails.

Decoys give the distribution of a wrong link's residual. So of the rows beyond a cut, the share of wrong links is the
decoys beyond it over the rows beyond it, whatever the right links' distribution is.
"""

import numpy as np
from scipy import special

from linkspark.advice.rate import corners
from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.methods.residuals import BANDS_PER_DOUBLING, SHAPE, ResidualTable
from linkspark.monotone import isotonic

_CUTS = 2 ** (np.arange(-BANDS_PER_DOUBLING, 3 * BANDS_PER_DOUBLING) / BANDS_PER_DOUBLING)
"""In multiples of the residual at which wrong links begin to outnumber right ones."""
_SAFETY = 1.0
"""Standard errors by which the right links beyond a cut must fall short of the false discovery rate."""
_TOO_FEW = 3.0
"""Standard errors by which the rows beyond a cut may fall short of the decoys, before the rate is in doubt there."""
_RIGHT_IN_FAR_REGION = 0.02
"""Where the corners tell the rate, at most this share of the far rows were right links in any real file tried."""
_SUREST = 0.995


@frozen
class Verdicts:
    """By band, flattened."""

    flagged: Array
    log_ratio: Array
    """Of a wrong link's chance of lying there to a right link's."""


def verdicts(table: ResidualTable, fdr: float, rate_error: float) -> Verdicts:
    """`rate_error` is the standard error of the table's rate, as a share of it."""
    far = np.zeros(SHAPE, bool)
    if seen := corners.rate_in_corners(table):
        # The corners have counted the wrong links themselves, and a rate that is too high would flag right ones.
        table = table.scaled(seen.value) if rate_error or seen.value < 1 else table
        rate_error = 0.0
        far = table.beyond_crossing(corners.FAR) & (fdr >= _RIGHT_IN_FAR_REGION)
    found = table.right()
    if found is None or not 0 < table.wrong_links < table.observed.sum():
        return Verdicts(far.ravel(), np.zeros(far.size))
    right, variance = found
    for cut in _CUTS:
        beyond = table.beyond_crossing(cut)
        rows, right_rows = table.observed[beyond].sum(), right[beyond].sum()
        error = np.hypot(np.sqrt(variance[beyond].sum()), rate_error * table.decoys[beyond].sum())
        if right_rows > -_TOO_FEW * error and max(right_rows, 0) + _SAFETY * error <= fdr * rows:
            return Verdicts((far | beyond).ravel(), _log_ratio(table, right))
    return Verdicts(far.ravel(), _log_ratio(table, right))


def _log_ratio(table: ResidualTable, right: Array) -> Array:
    """On each side of each stratum, the share of wrong links is made to rise with the residual."""
    rows = table.observed.reshape(-1, SHAPE[-1]) + 1e-6
    prior = table.wrong_links / table.observed.sum()
    share = (table.observed - right + 1e-6 * prior).reshape(rows.shape) / rows
    rising = np.array([isotonic(one, n) for one, n in zip(share, rows, strict=True)])
    least = prior * (1 - _SUREST)
    return (special.logit(np.clip(rising, least, max(_SUREST, prior))) - special.logit(prior)).ravel()
