"""The ℓ1-penalized estimator: each row gets an offset o = √n·ξ, at a price of c = λ√n per unit.

For fixed β the best offset moves the row's score r to s = clip(r, −c, c), so offsets are never stored.
What is minimised is the objective with the offsets profiled out. Its gradient is −Xᵀs, and its curvature
comes from the rows with no offset. The paper's Algorithm 1 uses that of all rows instead.
"""

from dataclasses import field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, gram
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, Solution
from linkspark.inference.passes import Steps
from linkspark.inference.precision import x_for_jacobian, x_for_meat
from linkspark.inference.problem import Anchorable, over_rows


class Rows(NamedTuple):
    """What the offsets depend on."""

    y: Array
    w: Array
    eta: Array
    score: Array
    price: Array

    def take(self, rows: Array) -> "Rows":
        return Rows(*(column[rows] for column in self))


class Offsets(NamedTuple):
    offset: Array
    score: Array
    """After the offset."""
    active: Array
    """The numbers of the rows whose offset is not zero."""
    curvature: Array
    """Of those rows, at η + o."""


@frozen
class OffsetSums(Sums):
    objective: float
    score: Array
    curvature: Array
    active: float
    """Rows with an offset."""
    split: Stats = field(default_factory=dict)
    """By split block, under the constraint."""


@frozen
class OffsetState:
    active: int = 0
    multipliers: dict[int, float] = field(default_factory=dict)
    """ν, by split block."""
    multiplier_slopes: dict[int, Array] = field(default_factory=dict)
    """a/t, by split block: ν moves with β by minus this."""


def offsets_at(family: Family, rows: Rows, multiplier: Array | float = 0.0) -> Offsets:
    """The offsets that bring each score within its price of the multiplier. Infinite if none can."""
    score = np.minimum(np.maximum(rows.score, multiplier - rows.price), multiplier + rows.price)
    active = np.flatnonzero(score != rows.score)
    y, w = rows.y[active], rows.w[active]
    mu = family.mean_at_score(y, score[active] / w)
    offset = np.zeros(len(score))
    offset[active] = family.link.predictor(mu) - rows.eta[active]
    return Offsets(offset, score, active, w * family.curvature(y, mu))


@frozen
class Penalized(Anchorable):
    price: float
    """c, for a row whose score has the standard deviation `sigma`."""
    sigma: float
    price_by: Array | None = None
    """Coefficients that give each row's standard deviation, if prices are to follow it."""
    alternating: bool = False
    may_be_flat = True

    @property
    def may_anchor(self) -> bool:
        return not self.alternating

    def search(self) -> Search:
        # Algorithm 1 converges linearly, so a small step does not yet mean a small error.
        return replace(super().search(), tolerance=1e-19) if self.alternating else super().search()

    def rows(self, beta: Array, shard: Shard) -> Rows:
        family, eta = self.problem.family, shard.predictor(beta)
        price = np.full(len(shard), self.price)
        if self.price_by is not None:
            information = family.information(family.mean(shard.predictor(self.price_by)))
            price *= np.sqrt(shard.weight * family.scale * np.maximum(information, 1e-300)) / self.sigma
        score = shard.weight * family.score(shard.y, family.mean(eta))
        return Rows(shard.y, shard.weight, eta, score, price)

    def _free_rows(self, beta: Array, shard: Shard) -> Rows:
        """Safe matches take no offset. Other blocks of one are the constrained estimator's business."""
        rows = self.rows(beta, shard)
        return rows._replace(price=np.where(shard.safe, 1e300, rows.price)) if shard.safe.any() else rows

    def sums_at(self, shard: Shard, rows: Rows, found: Offsets) -> OffsetSums:
        family = self.problem.family
        curvature = rows.w * family.curvature(rows.y, family.mean(rows.eta))
        curvature[found.active] = found.curvature if self.alternating else 0.0
        return OffsetSums(
            objective=rows.w @ family.loss(rows.y, rows.eta + found.offset) + rows.price @ np.abs(found.offset),
            score=shard.x.T @ found.score,
            curvature=gram(x_for_jacobian(shard), curvature),
            active=len(found.active),
        )

    def sums(self, theta: Array, fixed: None, shard: Shard) -> OffsetSums:
        rows = self._free_rows(theta, shard)
        return self.sums_at(shard, rows, offsets_at(self.problem.family, rows))

    def evaluation_of(self, theta: Array, fixed: None, sums: OffsetSums) -> Evaluation:
        unit, state = self.problem.rows * self.problem.family.scale, OffsetState(round(sums.active))
        return Evaluation(sums.score, sums.curvature, unit, sums.objective, state=state)

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluation_of(theta, None, (yield from over_rows(partial(self.sums, theta, None))))

    def finish(self, solution: Solution) -> Steps[Solution]:
        """Standard errors need the profiled curvature, whichever solver found the minimum."""
        if not self.alternating:
            return solution
        profiled = yield from replace(self, alternating=False).evaluator()(solution.evaluated_at)
        return replace(solution, evaluation=profiled, passes=solution.passes + profiled.passes)

    def offsets(self, theta: Array, state: Any, shard: Shard) -> Offsets:
        return offsets_at(self.problem.family, self._free_rows(theta, shard))

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self.problem.units(shard).sum(x_for_meat(shard), self.offsets(theta, state, shard).score)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        rows = self.problem.facts.rows
        return {
            "lam": self.price / np.sqrt(rows),
            "prefactor": self.price / (self.sigma * np.sqrt(np.log(rows + self.problem.columns))),
            "nonzero_offsets": round(solution.evaluation.state.active / self.problem.share),
        }
