"""The sums of `CellEquations` over a correction's signed pairs."""

from abc import ABC, abstractmethod
from dataclasses import field, replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums, add
from linkspark.frozen import frozen
from linkspark.inference.cells.terms import CellEquations, CellTerms
from linkspark.inference.influence import ByIndex
from linkspark.inference.linear_terms import PoolSums
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Problem, over_rows


@frozen
class ManyCells(Problem):
    """The saturated model's. Its information is never formed."""

    cells: int = 1

    @classmethod
    def of(cls, problem: Problem, cells: int) -> "ManyCells":
        """Analysis weights keep their own scale, as totals need."""
        return replace(cls(**vars(problem), cells=cells), mean_weight=problem.mean_weight and 1.0)

    @property
    def columns(self) -> int:
        return self.cells


@frozen
class CellSums(Sums):
    """By cell."""

    signed: Array
    """And by function."""
    weight: Array
    """The analysis weights of the links that lie in it as they were made, as do those of the next two."""
    kept: Array
    """What the correction leaves of them."""
    gain: Array
    """How far the sums move with the links' own responses."""
    bases: Stats = field(default_factory=dict)
    """By pool that spans shards: the total of `CellTerms.of_bases`."""

    @property
    def loses_weight(self) -> bool:
        return not np.allclose(self.kept, self.weight, rtol=1e-9, atol=0)


@frozen
class Estimated(ABC):
    """Parameters that were fitted beforehand, on which the sums depend."""

    in_sums: Matrix
    """The sums' derivatives, with a row for each column of `scores`."""
    outside: Array
    """The covariance of those columns that no row shows."""

    @abstractmethod
    def scores(self, shard: Shard, by_row: bool) -> tuple[Matrix, Matrix | None, Array | None]:
        """By unit. Or by row, with the part that the weight multiplies and the covariance of block-mates."""


@frozen
class Summed:
    """A model under a correction, with all that its influence needs of the other shards."""

    equations: CellEquations
    problem: Problem
    correction: Correction
    pools: PoolSums
    sums: CellSums
    estimated: Estimated | None = None

    @property
    def is_as_linked(self) -> bool:
        """Whether the correction does nothing, as at a rate of zero."""
        return np.allclose(self.sums.gain, self.sums.weight, rtol=1e-9, atol=0)


def sums_by_cell(equations: CellEquations, correction: Correction, problem: Problem) -> Steps[Summed]:
    """It takes a pass, and one before it if any pool spans shards."""
    pools = PoolSums()
    if correction.spans_shards(problem):
        pools = yield from over_rows(partial(_pool_sums, equations, correction.under(problem)))
    correction = correction.under(problem, pools.totals)
    sums = yield from one_pass(partial(_cell_sums, equations, correction, pools))
    assert sums
    return Summed(equations, problem, correction, pools, sums)


def _pool_sums(equations: CellEquations, correction: Correction, shard: Shard) -> PoolSums:
    terms, pools = CellTerms(equations, PoolSums()), correction.spanning(shard)
    return PoolSums(correction.totals(shard), {name: terms.partner_sum(shard, one) for name, one in pools.items()})


def _cell_sums(equations: CellEquations, correction: Correction, pools: PoolSums, shard: Shard) -> CellSums | None:
    if not (len(shard) or shard.other_pool):
        return None
    terms, pairs = CellTerms(equations, pools), correction.pairs(shard)
    bases: Stats = {}
    for some in pairs.crossed:
        if some.pool is not None:
            bases = add(bases, {some.pool: terms.of_bases(some, ByIndex(np.zeros(len(some.base_weight), int), 1))})
    weight = link_weights(correction, shard)
    by_link = weight, weight if pairs.kept is None else pairs.kept, _gain(correction, pairs) * (not shard.is_placebo)
    in_cells = (np.bincount(terms.cell_of(shard), one, equations.shape[0]) for one in by_link)
    signed = sum((terms.score(*some) for some in terms.folded(pairs)), np.zeros(equations.shape))
    return CellSums(signed, next(in_cells), next(in_cells), next(in_cells), bases)


def link_weights(correction: Correction, shard: Shard) -> Array:
    """Placebo links are nobody."""
    return correction.weighted(shard, np.full(len(shard), float(not shard.is_placebo)))


def _gain(correction: Correction, pairs: SignedPairs) -> Array:
    """By link. Where the link is the event, its response acts through the weights."""
    if not pairs.on_own_base:
        return pairs.own
    none, one = (correction.pairs(replace(pairs.shard, y=np.full(len(pairs.shard), y))) for y in (0.0, 1.0))
    return one.own + sum(
        (a.weight - b.weight) * a.rows.y for a, b in zip(one.on_own_base, none.on_own_base, strict=True)
    )
