"""A GLM is itself the regression by which the rate is judged, so it starts from that."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.newton import Solution
from linkspark.inference.points import Points
from linkspark.inference.problem import Estimator, Problem
from linkspark.linkage.events.correction import MissedEvents
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Outcomes, Reader
from linkspark.methods.fitting import Fitting, View
from linkspark.methods.naive.estimator import Naive, PlainSums, naive_estimator
from linkspark.models.glm.corrected import CorrectedGlm
from linkspark.models.glm.equations import GlmLikelihood
from linkspark.models.glm.model import OF_RATES

_MOST_PASSES_ON_A_VIEW = 15
"""Such a fit starts near its answer, unless the view has removed a level."""


@frozen
class _NaiveOnView(Naive):
    view: View

    def sums(self, theta: Array, fixed: None, shard: Shard) -> PlainSums:
        return super().sums(theta, fixed, self.view(shard))

    def score(self, theta: Array, fixed: None, shard: Shard) -> Array:
        return super().score(theta, fixed, self.view(shard))

    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        return super().scores(theta, state, self.view(shard))

    def points(self, theta: Array, state: Any, shard: Shard) -> Points:
        return super().points(theta, state, self.view(shard))


def read_response(has_exposure: bool, shard: Shard) -> Outcomes:
    """The offset of a rate is the logarithm of its exposure."""
    return Outcomes(shard.y, shard.weight, np.exp(shard.offset) if has_exposure else None)


@dataclass
class GlmFitting(Fitting):
    @property
    def problem(self) -> Problem:
        return self.starts.first

    @property
    def first_guess(self) -> Array:
        return self.starts.naive_beta

    @cached_property
    def naive(self) -> Solution:
        return self.starts.naive

    def plain(self, view: View | None = None) -> Estimator:
        if view is None:
            return naive_estimator(self.problem)
        return _NaiveOnView(replace(self.starts.naive_problem, max_passes=_MOST_PASSES_ON_A_VIEW), view)

    @property
    def start_of_view(self) -> Array:
        """A view keeps the whole file's dispersion."""
        return self.starts.naive_beta

    @property
    def has_totals(self) -> bool:
        return True

    @property
    def events_may_be_counts(self) -> bool:
        return self.model.name in OF_RATES

    @property
    def event_reader(self) -> Reader:
        return partial(read_response, self.events_may_be_counts)

    def for_events(self, rates: EventRates) -> Estimator:
        return CorrectedGlm(self.starts.naive_problem, MissedEvents(rates), kind=GlmLikelihood)
