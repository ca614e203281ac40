"""`naive`."""

from linkspark.methods.method import Assumes, Method, Plan
from linkspark.methods.naive.estimator import naive_estimator
from linkspark.methods.workbench import Workbench


class NaiveMethod(Method):
    name = "naive"
    about = "The usual fit, which takes every link as right."
    assumes = Assumes.NO_MISMATCHES
    preference = 99
    honours_design = True
    fits_survival = True

    def plan(self, bench: Workbench, asked_for: bool) -> Plan:
        starts = bench.starts
        if model := bench.survival:
            return Plan(
                model.plain(), model.naive.theta, starts.shards, solution=None if starts.sample else model.naive
            )
        exact = None if starts.sample else starts.naive
        return Plan(naive_estimator(starts.first), starts.naive.theta, starts.shards, solution=exact)
