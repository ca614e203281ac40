"""The corrected GLM, which falls back on block totals as a block loses the information within it. β solves

    Σ over signed pairs of weight·ψ  +  Σ over blocks of (1 − κ)·G·Σ(yᵢ − μ̄)  =  0.

The first sum is unbiased for the clean file's score under no model. The second is the quasi-score of the block's
total, G = Σ(∂μ/∂β)/ΣVar(y), and needs the mean model. Both are the plain score in a block of one row, so the estimand
is the family's.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, ratio, side_by_side
from linkspark.engine.shard import Shard, is_nearly_known
from linkspark.engine.stats import Stats
from linkspark.inference.linear_terms import LinearTerms, PoolSums, ScoreSums
from linkspark.inference.newton import Evaluation, Solution
from linkspark.inference.pairs import SignedPairs
from linkspark.inference.passes import Steps
from linkspark.inference.problem import split_totals
from linkspark.linkage.coefficients import weight_at
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.wrong_partners import STRAYS, WrongPartners
from linkspark.methods.blend import Blend
from linkspark.methods.block_means import BlockMeans, leaves_out_blocks
from linkspark.methods.residuals import Window
from linkspark.methods.unmixed.trimming import TrimmedEquations, TrimmedTerms
from linkspark.models.glm.corrected import CorrectedGlm


class _TotalsTerm(NamedTuple):
    instrument: Blend
    """(1 − κ)·G."""
    residual: Array
    slope: Blend
    """Of the residuals' means."""

    @property
    def scores(self) -> Blend:
        return self.instrument.times(self.residual)


@dataclass(frozen=True)
class _PoolSums(PoolSums):
    block_means: Stats = field(default_factory=dict)
    """By split block, if one rests on its total."""


@dataclass(frozen=True)
class _ScoreSums(ScoreSums):
    shards_with_totals: float = 0.0


@dataclass(frozen=True)
class Unmixed(CorrectedGlm):
    correction: WrongPartners
    window: Window | None = None
    """Pairs of a row and a response outside it are ignored, the decoys' as well as the links'."""

    @property
    def rate(self) -> RateEstimate:
        return self.correction.rate

    @property
    def fits_dispersion(self) -> bool:
        """Only where the rows can tell it."""
        return super().fits_dispersion and not (self.window or self.rate.rests_on_totals)

    def corrects_sandwich(self) -> bool:
        return self.rate.rests_on_totals

    def file_responses(self) -> Array | None:
        return None if self.window else super().file_responses()

    def terms(self, theta: Array, pools: PoolSums) -> LinearTerms:
        if not self.window:
            return super().terms(theta, pools)
        return TrimmedTerms(TrimmedEquations(theta, self.family_at(theta), self.window), pools)

    def _block_means(self, theta: Array, whole: Stats | None, shard: Shard) -> BlockMeans:
        beta, facts = theta[: self.problem.columns], self.problem.facts
        return BlockMeans(self.family_at(theta), beta, shard, whole, facts.weight, facts.mean)

    def _part_totals(self, theta: Array, shard: Shard) -> Stats:
        return self._block_means(theta, None, shard).totals()

    def before_pass(self, theta: Array, earlier: PoolSums | None) -> Steps[PoolSums]:
        pools = yield from super().before_pass(theta, earlier)
        blocks = pools.totals.split.values() if pools.totals else []
        if not any(weight_at(1 - block.redrawn / block.rows) < 1 for block in blocks):
            return pools
        means = yield from split_totals(self.problem, partial(self._part_totals, theta))
        return _PoolSums(pools.totals, pools.partners, block_means=means)

    def _totals_term(self, terms: LinearTerms, shard: Shard) -> _TotalsTerm | None:
        """None if every block has its full weight. Totals say nothing where columns came from both files."""
        if not len(shard) or shard.decoys or not self.rate.mismatch.closed:
            return None
        pools, spread = terms.pools, shard.blocks.spread
        links = self.correction.under(self.problem, pools.totals).links(shard)
        share = links.by_block(links.unmixing.totals_share())
        if leaves_out_blocks(self.problem):
            share = share * is_nearly_known(shard.size, shard.unknown)
        if not share.any():
            return None
        whole = pools.block_means.get(shard.part_of) if isinstance(pools, _PoolSums) else None
        means = self._block_means(terms.equations.theta, whole, shard)
        precision = ratio(share * means.block_weight * means.family.scale, means.mean("variance"))
        if self.problem.mean_weight:
            precision *= means.analysis_weight / self.problem.mean_weight
        slope, y = Blend(shard, None, np.ones(len(shard)), means.mean("slope_x")), shard.y
        if STRAYS in pools.partners and not self.window:
            weight, weighted_y = pools.partners[STRAYS][:2]
            stray, not_stray = links.by_row(links.unmixing.chances.stray), links.by_row(links.unmixing.not_stray)
            y = (y - stray * ratio(weighted_y, weight)) / not_stray
        return _TotalsTerm(slope.times(spread(precision)), y - spread(means.mean("mu")), slope)

    def _sums(self, terms: LinearTerms, pairs: SignedPairs) -> _ScoreSums:
        term = self._term_once(terms, pairs.shard)
        sums, d = super()._sums(terms, pairs), self.problem.columns
        if term:
            sums.score[:d] += term.scores.total()
            sums.jacobian[:d, :d] += term.instrument.cross(term.slope)
        return _ScoreSums(**vars(sums), shards_with_totals=float(bool(term)))

    def _term_once(self, terms: LinearTerms, shard: Shard) -> _TotalsTerm | None:
        return terms.once("totals", shard, lambda: self._totals_term(terms, shard))

    def _score(self, terms: LinearTerms, pairs: SignedPairs) -> Array:
        score = super()._score(terms, pairs)
        if term := self._term_once(terms, pairs.shard):
            score[: self.problem.columns] += term.scores.total()
        return score

    def evaluation_of(self, theta: Array, fixed: PoolSums, sums: Any) -> Evaluation:
        return replace(super().evaluation_of(theta, fixed, sums), objective_is_guide=sums.shards_with_totals > 0)

    def _with_totals(self, scores: Matrix, terms: LinearTerms, shard: Shard) -> Matrix:
        if not (term := self._term_once(terms, shard)):
            return scores
        more = term.scores.unit_sums(self.problem.units(shard))
        return scores + (side_by_side([more, np.zeros((more.shape[0], 1))]) if self.fits_dispersion else more)

    def _scores(self, terms: LinearTerms, pairs: SignedPairs, spanning: bool = True) -> Matrix:
        return self._with_totals(super()._scores(terms, pairs, spanning), terms, pairs.shard)

    def weighted_scores(self, theta: Array, state: PoolSums, shard: Shard) -> Matrix:
        return self._with_totals(super().weighted_scores(theta, state, shard), self.terms(theta, state), shard)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        details = super().details(solution, covariance)
        if self.rate.rests_on_totals:
            details["degrees_of_freedom"] = max(self.problem.facts.blocks - self.problem.columns, 1)
        return details
