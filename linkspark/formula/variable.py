"""One numeric variable, spread over the file, and the summaries of it that transforms learn from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.selection import Scan, quantiles
from linkspark.engine.stats import Largest
from linkspark.errors import InputError
from linkspark.frozen import frozen


@frozen
class FewNumbers:
    """Distinct values that add up over a file, and become None once there are more than `most`."""

    values: Array | None
    most: int

    @classmethod
    def of(cls, values: Array, most: int) -> "FewNumbers":
        distinct = np.unique(values)
        return cls(distinct if len(distinct) <= most else None, most)

    def __add__(self, other: "FewNumbers") -> "FewNumbers":
        if self.values is None or other.values is None:
            return FewNumbers(None, self.most)
        return FewNumbers.of(np.concatenate([self.values, other.values]), self.most)


@frozen
class Variable:
    scan: Scan
    values: Callable[[Any], Array]
    """Gives the variable in one table of the file."""

    def total(self, function: Callable[[Array], Any]) -> Any:
        """The sum over the file's tables of a function of their values. It costs a pass."""
        values = self.values
        return self.scan(lambda table: {"total": function(values(table))})["total"]

    @cached_property
    def _summary(self) -> dict[str, Any]:
        def sums(x: Array) -> dict[str, Any]:
            return {"rows": len(x), "sum": x.sum(), "ends": Largest([-x.min(initial=np.inf), x.max(initial=-np.inf)])}

        return dict(self.total(sums))

    @property
    def rows(self) -> int:
        return int(self._summary["rows"])

    @property
    def mean(self) -> float:
        return float(self._summary["sum"] / self.rows)

    def bounds(self, lower: float | None = None, upper: float | None = None) -> tuple[float, float]:
        """Those given, or else the smallest and the largest value."""
        minus_smallest, largest = self._summary["ends"].value
        return float(-minus_smallest if lower is None else lower), float(largest if upper is None else upper)

    def between(self, lower: float, upper: float) -> "Variable":
        values = self.values

        def inside(table: Any) -> Array:
            x = values(table)
            return x[(x >= lower) & (x <= upper)]

        return Variable(self.scan, inside)

    def distinct(self, most: int) -> Array | None:
        """The distinct values, unless there are more than `most`."""
        return self.total(lambda x: FewNumbers.of(x, most)).values

    def inner_quantiles(self, count: int) -> list[float]:
        """The points that cut the rows into `count` + 1 equal parts."""
        rows = self.total(len)
        if not rows:
            raise InputError("In the formula, no values lie between a spline's bounds.")
        return quantiles(self.scan, self.values, rows, inner_levels(count)).tolist() if count else []


def inner_levels(count: int) -> Array:
    return np.linspace(0, 1, count + 2)[1:-1]
