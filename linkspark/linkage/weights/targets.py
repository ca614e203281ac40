"""The sums of φ over a correction's signed pairs, which the weighted file is to have, and φ as terms of pairs.

A moment is a function of the base record times one of the linked record, so a pool's sums stand for its pairs.
"""

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, Sums, add
from linkspark.frozen import frozen
from linkspark.inference.influence import Adder, PairTerms
from linkspark.inference.pairs import Correction, Crossed, SignedPairs
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Problem
from linkspark.linkage.weights.basis import Basis


def weighted_gram(functions: Array, weight: Array) -> Array:
    """Σ weight·ffᵀ."""
    return (functions * weight) @ functions.T


@frozen
class SpanningSums(Sums):
    """Over the pools that span shards."""

    totals: Any = None
    """The correction's own."""
    partners: Stats = field(default_factory=dict)
    """By pool: the Gram matrix of the linked records' functions."""
    bases: Stats = field(default_factory=dict)
    """By pool: that of the base records' functions, under their signed weights."""


def _spanning_sums(basis: Basis, correction: Correction, shard: Shard) -> SpanningSums:
    pools = correction.spanning(shard)
    linked = basis.of_linked(shard) if pools else np.zeros(0)
    partners = {name: weighted_gram(linked, weight) for name, weight in pools.items()}
    return SpanningSums(correction.totals(shard), partners)


def spanning_sums(basis: Basis, correction: Correction, problem: Problem) -> Steps[SpanningSums]:
    """Without their `bases`, which come with the targets."""
    if not correction.spans_shards(problem):
        return SpanningSums()
    return (yield from one_pass(partial(_spanning_sums, basis, correction.under(problem))))


def signed_gram(basis: Basis, pools: SpanningSums, pairs: SignedPairs, functions: Array) -> tuple[Array, Stats]:
    """Σ ffᵀ over a shard's pairs, given f of its own links. And its part of `SpanningSums.bases`."""
    shard, split = pairs.shard, len(basis.base)
    found = weighted_gram(functions, pairs.own)
    bases: Stats = {}
    for matched in pairs.written_out:
        found += weighted_gram(basis.of(matched.rows), matched.weight)
    linked = np.concatenate([functions[:1], functions[split:]]) if pairs.crossed else functions
    for some in pairs.crossed:
        base = functions[:split] if some.base.x is shard.x else basis.of_base(some.base)
        if some.pool is not None:
            of_base, of_linked = weighted_gram(base, some.base_weight), pools.partners[some.pool]
            bases = add(bases, {some.pool: of_base})
            found += of_base[np.ix_(basis.in_base, basis.in_base)] * of_linked[np.ix_(basis.in_linked, basis.in_linked)]
            continue
        lent = np.ones(len(shard)) if some.partner_weight is None else some.partner_weight
        drawn = some.base.blocks.spread(shard.blocks.sum(linked.T, lent)) * some.base_weight[:, None]
        borrowed = shard.blocks.spread(some.base.blocks.sum(some.base_weight))
        across = base @ drawn[:, 1:]
        found += np.block(
            [[weighted_gram(base, drawn[:, 0]), across], [across.T, weighted_gram(linked[1:], lent * borrowed)]]
        )
    return found, bases


@frozen
class MomentTerms(PairTerms):
    """Some of the moments, for one shard. They serve only variances, and are in single precision."""

    basis: Basis
    pools: SpanningSums
    moments: slice = field(default_factory=lambda: slice(None))
    _functions: dict[int, tuple[Any, Array]] = field(default_factory=dict)

    def of_moments(self, moments: slice) -> "MomentTerms":
        """It shares the functions that have been worked out."""
        return replace(self, moments=moments)

    def _once(self, matrix: Matrix, functions: Callable[[Matrix], Array]) -> Array:
        if id(matrix) not in self._functions:
            self._functions[id(matrix)] = matrix, functions(matrix).astype(np.float32)
        return self._functions[id(matrix)][1]

    def _places(self, place: Array) -> tuple[Array, Array]:
        return place[self.basis.first[self.moments]], place[self.basis.second[self.moments]]

    def _of_base(self, rows: Shard | Pool) -> Array:
        """By moment and row: the base record's factor."""
        functions, (first, second) = self._once(rows.x, self.basis.base), self._places(self.basis.in_base)
        found = functions[first]
        if second.any():
            found *= functions[second]
        return found

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The few distinct factors of the linked record, as pairs of functions, and each moment's among them."""
        pairs, place = np.unique(self._places(self.basis.in_linked), axis=1, return_inverse=True)
        return pairs[0], pairs[1], place.ravel()

    def _of_linked(self, rows: Shard) -> Array:
        """By distinct factor and row."""
        functions, (first, second, _) = self._once(rows.response, self.basis.linked), self._distinct
        return functions[first] * functions[second]

    def _summed(self, base: Array, linked: Array, into: Adder) -> Matrix:
        base *= linked.astype(np.float32, copy=False)[self._distinct[2]]
        return into.sum(base.T)

    def _pool_sums(self, shard: Shard, pairs: Crossed) -> Array:
        """By distinct factor, and by block or for the one pool."""
        if pairs.pool is not None:
            return self.pools.partners[pairs.pool][self._distinct[:2]][:, None]
        return shard.blocks.sum(self._of_linked(shard).T, pairs.partner_weight).T

    def _drawn(self, shard: Shard, pairs: Crossed) -> Array:
        sums = self._pool_sums(shard, pairs)
        return (sums if pairs.pool is not None else sums.take(pairs.base.blocks.index, axis=1)) * pairs.base_weight

    def of_matched(self, rows: Shard, weight: Array, into: Adder) -> Matrix:
        return self._summed(self._of_base(rows), self._of_linked(rows) * weight, into)

    def of_own_base(self, pairs: SignedPairs, crossed: list[Crossed], into: Adder) -> Matrix:
        shard = pairs.shard
        unmixed = sum((self._drawn(shard, some) for some in crossed), self._of_linked(shard) * pairs.own)
        return self._summed(self._of_base(shard), unmixed, into)

    def by_base(self, shard: Shard, pairs: Crossed, into: Adder) -> Matrix:
        return self._summed(self._of_base(pairs.base), self._drawn(shard, pairs), into)

    def by_partner(self, shard: Shard, pairs: Crossed, into: Adder, centred: bool) -> Matrix:
        lent = self._of_linked(shard)
        if centred:
            means = self._pool_sums(shard, pairs) / pairs.partner_total
            lent = lent - (means if pairs.pool is not None else means.take(shard.blocks.index, axis=1))
        lent = lent if pairs.partner_weight is None else lent * pairs.partner_weight
        if pairs.pool is not None:
            bases = self.pools.bases[pairs.pool][self._places(self.basis.in_base)]
            return into.sum(lent.T)[:, self._distinct[2]] * bases
        by_block = pairs.base.blocks.sum(self._of_base(pairs.base).T, pairs.base_weight)
        return self._summed(shard.blocks.spread(by_block).T, lent, into)
