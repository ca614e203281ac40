"""Falling back on block totals, as a block loses the information within it. θ solves

    Σ over signed pairs of weight·ψ  +  Σ over blocks of (1 − κ)·G·Σ(yᵢ − μ̄)  =  0.

The first sum is unbiased for the clean file's score under no model. The second is the quasi-score of the block's
total, and needs the mean model. Both are the plain score in a block of one row, so the estimand is the model's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, side_by_side
from linkspark.engine.shard import Shard, is_nearly_known
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.corrected import Corrected
from linkspark.inference.influence import ByIndex
from linkspark.inference.linear_terms import LinearTerms, PoolSums, ScoreSums
from linkspark.inference.newton import Evaluation, Solution
from linkspark.inference.pairs import SignedPairs
from linkspark.inference.passes import Steps, once_a_pass
from linkspark.inference.precision import in_single_precision, x_for_meat
from linkspark.inference.problem import split_totals
from linkspark.linkage.mismatch import reach_of
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.unmixing import weight_at
from linkspark.linkage.wrong_partners import Links, WrongPartners
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import leaves_out_blocks


class TotalsTerm(NamedTuple):
    instrument: Blend
    """(1 − κ)·G."""
    residuals: Array
    """By predictor and row."""
    slopes: Sequence[Sequence[Blend]]
    """Of each predictor's μ̄, in each predictor's coefficients."""

    @property
    def scores(self) -> list[Blend]:
        return [self.instrument.times(residual) for residual in self.residuals]

    def total(self) -> Array:
        return np.concatenate([one.total() for one in self.scores])

    def jacobian(self) -> Array:
        return np.block([[self.instrument.cross(slope) for slope in row] for row in self.slopes])


class _Part(NamedTuple):
    shard: Shard
    blocks: Array
    rows: Array
    """Their numbers in the whole shard."""


@once_a_pass
def _with_mates(shard: Shard) -> _Part | None:
    """Only a block with a block-mate or a runner-up can lose weight. None unless those are the fewer rows."""
    blocks = reach_of(shard) > 0
    rows = shard.blocks.spread(blocks)
    if shard.part_of is not None or 2 * rows.sum() > len(shard):
        return None
    part = shard.take(rows)
    is_single = x_for_meat(shard).dtype == np.float32
    return _Part(in_single_precision(part) if is_single else part, np.flatnonzero(blocks), np.flatnonzero(rows))


@frozen
class _PoolSums(PoolSums):
    block_means: Stats = field(default_factory=dict)
    """By split block, if one rests on its total."""


@frozen
class _ScoreSums(ScoreSums):
    shards_with_totals: float = 0.0


@frozen
class WithTotals(Corrected):
    correction: WrongPartners

    @abstractmethod
    def part_totals(self, theta: Array, shard: Shard) -> Stats:
        """The sums over one part of a split block."""

    @abstractmethod
    def totals_term(self, terms: LinearTerms, shard: Shard, share: Array, whole: Stats | None) -> TotalsTerm | None:
        """`share` is 1 − κ, by block. `whole` is the sum of `part_totals`, for a part of a split block."""

    @property
    def rate(self) -> RateEstimate:
        return self.correction.rate

    def corrects_sandwich(self) -> bool:
        return self.rate.rests_on_totals

    def without_strays(self, values: Array, of_strays: Array, terms: LinearTerms, shard: Shard) -> Array:
        """Values by row, as they would be if every response were from the row's own block."""
        links = self.correction_links(terms, shard)
        stray, not_stray = links.by_row(links.unmixing.chances.stray), links.by_row(links.unmixing.not_stray)
        return (values - stray * of_strays) / not_stray

    def correction_links(self, terms: LinearTerms, shard: Shard) -> Links:
        return self.correction.under(self.problem, terms.pools.totals).links(shard)

    def before_pass(self, theta: Array, earlier: PoolSums | None) -> Steps[PoolSums]:
        pools = yield from super().before_pass(theta, earlier)
        blocks = pools.totals.split.values() if pools.totals else []
        if not any(weight_at(1 - block.redrawn / block.rows) < 1 for block in blocks):
            return pools
        means = yield from split_totals(self.problem, partial(self.part_totals, theta))
        return _PoolSums(pools.totals, pools.partners, block_means=means)

    def _term(self, terms: LinearTerms, shard: Shard) -> TotalsTerm | None:
        """None if every block has its full weight. Totals say nothing where columns came from both files."""
        if not len(shard) or shard.decoys or not self.rate.mismatch.closed:
            return None
        pools, links = terms.pools, self.correction_links(terms, shard)
        share = links.by_block(links.unmixing.totals_share())
        if share.any() and (few := _with_mates(shard)):
            shard, share = few.shard, share[few.blocks]
        if leaves_out_blocks(self.problem):
            share = share * is_nearly_known(shard.size, shard.unknown)
        if (mixed := self.problem.facts.mixed).count:
            share = share * shard.lies_inside * (shard.part_of not in mixed.split)
        if not share.any():
            return None
        whole = pools.block_means.get(shard.part_of) if isinstance(pools, _PoolSums) else None
        return self.totals_term(terms, shard, share, whole)

    def _term_once(self, terms: LinearTerms, shard: Shard) -> TotalsTerm | None:
        return terms.once("totals", shard, lambda: self._term(terms, shard))

    def _sums(self, terms: LinearTerms, pairs: SignedPairs) -> _ScoreSums:
        term = self._term_once(terms, pairs.shard)
        sums, d = super()._sums(terms, pairs), self.problem.columns
        if term:
            sums.score[:d] += term.total()
            sums.jacobian[:d, :d] += term.jacobian()
        return _ScoreSums(**vars(sums), shards_with_totals=float(bool(term)))

    def _score(self, terms: LinearTerms, pairs: SignedPairs) -> Array:
        score = super()._score(terms, pairs)
        if term := self._term_once(terms, pairs.shard):
            score[: self.problem.columns] += term.total()
        return score

    def evaluation_of(self, theta: Array, fixed: PoolSums, sums: Any) -> Evaluation:
        return replace(super().evaluation_of(theta, fixed, sums), objective_is_guide=sums.shards_with_totals > 0)

    def _with_totals(self, scores: Matrix, terms: LinearTerms, shard: Shard) -> Matrix:
        if not (term := self._term_once(terms, shard)):
            return scores
        units, others = self.problem.units(shard), scores.shape[1] - self.problem.columns
        if (few := _with_mates(shard)) is None:
            more = [one.unit_sums(units) for one in term.scores]
        else:
            own = self.problem.units(few.shard)
            to_all = ByIndex(units.index[few.rows[own.starts]], len(units))
            more = [to_all.sum(one.unit_sums(own)) for one in term.scores]
        more += [np.zeros((len(units), others))] * bool(others)
        return scores + (side_by_side(more) if len(more) > 1 else more[0])

    def _scores(self, terms: LinearTerms, pairs: SignedPairs, spanning: bool = True) -> Matrix:
        return self._with_totals(super()._scores(terms, pairs, spanning), terms, pairs.shard)

    def weighted_scores(self, theta: Array, state: PoolSums, shard: Shard) -> Matrix:
        return self._with_totals(super().weighted_scores(theta, state, shard), self.terms(theta, state), shard)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        details, facts = super().details(solution, covariance), self.problem.facts
        if self.rate.rests_on_totals:
            details["degrees_of_freedom"] = max(
                facts.blocks - facts.mixed.count - self.problem.columns // facts.predictors, 1
            )
        return details
