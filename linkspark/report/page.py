"""`report.html`, and its top for notebooks. Both are made from the model file alone, so they hold only aggregates."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from linkspark.report import charts, formats
from linkspark.report.coefficients import coefficient_rows, featured, naive_gap, ratio_name
from linkspark.report.forest import forest

if TYPE_CHECKING:
    from linkspark.results.method_result import MethodResult


def report_page(model: Mapping[str, Any], methods: Mapping[str, MethodResult]) -> str:
    style = _style("report.css") + _style("page.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    context = _estimates(model, methods) | _diagnostics(model)
    return _render("page.html", style=style, style_hash=Markup(digest), **context)


def notebook_fragment(model: Mapping[str, Any], methods: Mapping[str, MethodResult]) -> str:
    return _render("notebook.html", style=_style("report.css"), **_estimates(model, methods))


def method_fragment(method: MethodResult) -> str:
    rows = coefficient_rows(method, {}, with_ratios=False)
    return _render("method.html", style=_style("report.css"), method=method, rows=rows)


def _estimates(model: Mapping[str, Any], methods: Mapping[str, MethodResult]) -> dict[str, Any]:
    best, ratio = methods[model["recommended"]], ratio_name(model)
    gap, refit = naive_gap(best, methods.get("naive")), model.get("refit")
    others = {"naive": methods["naive"].params.to_dict()} if gap else {}
    others |= {"refit": refit["coefficients"]} if refit else {}
    rows, positions = coefficient_rows(best, others, bool(ratio)), featured(len(best.params), gap)
    if gap:
        for row, shift, outside in zip(rows, gap.shifts, gap.outside, strict=True):
            row |= {"shift": formats.minus(f"{shift:+z,.1f}"), "outside": outside}
    return {
        "model": model,
        "methods": methods,
        "best": best,
        "rate": model.get("mismatch_rate"),
        "links": model.get("links"),
        "refit": refit,
        "gap": gap,
        "ratio": ratio,
        "rows": rows,
        "featured": [rows[position] for position in positions],
        "forest": forest(methods, best.name, positions),
    }


def _diagnostics(model: Mapping[str, Any]) -> dict[str, Any]:
    links = model.get("links") or {}
    tested = links.get("tested")
    return {
        "groups": sorted(links.get("by_group") or [], key=lambda group: -(group["mismatch_rate"] or 0)),
        "by_size": {size["label"]: size for size in links.get("by_block_size", [])},
        "p_chart": charts.p_value_chart(links, model["settings"]["min_cell"]) if tested else None,
        "p_tails": charts.p_value_tails(links) if tested else [],
        "response_charts": charts.response_charts(links, model["link"]) if links else [],
        "paths": [chart for name, one in model["methods"].items() if (chart := charts.path_chart(name, one))],
    }


def _render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(context)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("linkspark.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (formats.percent, formats.p_value, formats.figure, formats.clip, formats.setting)
    environment.filters |= {function.__name__: function for function in filters} | {"tally": formats.count}
    return environment


@cache
def _style(name: str) -> Markup:
    return Markup(files("linkspark.report").joinpath(name).read_text(encoding="utf-8"))
