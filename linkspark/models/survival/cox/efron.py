"""Efron's (1977) treatment of d tied events, without a loop over them.

The k-th of them meets a risk set from which the share f = k/d of the dying has gone. With p the dying's share of the
risk set, that leaves 1 − fp of it. All that is needed are some means over k = 0, …, d − 1. For d = 1 they are
Breslow's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio

_SMALL_SHARE = 0.05
"""Below it three nodes are right to eleven digits, while the closed forms would lose theirs."""


class TiedMeans(NamedTuple):
    """By period, with u = 1/(1 − fp)."""

    u: Array
    fu: Array
    uu: Array
    fuu: Array
    ffuu: Array
    log_u: Array


def tied_means(count: Array, share: Array) -> TiedMeans:
    count = np.maximum(count, 1.0)
    means = _by_three_nodes(count, np.minimum(share, _SMALL_SHARE))
    large = (share > _SMALL_SHARE) & (count > 1)
    means[:, large] = _in_closed_form(count[large], share[large])
    return TiedMeans(*means)


def _by_three_nodes(d: Array, p: Array) -> Array:
    """Gauss's rule for the uniform distribution on d points, which is exact for polynomials of degree five."""
    squared_reach = np.maximum(3 * d**2 - 7, 0) / 20
    outer = ratio((d**2 - 1) / 12, 2 * squared_reach)
    f = ((d - 1) / 2 + np.sqrt(squared_reach) * np.array([[-1], [0], [1]])) / d
    u, weight = 1 / (1 - f * p), np.array([outer, 1 - 2 * outer, outer])
    return np.array([np.sum(weight * term, axis=0) for term in (u, f * u, u * u, f * u * u, (f * u) ** 2, np.log(u))])


def _in_closed_form(d: Array, p: Array) -> Array:
    """u = z/(z − k) with z = d/p, so sums of its powers are differences of polygamma functions."""
    z = d / p
    u = z * (special.digamma(z + 1) - special.digamma(z + 1 - d)) / d
    uu = z**2 * (special.polygamma(1, z + 1 - d) - special.polygamma(1, z + 1)) / d
    log_u = np.log(z) - (special.gammaln(z + 1) - special.gammaln(z + 1 - d)) / d
    return np.array([u, (u - 1) / p, uu, (uu - u) / p, (uu - 2 * u + 1) / p**2, log_u])
