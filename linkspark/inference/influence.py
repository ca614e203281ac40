"""What each link does to a sum over signed pairs: as itself, as a partner in others' decoys, and through the rate.

This is the one place that says so, for every model. See "Influence" in docs/mathematics.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, cross, ratio, scale_rows, side_by_side, take_rows
from linkspark.engine.shard import Shard
from linkspark.engine.stats import total
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction, Crossed, Matched, SignedPairs
from linkspark.inference.units import Mates


class Adder(Protocol):
    """Adds up the rows of a matrix in some way, as `Segments` do. It spares forming a term for each row."""

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix: ...


class ByRow:
    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        return values if weight is None else scale_rows(values, weight)


@frozen
class ByIndex:
    """Adds row k to place `index[k]`, or to none if that is −1."""

    index: Array
    places: int

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        weight = (self.index >= 0) * (1.0 if weight is None else weight)
        weight = weight.astype(np.float32) if values.dtype == np.float32 else weight
        columns = np.arange(len(self.index) + 1)
        adder = sparse.csc_array((weight, np.maximum(self.index, 0), columns), (self.places, len(self.index)))
        return (adder.tocsr() if sparse.issparse(values) else adder) @ values


@frozen
class Against:
    """Gives a weighted sum for each column of a matrix."""

    columns: Matrix

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        return cross(values, self.columns, weight).T


@frozen
class Then:
    """Adds up in one way, and those sums in another."""

    first: Adder
    second: Adder

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        return self.second.sum(self.first.sum(values, weight))


class PairTerms(ABC):
    """ψ(base record, linked record), with a column for each statistic. It may be sparse.

    For a pool that spans shards it must hold the sums of the pool's other shards.
    """

    partners_matter: ClassVar[bool] = True
    """Whether a linked record's part in the decoys of others is worth counting."""

    @abstractmethod
    def of_matched(self, rows: Shard, weight: Array, into: Adder) -> Matrix:
        """weight·ψ, by pair."""

    @abstractmethod
    def by_base(self, shard: Shard, pairs: Crossed, into: Adder) -> Matrix:
        """By base record: the weighted sum of ψ over its partners."""

    @abstractmethod
    def by_partner(self, shard: Shard, pairs: Crossed, into: Adder, centred: bool) -> Matrix:
        """By row: the same over the base records that it is paired with.

        If `centred`, less the row's share of its pool's total, as a pool's mean divides by the sum of its weights.
        """

    def of_own_base(self, pairs: SignedPairs, crossed: list[Crossed], into: Adder) -> Matrix:
        """The links as they were made, their `on_own_base` pairs, and these. A model may have a quicker way."""
        outcomes = (self.of_matched(some.rows, some.weight, into) for some in pairs.on_own_base)
        decoys = (self.by_base(pairs.shard, some, into) for some in crossed)
        return total([self.of_matched(pairs.shard, pairs.own, into), *outcomes, *decoys])


def own_terms(terms: PairTerms, pairs: SignedPairs, into: Adder) -> Matrix:
    """Each link with its decoys. This is the part of its influence that is proportional to its analysis weight."""
    shard = pairs.shard
    parts = [terms.of_own_base(pairs, [some for some in pairs.crossed if some.counts_for == "base"], into)]
    parts += [terms.by_partner(shard, some, into, False) for some in pairs.crossed if some.counts_for == "partner"]
    parts += [_by_link(terms, some, len(shard), into) for some in pairs.written_out]
    return total(parts)


def influence(terms: PairTerms, pairs: SignedPairs, into: Adder, is_small: Array, spanning: bool = True) -> Matrix:
    """Its own terms, and what its linked record does in the decoys of others.

    Over a block the latter sums to nothing, so it is left out in the permuted blocks that are small. Those are either
    units of the sandwich, or have their `mates`. Without `spanning`, the caller sees to pools that span shards.
    """
    parts, pools = [own_terms(terms, pairs, into)], set()
    for some in pairs.others if terms.partners_matter else ():
        if isinstance(some, Crossed) and some.pool is not None:
            if spanning and some.counts_for == "base" and some.pool not in pools:
                parts.append(terms.by_partner(pairs.shard, some, into, True))
                pools.add(some.pool)
        elif not (pairs.permutation and some is pairs.permutation.draw):
            parts += _as_partner(terms, pairs, some, into)
        elif not is_small.all():
            in_large = Then(_Only(pairs.shard.blocks.spread(~is_small)), into) if is_small.any() else into
            parts += _as_partner(terms, pairs, some, in_large)
    return total(parts)


def rate_slope(
    terms: PairTerms, correction: Correction, shard: Shard, against: Callable[[Matrix], Adder] = Against
) -> Matrix:
    """This shard's part of the statistics' derivatives in γ, with a row for each statistic."""
    return side_by_side([own_terms(terms, pairs, against(gradient)).T for pairs, gradient in correction.slopes(shard)])


def mates(terms: PairTerms, pairs: SignedPairs, is_small: Array) -> Mates | None:
    """For a design whose units cut across small blocks. None if no such block is permuted."""
    shard, rows = pairs.shard, ByRow()
    chosen = shard.blocks.spread(is_small & (shard.blocks.sizes > 1))
    if not (pairs.permutation and terms.partners_matter and chosen.any()):
        return None
    draw, redrawn = pairs.permutation
    if isinstance(draw, Crossed):
        decoys, weight = terms.by_base(shard, draw, rows), draw.base_weight * shard.blocks.spread(draw.partner_total)
        as_partner = terms.by_partner(shard, draw, rows, True)
        moved = decoys - terms.of_matched(shard, weight, rows)
    else:
        moved, as_partner = _written_out_mates(terms, draw, shard)
    return Mates(as_partner + _block_means(shard, moved), scale_rows(moved, ratio(2 - redrawn, redrawn) * chosen))


@frozen
class _Only:
    chosen: Array

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        return scale_rows(values, self.chosen * (1.0 if weight is None else weight))


def _by_link(terms: PairTerms, some: Matched, links: int, into: Adder) -> Matrix:
    assert some.decoys
    return terms.of_matched(some.rows, some.weight, Then(ByIndex(some.decoys.link, links), into))


def _as_partner(terms: PairTerms, pairs: SignedPairs, some: Matched | Crossed, into: Adder) -> list[Matrix]:
    if isinstance(some, Crossed):
        return [terms.by_partner(pairs.shard, some, into, True)] if some.counts_for == "base" else []
    if some.decoys is None or not (some.decoys.partner >= 0).any():
        return []
    weight = some.weight if some.echo_weight is None else some.echo_weight
    by_pair = terms.of_matched(some.rows, weight, ByRow())
    return [into.sum(_centred(by_pair, weight, some.decoys.partner, some.decoys.group, len(pairs.shard)))]


def _centred(by_pair: Matrix, weight: Array, partner: Array, group: Array, rows: int) -> Matrix:
    """By partner: its pairs' terms, less their share of their group's."""
    weight, groups = weight * (partner >= 0), group.max() + 1
    totals = ByIndex(np.where(partner >= 0, group, -1), groups).sum(by_pair)
    share = ratio(weight, np.bincount(group, weight, groups)[group])
    shares = sparse.csr_array((share, (np.maximum(partner, 0), group)), (rows, groups))
    return ByIndex(partner, rows).sum(by_pair) - shares @ totals


def _written_out_mates(terms: PairTerms, draw: Matched, shard: Shard) -> tuple[Matrix, Matrix]:
    """A draw may hit the right partner again. Those pairs are not written out, and count here as the others do."""
    assert draw.decoys
    link, rows, by_link = draw.decoys.link, len(shard), _to_first_rows(shard)
    weight = np.bincount(link[link >= 0], draw.weight[link >= 0], rows)
    own = terms.of_matched(shard, weight, by_link)
    moved = _by_link(terms, draw, rows, by_link) - own
    to_itself = shard.blocks.spread(ratio(np.ones(1), _block_links(shard) - 1.0))
    lent = _by_link(terms, replace(draw, decoys=replace(draw.decoys, link=draw.decoys.partner)), rows, ByRow())
    lent = lent + scale_rows(own, to_itself)
    return moved, lent - _block_means(shard, lent)


def _to_first_rows(shard: Shard) -> Adder:
    """Where a link has several rows, its first takes the terms of all."""
    if not (histories := shard.histories):
        return ByRow()
    return ByIndex(np.flatnonzero(histories.is_first)[histories.link_numbers()], len(shard))


def _block_links(shard: Shard) -> Array:
    return np.maximum(shard.blocks.sum(1.0 * shard.histories.is_first), 1) if shard.histories else shard.blocks.sizes


def _block_means(shard: Shard, by_link: Matrix) -> Matrix:
    """By row: the mean over its block's links."""
    return take_rows(shard.blocks.sum(by_link, shard.blocks.spread(1 / _block_links(shard))), shard.blocks.index)
