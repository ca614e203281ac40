"""The estimator that any `Equations` and any `Correction` make together: θ solves Σ weight·ψ = 0 over signed pairs."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, side_by_side
from linkspark.engine.shard import Shard
from linkspark.engine.stats import total
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.inference.influence import Adder, ByRow, influence, mates, own_terms, rate_slope
from linkspark.inference.linear_terms import LinearTerms, PoolSums, ScoreSums
from linkspark.inference.newton import TOLERANCE, Evaluate, Evaluation, Search, Solution
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.passes import Steps, counting_passes, one_pass
from linkspark.inference.problem import Anchorable, over_rows
from linkspark.inference.stacked import Stacked
from linkspark.inference.units import Mates


@frozen
class Corrected(Anchorable):
    """A model subclasses it and gives `equations`. With the correction `AsLinked` it is the plain fit."""

    correction: Correction
    tolerance: float = TOLERANCE

    @abstractmethod
    def equations(self, theta: Array) -> Equations: ...

    @property
    def responses_vary(self) -> bool:
        """Whether `Equations.responses` depend on θ. Pools that span shards are then summed before every pass."""
        return False

    @property
    def unit(self) -> float:
        """See `Evaluation.unit`."""
        return self.problem.rows

    def file_responses(self) -> Array | None:
        """The sum of `Equations.responses` over the file, if its facts tell that. It may save a pass."""
        return None

    def terms(self, theta: Array, pools: PoolSums) -> LinearTerms:
        return LinearTerms(self.equations(theta), pools)

    @property
    def stacked(self) -> Stacked | None:
        return self.correction.stacked

    @property
    def may_anchor(self) -> bool:
        return not self._takes_two_passes

    @property
    def _takes_two_passes(self) -> bool:
        return self.responses_vary and self.correction.spans_shards(self.problem)

    def search(self) -> Search:
        search, passes = super().search(), 1 + self._takes_two_passes
        return replace(search, tolerance=self.tolerance, max_passes=passes * search.max_passes)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        return self.correction.details()

    def correction_given(self, pools: PoolSums) -> Correction:
        return self.correction.under(self.problem, pools.totals)

    def _pool_sums(self, theta: Array, shard: Shard) -> PoolSums:
        terms, correction = self.terms(theta, PoolSums()), self.correction_given(PoolSums())
        pools = correction.spanning(shard)
        partners = {name: terms.partner_sum(shard, weight) for name, weight in pools.items()}
        return PoolSums(correction.totals(shard), partners)

    def pool_sums(self, theta: Array) -> Steps[PoolSums]:
        if not self.correction.spans_shards(self.problem):
            return PoolSums()
        responses = self.file_responses()
        if responses is not None and (known := self.correction.without_a_pass(self.problem)):
            return PoolSums(known[0], {name: weight * responses for name, weight in known[1].items()})
        return (yield from over_rows(partial(self._pool_sums, theta)))

    def fixed_sums(self) -> Steps[PoolSums]:
        return self.pool_sums(np.zeros(self.problem.columns))

    def _at(self, theta: Array, pools: PoolSums, shard: Shard) -> tuple[LinearTerms, SignedPairs]:
        return self.terms(theta, pools), self.correction_given(pools).pairs(shard)

    def _sums(self, terms: LinearTerms, pairs: SignedPairs) -> ScoreSums:
        sums = replace(total(terms.sums(*some) for some in terms.folded(pairs)), bases=terms.base_sums(pairs))
        awaits = any(some.pool is not None and some.counts_for == "partner" for some in pairs.crossed)
        if not (self.stacked and len(pairs.shard)):
            return sums
        return replace(sums, awaiting=1.0) if awaits else replace(sums, rate_slope=self._rate_slope(terms, pairs.shard))

    def _rate_slope(self, terms: LinearTerms, shard: Shard) -> Array:
        return rate_slope(terms, self.correction_given(terms.pools), shard)

    def _whole_rate_slope(self, theta: Array, pools: PoolSums, shard: Shard) -> Array:
        return self._rate_slope(self.terms(theta, pools), shard)

    def sums(self, theta: Array, fixed: PoolSums, shard: Shard) -> ScoreSums | None:
        if not (shard.has_records):
            return None
        terms, pairs = self._at(theta, fixed, shard)
        return self._sums(terms, pairs) if len(shard) or pairs.others else None

    def score(self, theta: Array, fixed: PoolSums, shard: Shard) -> Array:
        return self._score(*self._at(theta, fixed, shard))

    def _score(self, terms: LinearTerms, pairs: SignedPairs) -> Array:
        return np.sum([terms.score(*some) for some in terms.folded(pairs)], axis=0)

    def evaluation_of(self, theta: Array, fixed: PoolSums, sums: ScoreSums) -> Evaluation:
        state = replace(fixed, bases=sums.bases)
        return Evaluation(sums.score, sums.jacobian, self.unit, sums.loss, state=state, stacked_slope=sums.rate_slope)

    def before_pass(self, theta: Array, earlier: PoolSums | None) -> Steps[PoolSums]:
        return (yield from self.pool_sums(theta)) if earlier is None or self.responses_vary else earlier

    def _evaluate(self, theta: Array, earlier: PoolSums | None) -> Steps[Evaluation]:
        pools = yield from self.before_pass(theta, earlier)
        sums = yield from one_pass(partial(self.sums, theta, pools))
        assert sums
        found = self.evaluation_of(theta, pools, sums)
        if sums.awaiting:
            slope = yield from over_rows(partial(self._whole_rate_slope, theta, found.state))
            found = replace(found, stacked_slope=slope)
        return found

    def evaluator(self) -> Evaluate:
        earlier: PoolSums | None = None

        def evaluate(theta: Array) -> Steps[Evaluation]:
            nonlocal earlier
            found, passes = yield from counting_passes(self._evaluate(theta, earlier))
            earlier = replace(found.state, bases={})
            return replace(found, passes=passes)

        return evaluate

    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        return self.evaluator()(theta)

    def _units(self, shard: Shard) -> Adder:
        units = self.problem.units(shard)
        return ByRow() if len(units) == len(shard) else units

    def _scores(self, terms: LinearTerms, pairs: SignedPairs, spanning: bool = True) -> Matrix:
        return influence(terms, pairs, self._units(pairs.shard), self.problem.is_small(pairs.shard), spanning)

    def scores(self, theta: Array, state: PoolSums, shard: Shard) -> Matrix:
        return self._scores(*self._at(theta, state, shard))

    def weighted_scores(self, theta: Array, state: PoolSums, shard: Shard) -> Matrix:
        return own_terms(*self._at(theta, state, shard), ByRow())

    def mates(self, theta: Array, state: PoolSums, shard: Shard) -> Mates | None:
        return mates(*self._at(theta, state, shard), self.problem.is_small(shard))

    def sums_and_scores(self, theta: Array, fixed: PoolSums, shard: Shard) -> tuple[ScoreSums, Matrix, dict[str, Any]]:
        """How the score moves with a pool's sums is known only after this pass. `loading` then brings it in."""
        terms, pairs = self._at(theta, fixed, shard)
        columns = [self._scores(terms, pairs, spanning=False)]
        pools = {some.pool: some for some in pairs.crossed if some.pool is not None and terms.partners_matter}
        columns += [self._units(shard).sum(terms.lent(shard, pools[name], True).T) for name in sorted(pools)]
        return self._sums(terms, pairs), side_by_side(columns) if len(columns) > 1 else columns[0], {}

    def loading(self, at: Evaluation) -> Array:
        return np.hstack([super().loading(at), *(at.state.bases[name].T for name in sorted(at.state.bases))])
