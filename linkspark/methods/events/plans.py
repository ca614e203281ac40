"""The plan of a corrected fit where the link is the event."""

from dataclasses import replace

from linkspark.linkage.events.rates import EventRates
from linkspark.methods.analysis import Analysis
from linkspark.methods.method import Plan


def event_plan(analysis: Analysis, rates: EventRates, max_passes: int) -> Plan:
    estimator, plain = analysis.fitting.for_events(rates), analysis.fitting.naive
    estimator = replace(estimator, problem=replace(estimator.problem, max_passes=max_passes))
    return Plan(estimator, plain.theta, analysis.starts.shards, on_sample=estimator)
