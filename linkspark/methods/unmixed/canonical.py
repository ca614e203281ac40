"""Block totals for any model whose score is w·(t − μ)·x. There G is the block's mean x."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linkspark.arrays import Array, dense, scale_rows
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.families.glm import Gaussian
from linkspark.inference.linear_terms import LinearTerms, PoolSums
from linkspark.inference.newton import Evaluation
from linkspark.linkage.wrong_partners import STRAYS
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans
from linkspark.methods.unmixed.totals import TotalsTerm, WithTotals
from linkspark.models.corrected import CanonicalEquations, CorrectedModel


@dataclass(frozen=True, kw_only=True)
class UnmixedCanonical(WithTotals, CorrectedModel):
    def evaluation_of(self, theta: Array, fixed: PoolSums, sums: Any) -> Evaluation:
        """The totals' term is the gradient of nothing, and its Jacobian is not symmetric."""
        found = super().evaluation_of(theta, fixed, sums)
        return replace(found, objective=None) if found.objective_is_guide else found

    def _sizes_and_weights(self, shard: Shard, whole: Stats | None) -> BlockMeans:
        """Only what does not depend on the model is taken from it."""
        return BlockMeans(Gaussian(), np.zeros(shard.x.shape[1]), shard, whole, self.problem.facts.weight)

    def _pool_totals(self, theta: Array, shard: Shard) -> Stats:
        """By block: the sums of μ, and of its slopes."""
        equations, pool = self.equations(theta), shard.pool
        assert isinstance(equations, CanonicalEquations)
        fitted = equations.fitted(pool)
        slopes = equations.mean_slopes(fitted)
        return {
            "mu": np.array([pool.blocks.sum(mu, pool.weight) for mu in equations.means(fitted)]),
            "slopes": {at: pool.blocks.sum(pool.x, pool.weight * slopes[at]) for at in np.ndindex(slopes.shape[:2])},
        }

    def part_totals(self, theta: Array, shard: Shard) -> Stats:
        own = self._pool_totals(theta, shard)
        own["slopes"] = {at: dense(sums) for at, sums in own["slopes"].items()}
        return self._sizes_and_weights(shard, None).totals() | {"model": own}

    def totals_term(self, terms: LinearTerms, shard: Shard, share: Array, whole: Stats | None) -> TotalsTerm | None:
        blocks, equations, spread = self._sizes_and_weights(shard, whole), terms.equations, shard.blocks.spread
        assert isinstance(equations, CanonicalEquations)
        if blocks.by_pairs:  # Its true partner may be none of the candidates, so a doubtful link only loses weight.
            return None
        totals, count = whole["model"] if whole else self._pool_totals(equations.theta, shard), blocks.total("count")
        weight = share * blocks.block_weight
        if self.problem.mean_weight:
            weight *= blocks.analysis_weight / self.problem.mean_weight
        observed = equations.observed(terms.responses(shard))
        if STRAYS in terms.pools.partners:
            observed = self.without_strays(
                observed, equations.observed(terms.pools.partners[STRAYS][:, None]), terms, shard
            )
        residuals = np.nan_to_num(observed - (totals["mu"] / count)[:, shard.blocks.index])
        ones, places = np.ones(len(shard)), range(len(residuals))
        slopes = [
            [Blend(shard, None, ones, scale_rows(totals["slopes"][row, column], 1 / count)) for column in places]
            for row in places
        ]
        return TotalsTerm(Blend(shard, None, spread(weight), blocks.mean("x")), residuals, slopes)
