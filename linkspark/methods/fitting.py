"""A model on one file: its plain and its corrected estimators, and where they start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, ClassVar

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.newton import Solution
from linkspark.inference.pairs import AsLinked
from linkspark.inference.passes import run
from linkspark.inference.problem import Estimator, Problem
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Reader
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.wrong_partners import WrongPartners
from linkspark.methods.starts import Starts
from linkspark.methods.unmixed.canonical import UnmixedCanonical
from linkspark.models.corrected import CanonicalEquations, CorrectedModel
from linkspark.models.model import Model
from linkspark.prepare.steps import Prepared

View = Callable[[Shard], Shard]
"""It may set some weights to zero."""


@dataclass
class Fitting:
    """By default all comes from the model's `equations` and `start`. A model with a faster way overrides it."""

    model: Model
    prepared: Prepared
    starts: Starts
    """Of the regression by which the rate is judged. Its passes over the sample serve every model."""
    settings: Mapping[str, Any]
    """The values of the model's `own_settings`."""

    is_costly: ClassVar[bool] = False
    """Whether each further fit holds much more than its Jacobian in every task."""

    @cached_property
    def _first_problem(self) -> Problem:
        """With about the information of a model that has only intercepts."""
        first, family = self.starts.first, self.model.family
        facts = first.facts.for_predictors(len(self.model.predictors(self.prepared.design)))
        return replace(first, family=family, facts=facts, information=facts.weight * facts.x_gram)

    @cached_property
    def _plain_problem(self) -> Problem:
        first = self._first_problem
        found = self.naive.evaluation.jacobian[: first.columns, : first.columns] / self.starts.on_sample(first).share
        # The small addition keeps it positive definite under separation.
        return replace(first, information=(found + found.T) / 2 + 0.001 * first.information)

    @property
    def problem(self) -> Problem:
        return self._first_problem

    @property
    def first_guess(self) -> Array:
        return self.model.start(self.prepared)

    def plain(self, view: View | None = None) -> Estimator:
        return CorrectedModel(self.problem, AsLinked(view), model=self.model, size=len(self.first_guess))

    @cached_property
    def naive(self) -> Solution:
        """On the sample if there is one, and else exact."""
        return run(self.starts.rough_shards, self.starts.roughly(self.plain(), self.first_guess))

    @property
    def start_of_view(self) -> Array:
        return self.naive.theta

    def unmixed(self, rate: RateEstimate, shards: ShardSet) -> Estimator:
        """`shards` are those to which it will be fitted."""
        correction, problem, size = correction_for(rate), self._plain_problem, len(self.first_guess)
        if self.has_totals and isinstance(correction, WrongPartners):
            return UnmixedCanonical(problem, correction, model=self.model, size=size)
        return CorrectedModel(problem, correction, model=self.model, size=size)

    @property
    def has_totals(self) -> bool:
        """Whether its corrected fit falls back on block totals."""
        return isinstance(self.model.equations(self.first_guess, self.problem.facts.predictors), CanonicalEquations)

    @property
    def can_unmix_on_sample(self) -> bool:
        return True

    @property
    def sample_tells_variances(self) -> bool:
        """Whether the file is large, and the driver's sample has many rows that tell each coefficient."""
        return False

    def for_a_curve(self, estimator: Estimator) -> Estimator:
        """As it is fitted where it is only drawn."""
        return estimator

    # Only a model whose `refuse_events` lets it pass is asked for the rest.

    @property
    def events_may_be_counts(self) -> bool:
        return False

    @property
    def event_reader(self) -> Reader:
        """How its shards show the events."""
        raise NotImplementedError

    def for_events(self, rates: EventRates) -> Estimator:
        raise NotImplementedError


def fitting_of(model: Model, prepared: Prepared, starts: Starts, settings: Mapping[str, Any]) -> Fitting:
    kind: type[Fitting] = resolve_name(model.fitting)
    return kind(model, prepared, starts, settings)
