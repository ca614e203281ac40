"""Additive statistics: what a kernel returns, and how they are summed."""

from collections.abc import Iterable
from dataclasses import fields, replace
from functools import reduce
from typing import Any, Self, TypeAlias

import numpy as np

from linkspark.frozen import frozen

Stats: TypeAlias = dict[Any, Any]
"""Sums by a key, such as a block's number. Values are numbers, arrays, nested Stats, or anything else with a `+`."""


@frozen
class Sums:
    """The base of a record of named sums. Records add field by field."""

    def __add__(self, other: Self) -> Self:
        return replace(self, **{f.name: add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)})


@frozen
class Largest:
    """A statistic that combines by elementwise maximum."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


def add(left: Any, right: Any) -> Any:
    """None, an empty dictionary and a key that one side lacks all count as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict) != isinstance(right, dict):
        return right if isinstance(left, dict) else left
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    return left + right


def scaled(sums: Any, factor: float) -> Any:
    """For sums that are all numbers or arrays."""
    if isinstance(sums, Sums):
        return replace(sums, **{f.name: scaled(getattr(sums, f.name), factor) for f in fields(sums)})
    if isinstance(sums, dict):
        return {key: scaled(value, factor) for key, value in sums.items()}
    return None if sums is None else factor * sums


def total(parts: Iterable[Any]) -> Any:
    return reduce(add, parts, {})
