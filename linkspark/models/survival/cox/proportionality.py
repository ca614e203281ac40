"""The check of proportional hazards of Grambsch and Therneau (1994), with a sandwich variance.

Let each coefficient be β + θ·g(t), where g is the share of all events that came before t, less its mean. The score for
θ at zero is the sum of the Schoenfeld residuals times g. It is made from the fit's own risk sets, so it is corrected
as the fit is. That matters, as wrong links themselves make hazard ratios seem to change with time.
"""

from functools import partial

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.inference.passes import run
from linkspark.models.survival.cox.estimator import Cox
from linkspark.models.survival.cox.risk_sets import RiskSets
from linkspark.models.survival.cox.variances import Variances, through_the_rate


@frozen
class Changes:
    """θ, roughly: how far each log hazard ratio moves from the first event to the last."""

    values: Array
    covariance: Array


def _ranks(sets: RiskSets) -> Array:
    knots, tied = sets.setting.timeline.grid.period_knots, sets.events.tied
    share = np.bincount(knots, tied) / tied.sum()
    return (np.cumsum(share) - share / 2 - 0.5)[knots]


def changes_over_time(fit: Fit, variances: Variances) -> Changes | None:
    """None if all events came at one time."""
    cox, sets = fit.estimator, fit.solution.evaluation.state.sets
    assert isinstance(cox, Cox)
    g, share = _ranks(sets), variances.problem.share
    spread = sets.events.tied @ g**2 / sets.events.tied.sum()
    if spread < 1e-12:
        return None
    rough = variances.risk_sets(sets.setting.timeline, sets.setting.risk, cox.efron) if share < 1 else sets
    terms = [rough.score_terms(factor) for factor in (np.ones(len(g)), g)]
    timed, timed_slope = run(variances.shards, cox.curvature(rough, g, terms[1] if cox.stacked else None))
    # From the two scores, each with the constant's column first, to the second one net of what β has taken up.
    zero = np.zeros((len(timed), 1))
    net = np.hstack([zero, -timed / share @ fit.bread, zero, np.eye(len(timed))])
    more, own_slope = None, fit.solution.evaluation.stacked_slope
    unseen: Array | float = 0.0
    if cox.stacked and timed_slope is not None and own_slope is not None:
        slope = np.vstack([np.pad(one, [(1, 0), (0, 0)]) for one in (own_slope, timed_slope / share)])
        more, outside = partial(through_the_rate, cox.stacked, slope), cox.stacked.outside_covariance()
        unseen = 0.0 if outside is None else slope @ outside @ slope.T
    joint = variances.covariance([(rough.setting, one) for one in terms], more) / share + unseen
    to_change = fit.bread @ net / spread
    return Changes(to_change @ np.append(sets.scores.sum(axis=0), g @ sets.scores), to_change @ joint @ to_change.T)
