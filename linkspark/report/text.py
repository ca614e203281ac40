"""The plain-text summary of a fit, and of `linkspark check`."""

import io
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from linkspark.methods.catalogue import METHODS, PLAIN
from linkspark.methods.method import Applicability, Assumes
from linkspark.report.fitted import Estimates, Model, led_by
from linkspark.report.formats import clip, count, number, percent, to_its_error
from linkspark.report.sections import if_shared
from linkspark.report.sections.coefficients import coefficient_rows, ratio_name
from linkspark.report.sections.events import Events, Grid
from linkspark.report.sections.model import ModelSection, section_of
from linkspark.report.sections.sensitivity import Sensitivity
from linkspark.report.sections.sides import counted, sides_lines
from linkspark.report.sections.study import balance_rows, study_lines
from linkspark.report.sections.verdict import Verdict, about, flagging_rule, without_withdrawn_claims

WIDTH = 120
_WIDEST_TERM = 60
"""A longer term goes on over several lines, which leaves half the width for estimates."""
_BETWEEN_COLUMNS = 2
_WHEN_FITTED = {
    Assumes.LINKAGE: "will be fitted if the rate is given or the file can tell it",
    Assumes.BOUNDED_RESIDUALS: "will be fitted if the rate is given or the file can tell it, and wrong links stand out",
}

Column = list[str]
"""A header, and then the cells."""


def table_text(headers: Sequence[str], rows: Iterable[Sequence[str]], right: bool = True) -> str:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if position and right else "left")
    for row in rows:
        table.add_row(*map(Text, row))  # As Text, so that brackets in a term are not taken for markup.
    stream = io.StringIO()
    Console(file=stream, width=10_000, color_system=None).print(table)
    return "\n".join(line.rstrip() for line in stream.getvalue().splitlines())


def _wrapped(text: str, indent: str = "", width: int = WIDTH) -> str:
    return textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)


def _data_line(data: Mapping[str, Any]) -> str:
    groups = "neighbourhoods" if data.get("has_neighbourhoods") else "blocks"
    blocks = f", in {data['blocks']:,} {groups}" if data["blocks"] > 1 else ", with no blocks"
    return f"{data['rows_used']:,} of {data['rows_read']:,} rows used{blocks}"


def _bullets(title: str, items: Sequence[str]) -> list[str]:
    lines = [_wrapped(f"- {without_withdrawn_claims(item)}", "  ") for item in items]
    return ["", title, *lines] if lines else []


def summary_text(model: Model, methods: Mapping[str, Estimates]) -> str:
    verdict, best = Verdict.of(model), methods[model["recommended"]]
    events, section = Events.of(model), section_of(model)
    findings = [
        f"Recommended: {best.name}. {verdict.reason if verdict.corrected else about(best.name, model)}",
        *(events.lines() if events else _rate_lines(verdict, counted(model))),
        *section.lines(),
        *sides_lines(model),
        *study_lines(model),
        *([] if verdict.nothing_to_correct else _sensitivity_lines(Sensitivity.of(model))),
        *_link_lines(model.get("links"), section),
    ]
    # What qualifies the answer stands above the table, which may run to thousands of lines.
    warnings = [*(f"{best.name}: {warning}" for warning in best.warnings), *model["warnings"]]
    notes = [f"{name}: {warning}" for name, one in methods.items() if name != best.name for warning in one.warnings]
    if refit := model.get("refit"):
        notes.append(f"refit: {refit['note']}")
    lines = [
        *_opening_lines(verdict, best),
        _wrapped(model["settings"]["formula"], "    "),
        f"{model['family']}, {model['link']} link; {_data_line(model['data'])}",
        "",
        *(_wrapped(finding, "  ") for finding in findings),
        *_bullets("Warnings", warnings),
        "",
        "Estimates, with standard errors below (* recommended)",
        _estimates_text(model, led_by(methods, best.name, PLAIN)),
        *(_ratio_lines(model, best) if section.is_read_as_ratios and best.converged else []),
        *_grid_lines(events.grid if events else None),
        *_if_shared_lines(model),
        *_balance_lines(model),
        *_bullets("On the other methods", notes),
    ]
    return "\n".join(lines)


def _ratio_lines(model: Model, best: Estimates) -> list[str]:
    rows = [
        [clip(row["term"], _WIDEST_TERM), *row["ratio"]] for row in coefficient_rows(best, {}, True) if row["ratio"][0]
    ]
    return ["", table_text([f"By {best.name}", str(ratio_name(model)), "95% interval"], rows)]


def _grid_lines(grid: Grid | None) -> list[str]:
    if grid is None or (term := grid.most_moved) is None:
        return []
    headers = ["missed", *(f"{percent(rate)} false" for rate in grid.axis("false_link_rate"))]
    rows = [
        [percent(rate), *(cell.estimate + ("*" if cell.is_stated else "") for cell in cells)]
        for rate, cells in grid.rows(term)
    ]
    return ["", _wrapped(f"{grid.terms[term]} at other rates (* as stated)"), table_text(headers, rows)]


def _if_shared_lines(model: Model) -> list[str]:
    table = if_shared.if_shared_table(model, only_if_it_matters=True)
    return ["", if_shared.TITLE, table_text(table[0], table[1:])] if table else []


def _balance_lines(model: Model) -> list[str]:
    rows = balance_rows(model)
    title = "Balance: the linked rows against the whole sample, in standard deviations"
    return ["", title, table_text(["predictor", "before", "after"], rows)] if rows else []


def _opening_lines(verdict: Verdict, best: Estimates) -> list[str]:
    lines = [] if best.converged else [f"DO NOT USE these estimates: {best.name} failed or did not converge.", ""]
    if verdict.corrected:
        return lines
    status = "No correction is needed." if verdict.nothing_to_correct else "NOT CORRECTED for wrong links."
    return [*lines, _wrapped(f"{status} {verdict.reason}"), ""]


def _rate_lines(verdict: Verdict, whole: str) -> list[str]:
    if verdict.nothing_to_correct:
        return []
    if verdict.rate:
        return [f"Mismatch rate: {percent(verdict.rate.share)} of {whole}. {verdict.rate.provenance}"]
    if verdict.stated_rate is not None:
        return [f"Mismatch rate: given in the settings, as {verdict.stated_rate}."]
    return []


def _sensitivity_lines(sensitivity: Sensitivity | None) -> list[str]:
    if sensitivity is None:
        return []
    sentences = [
        f"Sensitivity: {sensitivity.bound}",
        sensitivity.finding,
        f"Soonest: {sensitivity.nearest_changes}." if sensitivity.changes else "",
        sensitivity.largest_move,
        f"There is no solution at {sensitivity.unsolved}." if sensitivity.unsolved_rates else "",
        sensitivity.largest_stray_move,
    ]
    return [" ".join(filter(None, sentences))]


def _link_lines(links: Mapping[str, Any] | None, section: ModelSection) -> list[str]:
    if not links or not links["tested"]:
        return []
    rule = flagging_rule(links)
    flags = f"Flagged {links['flagged']:,} links {rule}" if rule else "No link could be flagged, for want of a rate"
    repair = f"; repair ({links['repair']}) moved {links['moved']:,} responses" if links["repair"] != "none" else ""
    lines = [f"{flags}{repair}."]
    if section.if_none_flagged and rule and not links["flagged"]:
        lines.append(section.if_none_flagged)
    if links["repair"] != "none" and (blocks := links["recovery"]["blocks"]):
        safe = links["recovery"]["bound_at_most"]["0.05"]
        lines.append(f"Sorting is right with probability 95% or more in {safe:,} of {blocks:,} blocks.")
    return lines


def _estimates_text(model: Model, methods: Mapping[str, Estimates]) -> str:
    """As many tables, one below another, as it takes to stay within the width."""
    terms = ["term", *(_wrapped(term, "  ", _WIDEST_TERM) for term in model["terms"]), "converged", "passes"]
    columns = [_method_column(method, name == model["recommended"]) for name, method in methods.items()]
    if refit := model.get("refit"):
        values = map(number, refit["coefficients"].values())
        columns.append(["refit (descriptive)", *values, "yes" if refit["converged"] else "NO", ""])
    tables = []
    for group in _groups_that_fit(columns, WIDTH - _width(terms)):
        headers, *rows = zip(terms, *group, strict=True)
        tables.append(table_text(headers, rows))
    return "\n\n".join(tables)


def _method_column(method: Estimates, is_recommended: bool) -> Column:
    pairs = zip(method.params, method.bse, strict=True)
    cells = [f"{to_its_error(beta, error)}\n({number(error, 2)})" for beta, error in pairs]
    header = f"{method.name}*" if is_recommended else method.name
    return [header, *cells, "yes" if method.converged else "NO", str(method.passes)]


def _width(column: Column) -> int:
    return max(cell_len(line) for cell in column for line in cell.split("\n"))


def _groups_that_fit(columns: Sequence[Column], room: int) -> Iterator[list[Column]]:
    group: list[Column] = []
    used = 0
    for column in columns:
        needed = _BETWEEN_COLUMNS + _width(column)
        if group and used + needed > room:
            yield group
            group, used = [], 0
        group.append(column)
        used += needed
    yield group


def _prospect(name: str, applicability: Applicability, is_chosen: bool) -> str:
    if is_chosen:
        return _WHEN_FITTED.get(METHODS[name].assumes, "will be fitted")
    if applicability.impossible:
        return f"cannot be fitted: {applicability.impossible}"
    if applicability.not_by_default:
        return f"on request: {applicability.not_by_default}"
    return "applies, but is not in methods"


def check_text(found: Mapping[str, Any]) -> str:
    data = found["data"]
    sizes = [[size["label"], count(size["blocks"]), count(size["rows"])] for size in data["block_sizes"]]
    room = WIDTH - _BETWEEN_COLUMNS - _width(list(found["methods"]))
    prospects = [
        [name, _wrapped(_prospect(name, applicability, name in found["chosen"]), "  ", room)]
        for name, applicability in found["methods"].items()
    ]
    lines = [
        f"The settings and the data are usable: {_data_line(data)}; {len(found['terms']):,} columns.",
        "",
        table_text(["block size", "blocks", "rows"], sizes),
        "",
        table_text(["method", ""], prospects, right=False),
        *_bullets("Warnings", found["warnings"]),
    ]
    return "\n".join(lines)
