"""The one table of methods, in the order in which results show them."""

from collections.abc import Sequence
from pkgutil import resolve_name

from linkspark.errors import InputError
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.method import Applicability, Assumes, Method, own_form
from linkspark.methods.naive.method import NaiveMethod
from linkspark.methods.unmixed.method import UnmixedMethod
from linkspark.models.model import Model

_LISTED = [
    "naive.method:NaiveMethod",
    "unmixed.method:UnmixedMethod",
    "unmixed.method:TrimmedMethod",
    "l1.method:PenalizedMethod",
    "l1.method:ConstrainedMethod",
    "weighting.method:LahiriLarsenMethod",
    "weighting.method:ChambersMethod",
    "weighting.method:BlueMethod",
    "likelihood.method:MixtureMethod",
    "likelihood.method:BlockLikelihoodMethod",
]
"""Each is a module under `linkspark.methods`, and a class in it."""
_CLASSES: list[type[Method]] = [resolve_name(f"linkspark.methods.{place}") for place in _LISTED]
METHODS = {method.name: method() for method in _CLASSES}
PLAIN = NaiveMethod.name
"""What is given when no correction can be trusted."""
REFERENCE = UnmixedMethod.name
"""What the others must agree with, where the rate is known."""
_FOR_ANY_PARTNERS = (Assumes.NO_MISMATCHES, Assumes.LINKAGE, Assumes.BOUNDED_RESIDUALS)


def has_form(name: str, model: Model) -> bool:
    return model.is_glm or not METHODS[name].needs_glm or name in model.own_methods


def applicability(analysis: Analysis) -> dict[str, Applicability]:
    model, linkage = analysis.model, analysis.linkage
    forms = {name: own_form(model, name) or method for name, method in METHODS.items()}
    found = {name: method.applicability(analysis.problem, linkage) for name, method in forms.items()}
    found |= {REFERENCE: Applicability()} if linkage.events else {}
    return found | {
        name: Applicability(why) for name, why in (without_form(model) | left_out_by_design(analysis)).items()
    }


def without_form(model: Model) -> dict[str, str]:
    """With the reason."""
    return {name: model.why_no_form for name in METHODS if not has_form(name, model)}


def left_out_by_design(analysis: Analysis) -> dict[str, str]:
    """With the reason."""
    reasons, linkage = {}, analysis.linkage
    for name, method in METHODS.items():
        if not has_form(name, analysis.model):
            continue
        if linkage.events and name not in (PLAIN, REFERENCE):
            reasons[name] = "it corrects for wrong partners, and here the link is the event"
        elif linkage.brings_records and name not in (PLAIN, REFERENCE):
            reasons[name] = "it takes a link to bring one response and nothing else"
        elif linkage.placebo_runs and name not in (PLAIN, REFERENCE):
            reasons[name] = "it needs closed blocks or strangers, and cannot use placebo links"
        elif linkage.linked_on and method.assumes not in _FOR_ANY_PARTNERS:
            reasons[name] = "it needs closed blocks or strangers, and with linked_on wrong partners are neighbours"
        elif linkage.rescales_pairs and method.assumes is Assumes.MEAN_MODEL:
            reasons[name] = "it takes the pairs' probabilities at their word, and cannot follow another rate"
        elif analysis.facts.rate_varies_in_blocks and method.needs_block_rate:
            reasons[name] = "it takes a block's rows to be alike in their chance of a wrong link, and here that differs"
        elif linkage.has_study and not method.honours_design:
            reasons[name] = "it cannot honour a survey design or reweight_by"
        elif (linkage.has_subpopulation or analysis.facts.mixed.count) and method.assumes is Assumes.MEAN_MODEL:
            reasons[name] = "it would need the model to hold outside the subpopulation too"
    return reasons


def chosen_methods(analysis: Analysis, asked_for: Sequence[str]) -> list[str]:
    found, left_out = applicability(analysis), left_out_by_design(analysis)
    asked_for = [name for name in asked_for if name not in left_out] or asked_for
    for name in asked_for:
        if found[name].impossible:
            raise InputError(f"The method {name} cannot be fitted: {found[name].impossible}.")
    return list(asked_for) or [name for name, method in found.items() if method == Applicability()]


def refuse_without_blocks(linkage: Linkage, asked_for: Sequence[str]) -> None:
    """What the settings alone rule out, before any row is read."""
    for name in asked_for:
        if METHODS[name].needs_blocks(linkage) and not (linkage.has_blocks or linkage.events or linkage.linked_on):
            raise InputError(f"The method {name} needs blocks, and block_by is not set.")
