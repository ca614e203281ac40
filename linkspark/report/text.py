"""The plain-text summary of a fit, and of `linkspark check`."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from linkspark.results.method_result import MethodResult


WIDTH = 120


def number(value: float | None, digits: int = 4) -> str:
    """To about this many significant digits, with no exponent where it would be unusual."""
    if value is None or not math.isfinite(value):
        return "–"
    if value and not 1e-5 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value) or 1)))}f}"


def to_its_error(value: float, error: float) -> str:
    """An estimate, to two significant digits of its standard error."""
    if not (math.isfinite(value) and 1e-9 < error < 1e9):
        return number(value)
    return f"{value:,.{max(0, 1 - math.floor(math.log10(error)))}f}"


def table_text(headers: Sequence[str], rows: Iterable[Sequence[str]], right: bool = True) -> str:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if position and right else "left")
    for row in rows:
        table.add_row(*map(Text, row))  # As Text, so that brackets in a term are not taken for markup.
    console = Console(file=(stream := io.StringIO()), width=10_000, color_system=None)
    console.print(table)
    return "\n".join(line.rstrip() for line in stream.getvalue().splitlines())


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _data_line(data: Mapping[str, Any]) -> str:
    blocks = f", in {data['blocks']:,} blocks" if data["blocks"] > 1 else ", with no blocks"
    return f"{data['rows_used']:,} of {data['rows_read']:,} rows used{blocks}"


def _warning_lines(warnings: Sequence[str]) -> list[str]:
    return ["", "Warnings", *(_wrapped(f"- {warning}", "  ") for warning in warnings)] if warnings else []


def summary_text(model: Mapping[str, Any], methods: Mapping[str, MethodResult]) -> str:
    uncorrected = "" if model.get("corrected", True) else "NOT CORRECTED for wrong links. "
    lines = [
        _wrapped(model["settings"]["formula"], "    "),
        f"{model['family']}, {model['link']} link; {_data_line(model['data'])}",
        "",
        _wrapped(f"{uncorrected}Recommended: {model['recommended']}. {model['reason']}"),
    ]
    if rate := model["mismatch_rate"]:
        lines.append(f"Estimated mismatch rate: {rate['estimate']:.2%} ± {rate['std_error']:.2%} ({rate['source']})")
    if links := model.get("links"):
        lines.append(
            f"Flagged {links['flagged']:,} links; repair ({links['repair']}) moved {links['moved']:,} responses."
        )
        if blocks := links["recovery"]["blocks"]:
            safe = links["recovery"]["bound_at_most"]["0.05"]
            lines.append(f"Sorting is right with probability 95% or more in {safe:,} of {blocks:,} blocks.")
    lines += ["", "Estimates, with standard errors below (* recommended)"]
    headers = [name + "*" * (name == model["recommended"]) for name in methods]
    cells = [
        [f"{to_its_error(b, e)} \n({number(e, 2)})" for b, e in zip(m.params, m.bse, strict=True)]
        for m in methods.values()
    ]
    footers = [["yes " if m.converged else "NO ", f"{m.passes} "] for m in methods.values()]
    if refit := model.get("refit"):
        headers.append("refit (descriptive)")
        cells.append([number(value) for value in refit["coefficients"].values()])
        footers.append(["yes" if refit["converged"] else "NO", ""])
    columns = [
        [*model["terms"], "converged", "passes"],
        *(a + b for a, b in zip(cells, footers, strict=True)),
    ]
    lines.append(table_text(["term", *headers], zip(*columns, strict=True)))
    own = [f"{name}: {warning}" for name, method in methods.items() for warning in method.warnings]
    notes = [f"refit: {refit['note']}"] if refit else []
    return "\n".join([*lines, *_warning_lines([*model["warnings"], *own, *notes])])


def check_text(found: Mapping[str, Any]) -> str:
    def count(value: int | None) -> str:
        return "few" if value is None else f"{value:,}"

    def verdict(name: str) -> str:
        method = found["methods"][name]
        if name in found["chosen"]:
            return "will be fitted"
        if method.impossible:
            return f"cannot be fitted: {method.impossible}"
        return f"on request: {method.not_by_default}" if method.not_by_default else "applies, but is not in methods"

    data = found["data"]
    sizes = ([size["label"], count(size["blocks"]), count(size["rows"])] for size in data["block_sizes"])
    lines = [
        f"The settings and the data are usable: {_data_line(data)}; {len(found['terms']):,} columns.",
        "",
        table_text(["block size", "blocks", "rows"], sizes),
        "",
        table_text(["method", ""], ([name, verdict(name)] for name in found["methods"]), right=False),
    ]
    return "\n".join(lines + _warning_lines(found["warnings"]))
