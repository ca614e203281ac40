"""`report.html`, and its top for notebooks. Both are made from the model file alone, so they hold only aggregates."""

import base64
import hashlib
from collections.abc import Mapping
from functools import cache, partial
from importlib.resources import files
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from linkspark.methods.catalogue import PLAIN, REFERENCE
from linkspark.models.catalogue import model_named
from linkspark.report import formats
from linkspark.report.drawing import charts
from linkspark.report.drawing.forest import forest
from linkspark.report.drawing.sensitivity_chart import sensitivity_charts
from linkspark.report.fitted import Estimates, Model, led_by
from linkspark.report.sections.coefficients import coefficient_rows, featured, plain_gap, ratio_name
from linkspark.report.sections.events import Events
from linkspark.report.sections.if_shared import if_shared_table
from linkspark.report.sections.linkages import same_people_table
from linkspark.report.sections.model import section_of
from linkspark.report.sections.quality import balance_rows, threshold_rows
from linkspark.report.sections.sensitivity import Sensitivity
from linkspark.report.sections.sides import sides_lines
from linkspark.report.sections.verdict import Verdict, about, flagging_rule, is_first_release, without_withdrawn_claims
from linkspark.report.template_cache import template_cache


def report_page(model: Model, methods: Mapping[str, Estimates]) -> str:
    style = _style("report.css") + _style("page.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    context = _estimates(model, methods) | _diagnostics(model)
    return _render("page.html", style=style, style_hash=Markup(digest), **context)


def notebook_fragment(model: Model, methods: Mapping[str, Estimates]) -> str:
    return _render("notebook.html", style=_style("report.css"), **_estimates(model, methods))


def method_fragment(method: Estimates) -> str:
    rows = coefficient_rows(method, {}, with_ratios=False)
    return _render("method.html", style=_style("report.css"), method=method, rows=rows)


def _estimates(model: Model, methods: Mapping[str, Estimates]) -> dict[str, Any]:
    best, verdict = methods[model["recommended"]], Verdict.of(model)
    gap = plain_gap(best, methods.get(PLAIN))
    ratio, refit = ratio_name(model), model.get("refit")
    others = {}
    if gap:
        others["plain"] = methods[PLAIN].params.to_dict()
    if refit:
        others["refit"] = refit["coefficients"]
    rows = coefficient_rows(best, others, bool(ratio))
    positions = featured(len(rows), gap)
    sensitivity = None if verdict.nothing_to_correct else Sensitivity.of(model)
    if gap:
        for row, shift, outside in zip(rows, gap.shifts, gap.outside, strict=True):
            row |= {"shift": formats.minus(f"{shift:+z,.1f}"), "outside": outside}
    return {
        "model": model,
        "methods": methods,
        "best": best,
        "about": about(best.name, model),
        "events": Events.of(model),
        "section": section_of(model),
        "kind": model_named(model["family"], model["link"]),
        "sides": sides_lines(model),
        "positions": positions,
        "has_plain": PLAIN in methods,
        "reference": REFERENCE,
        "verdict": verdict,
        "warnings": _warnings(model, methods),
        "links": model.get("links"),
        "refit": refit,
        "gap": gap,
        "ratio": ratio,
        "rows": rows,
        "featured": [rows[position] for position in positions],
        "forest": forest(led_by(methods, best.name, PLAIN), best.name, positions) if len(methods) > 1 else [],
        "sensitivity": sensitivity,
        "sensitivity_charts": sensitivity_charts(sensitivity, positions) if sensitivity else [],
        "same_people": same_people_table(model),
        "if_shared": if_shared_table(model),
        "threshold_rows": threshold_rows(model, best, positions),
        "stray_rows": sensitivity.stray_rows(positions) if sensitivity else [],
    }


def _warnings(model: Model, methods: Mapping[str, Estimates]) -> list[str]:
    """Those that bear on the answer. The other methods' own stand with the checks."""
    best = methods[model["recommended"]]
    warnings = [*(f"{best.name}: {warning}" for warning in best.warnings), *model["warnings"]]
    if failed := [name for name, method in methods.items() if not method.converged and name != best.name]:
        warnings.append(f"These methods failed or did not converge, and are not plotted: {', '.join(failed)}.")
    return warnings


def _diagnostics(model: Model) -> dict[str, Any]:
    links = model.get("links") or {}
    tested = links.get("tested")
    return {
        "is_first_release": is_first_release(model),
        "balance": balance_rows(model),
        "about_method": partial(about, model=model),
        "flagging_rule": flagging_rule(links) if links else None,
        "groups": sorted(links.get("by_group") or [], key=lambda group: -(group["mismatch_rate"] or 0)),
        "by_size": {size["label"]: size for size in links.get("by_block_size", [])},
        "p_chart": charts.p_value_chart(links) if tested else None,
        "p_tails": charts.p_value_tails(links) if tested else [],
        "response_charts": charts.response_charts(links, model["link"]) if links else [],
        "paths": [chart for name, one in model["methods"].items() if (chart := charts.path_chart(name, one))],
    }


def _render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


@cache
def _environment() -> Environment:
    options: dict[str, Any] = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    environment = Environment(
        loader=ChoiceLoader([PackageLoader("linkspark.report"), PackageLoader("linkspark", "models")]),
        bytecode_cache=template_cache(options),
        undefined=StrictUndefined,
        **options,
    )
    environment.filters |= {
        "clip": formats.clip,
        "figure": formats.figure,
        "p_value": formats.p_value,
        "percent": formats.percent,
        "roughly": formats.roughly,
        "setting": formats.setting,
        "tally": formats.count,
        "without_withdrawn_claims": without_withdrawn_claims,
    }
    return environment


@cache
def _style(name: str) -> Markup:
    return Markup(files("linkspark.report").joinpath("templates", name).read_text(encoding="utf-8"))
