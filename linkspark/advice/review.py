"""Saying plainly what is wrong with each fit."""

from collections.abc import Sequence

import numpy as np

from linkspark.inference.fit import Fit
from linkspark.methods.catalogue import METHODS, PLAIN
from linkspark.methods.suite import Suite
from linkspark.models.model import is_intercept

STILL_MOVING = 0.1
"""The squared change in η, over all rows, that the last step of a fit with a finite solution stays far below."""
_MOST_NAMED = 8


def review(suite: Suite, terms: Sequence[str], only: Sequence[str] | None = None) -> None:
    """Add warnings to the fits, and mark as failed those that only seem to have converged."""
    separated = separated_terms(suite.fits[PLAIN], terms) if PLAIN in suite.fits else []
    for name, fit in suite.fits.items():
        if only is not None and name not in only:
            continue
        if diverging := separated or separated_terms(fit, terms):
            fit.failed = True
            fit.warnings.append(separation_warning(diverging))
        elif why := fit.estimator.why_hopeless(fit.solution):
            fit.failed = True
            fit.warnings.append(f"It failed: {why}. Do not use it.")
        elif not fit.solution.converged:
            fit.warnings.append(f"It did not converge in {fit.passes} passes. Do not use its estimates.")
        if name in METHODS:
            METHODS[name].review(fit, suite.analysis)


def separation_warning(terms: Sequence[str]) -> str:
    return (
        f"Separation: {', '.join(terms[:_MOST_NAMED])} can predict some responses perfectly, so there is "
        "no finite estimate, and the figures shown for them mean nothing. Merge rare levels, or drop the terms."
    )


def separated_terms(fit: Fit, terms: Sequence[str]) -> list[str]:
    """Under separation the objective levels off while Newton's steps stay long."""
    problem, solution = fit.estimator.problem, fit.solution
    step = (solution.theta - solution.evaluated_at)[: problem.columns]
    gram = problem.facts.x_gram
    if not problem.family.edges or solution.stopped_early or not step @ gram @ step > STILL_MOVING:
        return []
    effect = np.abs(step) * np.where(problem.facts.indicators, 1.0, np.sqrt(np.diag(gram) / problem.rows))
    named = [term for term, large in zip(terms, effect > 0.05 * effect.max(), strict=True) if large]
    return [term for term in named if not is_intercept(term)] or named
