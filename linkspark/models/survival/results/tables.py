"""What a survival model's result gives as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linkspark.errors import InputError
from linkspark.models.survival.hazards import Hazards, limits_of_curve, stored_hazards
from linkspark.results.method_result import MethodResult

Stored = Mapping[str, Any]
"""The model file's `survival`."""
_FIGURES = ("survival", "std_error", "ci_low", "ci_high")


def hazards_of(survival: Stored, method: str) -> Hazards:
    hazards = stored_hazards(survival, method)
    if not any(stratum["times"] for stratum in hazards.stored["strata"]):
        raise InputError("No baseline hazard was stored: there are over 100 strata, or fewer events than min_cell.")
    return hazards


def hazard_ratios(survival: Stored, method: MethodResult, alpha: float) -> pd.DataFrame:
    baseline = survival["baselines"][method.name]
    ratios = MethodResult(
        method.name,
        pd.Series(baseline["log_ratios"], method.params.index),
        np.array(baseline["covariance"]),
        method.converged,
        method.passes,
        method.warnings,
        method.details,
    )
    limits = np.exp(ratios.conf_int(alpha))
    table = {
        "hazard_ratio": np.exp(ratios.params),
        "ci_low": limits[0],
        "ci_high": limits[1],
        "p_value": ratios.pvalues,
    }
    return pd.DataFrame(table).drop(index="Intercept", errors="ignore").rename_axis("term")


def baseline_hazard(hazards: Hazards, at_means: bool, critical: float) -> pd.DataFrame:
    x, tables = np.array([hazards.stored["centre"]]) * at_means, []
    for number, stratum in enumerate(hazards.stored["strata"]):
        log_hazard, error = (part[0] for part in hazards.at(x, 0.0, np.array([number]), np.array(stratum["times"])))
        with np.errstate(over="ignore"):  # Zero may lie very far from the data, as for a year.
            hazard, low, high = (np.exp(log_hazard + side * critical * error) for side in (0, -1, 1))
        figures = {"cumulative_hazard": hazard, "std_error": hazard * error}
        limits = {"ci_low": low, "ci_high": high}
        tables.append(pd.DataFrame({"stratum": stratum["label"], "time": stratum["times"]} | figures | limits))
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def kaplan_meier(survival: Stored, critical: float) -> pd.DataFrame:
    columns = ["group", "time", "at_risk", *(prefix + name for prefix in ("", "plain_") for name in _FIGURES)]
    tables = []
    for curve in survival["curves"]:
        values = [curve["label"], curve["times"], curve["at_risk"]]
        for figures in (curve.get("corrected") or curve["plain"], curve["plain"]):
            share, error = (np.array(figures[name], float) for name in ("survival", "std_error"))
            values += list(limits_of_curve(share, error, critical))
        tables.append(pd.DataFrame(dict(zip(columns, values, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)


def proportional_hazards(survival: Stored, terms: Sequence[str]) -> pd.DataFrame:
    if not (check := survival["proportional_hazards"]):
        raise InputError("Proportional hazards are checked for a Cox model that converged and has several event times.")
    change, error = (np.array(check[name], float) for name in ("changes", "std_errors"))
    table = {"change": change, "std_error": error, "chi_square": (change / error) ** 2, "p_value": check["p_values"]}
    overall = pd.DataFrame({name: [check[name]] for name in ("chi_square", "p_value")}, ["(all terms)"])
    return pd.concat([pd.DataFrame(table, list(terms)), overall]).rename_axis("term")
