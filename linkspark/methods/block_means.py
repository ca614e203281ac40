"""Q, the expected linkage, as it acts on one shard: Qv = (1 − a)·v + a·(the mean of v over the block's pool)."""

from functools import cached_property
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, dense, ratio, scale_rows
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.passes import once_a_pass
from linkspark.inference.problem import Problem
from linkspark.methods.blend import Blend

_TOTALS = ("count", "mu", "mu_squared", "variance", "x", "slope_x", "y", "inverse_weight", "analysis_weight")
_LEAST_SHARE_LEFT = 0.25


def has_enough_blocks(problem: Problem) -> bool:
    """Whether the blocks, safe matches among them, are enough for a fit to their totals."""
    return problem.is_enough(int(problem.facts.blocks * problem.share)) and not problem.facts.is_selective


def leaves_out_blocks(problem: Problem) -> bool:
    """A block may hold an unknown row's response, so its total is left out if enough others remain."""
    facts, known = problem.facts, problem.facts.known_sizes
    if not facts.unknown_rows:
        return False
    plenty = (
        problem.is_enough(int(known.counts.sum())) and known.values @ known.counts >= _LEAST_SHARE_LEFT * facts.rows
    )
    return bool(plenty)


def lost_rows_warning(problem: Problem) -> list[str]:
    """For a fit to block totals."""
    facts = problem.facts
    left_out = facts.rows - int(facts.known_sizes.values @ facts.known_sizes.counts)
    if left_out and leaves_out_blocks(problem):
        return [f"It leaves out {left_out:,} rows in blocks that lost a row, whose response they may hold."]
    if facts.unknown_rows:
        return [
            f"Its blocks lost {facts.unknown_rows:,} rows, whose responses may sit on other rows. "
            "Mismatches with those rows stay uncorrected."
        ]
    return []


@once_a_pass
def _share_of_block(shard: Shard) -> Array:
    return shard.blocks.spread(1 / shard.blocks.sizes)


@once_a_pass
def _mean_x(shard: Shard) -> Matrix:
    return shard.blocks.sum(shard.x, _share_of_block(shard))


@frozen
class BlockMeans:
    """The fitted means of a shard at one β, and what they average to in each block."""

    family: Family
    beta: Array
    shard: Shard
    whole: Stats | None = None
    """For a part of a split block: `totals` over all parts."""
    usual_weight: float = 1.0
    usual_response: float = 0.0
    """The file's mean, which stands for a response whose partner is not among its candidates."""

    @property
    def by_pairs(self) -> bool:
        return self.shard.pool.is_linked is not None

    @cached_property
    def mu(self) -> Array:
        return self.family.mean(self.shard.predictor(self.beta))

    @cached_property
    def _pool_mu(self) -> Array:
        pool = self.shard.other_pool
        return self.family.mean(pool.predictor(self.beta)) if pool else self.mu

    @cached_property
    def _known(self) -> dict[str, Any]:
        return dict(self.whole or {})

    @cached_property
    def _no_partner(self) -> Array | float:
        pool = self.shard.pool
        return np.maximum(1 - pool.blocks.sum(pool.weight), 0) if self.by_pairs else 0.0

    def _sum(self, name: str) -> Matrix:
        shard, pool, mu = self.shard, self.shard.pool, self._pool_mu
        over_pool = pool.blocks.sum
        match name:
            case "count":
                if not shard.other_pool:
                    return shard.blocks.sizes.astype(float)
                return over_pool(pool.weight) + self._no_partner
            case "mu":
                return over_pool(mu, pool.weight) + self._no_partner * self.usual_response
            case "mu_squared":
                return over_pool(mu**2, pool.weight) + self._no_partner * self.usual_response**2
            case "variance":
                usual = self.family.variance(np.array(self.usual_response))
                return over_pool(self.family.variance(mu), pool.weight) + self._no_partner * usual
            case "x":
                return over_pool(pool.x, pool.weight)
            case "slope_x":
                return over_pool(pool.x, pool.weight * self.family.link.slope(mu))
            case "analysis_weight":
                return shard.blocks.sum(np.ones(len(shard)), shard.analysis_weight)
        return shard.blocks.sum(shard.y if name == "y" else 1 / shard.weight)

    def total(self, name: str) -> Matrix:
        if name not in self._known:
            self._known[name] = self._sum(name)
        return self._known[name]

    def totals(self) -> Stats:
        return {name: dense(self._sum(name)) for name in _TOTALS}

    @cached_property
    def _means(self) -> dict[str, Matrix]:
        return {}

    def mean(self, name: str) -> Matrix:
        if name not in self._means:
            self._means[name] = self._mean(name)
        return self._means[name]

    def _mean(self, name: str) -> Matrix:
        shard = self.shard
        if name in ("x", "slope_x") and not (self.whole or shard.other_pool):
            if name == "x":
                return _mean_x(shard)
            return shard.blocks.sum(shard.x, self.family.link.slope(self.mu) * _share_of_block(shard))
        total, share = self.total(name), 1 / self.total("count")
        return total * share if total.ndim == 1 else scale_rows(total, share)

    @cached_property
    def block_weight(self) -> Array:
        """Weights travel with the responses, and so betray where they came from. A complete block's mean does not."""
        own = self.shard.complete & (self.shard.safe[self.shard.blocks.starts] if self.by_pairs else True)
        return np.where(own, self.shard.size / self.total("inverse_weight"), self.usual_weight)

    @property
    def analysis_weight(self) -> Array:
        """By block: its rows' mean. A total cannot tell the rows apart, so they share it."""
        return self.total("analysis_weight") / np.maximum(self.shard.size, 1)

    @cached_property
    def reach(self) -> Array:
        """By block: a/α = M/(M − 1), for a pool of M rows."""
        count = self.total("count")
        return ratio(count, np.rint(count) - 1)

    @cached_property
    def rate_slope(self) -> Array:
        """−d(Qμ)/dα."""
        spread = self.shard.blocks.spread
        return spread(self.reach) * (self.mu - spread(self.mean("mu")))


@frozen
class LinkedMoments:
    """The moments of the linked responses, given a for each block. None is a = 1."""

    means: BlockMeans
    a: Array | None

    @cached_property
    def _by_row(self) -> Array:
        return np.ones(len(self.means.shard)) if self.a is None else self.means.shard.blocks.spread(self.a)

    def _mix(self, own: Array, pooled: Array) -> Array:
        pooled = self.means.shard.blocks.spread(pooled)
        return pooled if self.a is None else own + self._by_row * (pooled - own)

    @cached_property
    def mean(self) -> Array:
        return self._mix(self.means.mu, self.means.mean("mu"))

    @cached_property
    def residual(self) -> Array:
        return self.means.shard.y - self.mean

    def _blend(self, own: Array | float, means: Matrix) -> Blend:
        return Blend(self.means.shard, None if self.a is None else (1 - self._by_row) * own, self._by_row, means)

    @cached_property
    def x(self) -> Blend:
        """QX."""
        return self._blend(1.0, self.means.mean("x"))

    @cached_property
    def slope(self) -> Blend:
        """d(Qμ)/dβ."""
        return self._blend(self.means.family.link.slope(self.means.mu), self.means.mean("slope_x"))

    @cached_property
    def variance(self) -> Array:
        """The noise of whichever response landed on the row, plus the spread of the means it could have."""
        means, spread = self.means, self.means.shard.blocks.spread
        a, centre = np.clip(self._by_row, 0, 1), means.mean("mu")
        noise = (1 - a) * means.family.variance(means.mu) + a * spread(means.mean("variance"))
        between = spread(np.maximum(means.mean("mu_squared") - centre**2, 0))
        return noise / spread(means.block_weight) + a * between + a * (1 - a) * (means.mu - spread(centre)) ** 2
