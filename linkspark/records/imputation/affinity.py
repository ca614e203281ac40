"""What the samplers need of a model: how well a row goes with a response. And their random numbers."""

from collections.abc import Callable

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.prepare.blocks.hashing import mixed


@frozen
class Affinity:
    """Rows and responses are both named by position: response j is the one that row j was linked to."""

    log_likelihood: Callable[[Array, Array], Array]
    """Of rows with responses, which broadcast. Terms in the response alone may be left out."""
    response_level: Array
    """By response: higher for those that suit the later rows of a block. It only helps a chain to start."""

    def among(self, chosen: Array) -> "Affinity":
        return Affinity(
            lambda rows, responses: self.log_likelihood(chosen[rows], chosen[responses]), self.response_level[chosen]
        )


class Randomness:
    """Numbers that depend on a row's key and on the count of calls, and so not on the other blocks of a task."""

    def __init__(self, keys: Array) -> None:
        self._keys, self._calls = keys, 0

    def uniform(self, rows: Array) -> Array:
        """Strictly between 0 and 1."""
        self._calls += 1
        salt = np.uint64(self._calls * 0x9E3779B97F4A7C15 % 2**64)
        return ((mixed(self._keys[rows] + salt) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
