"""How the answer moves with the two rates of a link that is the event: `unmixed` over a grid of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from linkspark.advice.rate.events import contradiction
from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.linkage.events.rates import EventRates
from linkspark.methods.catalogue import PLAIN, REFERENCE
from linkspark.methods.method import Plan
from linkspark.methods.suite import Suite

_MULTIPLES, _MULTIPLES_IF_COSTLY, _WIDE = (0.0, 0.5, 1.0, 2.0), (0.0, 1.0, 2.0), 200
"""Each point holds a matrix of columns² in every task."""
_EXAMPLE_MISSED, _EXAMPLE_FALSE = 0.1, 0.02
"""What is multiplied where the stated rate is zero."""
_MOST_PASSES = 20


@frozen
class GridPoint:
    """The rates are the whole file's. Every group's is scaled alike."""

    missed_rate: float
    false_link_rate: float
    is_stated: bool

    @property
    def name(self) -> str:
        return f"(missed {self.missed_rate!r}, false {self.false_link_rate!r})"


def plan_grid(suite: Suite, rates: EventRates, plan: Callable[[EventRates, int], Plan]) -> list[GridPoint]:
    """Add its fits to the suite, to share the methods' passes. Rates that contradict the data get no fit."""
    multiples = (
        _MULTIPLES_IF_COSTLY
        if suite.analysis.fitting.is_costly or suite.analysis.problem.columns > _WIDE
        else _MULTIPLES
    )
    (missed, _), (false_share, _) = rates.overall()
    missed_axis = _axis(rates.missed, missed, _EXAMPLE_MISSED, multiples)
    false_axis = _axis(rates.false_share, false_share, _EXAMPLE_FALSE, multiples)
    points = []
    for (m, missed_by_group), (f, false_by_group) in product(missed_axis.items(), false_axis.items()):
        point = GridPoint(m, f, (m, f) == (missed, false_share))
        assumed = replace(rates, missed=missed_by_group, false_share=false_by_group, audit_errors=None)
        if not contradiction(assumed):
            suite.add_unless_same(point.name, partial(_drawn, suite, plan, assumed), _method_at(point, rates, suite))
        points.append(point)
    return points


def _drawn(suite: Suite, make: Callable[[EventRates, int], Plan], rates: EventRates) -> Plan:
    plan = make(rates, _MOST_PASSES)
    estimator = suite.analysis.fitting.for_a_curve(plan.estimator)
    return replace(plan, estimator=estimator, on_sample=estimator, is_only_drawn=True)


def _method_at(point: GridPoint, rates: EventRates, suite: Suite) -> str | None:
    """The one whose fit is this point's. Under a design a method's variance may be found otherwise than the grid's."""
    if suite.analysis.study:
        return None
    if point.is_stated and not rates.audit_errors:
        return REFERENCE
    return None if point.missed_rate or point.false_link_rate else PLAIN


def _axis(by_group: Array, overall: float, example: float, multiples: tuple[float, ...]) -> dict[float, Array]:
    if not overall:
        by_group, overall = np.full(len(by_group), example), example
    return {multiple * overall: multiple * by_group for multiple in multiples if multiple * overall < 1}
