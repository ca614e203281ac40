"""`naive`."""

from linkspark.methods.method import Assumes, Method, Plan
from linkspark.methods.workbench import Workbench


class NaiveMethod(Method):
    name = "naive"
    about = "The usual fit, which takes every link as right."
    assumes = Assumes.NO_MISMATCHES
    preference = 99
    honours_design = True
    needs_glm = False

    def plan(self, bench: Workbench, asked_for: bool) -> Plan:
        starts, plain = bench.starts, bench.fitting.naive
        return Plan(bench.fitting.plain(), plain.theta, starts.shards, solution=None if starts.sample else plain)
