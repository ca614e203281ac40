"""What the GUILD and RECORD guidelines ask of a linked study, as far as the model file can answer."""

from collections.abc import Mapping, Sequence
from typing import Any

from linkspark.report.fitted import Estimates, Model
from linkspark.report.formats import MISSING, estimate, figure, minus, percent

_UNBALANCED = 0.1
"""The standardised difference from which two groups are commonly called unbalanced."""
_MEANS = ("all", "linked", "unlinked", "reweighted")
_DIFFERENCES = ("difference_before", "difference_after")


def balance_rows(model: Model) -> list[dict[str, Any]]:
    """The least balanced predictors first, each with its levels in order."""
    balance = (model.get("missed_links") or {}).get("balance", [])
    worst: dict[str, float] = {}
    for row in balance:
        worst[row["predictor"]] = max(worst.get(row["predictor"], 0.0), abs(row["difference_before"] or 0))
    return [_balance_row(row) for row in sorted(balance, key=lambda row: -worst[row["predictor"]])]


def _balance_row(row: Mapping[str, Any]) -> dict[str, Any]:
    is_level = row["level"] is not None
    return {
        "name": f"{row['predictor']}: {row['level']}" if is_level else row["predictor"],
        "is_suppressed": row["all"] is None,
        "means": [percent(row[name]) if is_level else figure(row[name]) for name in _MEANS],
        "differences": [(minus(f"{row[name] or 0:z.2f}"), abs(row[name] or 0) > _UNBALANCED) for name in _DIFFERENCES],
    }


def threshold_rows(model: Model, best: Estimates, positions: Sequence[int]) -> list[tuple[str, list[tuple[str, str]]]]:
    """By term: its estimate and standard error at each threshold, and then those of the recommended method."""
    points = model.get("thresholds") or []

    def cell(values: Sequence[Any] | None, errors: Sequence[Any] | None, position: int) -> tuple[str, str]:
        if values is None or errors is None or errors[position] is None:
            return MISSING, ""
        return estimate(values[position], errors[position]), estimate(errors[position], errors[position])

    columns = [(point["estimates"], point["std_errors"]) for point in points] + [(list(best.params), list(best.bse))]
    return (
        [(model["terms"][n], [cell(values, errors, n) for values, errors in columns]) for n in positions]
        if points
        else []
    )
