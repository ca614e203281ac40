"""The sensitivity curves as the model file holds them, and as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linkspark.arrays import Array
from linkspark.results.method_result import critical_value

OVER = {"rate": "over_rate", "stray_share": "over_stray_share"}
_CONCLUSIONS = ("below zero", "not clearly different from zero", "above zero")


def curve_point(rate: float, stray_share: float, beta: Array, covariance: Array, freedom: float) -> dict[str, Any]:
    return {
        "rate": rate,
        "stray_share": stray_share,
        "estimates": beta,
        "std_errors": np.sqrt(np.maximum(np.diag(covariance), 0)),
        "critical_value": critical_value(freedom, 0.05),
    }


def conclusion_changes(points: Sequence[Mapping[str, Any]], terms: Sequence[str], in_use: float) -> dict[str, Any]:
    """By term: the rate nearest to that in use at which its 95% interval comes to hold zero, or ceases to."""
    if len(points) < 2:
        return {}
    rates = np.array([point["rate"] for point in points])
    with np.errstate(all="ignore"):
        clearness = np.array([p["estimates"] / (p["critical_value"] * p["std_errors"]) for p in points])
    conclusion = 1 + (clearness > 1) - 1 * (clearness < -1)
    start, changes = int(np.argmin(np.abs(rates - in_use))), {}
    for column, term in enumerate(terms):
        held = conclusion[start, column]
        differs = np.flatnonzero(conclusion[:, column] != held)
        if len(differs):
            other = differs[np.argmin(np.abs(rates[differs] - rates[start]))]
            before = other - np.sign(other - start)
            becomes = 1 if held != 1 else conclusion[other, column]
            edge = (held if held != 1 else becomes) - 1
            way = (edge - clearness[before, column]) / (clearness[other, column] - clearness[before, column])
            rate = rates[before] + way * (rates[other] - rates[before])
            changes[term] = {"rate": rate, "from": _CONCLUSIONS[held], "to": _CONCLUSIONS[becomes]}
    return changes


def curve_table(sensitivity: Mapping[str, Any], terms: Sequence[str], over: str) -> pd.DataFrame:
    points = sensitivity[OVER[over]]

    def by_point(key: str) -> Array:
        return np.repeat(np.array([point[key] for point in points], float), len(terms))

    estimate, error = (np.array([p[key] for p in points], float).ravel() for key in ("estimates", "std_errors"))
    margin = by_point("critical_value") * error
    assumed = {name: by_point(name) for name in dict.fromkeys([over, "rate"])}
    figures = {"estimate": estimate, "std_error": error, "ci_low": estimate - margin, "ci_high": estimate + margin}
    return pd.DataFrame(assumed | {"term": pd.Series(list(terms) * len(points), dtype=str)} | figures)
