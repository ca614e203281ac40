"""The plan of a corrected fit where the link is the event."""

from dataclasses import replace

from linkspark.linkage.events.rates import EventRates
from linkspark.methods.method import Plan
from linkspark.methods.workbench import Workbench


def event_plan(bench: Workbench, rates: EventRates, max_passes: int) -> Plan:
    estimator, plain = bench.fitting.for_events(rates), bench.fitting.naive
    estimator = replace(estimator, problem=replace(estimator.problem, max_passes=max_passes))
    return Plan(estimator, plain.theta, bench.starts.shards, on_sample=estimator)
