"""On a large file, a method that nobody named and that cannot be recommended is fitted to the pilot alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from linkspark.advice.knowledge import Knowledge
from linkspark.inference.fit import Fit
from linkspark.methods.catalogue import METHODS
from linkspark.methods.method import Assumes
from linkspark.methods.pilot import pilot_for
from linkspark.methods.suite import Suite


def plan_on_pilot(suite: Suite, chosen: Sequence[str], known: Knowledge) -> None:
    """Those that are not set aside are left for the caller to add."""
    analysis = suite.analysis
    names = [name for name in chosen if METHODS[name].may_be_set_aside]
    pilot = pilot_for(analysis) if names and analysis.model.is_glm else None  # No other model's rivals are anchored.
    if pilot is None:
        return
    for name in names:
        method = METHODS[name]
        if method.assumes is Assumes.DISTRIBUTION or _why_never_recommended(name, known):
            make = partial(method.plan, replace(analysis, pilot=pilot), False)
            suite.try_on_pilot(name, make, pilot, partial(_why_set_aside, name, known))


def _why_never_recommended(name: str, known: Knowledge) -> str | None:
    """As `recommend` has it."""
    assumes = METHODS[name].assumes
    if assumes is Assumes.FEW_MISMATCHES:
        return "it keeps a bias at any rate above zero"
    if assumes is Assumes.MEAN_MODEL and known.rate is None:
        return "no rate is known by which to judge it"
    return None


def _why_set_aside(name: str, known: Knowledge, on_pilot: Fit) -> str | None:
    return _why_never_recommended(name, known) or METHODS[name].ruled_out_by(on_pilot)
