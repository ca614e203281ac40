"""How surprising each response is, if its link is right."""

import numpy as np

from linkspark.arrays import Array
from linkspark.families.family import Family

_SMALLEST = 1e-300


def p_values(family: Family, y: Array, mu: Array, w: Array) -> tuple[Array, Array]:
    """Twice the tail on y's side of μ, so that P(p ≤ τ) ≤ τ; and log p, which still ranks where p underflows."""
    p = np.minimum(2 * family.own_tail(y, mu, w), 1.0)
    log_p = np.log(np.maximum(p, _SMALLEST))
    if (far := p < _SMALLEST).any():
        log_p[far] -= 0.5 * w[far] * family.deviance(y[far], mu[far]) / family.scale
    return p, log_p
