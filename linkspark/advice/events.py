"""From shards to advice where the link is the event. The rates are given, so `unmixed` has no rival."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from linkspark.advice import event_wording, wording
from linkspark.advice.event_grid import GridPoint, plan_grid
from linkspark.advice.rate.events import learn_event_rates
from linkspark.advice.recommend import Recommendation
from linkspark.advice.review import separated_terms, separation_warning
from linkspark.advice.steps import Advice, Wanted
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.linkage.events.rates import EventRates
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import METHODS, PLAIN, REFERENCE, chosen_methods
from linkspark.methods.events.plans import event_plan
from linkspark.methods.suite import Suite
from linkspark.models.model import is_intercept

_MOST_NAMED = 8
_MOST_PASSES = 30
"""From the plain fit, a finite solution takes about five."""
_RUNAWAY = 10.0
"""A move in η from the plain fit that no correction makes: a factor of over 20,000."""


@frozen
class Begun:
    suite: Suite
    chosen: list[str]
    rates: EventRates
    grid: list[GridPoint]
    warnings: list[str]


@frozen
class EventAdvice(Advice):
    rates: EventRates
    grid: list[GridPoint]
    """Empty if it was not wanted."""


def event_rates(analysis: Analysis) -> tuple[EventRates, list[str]]:
    """With warnings. Raises `InputError` if they contradict the data."""
    stated, is_rate = analysis.linkage.events, analysis.fitting.events_may_be_counts
    assert stated
    has_exposure = is_rate and bool(analysis.facts.offset_squares)
    rates, warnings = learn_event_rates(
        analysis.prepared.shards, stated, analysis.fitting.event_reader, may_be_counts=is_rate
    )
    return rates, warnings + event_wording.cautions(rates, has_exposure, analysis.linkage.has_blocks)


def begin(analysis: Analysis, wanted: Wanted) -> Begun:
    suite, chosen = Suite(analysis), chosen_methods(analysis, wanted.methods)
    rates, warnings = event_rates(analysis)
    plan = partial(event_plan, analysis)
    suite.add(PLAIN, partial(METHODS[PLAIN].plan, analysis, True))
    if REFERENCE in chosen:
        suite.add(REFERENCE, partial(plan, rates, analysis.tuning.max_passes or _MOST_PASSES))
    grid = plan_grid(suite, rates, plan) if wanted.sensitivity else []
    suite.begin()
    return Begun(suite, chosen, rates, grid, warnings)


def finish(begun: Begun, terms: Sequence[str]) -> EventAdvice:
    suite = begun.suite
    suite.finish(compared=begun.chosen)
    _review(suite, terms)
    recommendation = _recommend(begun)
    recommendation.warnings += begun.warnings
    shown = list(dict.fromkeys([*begun.chosen, recommendation.method]))
    return EventAdvice(suite, shown, None, recommendation, None, [], begun.rates, begun.grid)


def _review(suite: Suite, terms: Sequence[str]) -> None:
    """Add warnings to the fits, and mark as failed those that only seem to have converged."""
    separated = separated_terms(suite.fits[PLAIN], terms) if PLAIN in suite.fits else []
    for fit in suite.fits.values():
        if separated:
            fit.failed = True
            fit.warnings.append(separation_warning(separated))
        elif diverging := separated_terms(fit, terms) or _runaway_terms(fit, suite.fits.get(PLAIN, fit), terms):
            fit.failed = True
            fit.warnings.append(
                f"There is no finite estimate of {', '.join(diverging[:_MOST_NAMED])}. At these rates some rows have "
                "fewer linked events than false links alone would give, or more true events than people. Check the "
                "rates, or merge rare levels."
            )
        elif not fit.solution.converged:
            fit.warnings.append(f"It did not converge in {fit.passes} passes. Do not use its estimates.")


def _runaway_terms(fit: Fit, plain: Fit, terms: Sequence[str]) -> list[str]:
    """Where the unmixed events of some rows add up to less than zero, the objective falls without end."""
    facts = fit.estimator.problem.facts
    scale = np.where(facts.indicators, 1.0, np.sqrt(np.diag(facts.x_gram) / facts.rows))
    moves = np.abs(fit.beta - plain.beta) * scale
    if fit.solution.converged or not moves.max() > _RUNAWAY:
        return []
    named = [term for term, move in zip(terms, moves, strict=True) if move > 0.05 * moves.max()]
    return [term for term in named if not is_intercept(term)] or named


def _recommend(begun: Begun) -> Recommendation:
    suite, rates = begun.suite, begun.rates
    if REFERENCE not in begun.chosen:
        return Recommendation(PLAIN, wording.ONLY_ONE)
    if suite.usable(PLAIN) and not suite.usable(REFERENCE):
        why = suite.fits[REFERENCE].warnings[-1:] if REFERENCE in suite.fits else [suite.errors[REFERENCE]]
        return Recommendation(PLAIN, " ".join([f"The correction, {REFERENCE}, has no solution on this file.", *why]))
    reason = f"The link is the event: {event_wording.rates_in_words(rates)}. {event_wording.assumption(rates)}"
    return Recommendation(REFERENCE, reason)
