"""Two small problems that many fits meet. `scipy.optimize` solves both, but takes longer to import than a small fit."""

from collections.abc import Callable

import numpy as np

from linkspark.arrays import Array


def isotonic(values: Array, weights: Array) -> Array:
    """The rising sequence nearest to a short one in weighted least squares, by pooling adjacent violators."""
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        size = 1
        while pools and pools[-1][0] >= mean:
            earlier_mean, earlier_weight, earlier_size = pools.pop()
            mean = (mean * weight + earlier_mean * earlier_weight) / (weight + earlier_weight)
            weight, size = weight + earlier_weight, size + earlier_size
        pools.append((mean, weight, size))
    return np.repeat([mean for mean, _, _ in pools], [size for _, _, size in pools])


def falling_root(function: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """Where a cheap function that is positive at `low` and negative at `high` crosses zero, by bisection."""
    for _ in range(int(np.ceil(np.log2((high - low) / tolerance)))):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > 0 else (low, middle)
    return (low + high) / 2
