"""R's `cut`: a number becomes the category of the interval that it lies in."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.variable import Variable
from linkspark.frozen import frozen

MOST_INTERVALS = 2_000
"""No model has more columns than this."""
_MARGIN = 0.001
"""The share of the range by which R moves the outer breaks out, so that both extremes fall inside."""
_MOST_DIGITS = 17
"""Enough to tell any two numbers apart."""


@frozen
class Cut:
    """The options of `cut`, in R's order."""

    breaks: list[float] | int
    """The ends of the intervals, or how many of equal width to make."""
    labels: list[Any] | None = None
    include_lowest: bool = False
    right: bool = True
    dig_lab: int = 3

    def __post_init__(self) -> None:
        if isinstance(self.breaks, list):
            count = len(self.breaks) - 1
            usable = count >= 1 and all(np.diff(np.sort(self.breaks)) > 0)
        else:
            count = self.breaks
            usable = isinstance(count, int) and 2 <= count <= MOST_INTERVALS
        if not usable:
            raise InputError("In the formula, cut takes a list of different breaks, or a number of intervals from 2.")
        if self.labels is None:
            return
        if not (isinstance(self.labels, list) and len(self.labels) == count):
            raise InputError(f"In the formula, cut makes {count} intervals, so labels must be a list of {count}.")

    @property
    def needs_data(self) -> bool:
        return not isinstance(self.breaks, list)

    def learn(self, x: Variable) -> dict[str, Any]:
        if isinstance(self.breaks, list):
            return {}
        smallest, largest = x.bounds()
        if smallest == largest:
            raise InputError("In the formula, cut is given a variable that is the same in every row.")
        ends = smallest + np.arange(self.breaks + 1) * ((largest - smallest) / self.breaks)
        margin = _MARGIN * (largest - smallest)
        ends[[0, -1]] = smallest - margin, largest + margin
        return {"breaks": ends.tolist()}

    def _ends(self, state: dict[str, Any]) -> Array:
        return np.sort(np.array(state["breaks"] if self.needs_data else self.breaks, dtype=np.float64))

    def names(self, state: dict[str, Any]) -> list[str]:
        """Of the intervals, from low to high. Intervals that share a label are one level."""
        if self.labels is not None:
            return [str(name) for name in self.labels]
        pairs = pairwise(_shortest_distinct(self._ends(state), self.dig_lab))
        names = [f"({low},{high}]" if self.right else f"[{low},{high})" for low, high in pairs]
        if self.include_lowest:
            outer = 0 if self.right else -1
            names[outer] = f"[{names[outer][1:-1]}]"
        return names

    def apply(self, x: Array, state: dict[str, Any]) -> pa.Array:
        """The name of each value's interval, or null where it has none."""
        ends = self._ends(state)
        interval = np.searchsorted(ends, x, side="left" if self.right else "right") - 1
        last = len(ends) - 2
        if self.include_lowest:
            interval[x == ends[0]] = 0
            interval[x == ends[-1]] = last
        outside = (interval < 0) | (interval > last)
        return pa.array(self.names(state)).take(pa.array(interval, mask=outside))


def _shortest_distinct(ends: Array, least_digits: int) -> list[str]:
    for digits in range(min(least_digits, _MOST_DIGITS), _MOST_DIGITS + 1):
        written = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in ends]
        if len(set(written)) == len(written):
            break
    return written


def learn_cut(x: Variable, *positional: Any, **named: Any) -> dict[str, Any]:
    return Cut(*positional, **named).learn(x)


def cut(x: Array, *positional: Any, _state: dict[str, Any], **named: Any) -> pa.Array:
    return Cut(*positional, **named).apply(x, _state)
