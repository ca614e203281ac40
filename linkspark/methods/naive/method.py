"""`naive`."""

from linkspark.methods.analysis import Analysis
from linkspark.methods.method import Assumes, Method, Plan


class NaiveMethod(Method):
    name = "naive"
    about = "The usual fit, which takes every link as right."
    assumes = Assumes.NO_MISMATCHES
    preference = 99
    honours_design = True
    needs_glm = False

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        starts, plain = analysis.starts, analysis.fitting.naive
        solution = None if starts.sample else plain
        return Plan(
            analysis.fitting.plain(), plain.theta, starts.shards, solution=solution, shift=analysis.shifts.plain
        )
