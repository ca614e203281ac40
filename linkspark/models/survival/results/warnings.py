"""What the user should know of a survival fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.methods.catalogue import PLAIN
from linkspark.models.survival.cox.estimator import Cox
from linkspark.results.stored.designs import fitted_terms

_CLEAR_CHANGE, _LARGE_CHANGE = 0.01, 0.2
"""A warning needs a p-value below the first, and a change above the second, as a share of the coefficient."""
_EVENTS_PER_COLUMN = 5
_MANY_SHORT_SPELLS = 0.01
"""Of the events. Leaving out that many moves the fit by a tenth of a standard error."""


def survival_warnings(advice: Advice, content: dict[str, Any], events: int) -> list[str]:
    """`content` is the model file's `survival`, and `events` are those of the rows with any weight."""
    found = [*_not_proportional(advice, content["proportional_hazards"]), *_of_risk_sets(advice, events)]
    if events < _EVENTS_PER_COLUMN * advice.suite.analysis.problem.columns:
        found.append("There are so few events for this model that its standard errors may be far too small.")
    if any(0.0 in curve["plain"]["survival"][:-1] for curve in content["curves"]):
        found.append(
            "A Kaplan-Meier curve falls to zero early, because the few who had entered by then all had the event. "
            "Begin follow-up later, as with Surv(clip(65, entry, time), time, event)."
        )
    return found


def _of_risk_sets(advice: Advice, events: int) -> Iterator[str]:
    fit, analysis = advice.suite.fits.get(PLAIN), advice.suite.analysis
    if not (fit and isinstance(fit.estimator, Cox)):
        return
    sets = fit.solution.evaluation.state.sets
    if sets.are_small and not (analysis.study and analysis.study.is_clustered):
        yield (
            "Most risk sets are small, as in matched sets. The rows of one are not independent, so standard errors are "
            "too small unless cluster is the column of strata()."
        )
    if (lost := 1 - sets.events.tied.sum() / max(events, 1)) > _MANY_SHORT_SPELLS:
        yield (
            f"{lost:.0%} of the events come so soon after entry that the grid of times cannot tell the two apart, and "
            "are left out. With spells this short the grid can also bias the fit. Round the times, as to days."
        )


def _not_proportional(advice: Advice, check: dict[str, Any] | None) -> Iterator[str]:
    if not check or check["p_value"] >= _CLEAR_CHANGE:
        return
    beta, terms = advice.suite.fits[check["method"]].beta, np.array(fitted_terms(advice.suite.analysis))
    changing = (check["p_values"] < _CLEAR_CHANGE) & (np.abs(check["changes"]) > _LARGE_CHANGE * np.abs(beta))
    if changing.any():
        yield (
            f"Hazards are not proportional for {', '.join(terms[changing][:8])}: such a hazard ratio is an average "
            "over follow-up, and predicted survival may be off. Consider strata(). See result.proportional_hazards()."
        )
