"""Additive statistics: what a kernel returns, and how they are summed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

Stats: TypeAlias = dict[Any, Any]
"""Values are numbers, arrays, nested Stats, or anything else with a `+` (lists concatenate)."""


@dataclass(frozen=True)
class Largest:
    """A statistic that combines by elementwise maximum."""

    value: Any

    def __add__(self, other: "Largest") -> "Largest":
        return Largest(np.maximum(self.value, other.value))


def add(left: Stats, right: Stats) -> Stats:
    """The sum, key by key. A key that one side lacks counts as nothing."""
    merged = dict(left)
    for key, value in right.items():
        if key not in merged:
            merged[key] = value
        elif isinstance(value, dict):
            merged[key] = add(merged[key], value)
        else:
            merged[key] = merged[key] + value
    return merged


def total(parts: Iterable[Stats]) -> Stats:
    return reduce(add, parts, {})
