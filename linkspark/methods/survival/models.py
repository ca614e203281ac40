"""The plans of a survival family's plain and corrected fits. The workbench's own starts only judge the rate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.methods.rate_estimate import RateEstimate
from linkspark.methods.starts import Starts
from linkspark.methods.survival.corrections import AsLinked, Correction, ForWrongPartners
from linkspark.methods.survival.cox import Cox
from linkspark.methods.survival.horizon import limit_at
from linkspark.methods.survival.pairings import Timeline
from linkspark.prepare.follow_up import FollowUp
from linkspark.solver.newton import Solution
from linkspark.solver.passes import run
from linkspark.solver.problem import Estimator, Problem

_MOST_STRATA_ON_SAMPLE = 50
"""The sample holds a large block whole, and pairs each of its responses with each of its strata."""


@dataclass
class SurvivalModel(ABC):
    family: Family
    follow_up: FollowUp
    starts: Starts
    efron: bool = True

    @abstractmethod
    def plain(self, view: Callable[[Shard], Shard] | None = None) -> Estimator:
        """`view` may set some weights to zero."""

    @abstractmethod
    def unmixed(self, rate: RateEstimate) -> Estimator: ...

    @property
    @abstractmethod
    def first_guess(self) -> Array: ...

    @cached_property
    def naive(self) -> Solution:
        """On the sample if there is one, and else exact."""
        return run(self.starts.rough_shards, self.starts.roughly(self.plain(), self.first_guess))

    @property
    def can_unmix_on_sample(self) -> bool:
        return len(self.follow_up.baselines) <= _MOST_STRATA_ON_SAMPLE


@dataclass
class CoxModel(SurvivalModel):
    @property
    def event_share(self) -> float:
        return self.follow_up.events / self.starts.first.facts.rows

    @cached_property
    def problem(self) -> Problem:
        """Without the intercept, and with the information at β = 0."""
        first = self.starts.first
        facts = first.facts.with_columns(np.arange(1, first.columns))
        information = facts.centred_gram * self.event_share * facts.weight
        return replace(first, family=self.family, facts=facts, information=information)

    @property
    def first_guess(self) -> Array:
        return np.zeros(self.problem.columns)

    def corrected(self, correction: Correction) -> Cox:
        grid, facts = self.follow_up.grid, self.problem.facts
        # Events that a sampled grid has brought together are not tied, and Efron's rule nearly parts them again.
        efron = self.efron or not grid.is_exact
        timeline, means = Timeline(grid, is_packed=True), facts.gram[-1, :-2] / facts.rows
        return Cox(self.problem, timeline, correction, efron, self.event_share, means)

    def plain(self, view: Callable[[Shard], Shard] | None = None) -> Estimator:
        return self.corrected(AsLinked(view))

    def unmixed(self, rate: RateEstimate) -> Estimator:
        # After a late entry, having lived long says nothing against a link.
        limit = np.inf if self.follow_up.has_entry else limit_at(rate.share, self.follow_up.events)
        return replace(self.corrected(ForWrongPartners(rate)), horizon_limit=limit)


MODELS: dict[str, type[SurvivalModel]] = {"cox": CoxModel}
"""By family."""
