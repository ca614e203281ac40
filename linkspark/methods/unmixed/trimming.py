"""A GLM's terms, with those pairs left out whose response is far from the base record's fitted value.

That is no longer linear in a few responses, so a pool's sums are taken by level of the response (see `range_sums`).
"""

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.linear_terms import LinearTerms
from linkspark.inference.pairs import Crossed, SignedPairs
from linkspark.linkage import range_sums
from linkspark.linkage.range_sums import Ranges
from linkspark.methods.residuals import Window
from linkspark.models.glm.equations import GlmEquations


@frozen
class TrimmedEquations(GlmEquations):
    window: Window


@frozen
class TrimmedTerms(LinearTerms):
    equations: TrimmedEquations
    partners_matter = False
    """A window keeps residuals of both signs, which leaves a response next to no effect on others' terms."""

    def _ranges(self, shard: Shard) -> Ranges:
        return self.once("ranges", shard, lambda: self.equations.window.ranges(shard))

    def _lent(self, shard: Shard, weight: Array | None) -> Array:
        responses = self.equations.responses(shard)
        return (responses if weight is None else responses * weight).T

    def responses(self, rows: Shard) -> Array:
        return self.equations.responses(rows) * self._ranges(rows).holds_own

    def partner_sum(self, shard: Shard, weight: Array) -> Array:
        return range_sums.histogram(self._lent(shard, weight), self._ranges(shard))

    def drawn(self, shard: Shard, pairs: Crossed) -> Array:
        def make() -> Array:
            if pairs.pool is not None:
                return range_sums.from_histogram(self.pools.partners[pairs.pool], self._ranges(shard)).T
            return range_sums.within_blocks(
                shard.blocks, self._lent(shard, pairs.partner_weight), self._ranges(shard)
            ).T

        return np.asarray(self.once(f"drawn from {pairs.pool}", shard, make))

    def base_sums(self, pairs: SignedPairs) -> Stats:
        return {}
