"""What the corners say: rows with a low fitted value and a high response, and the mirror.

Any region holds at least its wrong links, so its rows over its decoys bound the rate from above. That needs no model
of the responses, but the decoys must be like the wrong partners. Where the signal is so strong that right links never
reach the corners, the bound is the rate.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from linkspark import limits
from linkspark.arrays import Array
from linkspark.methods.residuals import STRATA, ResidualTable, outward_sums

FAR, _FARTHER = 2.0, 3.0
"""In multiples of the residual at which wrong links begin to outnumber right ones."""


class Multiple(NamedTuple):
    """Of the rate at which a table was made."""

    value: float
    std_error: float


class Bound(NamedTuple):
    """In multiples of the rate at which a table was made."""

    upper: float
    central: float
    """The same region's ratio, with no allowance for chance."""


def _corner_sums(counts: Array) -> Array:
    """Both corners together, for strata ever nearer the middle and for every cut."""
    outward = outward_sums(counts)
    low_fit_high_response, the_mirror = np.cumsum(outward[:, 1], axis=0), np.cumsum(outward[::-1, 0], axis=0)
    return (low_fit_high_response + the_mirror)[[0, 1, STRATA // 2 - 1, STRATA - 1]]


def upper_bound(table: ResidualTable) -> Bound:
    observed, decoys = _corner_sums(table.observed).ravel(), _corner_sums(table.decoys).ravel()
    with np.errstate(divide="ignore"):
        highest = special.gammainccinv(observed + 1, limits.BOUND_LEVEL) / decoys
    best = int(np.argmin(highest))
    return Bound(float(highest[best]), float(observed[best] / decoys[best]) if decoys[best] else np.inf)


def far_share(table: ResidualTable) -> float:
    """The share of the wrong links that would lie far beyond the right ones."""
    return float(table.decoys[table.beyond_crossing(FAR)].sum() / table.wrong_links) if table.wrong_links else 0.0


def rate_in_corners(table: ResidualTable) -> Multiple | None:
    """None unless the signal is strong, and the far rows are spread as the decoys are."""
    multiple = upper_bound(table).central
    for _ in range(2):
        if not (0 < multiple < np.inf and table.scaled(multiple).shows_right_links):
            return None
        far = table.scaled(multiple).beyond_crossing(FAR)
        observed, decoys = table.observed[far].sum(), table.decoys[far].sum()
        if not observed or decoys < limits.STRONG_SHARE * table.wrong_links:
            return None
        multiple = observed / decoys
    farther = table.scaled(multiple).beyond_crossing(_FARTHER)
    for part in (far & farther, far & ~farther):
        found, expected = ((counts * part).sum(axis=(0, 2)) for counts in (table.observed, multiple * table.decoys))
        if (np.abs(found - expected) > limits.PLATEAU * expected + limits.BEYOND_CHANCE * np.sqrt(expected + 1)).any():
            return None
    if (table.observed * far).sum(axis=(0, 2)).min() < limits.LEAST_IN_A_CORNER:
        return None
    return Multiple(float(multiple), float(multiple / np.sqrt(observed)))
