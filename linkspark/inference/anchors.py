"""What one pass sums at the anchors of many fits. `anchored` makes the fits from that."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, dense, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation
from linkspark.inference.precision import in_single_precision, x_for_jacobian
from linkspark.inference.problem import Anchorable, Problem
from linkspark.inference.sandwich import Meat, MeatSums

SPREADS = 4.0
"""The multiple of the sample's own error that must lie within what is allowed."""


class Allowance(NamedTuple):
    """How far a large file's fit may be from the exact one."""

    estimates: float = 0.01
    """In standard errors, for any coefficient."""
    std_errors: float = 0.01
    """As a share of themselves."""


@frozen
class Anchor:
    estimator: Anchorable
    theta: Array
    allowance: Allowance
    may_borrow: bool = False
    """Whether the file need only give its score. It must not be compared, and its sums must have a `jacobian`."""
    fixed_sums: Any = None

    def sums(self, shard: Shard) -> Any:
        return self.estimator.sums(self.theta, self.fixed_sums, shard)

    def score(self, shard: Shard) -> Array:
        return self.estimator.score(self.theta, self.fixed_sums, shard)

    def checks(self, shard: Shard) -> Any:
        return self.estimator.checks(self.theta, self.fixed_sums, shard)


@frozen
class PassSums(Sums):
    own: dict[str, Any]
    """By fit: its estimator's sums."""
    meat: dict[str, MeatSums]
    extremes: Any


@frozen
class AnchorPass:
    """The kernel, for the file and for the sample."""

    anchors: Mapping[str, Anchor]
    references: list[str]
    compared: list[str]
    single_precision: bool
    extremes: Callable[[Shard], Array] | None
    borrowers: tuple[str, ...] = ()
    """The fits whose sums are their score alone."""

    def __call__(self, shard: Shard) -> PassSums:
        shard = in_single_precision(shard) if self.single_precision else shard
        meat, own = Meat(self.references, self.compared), {}
        for name, anchor in self.anchors.items():
            if name in self.borrowers:
                own[name] = anchor.score(shard)
                continue
            estimator = anchor.estimator
            own[name], scores, checks = estimator.sums_and_scores(anchor.theta, anchor.fixed_sums, shard)
            # The score's slope in what is stacked under it comes from this very pass, so the two stay apart for now.
            influence = estimator.stacked and estimator.stacked.influence(shard, estimator.problem.units(shard))
            meat.add(name, scores if influence is None else side_by_side([scores, influence]), checks)
        return PassSums(own=own, meat=meat.sums(), extremes=self.extremes(shard) if self.extremes else 0.0)


def extreme_rows(plain: Problem, inverse: Array, beta: Array, shard: Shard) -> Array:
    """By coefficient: the sum of squares of the rows' remainders in the plain fit, up to a factor."""
    family, x = plain.family, x_for_jacobian(shard)
    effect = (inverse / np.sqrt(np.diag(inverse))[:, None] * np.sqrt(plain.rows)).astype(x.dtype) @ x.T
    variance = np.sqrt(np.diag(inverse) * plain.rows).astype(x.dtype) @ (effect * dense(x).T)
    remainder = variance * shard.weight * family.information(family.mean(shard.predictor(beta)))
    return (np.square(effect, out=effect) @ (remainder**2).astype(x.dtype)).astype(np.float64)


def loading_of(estimator: Anchorable, at: Evaluation, columns: int) -> Array:
    """Turns the columns of `AnchorPass` into the units' scores."""
    loading = estimator.loading(at)
    if loading.shape[1] < columns:
        assert at.stacked_slope is not None
        return np.hstack([loading, at.stacked_slope])
    return loading
