"""On a large file, a method that nobody named and that cannot be recommended is fitted to the pilot alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from linkspark.advice.checks import typical_error
from linkspark.advice.knowledge import Knowledge
from linkspark.inference.fit import Fit
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import METHODS
from linkspark.methods.method import Assumes
from linkspark.methods.pilot import pilot_for
from linkspark.methods.suite import Suite

_CLEARLY_MORE_PRECISE = 0.8
"""A ratio of standard errors on the pilot that the file will not take up to `limits.BEATS_EQUAL`."""


@dataclass
class Favourite:
    """A likelihood that passed its checks on the pilot."""

    name: str
    outdone: list[str] = field(default_factory=list)
    """The methods that cannot be recommended if it passes on the file too. If it fails there, they need the file."""


def plan_on_pilot(suite: Suite, chosen: Sequence[str], known: Knowledge) -> Favourite | None:
    """Those that are not set aside are left for the caller to add."""
    analysis = suite.analysis
    names = [name for name in chosen if METHODS[name].may_be_set_aside]
    pilot = pilot_for(analysis) if names and analysis.model.is_glm else None  # No other model's rivals are anchored.
    if pilot is None:
        return None
    favourite, fits = None, {}
    # Otherwise it takes further fits to tell whether a likelihood can be trusted.
    has_fair_reference = known.is_given or known.blocks.mates_are_unrelated
    for name in sorted(names, key=lambda name: METHODS[name].preference):
        method, never = METHODS[name], _why_never_recommended(name, known)
        is_likelihood = method.assumes is Assumes.DISTRIBUTION
        if not (never or is_likelihood or favourite):
            continue
        fit = suite.try_on_pilot(name, partial(method.plan, replace(analysis, pilot=pilot), False), pilot)
        if fit is None:
            continue
        fits[name] = fit
        if why := never or method.ruled_out_by(fit):
            suite.put_aside(name, fit, pilot, why)
        elif favourite and (why := _why_outdone(name, favourite.name, fits, analysis)):
            suite.put_aside(name, fit, pilot, why)
            favourite.outdone.append(name)
        elif not favourite and is_likelihood and has_fair_reference and not method.objection(fit, analysis):
            favourite = Favourite(name)
    return favourite


def _why_never_recommended(name: str, known: Knowledge) -> str | None:
    """As `recommend` has it."""
    assumes = METHODS[name].assumes
    if assumes is Assumes.FEW_MISMATCHES:
        return "it keeps a bias at any rate above zero"
    if assumes is Assumes.MEAN_MODEL and known.rate is None:
        return "no rate is known by which to judge it"
    return None


def _why_outdone(name: str, favourite: str, on_pilot: dict[str, Fit], analysis: Analysis) -> str | None:
    if METHODS[name].assumes is Assumes.DISTRIBUTION:
        # The records need its model of `match_formula`, whichever likelihood is recommended.
        return None if analysis.prepared.match else f"{favourite} passed its checks, and is preferred to it"
    if typical_error(on_pilot[favourite]) < _CLEARLY_MORE_PRECISE * typical_error(on_pilot[name]):
        return f"{favourite} passed its checks, and is clearly more precise"
    return None
