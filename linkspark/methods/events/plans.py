"""For each kind of model: how its shards show the events, and the plan of its corrected fit."""

from dataclasses import replace
from functools import partial

from linkspark.inference.problem import Estimator
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Reader
from linkspark.methods.events.glm import UnmixedEvents, read_response
from linkspark.methods.method import Plan
from linkspark.methods.workbench import Workbench
from linkspark.models.survival.cox.corrections import AsLinked
from linkspark.models.survival.events.cox import ForEvents, read_follow_up
from linkspark.models.survival.events.horizons import CoxHorizons
from linkspark.models.survival.events.weibull import WeibullForEvents
from linkspark.models.survival.models import CoxModel, WeibullModel

OF_RATES = ("poisson", "quasipoisson")
"""The families whose offset is the logarithm of an exposure, and whose response may be a count."""


def reader(bench: Workbench) -> Reader:
    return read_follow_up if bench.survival else partial(read_response, bench.family.name in OF_RATES)


def _estimator(bench: Workbench, rates: EventRates) -> Estimator:
    model = bench.survival
    if isinstance(model, CoxModel):
        return model.corrected(ForEvents(rates, CoxHorizons.of(model.naive.evaluation.state.sets)))
    if isinstance(model, WeibullModel):
        return WeibullForEvents(model.problem, model.log_unit, model.event_share, AsLinked(), rates, model.naive.theta)
    return UnmixedEvents(bench.starts.naive_problem, rates)


def event_plan(bench: Workbench, rates: EventRates, max_passes: int) -> Plan:
    estimator, plain = _estimator(bench, rates), (bench.survival or bench.starts).naive
    estimator = replace(estimator, problem=replace(estimator.problem, max_passes=max_passes))
    return Plan(estimator, plain.theta, bench.starts.shards, on_sample=estimator)
