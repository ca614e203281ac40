"""`unmixed` for a binomial or Poisson regression in which the link is the event.

β solves Σ wᵢ·(ỹᵢ − sᵢ·μᵢ)·xᵢ = 0, with ỹ the unmixed event and s the stretch of the row's time at risk (see `rates`).
Over the linkage each term has the mean that it would have in a perfectly linked file, whether or not the model holds.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, cross, gram
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.inference.newton import Evaluation, Solution
from linkspark.inference.passes import Steps
from linkspark.inference.points import Points
from linkspark.inference.problem import Estimator, over_rows
from linkspark.linkage.events.rates import NUDGE, EventRates
from linkspark.linkage.events.stated import Outcomes


def read_response(has_exposure: bool, shard: Shard) -> Outcomes:
    """The offset of a rate is the logarithm of its exposure."""
    return Outcomes(shard.y, shard.weight, np.exp(shard.offset) if has_exposure else None)


@dataclass(frozen=True)
class UnmixedEvents(Estimator):
    rates: EventRates
    has_points = True

    @property
    def stacked(self) -> EventRates:
        return self.rates

    def corrects_sandwich(self) -> bool:
        """So that at rates of zero it is the plain fit, errors and all."""
        return False

    def points(self, theta: Array, state: Any, shard: Shard) -> Points:
        family, (events, stretch) = self.problem.family, self.rates.unmixed(shard)
        data = np.column_stack([shard.weight * stretch, shard.weight * events])
        return Points(family, shard.x, family.mean(shard.predictor(theta)), self.problem.weighted(shard, data))

    def _sums(self, beta: Array, shard: Shard) -> Stats:
        family, (events, stretch) = self.problem.family, self.rates.unmixed(shard)
        weight, eta = self.problem.weighted(shard, shard.weight), shard.predictor(beta)
        mu = family.mean(eta)
        return {
            "loss": weight @ (stretch * family.loss(np.zeros(1), eta) - events * eta),
            "score": shard.x.T @ (weight * (events - stretch * mu)),
            "curvature": gram(shard.x, weight * stretch * family.information(mu)),
        }

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        sums = yield from over_rows(partial(self._sums, theta))
        return Evaluation(sums["score"], sums["curvature"], self.problem.rows, sums["loss"])

    def _slopes(self, beta: Array, shard: Shard) -> Stats:
        score = self.points(beta, None, shard).score
        changes = [replace(self, rates=moved).points(beta, None, shard).score - score for moved in self.rates.nudged()]
        return {"slope": np.hstack([cross(shard.x, self.rates.by_group(shard, one / NUDGE)) for one in changes])}

    def finish(self, solution: Solution) -> Steps[Solution]:
        sums = yield from over_rows(partial(self._slopes, solution.evaluated_at))
        evaluation = replace(solution.evaluation, stacked_slope=sums["slope"])
        return replace(solution, evaluation=evaluation, passes=solution.passes + 1)

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self.problem.units(shard).sum(shard.x, self.points(theta, state, shard).score)
