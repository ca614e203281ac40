"""The weighting estimators, Gᵀ(y − Qμ) = 0: Lahiri-Larsen, Chambers and BLUE. They differ in G.

Q is the expected linkage, so Qμ is the mean of the linked responses if the mean model is right. Lahiri and Larsen
(2005) take G = QX, Chambers (2009) takes G = X, and BLUE takes G = Q·(∂μ/∂β)/Var(y).

Their Jacobian, GᵀQ·dμ/dβ, is not symmetric, so the sandwich is J⁻¹MJ⁻ᵀ.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, gram, ratio
from linkspark.engine.shard import Shard, is_nearly_known
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Solution
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Anchorable, over_rows, split_totals
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans, LinkedMoments, leaves_out_blocks

Instrument = Callable[[LinkedMoments], Blend]
"""G, scaled so that the Jacobian is comparable with XᵀWX."""


def lahiri_larsen(mixed: LinkedMoments) -> Blend:
    return mixed.x.times(mixed.means.shard.blocks.spread(mixed.means.block_weight))


def chambers(mixed: LinkedMoments) -> Blend:
    shard = mixed.means.shard
    return Blend(shard, shard.blocks.spread(mixed.means.block_weight))


def blue(mixed: LinkedMoments) -> Blend:
    return mixed.slope.times(ratio(np.array(mixed.means.family.scale), mixed.variance))


@frozen
class ModelVariance(Sums):
    """For the blocks that are too few to show their own variance."""

    meat: Array
    pearson: float
    blocks: float


@frozen
class Spreads(Sums):
    """Weighted sums of squares."""

    of_residuals: float
    of_fitted: float
    of_responses: float


@frozen
class WeightingSums(Sums):
    score: Array
    jacobian: Array
    by_model: ModelVariance | None = None
    spreads: Spreads | None = None
    audit: Array | None = None
    """By audit: how far one standard error of it moves the score."""


class WeightingState(NamedTuple):
    totals: Any
    """Of the split blocks."""
    is_spurious: bool


@frozen
class Weighting(Anchorable):
    instrument: Instrument
    known_rate: bool = False
    """Use the shards' mismatch rates. Otherwise a = 1: the paper's Q, or the candidates' probabilities."""
    audit_size: int | None = None
    by_pairs: bool = False

    @property
    def leaves_out_blocks(self) -> bool:
        return leaves_out_blocks(self.problem) and not self.by_pairs

    @property
    def cancels_mismatches(self) -> bool:
        """Whether the equation sees block totals only, which no permutation changes."""
        return self.instrument is lahiri_larsen and not (self.known_rate or self.by_pairs)

    def means(self, beta: Array, totals: Stats, shard: Shard) -> BlockMeans:
        family, facts = self.problem.family, self.problem.facts
        return BlockMeans(family, beta, shard, totals.get(shard.part_of), facts.weight, facts.mean)

    def totals(self, beta: Array) -> Steps[Stats]:
        if self.by_pairs:
            return {}
        return (yield from split_totals(self.problem, lambda shard: self.means(beta, {}, shard).totals()))

    def included(self, shard: Shard) -> Array:
        return (
            is_nearly_known(shard.size, shard.unknown) if self.leaves_out_blocks else np.ones(len(shard.blocks), bool)
        )

    def weights(self, mixed: LinkedMoments) -> Blend:
        shard, g = mixed.means.shard, self.instrument(mixed)
        if self.problem.mean_weight and self.known_rate:
            g = g.times(self.problem.weighted(shard, np.ones(len(shard))))
        elif self.problem.mean_weight:
            g = g.times(shard.blocks.spread(mixed.means.analysis_weight / self.problem.mean_weight))
        return g.times(shard.blocks.spread(self.included(shard))) if self.leaves_out_blocks else g

    def mixed(self, means: BlockMeans) -> LinkedMoments:
        return LinkedMoments(means, means.shard.block_rate * means.reach if self.known_rate else None)

    def sums_with(self, mixed: LinkedMoments, g: Blend) -> WeightingSums:
        shard, problem = mixed.means.shard, self.problem
        sums = WeightingSums(score=g.times(mixed.residual).total(), jacobian=g.cross(mixed.slope))
        if self.cancels_mismatches:
            return replace(sums, by_model=self._model_variance(mixed.means))
        if not problem.facts.spans_constant:
            return sums
        # The equations can have roots that explain less than no covariates do, or more variance than there is.
        weight = problem.weighted(shard, shard.weight)
        deviations = mixed.residual, mixed.means.mu - problem.facts.mean, shard.y - problem.facts.mean
        return replace(sums, spreads=Spreads(*(float(weight @ one**2) for one in deviations)))

    def _by_model(self, shard: Shard) -> Array:
        """Large blocks are too few to show their own variance, and their rows' residuals overstate it."""
        applies = self.cancels_mismatches and self.problem.mean_weight is None  # A design goes by the rows alone.
        return ~self.problem.is_small(shard) & (shard.lost == shard.unknown) & applies

    def _model_variance(self, means: BlockMeans) -> ModelVariance | None:
        shard, weight = means.shard, means.block_weight
        if (
            self.problem.facts.sizes.values[-1] <= self.problem.largest_small_block
            and not self.problem.has_split_blocks
        ):
            return None
        here = self.included(shard) * (shard.lost == shard.unknown) * shard.blocks.sizes / shard.size
        variance = means.total("variance") / weight
        return ModelVariance(
            meat=gram(means.mean("x"), here * self._by_model(shard) * variance * weight**2),
            pearson=here @ ratio((means.total("y") - means.total("mu")) ** 2, variance),
            blocks=here.sum(),
        )

    def sums(self, theta: Array, fixed: Stats | None, shard: Shard) -> WeightingSums:
        """`fixed` holds the totals of the split blocks."""
        mixed = self.mixed(self.means(theta, fixed or {}, shard))
        return self._sums_with_audit(mixed, self.weights(mixed))

    def sums_and_scores(self, theta: Array, fixed: None, shard: Shard) -> tuple[WeightingSums, Matrix, Stats]:
        mixed = self.mixed(self.means(theta, {}, shard))
        g = self.weights(mixed)
        return self._sums_with_audit(mixed, g), self.unit_scores(mixed, g), {}

    def score(self, theta: Array, fixed: None, shard: Shard) -> Array:
        mixed = self.mixed(self.means(theta, {}, shard))
        return self.weights(mixed).times(mixed.residual).total()

    def _sums_with_audit(self, mixed: LinkedMoments, g: Blend) -> WeightingSums:
        shard, sums = mixed.means.shard, self.sums_with(mixed, g)
        if self.audit_size and shard.rate is not None:
            # Each distinct rate is one audit. Past a limit they count as one, which errs on the wide side.
            rates = self.problem.facts.rates
            rate = np.maximum(shard.block_rate, 0.5 / self.audit_size)
            error = shard.blocks.spread(np.sqrt(rate * (1 - rate) / self.audit_size))
            audit = np.zeros(len(rate), int) if rates is None else np.searchsorted(rates, shard.block_rate)
            return replace(
                sums, audit=g.times(mixed.means.rate_slope * error).totals_by(audit, 1 if rates is None else len(rates))
            )
        return sums

    def extra_meat(self, sums: WeightingSums) -> Array:
        meat = np.zeros((self.problem.columns, self.problem.columns))
        if model := sums.by_model:
            meat += model.meat * model.pearson / max(model.blocks - self.problem.columns, 1)
        if sums.audit is not None:
            meat += sums.audit.T @ sums.audit
        return meat

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        totals = yield from self.totals(theta)
        sums = yield from over_rows(partial(self.sums, theta, totals))
        return replace(self.evaluation_of(theta, totals, sums), passes=1 + bool(totals))

    def evaluation_of(self, theta: Array, fixed: Stats | None, sums: WeightingSums) -> Evaluation:
        unit = self.problem.rows * self.problem.family.scale
        state = WeightingState(fixed or {}, is_spurious(sums))
        return Evaluation(sums.score, sums.jacobian, unit, state=state, extra_meat=self.extra_meat(sums))

    def unit_scores(self, mixed: LinkedMoments, g: Blend | None = None) -> Matrix:
        shard = mixed.means.shard
        residual = mixed.residual * shard.blocks.spread(~self._by_model(shard))
        return (g or self.weights(mixed)).times(residual).unit_sums(self.problem.units(shard))

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return self.unit_scores(self.mixed(self.means(theta, state.totals, shard)))

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        facts = self.problem.facts
        sizes = facts.known_sizes if self.leaves_out_blocks else facts.sizes
        details = {"rows_left_out": facts.rows - int(sizes.values @ sizes.counts)}
        if self.cancels_mismatches:
            details["degrees_of_freedom"] = int(sizes.counts.sum()) - self.problem.columns
        return details

    def why_hopeless(self, solution: Solution) -> str | None:
        spurious = solution.evaluation.state.is_spurious
        return "it heads for a root that cannot explain the responses" if spurious else None


def is_spurious(sums: WeightingSums | None) -> bool:
    found = sums and sums.spreads
    return bool(found and max(found.of_residuals / 1.05, found.of_fitted / 1.5) > found.of_responses)
