"""`Equations` summed over signed pairs. They are linear in the responses, so a pool's sums stand in for its pairs."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense, gram, side_by_side, take_rows
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, Sums, add, total
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.inference.influence import Adder, Against, PairTerms, Then
from linkspark.inference.pairs import Crossed, SignedPairs
from linkspark.inference.passes import T, remembered
from linkspark.inference.precision import x_for_jacobian, x_for_meat

_ROUNDING = 1e-12


@frozen
class PoolSums(Sums):
    """Over the pools that span shards."""

    totals: Any = None
    """The correction's own."""
    partners: Stats = field(default_factory=dict)
    """By pool: the weighted sum of each response function."""
    bases: Stats = field(default_factory=dict)
    """By pool: how the score moves with each of those sums. They come from the pass that sums the score."""


@frozen
class ScoreSums(Sums):
    score: Array
    jacobian: Array
    """Minus the score's derivative."""
    loss: float | None = None
    bases: Stats = field(default_factory=dict)
    rate_slope: Array | None = None
    awaiting: float = 0.0
    """Shards whose part of `rate_slope` must wait for `bases`: those of a register's split block."""


@frozen
class LinearTerms(PairTerms):
    """For one shard. It remembers what it has worked out."""

    equations: Equations
    pools: PoolSums

    def once(self, name: str, of: Any, make: Callable[[], T]) -> T:
        """Remembered for each `of` apart."""
        return remembered(self, f"{name} {id(of)}", of, make)

    def fitted(self, base: Shard | Pool) -> Any:
        """A shard and its own pool share it, as they share their arrays."""

        def make() -> tuple[Shard | Pool, Any]:
            return base, self.equations.fitted(base)  # Holding the arrays keeps their ids from being used again.

        return remembered(self, f"fitted {id(base.x)} {id(base.offset)}", None, make)[1]

    def responses(self, rows: Shard) -> Array:
        return self.once("responses", rows, lambda: self.equations.responses(rows))

    def partner_sum(self, shard: Shard, weight: Array) -> Array:
        """This shard's part of `PoolSums.partners`."""
        return self.responses(shard) @ weight

    def _block_sums(self, shard: Shard, weight: Array | None) -> Array:
        return np.array([shard.blocks.sum(function, weight) for function in self.responses(shard)])

    def drawn(self, shard: Shard, pairs: Crossed) -> Array:
        """By base record, or once for all: the weighted sum of its partners' responses."""
        if pairs.pool is not None:
            return self.pools.partners[pairs.pool][:, None]
        if pairs.partner_weight is None and pairs.base.blocks is shard.blocks:
            return self._plain_sums_by_row(shard)

        def make() -> Array:
            return self._block_sums(shard, pairs.partner_weight).take(pairs.base.blocks.index, axis=1)

        return self.once("drawn", pairs, make)

    def _plain_sums_by_row(self, shard: Shard) -> Array:
        """Fits at several rates share them, in a pass."""

        def make() -> Array:
            return self._block_sums(shard, None).take(shard.blocks.index, axis=1)

        return remembered(shard, "block_sums", self.responses(shard), make)

    def unmixed(self, pairs: SignedPairs, crossed: list[Crossed]) -> Array:
        """By link: its responses, less those of its decoys."""
        found = self.responses(pairs.shard) * pairs.own
        for outcome in pairs.on_own_base:
            found += self.responses(outcome.rows) * outcome.weight
        for some in crossed:
            found += self.drawn(pairs.shard, some) * some.base_weight
        return found

    def folded(self, pairs: SignedPairs) -> list[tuple[Shard | Pool, Array]]:
        """Base records, each with the signed sum of the responses that it is paired with. The shard's own are first."""
        shard = pairs.shard
        found: list[tuple[Shard | Pool, Array]] = []
        if len(shard):
            found.append((shard, self.unmixed(pairs, [some for some in pairs.crossed if some.counts_for == "base"])))
        if from_elsewhere := [some for some in pairs.crossed if some.counts_for != "base"]:
            drawn = [self.drawn(shard, some) * some.base_weight for some in from_elsewhere]
            found.append((from_elsewhere[0].base, total(drawn)))
        return found + [(some.rows, self.responses(some.rows) * some.weight) for some in pairs.written_out]

    def _terms(self, base: Shard | Pool, responses: Array, into: Adder, x: Matrix | None = None) -> Matrix:
        scores, count = self.equations.scores(self.fitted(base), responses), self.equations.predictors
        parts = [into.sum(base.x if x is None else x, score) for score in scores[:count]]
        parts += [into.sum(scores[count:].T)] if len(scores) > count else []
        return parts[0] if len(parts) == 1 else side_by_side(parts)

    def score(self, base: Shard | Pool, responses: Array) -> Array:
        scores, count = self.equations.scores(self.fitted(base), responses), self.equations.predictors
        return np.concatenate([*(base.x.T @ score for score in scores[:count]), scores[count:].sum(axis=1)])

    def sums(self, base: Shard | Pool, responses: Array) -> ScoreSums:
        fitted, count = self.fitted(base), self.equations.predictors
        x, curvature = x_for_jacobian(base), self.equations.curvature(fitted, responses)

        def part(row: int, column: int) -> Array:
            weight = curvature[row, column]
            if row < count and column < count:
                return gram(x, weight)
            if row < count or column < count:
                return (base.x.T @ weight)[:, None] if row < count else (base.x.T @ weight)[None]
            return np.array([[weight.sum()]])

        places = range(len(curvature))
        jacobian = part(0, 0) if len(places) == 1 else np.block([[part(i, j) for j in places] for i in places])
        return ScoreSums(self.score(base, responses), jacobian, self.equations.loss(fitted, responses))

    def _unit_responses(self, pairs: Crossed, functions: int) -> list[Array]:
        """For each function: one unit of it and none of the others, times the base records' weights."""
        return [np.outer(unit, pairs.base_weight) for unit in np.eye(functions)]

    def base_sums(self, pairs: SignedPairs) -> Stats:
        """This shard's part of `PoolSums.bases`."""
        found: Stats = {}
        for some in pairs.crossed:
            if some.pool is not None:
                units = self._unit_responses(some, len(self.pools.partners[some.pool]))
                found = add(found, {some.pool: np.array([self.score(some.base, unit) for unit in units])})
        return found

    def of_matched(self, rows: Shard, weight: Array, into: Adder) -> Matrix:
        return self._terms(rows, self.responses(rows) * weight, into)

    def of_own_base(self, pairs: SignedPairs, crossed: list[Crossed], into: Adder) -> Matrix:
        x = _x_for(into, pairs.shard, pairs.shard)
        return self._terms(pairs.shard, self.unmixed(pairs, crossed), into, x)

    def by_base(self, shard: Shard, pairs: Crossed, into: Adder) -> Matrix:
        return self._terms(pairs.base, self.drawn(shard, pairs) * pairs.base_weight, into)

    def lent(self, shard: Shard, pairs: Crossed, centred: bool) -> Array:
        """By function and row: what it adds to its pool's sums."""
        lent = self.responses(shard)
        if centred and pairs.pool is not None:
            lent = lent - self.pools.partners[pairs.pool][:, None] / pairs.partner_total
        elif centred:
            means = self._block_sums(shard, pairs.partner_weight) / pairs.partner_total
            lent = lent - means.take(shard.blocks.index, axis=1)
        return lent if pairs.partner_weight is None else lent * pairs.partner_weight

    def by_partner(self, shard: Shard, pairs: Crossed, into: Adder, centred: bool) -> Matrix:
        if pairs.pool is None and not centred and (shard.blocks.sizes == 1).all():
            return self._of_own_pools(shard, pairs, into)
        lent = self.lent(shard, pairs, centred)
        if pairs.pool is not None:
            return into.sum(lent.T) @ self.pools.bases[pairs.pool]
        # A function that is the same for all, as a weight of one is, lends only rounding error.
        sizes, responses = np.abs(lent).max(axis=1), np.abs(self.lent(shard, pairs, False)).max(axis=1)
        matters = (sizes > _ROUNDING * responses) | (sizes == sizes.max())
        units, parts, x = self._unit_responses(pairs, len(lent)), [], _x_for(into, shard, pairs.base)
        for function in np.flatnonzero(matters):
            by_block = self._terms(pairs.base, units[function], pairs.base.blocks, x)
            is_full = sparse.issparse(by_block) and 4 * by_block.nnz > np.prod(by_block.shape)
            by_row = take_rows(dense(by_block) if is_full else by_block, shard.blocks.index)
            parts.append(into.sum(by_row, lent[function]))
        return total(parts)

    def _of_own_pools(self, shard: Shard, pairs: Crossed, into: Adder) -> Matrix:
        """Where each row has a pool to itself, as with candidates, its terms are those of the pool's base records."""
        base, responses = pairs.base, self.drawn(shard, pairs) * pairs.base_weight
        return self._terms(base, responses, Then(base.blocks, into), _x_for(into, shard, base))


def _x_for(into: Adder, shard: Shard, base: Shard | Pool) -> Matrix:
    """As precise as the pass's meat, unless it is for a slope."""
    if isinstance(into, Against):
        return base.x
    own = x_for_meat(shard)
    return (
        own if base.x is shard.x else remembered(base, "x_for_meat", own, lambda: base.x.astype(own.dtype, copy=False))
    )
