"""How the answer moves with the assumed rate, and with the share of strays: `unmixed` over a grid of each."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.advice.knowledge import Knowledge
from linkspark.advice.rate.placebo import with_placebo_decoys
from linkspark.advice.review import STILL_MOVING
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import PLAIN, REFERENCE
from linkspark.methods.method import Plan
from linkspark.methods.suite import Suite
from linkspark.methods.unmixed.method import unmixed_plan

_STEPS, _STEPS_IF_WIDE, _WIDE = 5, 3, 200
"""Each point holds a matrix of columns² in every task."""
_STRAY_SHARES = (0.0, 0.5, 1.0)
_ERROR_LEFT = 1e-3
"""In standard errors, roughly. The last step is still taken, and leaves √n times the tolerance."""
_LOOSEST_TOLERANCE = 1e-6
_WELL_WITHIN = 0.1
_MOST_PASSES = 12
_HIGHEST_WITHOUT_TOTALS = 0.8
"""As the rate nears that of ties the fit rests on block totals. Without enough of them it is not identified."""
_HIGHEST_WITH_NEIGHBOURS = 0.5
"""Neighbours and runners-up are so alike that the responses rule out next to no rate. No linker is this bad."""


@frozen
class Point:
    rate: float
    stray_share: float

    @property
    def name(self) -> str:
        return f"(rate {self.rate!r}, strays {self.stray_share!r})"


@frozen
class Sensitivity:
    upper_bound: float
    in_use: float | None
    """The rate that the unmixing methods use, as `mismatch_rate` would state it."""
    over_rate: list[Point]
    over_stray_share: list[Point]

    def fitted(self, points: list[Point], suite: Suite) -> list[tuple[Point, Fit]]:
        """A rate too high for the data may have no solution."""
        return [(point, fit) for point in points if (fit := suite.usable(point.name))]


def plan_sensitivity(suite: Suite, known: Knowledge) -> Sensitivity:
    """Add its fits to the suite, to share the methods' passes."""
    analysis = suite.analysis
    at_risk = replace(known.at_risk, closed=False) if known.doubts else known.at_risk
    stray_share = analysis.linkage.stray_share
    base = at_risk.base(stray_share)
    in_use = known.rate.share * at_risk.rows / base if known.rate and base else None
    upper_bound = 1.0 if known.doubts else known.upper_bound  # The responses' bound knows nothing of runners-up.
    top = upper_bound if base else 0.0
    if analysis.prepared.placebo:  # Nothing bounds the rate from above.
        top = min(2 * (in_use or 0.0), max(_HIGHEST_WITH_NEIGHBOURS, in_use or 0.0))
    elif not at_risk.closed:
        top = min(top, _HIGHEST_WITH_NEIGHBOURS)
    elif not analysis.problem.is_enough(analysis.facts.blocks):
        top = min(top, _HIGHEST_WITHOUT_TOTALS * at_risk.highest_rate(stray_share))
    steps = _STEPS if analysis.problem.columns <= _WIDE else _STEPS_IF_WIDE
    # Rounded, so that they can be typed in as settings.
    rates = {float(f"{rate:.3g}") for rate in np.linspace(0, top, steps + 1)[:-1]} | {top}
    if in_use is not None and in_use <= at_risk.highest_rate(stray_share) * (1 + 1e-9):
        rates = {rate for rate in rates if not rate or abs(rate - in_use) > top / (4 * steps)} | {in_use}
    over_rate = [Point(float(f"{rate:.12g}"), stray_share) for rate in sorted(rates)]
    has_mates = (analysis.linkage.has_blocks or analysis.linkage.linked_on) and not known.doubts
    has_strays = not analysis.prepared.decoys or analysis.prepared.decoys.has_strays
    over_stray_share = _stray_points(analysis, known, in_use or top / 2) if has_mates and has_strays else []
    for point in dict.fromkeys([*over_rate, *over_stray_share]):
        suite.add_unless_same(point.name, partial(_plan, analysis, known, point), _method_at(analysis, known, point))
    return Sensitivity(upper_bound, in_use, over_rate, over_stray_share)


def _stray_points(analysis: Analysis, known: Knowledge, rate: float) -> list[Point]:
    """The number of wrong links stays the same, though the rows of which the rate is a share do not."""
    at_risk, given = known.at_risk, analysis.linkage.stray_share
    wrong = rate * at_risk.base(given)
    shares = [share for share in sorted({*_STRAY_SHARES, given}) if wrong and at_risk.base(share)]
    points = [Point(float(f"{wrong / at_risk.base(share):.12g}"), share) for share in shares]
    return [p for p in points if p.stray_share == 1 or p.rate <= at_risk.highest_rate(p.stray_share) * (1 + 1e-9)]


def _short_of_separation(analysis: Analysis) -> float:
    """Where rows tell little, as binary ones do, a step that is short in standard errors can still be long in η."""
    plain = analysis.starts.naive_problem
    if not plain.family.edges:
        return np.inf
    gram = plain.facts.x_gram
    least_information = np.min(np.diag(plain.information) / np.diag(gram)) / plain.family.scale
    return float(_WELL_WITHIN * STILL_MOVING * least_information / plain.rows)


def _method_at(analysis: Analysis, known: Knowledge, point: Point) -> str | None:
    """The one whose fit is this point's. Under a design a method's variance may be found otherwise than the curve's."""
    if analysis.study or analysis.linkage_shards is not analysis.starts.shards:
        return None
    if not point.rate:
        return PLAIN
    rate = analysis.rate
    return REFERENCE if rate and not rate.error and rate.mismatch == _rate_at(analysis, known, point).mismatch else None


def _rate_at(analysis: Analysis, known: Knowledge, point: Point) -> RateEstimate:
    if known.doubts:
        return with_placebo_decoys(analysis, known.doubts.at(point.rate, known.at_risk, point.name))
    return with_placebo_decoys(analysis, known.at_risk.uniform(point.rate, point.stray_share, point.name))


def _plan(analysis: Analysis, known: Knowledge, point: Point) -> Plan:
    plan = unmixed_plan(analysis, _rate_at(analysis, known, point), analysis.linkage_shards)
    assert hasattr(plan.estimator, "tolerance")
    problem = replace(plan.estimator.problem, max_passes=_MOST_PASSES)
    tolerance = min(_ERROR_LEFT / np.sqrt(problem.rows), _LOOSEST_TOLERANCE, _short_of_separation(analysis))
    estimator = replace(plan.estimator, problem=problem, tolerance=tolerance)  # type: ignore[call-arg]
    return replace(plan, estimator=estimator, on_sample=plan.on_sample and estimator, is_only_drawn=True)
