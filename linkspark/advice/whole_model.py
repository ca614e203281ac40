"""Whether a likelihood's whole model holds, so that its rate and its tails can be believed.

A mixture can explain skew, heavy tails or a slightly wrong link function as wrong links, and then pass checks of the
distribution that is left. But a heavy tail still follows the fitted mean, and a wrong link does not. So unmixing at the
likelihood's own rate must give the likelihood's coefficients.
"""

from typing import Any

import numpy as np

from linkspark.advice.knowledge import Knowledge
from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.inference.problem import Estimator
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.methods.analysis import Analysis

_FEW_TRIALS = 5


def is_binary(analysis: Analysis) -> bool:
    """Such a response has no distribution beyond its mean, so checks of it cannot fail."""
    return len(analysis.problem.family.edges) == 2 and analysis.facts.weight < _FEW_TRIALS


@frozen
class _LikelihoodError(RateError):
    estimator: Estimator
    theta: Array
    state: Any
    leverage: Array
    """How the rate moves with the score."""

    def influence(self, shard: Shard, units: Segments) -> Array:
        return np.asarray(self.estimator.scores(self.theta, self.state, shard) @ self.leverage)[:, None]


def own_rate_as_uniform(name: str, fit: Fit, known: Knowledge) -> RateEstimate:
    at_risk, solution = known.at_risk, fit.solution
    state, scale = solution.evaluation.state, at_risk.rows / at_risk.with_mates
    leverage = state.slope @ fit.bread[-len(state.slope) :] / at_risk.with_mates
    error = _LikelihoodError(fit.estimator, solution.evaluated_at, state, leverage)
    rate = min(fit.details["mismatch_rate"] * scale, at_risk.highest_rate(0.0))
    return at_risk.uniform(rate, 0.0, name, fit.details["mismatch_rate_se"] * scale, error)
