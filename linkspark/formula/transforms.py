"""The state of formulaic's stateful transforms, learned over the whole file instead of one frame.

Each learner returns the state that formulaic would have kept, as plain JSON values.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from linkspark.arrays import Array
from linkspark.engine.selection import Scan, quantiles
from linkspark.engine.stats import Largest
from linkspark.errors import InputError

_MAX_COLUMNS = 50
_MAX_DISTINCT = 100_000


@dataclass(frozen=True)
class _Distinct:
    """The distinct values, or None once there are too many."""

    values: Array | None

    @classmethod
    def of(cls, values: Array) -> "_Distinct":
        distinct = np.unique(values)
        return cls(distinct if len(distinct) <= _MAX_DISTINCT else None)

    def __add__(self, other: "_Distinct") -> "_Distinct":
        if self.values is None or other.values is None:
            return _Distinct(None)
        return _Distinct.of(np.concatenate([self.values, other.values]))


@dataclass(frozen=True)
class Variable:
    """One numeric variable, spread over the file."""

    scan: Scan
    values: Callable[[Any], Array]

    def total(self, function: Callable[[Array], Any]) -> Any:
        values = self.values
        return self.scan(lambda table: {"total": function(values(table))})["total"]

    @cached_property
    def summary(self) -> dict[str, Any]:
        return dict(self.total(lambda x: {"n": len(x), "sum": x.sum(), "ends": Largest([-x.min(), x.max()])}))

    def bounds(self, lower: float | None, upper: float | None) -> tuple[float, float]:
        low, high = self.summary["ends"].value
        return float(-low if lower is None else lower), float(high if upper is None else upper)

    def between(self, lower: float, upper: float) -> "Variable":
        values = self.values
        return Variable(self.scan, lambda table: (x := values(table))[(x >= lower) & (x <= upper)])

    def inner_quantiles(self, count: int) -> list[float]:
        levels = np.linspace(0, 1, count + 2)[1:-1]
        if not (rows := self.total(len)):
            raise InputError("In the formula, no values lie between a spline's bounds.")
        return quantiles(self.scan, self.values, rows, levels).tolist() if count else []


def _scale(x: Variable, center: Any = True, scale: Any = True, ddof: float = 1) -> dict[str, Any]:
    n = x.summary["n"]
    middle = float(x.summary["sum"] / n) if center is True else float(center or 0)
    if scale is True:
        scale = np.sqrt(x.total(lambda v: ((v - middle) ** 2).sum()) / max(n - ddof, 1))
    # A constant stays zero, and is then dropped as aliased.
    return {"ddof": ddof, "center": middle, "scale": float(scale) if scale else None}


def _standardize(x: Variable, center: Any = True, rescale: Any = True, ddof: float = 0) -> dict[str, Any]:
    return _scale(x, center, rescale, ddof)


def _center(x: Variable) -> dict[str, Any]:
    return _scale(x, scale=False)


def _last_polynomial(alpha: list[float], norms: list[float], x: Array) -> Array:
    before, current = np.zeros_like(x), np.ones_like(x)
    for k, shift in enumerate(alpha):
        before, current = current, (x - shift) * current - (norms[k] / norms[k - 1] if k else 0) * before
    return np.array([current @ current, (x * current) @ current])


def _poly(x: Variable, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    alpha: list[float] = []
    norms: list[float] = []
    for k in range(0 if raw else degree + 1):
        norm, moment = x.total(partial(_last_polynomial, alpha, norms))
        if not norm > (1e-12 * norms[-1] * norms[1] / norms[0] if k > 1 else 0):
            raise InputError("In the formula, the degree of poly must be below the number of distinct values.")
        alpha, norms = [*alpha, float(moment / norm)], [*norms, float(norm)]
    return {"alpha": alpha, "norms2": norms}


def _basis_spline(
    x: Variable,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> dict[str, Any]:
    lower, upper = x.bounds(lower_bound, upper_bound)
    inner = sorted(map(float, knots or []))
    if df is not None:
        inner = (x if extrapolation == "extend" else x.between(lower, upper)).inner_quantiles(df - degree)
    padded = [lower] * (degree + 1) + inner + [upper] * (degree + 1)
    return {"lower_bound": lower, "upper_bound": upper, "knots": padded}


def _cubic_spline(
    name: str,
    x: Variable,
    df: int | None = None,
    knots: list[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
    extrapolation: str = "extend",
) -> dict[str, Any]:
    lower, upper = x.bounds(lower_bound, upper_bound)
    inner = list(map(float, knots or []))
    if df is not None:
        count, inside = df - 2 + bool(constraints) + (name == "cc"), x.between(lower, upper)
        # formulaic uses quantiles of the distinct values; a nearly continuous variable has much the same.
        if (distinct := inside.total(_Distinct.of).values) is None:
            inner = inside.inner_quantiles(count)
        else:
            inner = np.quantile(distinct, np.linspace(0, 1, count + 2)[1:-1]).tolist()
    state = {
        "lower_bound": lower,
        "upper_bound": upper,
        "constraints": None,
        "knots": sorted({lower, upper, *inner}),
    }
    if constraints:
        basis = partial(TRANSFORMS[name], extrapolation=extrapolation, _state=dict(state))
        sums = x.total(lambda v: np.array([column.sum() for column in basis(v).values()]))
        state["constraints"] = [(sums / x.summary["n"]).tolist()]
    return state


STATEFUL: dict[str, Callable[..., dict[str, Any]]] = {
    "center": _center,
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _basis_spline,
    **{name: partial(_cubic_spline, name) for name in ("cr", "cs", "cc")},
}
SEVERAL_COLUMNS = ("poly", "bs", "cr", "cs", "cc")


def check_arguments(name: str, rest: list[Any], keywords: dict[str, Any]) -> None:
    """Done when a formula is read, since one from a model file goes through no learner."""
    bound = inspect.signature(STATEFUL[name]).bind(None, *rest, **keywords)
    bound.apply_defaults()
    given = bound.arguments
    df, knots = given.get("df"), given.get("knots")
    if "degree" in given:
        _check_size(given["degree"], 1, f"the degree of {name}")
    if df is not None:
        _check_size(df, given.get("degree", 2), f"the df of {name}")
    if knots is not None and (df is not None or not isinstance(knots, list) or len(knots) > _MAX_COLUMNS):
        raise InputError(f"In the formula, {name} takes df or a list of up to {_MAX_COLUMNS} knots, not both.")
    if given.get("include_intercept"):
        raise InputError("In the formula, bs does not take include_intercept. Keep the model's own intercept.")
    if "constraints" in given and (given["constraints"] not in (None, "center") or (df is None and knots is None)):
        raise InputError(f"In the formula, {name} takes df or knots, and no constraints but 'center'.")


def _check_size(size: Any, least: int, what: str) -> None:
    if not isinstance(size, int) or not least <= size <= _MAX_COLUMNS:
        raise InputError(f"In the formula, {what} must be a whole number from {least} to {_MAX_COLUMNS}.")
