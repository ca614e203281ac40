"""The plain fit at each threshold on `link_probability`, as the model file holds it."""

from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.results.stored.designs import uncentred


def threshold_keys(advice: Advice) -> dict[str, Any]:
    transform, points = uncentred(advice.suite.analysis), []
    for threshold in advice.thresholds:
        point = {"threshold": threshold.lowest, "links": threshold.links, "expected_wrong": threshold.expected_wrong}
        figures: dict[str, Any] = {"estimates": None, "std_errors": None}
        if fit := advice.suite.usable(threshold.name):
            variances = np.diag(transform @ fit.beta_covariance @ transform.T)
            figures = {"estimates": transform @ fit.beta, "std_errors": np.sqrt(np.maximum(variances, 0))}
        points.append(point | figures)
    return {"thresholds": points} if points else {}
