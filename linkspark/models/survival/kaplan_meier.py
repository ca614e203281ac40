"""Kaplan-Meier curves by group: the product of 1 − D₀/S₀ over the periods, with both sums plain or corrected.

The variance is Greenwood's, times the effect of the weights, the design and the correction on that of the hazard.
"""

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Problem
from linkspark.models.survival.cox.pairings import Risk, Timeline
from linkspark.models.survival.cox.risk_sets import RiskSets, first_risk_sets
from linkspark.models.survival.cox.variances import HazardPoints, Variances, every_stratum, just_after
from linkspark.models.survival.follow_up import FollowUp
from linkspark.models.survival.published_times import periods_at

_MOST_PERIODS = 1 << 17
_LEAST_SURVIVAL = 1e-12
"""Of one period. Its logarithm must be finite."""


@frozen
class Curve:
    log_survival: Array
    variances: Array
    """Of the logarithm."""
    is_clear: Array
    """Whether those at risk stand clear of the correction's noise."""


def curve_timeline(follow_up: FollowUp, times: Array) -> Timeline:
    """With periods that end at each of `times`."""
    knots, groups = follow_up.grid.times, len(follow_up.curves)
    knots = knots[:: -(-len(knots) * groups // _MOST_PERIODS)]
    return Timeline(every_stratum(np.union1d(knots, just_after(times)), groups), "curve")


def counts_at_risk(correction: Correction, problem: Problem, timeline: Timeline) -> Steps[RiskSets]:
    return first_risk_sets(correction, problem, timeline, Risk(), efron=False)


def kaplan_meier(sets: RiskSets, times: list[Array], variances: Variances) -> list[Curve]:
    timeline = sets.setting.timeline
    survives = np.maximum(1 - sets.hazard, _LEAST_SURVIVAL)
    log_survival = timeline.grid.up_to_here(np.log(survives))
    greenwood = timeline.grid.up_to_here(ratio(1.0 * sets.events.tied, sets.divisor**2 * survives))
    points = HazardPoints.of(variances, timeline, Risk(), times)
    sampling, audit = map(np.diag, variances.with_the_rates([points.statistics]))
    effects, by_audit = points.design_effects(sampling), ratio(audit, points.hazards**2)

    def of_group(group: int, some: Array) -> Curve:
        periods = periods_at(timeline.grid, group, some)
        # Noise can take a corrected curve up for a while, and no true one rises.
        falling = np.minimum.accumulate(np.minimum(log_survival[periods], 0.0))
        spread = points.between(effects, group, some) * greenwood[periods]
        return Curve(falling, spread + points.between(by_audit, group, some) * falling**2, ~sets.is_noisy[periods])

    return [of_group(*one) for one in enumerate(times)]
