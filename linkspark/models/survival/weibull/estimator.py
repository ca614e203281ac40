"""Weibull regression under any correction.

A row of high risk with a long-lived partner has a huge cumulative hazard, and its decoys a hugely negative one. One
such row can outweigh the file, and leave the equations without a root. So a row whose noise from the linkage nears the
whole file's standard deviation loses weight, and more rows do if there is still no root. That weight depends on the
covariates alone, so it brings no bias under the model. It is 1 at a rate of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.inference.corrected import Corrected
from linkspark.inference.fit import Fit
from linkspark.inference.newton import TOLERANCE, Search, Solution
from linkspark.inference.passes import Steps
from linkspark.models.survival.baselines import Baseline, weibull_baseline
from linkspark.models.survival.weibull.equations import WeibullEquations

NOISE_LIMITS = (1.0, 0.1, 0.03, 0.01)
"""A row's noise, over the standard deviation of the number of events, at which it begins to lose weight. The first
leaves real cohorts' fits as they were. The others move them by up to two standard errors, and so are last resorts."""
_LONGEST_STEP = 0.5
"""In log σ."""
_SIX_DIGITS = 1e-15
"""Standard errors are taken one step before the solution. This tolerance leaves them right to six digits."""
_HIGH_RISKS_LOSE_WEIGHT = (
    "Rows of very high risk lost weight, as their wrong partners left the equations without a solution. If the model "
    "fits those rows badly, the estimates lean toward the others."
)


def squared_exposure(shape: float, log_unit: float, shard: Shard) -> Array:
    """The weighted sum of the squared changes in tᵏ, and that of the weights."""
    equations = WeibullEquations(np.array([-np.log(shape)]), log_unit)
    exposure = equations.responses(replace(shard, weight=np.ones(len(shard))))[2]
    return np.array([shard.weight @ exposure**2, shard.weight.sum()])


def scale_details(theta: Array, covariance: Array, position: int) -> dict[str, Any]:
    scale = float(np.exp(theta[position]))
    return {"scale": scale, "scale_se": scale * float(np.sqrt(max(covariance[position, position], 0.0)))}


def _shortened(step: Array) -> Array:
    return step / max(1.0, abs(step[-1]) / _LONGEST_STEP)


@dataclass(frozen=True, kw_only=True)
class Weibull(Corrected):
    log_unit: float
    """The log of a typical time. With wrong partners, the one at which their tᵏ has a root mean square of 1."""
    event_share: float
    """Events over rows."""
    wrong_share: float = 0.0
    noise_limit: float = NOISE_LIMITS[0]
    horizons: Callable[[Shard], Array] | None = None
    note: str | None = None

    @property
    def responses_vary(self) -> bool:
        return True

    @property
    def may_anchor(self) -> bool:
        return False

    @property
    def unit(self) -> float:
        return self.problem.rows * self.event_share * self.problem.facts.weight

    def equations(self, theta: Array) -> WeibullEquations:
        share, highest_risk = min(self.wrong_share, 0.5), np.inf
        if share > 0:
            allowed = self.noise_limit * np.sqrt(self.problem.rows * self.event_share)
            highest_risk = allowed * (1 - share) / np.sqrt(share)
        return WeibullEquations(theta, self.log_unit, highest_risk, self.horizons)

    def corrects_sandwich(self) -> bool:
        return False

    def search(self) -> Search:
        search = replace(super().search(), metric=linalg.block_diag(self.problem.metric, self.unit), bend=_shortened)
        is_exact = self.tolerance == TOLERANCE and self.wrong_share <= 0 and not search.trust_contraction
        return replace(search, tolerance=_SIX_DIGITS) if is_exact else search

    def finish(self, solution: Solution) -> Steps[Solution]:
        yield from ()
        return replace(solution, stopped_early=self.tolerance > TOLERANCE)

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        return weibull_baseline(fit, times)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        note = _HIGH_RISKS_LOSE_WEIGHT if self.noise_limit < NOISE_LIMITS[0] else self.note
        details = scale_details(solution.theta, covariance, self.problem.columns) | self.correction.details()
        return details | ({"note": note} if note else {})
