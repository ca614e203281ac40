"""Ending the follow-up of rows at high risk once hardly any right link could still be at risk.

From then on, those of them who seem to be alive are wrong links, which their decoys cancel on average. But each has
a huge r·Λ, and together they are most of unmixing's noise. So links and decoys alike are censored there.

Censoring that depends on the covariates alone changes nothing under the model. If the model is false it costs the few
right links that outlive it so far. So the limit grows with the file, and without bound as the rate falls to zero.
"""

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.models.survival.cox.pairings import Horizon
from linkspark.models.survival.cox.risk_sets import RiskSets

_LIMIT, _AT_RATE, _AT_EVENTS = 4.0, 0.15, 2_000
"""On a row's cumulative hazard less the average row's. A wrong link is e to this power times as likely to get there."""
_LEAST_LIMIT = 3.0
_CLASS_WIDTH, _MOST_CLASSES = 0.3, 12
"""Rows whose η differs by less than the first share a horizon."""


def limit_at(rate: float, events: float) -> float:
    return (
        max(_LIMIT * np.sqrt(_AT_RATE / rate) * max(events / _AT_EVENTS, 1.0) ** 0.2, _LEAST_LIMIT)
        if rate > 0
        else np.inf
    )


def average_hazard(sets: RiskSets) -> Array:
    """By period: the cumulative hazard under no model. `sets` must have no horizon."""
    events = sets.events
    return sets.setting.timeline.grid.up_to_here(np.clip(ratio(events.sums[:, 0], np.abs(events.at_risk)), -1, 1))


def horizon_of(sets: RiskSets, average: Array, limit: float) -> Horizon | None:
    """None if no row gets to the limit."""
    grid = sets.setting.timeline.grid
    highest_r = ratio(limit + average, np.maximum(grid.up_to_here(sets.hazard), 0), np.inf)
    if not 0 < highest_r.min() < sets.highest_risk:
        return None
    edges = np.arange(np.log(highest_r.min()), np.log(sets.highest_risk), _CLASS_WIDTH)[:_MOST_CLASSES]
    is_past = np.exp(edges + _CLASS_WIDTH / 2) > highest_r[:, None]
    first_past = np.minimum.reduceat(np.where(is_past, grid.period_times[:, None], np.inf), grid.strata.starts)
    return Horizon(sets.setting.risk, np.exp(edges), np.vstack([np.full(len(grid.strata), np.inf), first_past.T]))
