"""Splines, with bounds and knots learned from the whole file.

`bs`, `cr`, `cs` and `cc` are formulaic's, and their learners return the state that it would have kept.
`ns` is R's, which formulaic lacks.
"""

from typing import Any

import numpy as np
import scipy
from formulaic.transforms import TRANSFORMS

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.variable import Variable, inner_levels

_CUBIC = 3
_MOST_DISTINCT = 100_000
"""With more distinct values a variable is nearly continuous, and their quantiles are much the same as the rows'."""


def learn_basis(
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
        covered = x if extrapolation == "extend" else x.between(lower, upper)
        inner = covered.inner_quantiles(df - degree)
    return {"lower_bound": lower, "upper_bound": upper, "knots": _padded(lower, inner, upper, degree)}


def _padded(lower: float, inner: list[float], upper: float, degree: int) -> list[float]:
    return [lower] * (degree + 1) + inner + [upper] * (degree + 1)


def learn_cubic(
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
        # Each knot gives a column, the two bounds included. Centring takes one away, and so does closing a cycle.
        count = df - 2 + bool(constraints) + (name == "cc")
        inner = _quantiles_of_distinct(x.between(lower, upper), count)
    state = {"lower_bound": lower, "upper_bound": upper, "constraints": None, "knots": sorted({lower, upper, *inner})}
    if not constraints:
        return state

    def column_sums(values: Array) -> Array:
        basis = TRANSFORMS[name](values, extrapolation=extrapolation, _state=dict(state))
        return np.array([column.sum() for column in basis.values()])

    return state | {"constraints": [(x.total(column_sums) / x.rows).tolist()]}


def _quantiles_of_distinct(x: Variable, count: int) -> list[float]:
    distinct = x.distinct(_MOST_DISTINCT)
    return x.inner_quantiles(count) if distinct is None else np.quantile(distinct, inner_levels(count)).tolist()


def cubic(name: str, x: Array, *positional: Any, _state: dict[str, Any], **named: Any) -> Any:
    if _state.get("constraints"):
        _state["constraints"] = np.array(_state["constraints"], dtype=np.float64)
    return TRANSFORMS[name](x, *positional, **named, _state=_state)


def learn_natural(
    x: Variable,
    df: int | None = None,
    knots: list[float] | float | None = None,
    intercept: bool = False,
    boundary_knots: list[float] | None = None,
) -> dict[str, Any]:
    lower, upper = x.bounds() if boundary_knots is None else sorted(map(float, boundary_knots))
    inner = [] if knots is None else sorted(map(float, np.atleast_1d(knots)))
    if df is not None:
        inner = x.between(lower, upper).inner_quantiles(df - 1)
    if not (-np.inf < lower < upper < np.inf and all(lower < knot < upper for knot in inner)):
        raise InputError(
            "In the formula, the knots of ns must lie strictly between its boundary knots. If many rows share the "
            "smallest or the largest value, lower df or give knots."
        )
    return {"lower_bound": lower, "upper_bound": upper, "knots": inner}


def natural(x: Array, *_positional: Any, _state: dict[str, Any], **_named: Any) -> dict[int, Array]:
    """The basis of R's splines::ns, column for column.

    Take the cubic B-splines but the first, which the intercept stands for. With C their second derivatives at the
    two bounds and Cᵀ = QR, all but the first two columns of Q combine them into curves that are straight there.
    Beyond the bounds the curves go on as straight lines.
    """
    lower, upper = _state["lower_bound"], _state["upper_bound"]
    knots = _padded(lower, _state["knots"], upper, _CUBIC)
    all_but_first = np.eye(len(knots) - _CUBIC - 1)[:, 1:]
    curvature = scipy.interpolate.BSpline(knots, all_but_first, _CUBIC)([lower, upper], nu=2)
    straight_at_bounds = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    curves = scipy.interpolate.BSpline(knots, all_but_first @ straight_at_bounds, _CUBIC)

    nearest = np.clip(x, lower, upper)
    basis = curves(nearest)
    beyond = x != nearest
    basis[beyond] += (x - nearest)[beyond, None] * curves(nearest[beyond], nu=1)
    return dict(enumerate(basis.T, start=1))
