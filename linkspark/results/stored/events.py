"""What the model file holds where the link is the event, and its sensitivity grid as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from linkspark.advice import event_wording
from linkspark.advice.event_grid import GridPoint
from linkspark.advice.events import EventAdvice
from linkspark.advice.steps import Advice
from linkspark.linkage.events.rates import EventRates
from linkspark.methods.suite import Suite
from linkspark.results.method_result import critical_value, student_freedom
from linkspark.results.stored.designs import uncentred
from linkspark.results.stored.model_records import EventsRecord

NO_RECORDS = (
    "Where the link is the event there are no records: the rates say how many links are missed or false, and not which."
)


def _rounded(rate: float) -> float:
    """An exact mean of the groups' rates would give away how many events each group has."""
    return float(f"{rate:.3g}")


def rate_keys(rates: EventRates) -> dict[str, Any]:
    """For fits and tables alike."""
    overall = zip(("missed_rate", "false_link_rate"), rates.overall(), strict=True)
    return {
        **{name: {"estimate": _rounded(rate), "std_error": _rounded(error)} for name, (rate, error) in overall},
        "groups": len(rates.groups),
        "assumption": event_wording.assumption(rates),
    }


def event_keys(advice: Advice, min_cell: int) -> dict[str, Any]:
    if not isinstance(advice, EventAdvice):
        return {}
    rates = advice.rates
    linked = rates.linked.sum()
    is_small = linked < min_cell or (not rates.are_counts and rates.exposure.sum() - linked < min_cell)
    counts = {"linked_events": linked, "true_events": rates.true_events.sum()}
    return {
        "events": {
            **rate_keys(rates),
            **{name: None if is_small else round(float(count)) for name, count in counts.items()},
            "grid": [_grid_point(point, advice.suite) for point in advice.grid],
        }
    }


def _grid_point(point: GridPoint, suite: Suite) -> dict[str, Any]:
    assumed = {
        "missed_rate": _rounded(point.missed_rate),
        "false_link_rate": _rounded(point.false_link_rate),
        "is_stated": point.is_stated,
    }
    if (fit := suite.usable(point.name)) is None:
        return assumed | dict.fromkeys(("estimates", "std_errors", "critical_value"))
    transform = uncentred(suite.analysis)
    return assumed | {
        "estimates": transform @ fit.beta,
        "std_errors": np.sqrt(np.maximum(np.diag(transform @ fit.beta_covariance @ transform.T), 0)),
        "critical_value": critical_value(student_freedom(fit.details), 0.05),
    }


def grid_table(events: EventsRecord, terms: Sequence[str]) -> pd.DataFrame:
    """Without the points that have no solution."""
    points = [point.to_json() for point in events.grid if point.estimates is not None]

    def by_point(key: str) -> np.ndarray:
        return np.repeat(np.array([point[key] for point in points], float), len(terms))

    estimate, error = (np.array([p[key] for p in points], float).ravel() for key in ("estimates", "std_errors"))
    margin = by_point("critical_value") * error
    assumed = {name: by_point(name) for name in ("missed_rate", "false_link_rate")}
    figures = {"estimate": estimate, "std_error": error, "ci_low": estimate - margin, "ci_high": estimate + margin}
    return pd.DataFrame(assumed | {"term": pd.Series(list(terms) * len(points), dtype=str)} | figures)
