"""What the estimators start from: rough fits, a dispersion, mismatch rates. Each is worked out once, on demand.

They use the driver's sample of blocks where there is one. Otherwise they use the file, and are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.errors import EstimationError
from linkspark.families.family import Family
from linkspark.inference.anchored import can_anchor
from linkspark.inference.fit import solve_exactly, solve_near
from linkspark.inference.newton import Solution
from linkspark.inference.passes import Steps, run, together
from linkspark.inference.problem import SIZE_CLASSES, Estimator, Guess, Problem, over_rows
from linkspark.inference.samples import Sample
from linkspark.methods import dispersion
from linkspark.methods.block_means import has_enough_blocks
from linkspark.methods.naive.estimator import Naive, NaiveWithDispersion
from linkspark.methods.weighting import equations
from linkspark.methods.weighting.equations import Weighting
from linkspark.methods.weighting.moments import EstimatedRate
from linkspark.prepare.file_facts import FileFacts, draw_sample, sample_rows

_USUAL_RATES = np.full(len(SIZE_CLASSES), 0.1)


def first_problem(family: Family, facts: FileFacts, max_passes: int, mean_weight: float | None = None) -> Problem:
    """With the information of a model that has only an intercept."""
    weight = facts.weight * float(family.information(np.array(facts.mean)))
    return Problem(family, facts, weight * facts.x_gram, max_passes, mean_weight=mean_weight)


@dataclass
class Starts:
    first: Problem
    shards: ShardSet
    sample: ShardSet | None

    @property
    def rough_shards(self) -> ShardSet:
        return self.sample or self.shards

    def on_sample(self, problem: Problem) -> Problem:
        if not self.sample:
            return problem
        return replace(problem, share=self._sample_rows / problem.facts.rows, thinned=True, max_passes=100)

    @cached_property
    def _sample_rows(self) -> int:
        return int(self.rough_shards.sum(lambda shard: {"rows": len(shard)})["rows"])

    @cached_property
    def sample_in_parts(self) -> Sample | None:
        """For a file that is to be fitted from anchors."""
        if not (self.sample and can_anchor(self.first, self._sample_rows)):
            return None
        found = Sample.in_parts(self.sample)
        return found if len(found.parts) > 2 else None

    def for_candidates(self, candidates: ShardSet, pairs: int) -> "Starts":
        """With a sample of the rows and their candidates, on which a fit to `pairs` can start."""
        rows = self.first.facts.rows
        size = min(sample_rows(rows, self.first.columns * (1 + pairs / rows)), self._sample_rows)
        sample = draw_sample(ShardSet(candidates.bag), rows, size)  # Without its hook, which would store the rows.
        return Starts(self.first, candidates, ShardSet.of(sample) if sample else None)

    def roughly(self, estimator: Estimator, start: Array) -> Steps[Solution]:
        if not self.sample:
            return solve_exactly(estimator, start)
        return solve_near(replace(estimator, problem=self.on_sample(estimator.problem)), start, start)

    def rough_solution(self, estimator: Estimator, start: Array) -> Solution | None:
        found = run(self.rough_shards, together({0: self.roughly(estimator, start)}))[0]
        return found if isinstance(found, Solution) and found.converged else None

    @cached_property
    def naive(self) -> Solution:
        problem, family = self.first, self.first.family
        start = problem.facts.nearest_to_constant(float(family.link.predictor(np.array(problem.facts.mean))))
        found = run(self.rough_shards, self.roughly(Naive(problem), start))
        if not family.dispersion_shapes_score:
            return found
        start = np.append(found.theta, np.log(max(found.evaluation.state / self.on_sample(problem).rows, 0.05)))
        full = run(self.rough_shards, self.roughly(NaiveWithDispersion(problem), start))
        return replace(full, passes=full.passes + found.passes)

    @cached_property
    def naive_problem(self) -> Problem:
        """With the naive fit's information and dispersion."""
        problem, naive = self.first, self.naive
        family, d, sampled = problem.family, problem.columns, self.on_sample(problem)
        if family.dispersion_shapes_score:
            family = family.with_dispersion(np.exp(naive.theta[-1]))
        elif family.free_dispersion:
            family = family.with_dispersion(max(naive.evaluation.state, 1e-9 * naive.evaluation.unit) / sampled.rows)
        # The small addition keeps it positive definite under separation.
        information = naive.evaluation.jacobian[:d, :d] / sampled.share + 0.01 * problem.information
        return replace(problem, family=family, information=information)

    @property
    def naive_beta(self) -> Array:
        return self.naive.theta[: self.first.columns]

    @cached_property
    def lahiri_larsen(self) -> Solution | None:
        if not has_enough_blocks(self.on_sample(self.first)):
            return None
        return self.rough_solution(Weighting(self.naive_problem, equations.lahiri_larsen), self.naive_beta)

    @cached_property
    def beta(self) -> Array:
        return self.lahiri_larsen.theta if self.lahiri_larsen else self.naive_beta

    @cached_property
    def problem(self) -> Problem:
        """With a dispersion that mismatches do not inflate, and that allows for overdispersion."""
        problem = self.naive_problem
        family, sampled = problem.family, self.on_sample(problem)
        if self.lahiri_larsen and dispersion.totals_usable(sampled):
            family = dispersion.from_block_totals(self.rough_shards, sampled, self.beta).applied_to(family)
        elif family.free_dispersion and not family.dispersion_shapes_score:
            family = dispersion.by_median_within_limits(self.rough_shards, family, self.beta)
        return problem.with_family(family)

    @cached_property
    def is_noise_free(self) -> bool:
        problem = self.problem
        signal = self.beta @ problem.information @ self.beta / problem.rows
        return problem.family.free_dispersion and bool(problem.family.scale < 1e-20 * signal)

    @property
    def likelihood_problem(self) -> Problem:
        """A likelihood takes the family at its word."""
        return self.problem if self.first.family.free_dispersion else self.problem.with_family(self.first.family)

    @cached_property
    def guess(self) -> Guess:
        guess = Guess(self.beta, _USUAL_RATES)
        if not (self.lahiri_larsen and len(self.first.facts.open_sizes.values)):
            return guess
        estimator = EstimatedRate(self.problem, None, _USUAL_RATES)
        # Given β, the rates' equations are linear: one evaluation solves them.
        sampled, start = replace(estimator, problem=self.on_sample(self.problem)), estimator.start(guess)
        at, d = run(self.rough_shards, sampled.evaluate(start)), len(self.beta)
        start[d:] += at.score[d:] / np.diag(at.jacobian)[d:]
        return Guess(self.beta, estimator.rates(np.nan_to_num(start)))

    @cached_property
    def sigma(self) -> float:
        """σ_y: the root mean square standard deviation of the score, at the naive fit."""
        family = self.problem.family
        found = run(self.rough_shards, over_rows(partial(_score_variance, family, self.naive_beta)))
        if not found["variance"] > 0:
            raise EstimationError("The responses show no noise, so λ has no scale.")
        return float(np.sqrt(found["variance"] / found["rows"]))


def _score_variance(family: Family, beta: Array, shard: Shard) -> Stats:
    information = family.information(family.mean(shard.predictor(beta)))
    return {"variance": family.scale * (shard.weight @ information), "rows": len(shard)}
