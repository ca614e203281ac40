"""The functions that must see the whole file before they can be computed on any row, as `scale` must.

Each has a learner, which returns its *state* as plain JSON values: for formulaic's own transforms, the state that
formulaic would have kept from one frame.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import intervals, splines
from linkspark.formula.variable import Variable
from linkspark.frozen import frozen

_MAX_COLUMNS = 50
"""Of one polynomial or spline. It bounds the work that a formula from a model file can ask for."""
_VANISHED = 1e-12
"""A polynomial this much smaller than expected is rounding error: the variable has too few distinct values."""
_LEAST_DF = {"ns": 1, "cr": 2, "cs": 2, "cc": 2}


@frozen
class Transform:
    learn: Callable[..., dict[str, Any]]
    """Takes a `Variable`, and then the call's options."""
    apply: Callable[..., Any]
    """Takes values, the call's options, and `_state`."""
    several_columns: bool = False


def _learn_scale(x: Variable, center: Any = True, scale: Any = True, ddof: float = 1) -> dict[str, Any]:
    middle = x.mean if center is True else float(center or 0)
    if scale is True:
        squares = x.total(lambda values: ((values - middle) ** 2).sum())
        scale = np.sqrt(squares / max(x.rows - ddof, 1))
    # A constant stays zero, and is then dropped as aliased.
    return {"ddof": ddof, "center": middle, "scale": float(scale) if scale else None}


def _learn_standardize(x: Variable, center: Any = True, rescale: Any = True, ddof: float = 0) -> dict[str, Any]:
    return _learn_scale(x, center, rescale, ddof)


def _learn_center(x: Variable) -> dict[str, Any]:
    return _learn_scale(x, scale=False)


def _learn_poly(x: Variable, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    """Orthogonal polynomials by their recurrence, a pass for each.

    p₀ = 1 and pₖ₊₁ = (x − αₖ)·pₖ − (nₖ/nₖ₋₁)·pₖ₋₁, where nₖ = Σpₖ² and αₖ = Σx·pₖ²/nₖ.
    """
    alpha: list[float] = []
    norms: list[float] = []
    for k in range(0 if raw else degree + 1):
        norm, moment = x.total(partial(_next_polynomial_sums, alpha, norms))
        # Each degree multiplies the norm by about the variance, which is n₁/n₀.
        expected = norms[-1] * norms[1] / norms[0] if k > 1 else 0
        if not norm > _VANISHED * expected:
            raise InputError("In the formula, the degree of poly must be below the number of distinct values.")
        alpha = [*alpha, float(moment / norm)]
        norms = [*norms, float(norm)]
    return {"alpha": alpha, "norms2": norms}


def _next_polynomial_sums(alpha: list[float], norms: list[float], x: Array) -> Array:
    """Σp² and Σx·p²."""
    before, current = np.zeros_like(x), np.ones_like(x)
    for k, shift in enumerate(alpha):
        ratio = norms[k] / norms[k - 1] if k else 0
        before, current = current, (x - shift) * current - ratio * before
    return np.array([current @ current, (x * current) @ current])


STATEFUL = {
    "center": Transform(_learn_center, TRANSFORMS["center"]),
    "scale": Transform(_learn_scale, TRANSFORMS["scale"]),
    "standardize": Transform(_learn_standardize, TRANSFORMS["standardize"]),
    "cut": Transform(intervals.learn_cut, intervals.cut),
    "poly": Transform(_learn_poly, TRANSFORMS["poly"], several_columns=True),
    "bs": Transform(splines.learn_basis, TRANSFORMS["bs"], several_columns=True),
    "ns": Transform(splines.learn_natural, splines.natural, several_columns=True),
    **{
        name: Transform(partial(splines.learn_cubic, name), partial(splines.cubic, name), several_columns=True)
        for name in ("cr", "cs", "cc")
    },
}


def check_options(name: str, positional: list[Any], named: dict[str, Any]) -> None:
    """Done when a formula is read, since one from a model file goes through no learner."""
    if name == "cut":
        intervals.Cut(*positional, **named)
        return
    bound = inspect.signature(STATEFUL[name].learn).bind(None, *positional, **named)
    bound.apply_defaults()
    given = bound.arguments
    if "degree" in given:
        _check_size(given["degree"], 1, f"the degree of {name}")
    if "knots" in given:
        _check_spline(name, given)


def _check_spline(name: str, given: dict[str, Any]) -> None:
    df, knots = given["df"], given["knots"]
    if df is not None:
        _check_size(df, _LEAST_DF.get(name) or given["degree"], f"the df of {name}")
    if name == "ns" and isinstance(knots, int | float):
        knots = [knots]
    if knots is not None and (df is not None or not isinstance(knots, list) or len(knots) > _MAX_COLUMNS):
        raise InputError(f"In the formula, {name} takes df or a list of up to {_MAX_COLUMNS} knots, not both.")
    for option in ("include_intercept", "intercept"):
        if given.get(option):
            raise InputError(f"In the formula, {name} does not take {option}. Keep the model's own intercept.")
    if "constraints" in given and (given["constraints"] not in (None, "center") or (df is None and knots is None)):
        raise InputError(f"In the formula, {name} takes df or knots, and no constraints but 'center'.")


def _check_size(size: Any, least: int, what: str) -> None:
    if not isinstance(size, int) or not least <= size <= _MAX_COLUMNS:
        raise InputError(f"In the formula, {what} must be a whole number from {least} to {_MAX_COLUMNS}.")
