"""What the model file holds of a survey design and of missed links."""

from typing import Any

from linkspark.advice.steps import Advice
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import left_out_by_design, without_form
from linkspark.results.stored.model_file import plain_json
from linkspark.settings import Settings


def _left_out(analysis: Analysis, settings: Settings) -> dict[str, str]:
    reasons = left_out_by_design(analysis)
    return {name: reason for name, reason in reasons.items() if name in (settings.methods or reasons)}


def study_keys(analysis: Analysis, settings: Settings) -> dict[str, Any]:
    reasons = ({} if settings.methods else without_form(analysis.model)) | _left_out(analysis, settings)
    leaves_out = reasons or analysis.study or analysis.linkage.events
    left_out = {"left_out": reasons} if leaves_out else {}
    return (plain_json(analysis.study.summary) if analysis.study else {}) | left_out


def study_warnings(advice: Advice, settings: Settings) -> list[str]:
    analysis = advice.suite.analysis
    refused = _left_out(analysis, settings) if settings.methods else {}
    left_out = [f"The method {name} was left out: {reason}." for name, reason in refused.items()]
    if analysis.study is None:
        return left_out
    columns, freedom = analysis.fitting.problem.columns, analysis.study.degrees_of_freedom
    conditions = {
        "fpc narrows the standard errors of the plain fit alone, since wrong links are noise even in a census. Those "
        "of the corrected fits are cautious.": analysis.study.has_fpc
        and len(advice.taken_as_right) < len(advice.shown),
        f"The model has {columns:,} columns, and the design only {freedom:,} degrees of freedom. Each standard error "
        "stands, but no joint test of more coefficients than that can be made.": columns > freedom,
        "The records judge every link by the subpopulation's model, which may not suit the rows outside it.": (
            settings.subpopulation and settings.records and not settings.link_is_event
        ),
    }
    return [
        *analysis.study.warnings,
        *left_out,
        *(message for message, holds in conditions.items() if holds),
    ]
