"""The corrected GLM. Where it falls back on a block's total, G = Σ(∂μ/∂β)/ΣVar(y)."""

from dataclasses import replace

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.linear_terms import LinearTerms, PoolSums
from linkspark.linkage.wrong_partners import STRAYS
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans
from linkspark.methods.residuals import Window
from linkspark.methods.unmixed.totals import TotalsTerm, WithTotals
from linkspark.methods.unmixed.trimming import TrimmedEquations, TrimmedTerms
from linkspark.models.glm.corrected import CorrectedGlm


@frozen
class Unmixed(WithTotals, CorrectedGlm):
    window: Window | None = None
    """Pairs of a row and a response outside it are ignored, the decoys' as well as the links'."""
    totals_weighted_at: Array | None = None
    """The θ at which G is taken, if it does not follow the fit."""

    def weighted_at(self, theta: Array) -> "Unmixed":
        return self if self.problem.has_split_blocks else replace(self, totals_weighted_at=theta)

    @property
    def fits_dispersion(self) -> bool:
        """Only where the rows can tell it."""
        return super().fits_dispersion and not (self.window or self.rate.rests_on_totals)

    def file_responses(self) -> Array | None:
        return None if self.window else super().file_responses()

    def terms(self, theta: Array, pools: PoolSums) -> LinearTerms:
        if not self.window:
            return super().terms(theta, pools)
        return TrimmedTerms(TrimmedEquations(theta, self.family_at(theta), self.window), pools)

    def _block_means(self, theta: Array, whole: Stats | None, shard: Shard) -> BlockMeans:
        beta, facts = theta[: self.problem.columns], self.problem.facts
        return BlockMeans(self.family_at(theta), beta, shard, whole, facts.weight, facts.mean)

    def part_totals(self, theta: Array, shard: Shard) -> Stats:
        return self._block_means(theta, None, shard).totals()

    def totals_term(self, terms: LinearTerms, shard: Shard, share: Array, whole: Stats | None) -> TotalsTerm:
        pools, spread = terms.pools, shard.blocks.spread
        theta, held = terms.equations.theta, self.totals_weighted_at
        means = self._block_means(theta, whole, shard)
        for_g = means if held is None or np.array_equal(held, theta) else self._block_means(held, whole, shard)
        precision = ratio(share * for_g.block_weight * for_g.family.scale, for_g.mean("variance"))
        if self.problem.mean_weight:
            precision *= means.analysis_weight / self.problem.mean_weight
        slope, y = Blend(shard, None, np.ones(len(shard)), means.mean("slope_x")), shard.y
        g = slope if for_g is means else replace(slope, means=for_g.mean("slope_x"))
        if STRAYS in pools.partners and not self.window:
            weight, weighted_y = pools.partners[STRAYS][:2]
            y = self.without_strays(y, ratio(weighted_y, weight), terms, shard)
        return TotalsTerm(g.times(spread(precision)), (y - spread(means.mean("mu")))[None], [[slope]])
