"""The text summary's lines on the survey design and on missed links."""

from collections.abc import Mapping
from typing import Any

from linkspark.report.fitted import Model
from linkspark.report.formats import percent


def study_lines(model: Model) -> list[str]:
    lines = []
    if design := model.get("survey_design"):
        lines.append(_design_line(design, model["settings"]))
    if missed := model.get("missed_links"):
        lines.append(_missed_links_line(missed))
    left_out = model.get("left_out", {})
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name in left_out if left_out[name] == reason]
        lines.append(f"Left out: {', '.join(names)}. For each, {reason}.")
    return lines


def _design_line(design: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    parts = [f"weights {settings['survey_weights']}"] if settings["survey_weights"] else []
    parts += [f"{design[name]:,} {name}" for name in ("strata", "clusters", "replicates") if design[name]]
    if settings["subpopulation"]:
        parts.append(f"{design['rows']:,} rows in the subpopulation {settings['subpopulation']}")
    line = (
        f"Design: {', '.join(parts)}. Standard errors are by {design['variance']}, with "
        f"{design['degrees_of_freedom']:,} degrees of freedom."
    )
    by_weights = f" The weights leave an effective sample size of {design['effective_sample_size']:,.0f}."
    return line + by_weights if settings["survey_weights"] else line


def _missed_links_line(missed: Mapping[str, Any]) -> str:
    return (
        f"Missed links: {missed['linked']:,} of {missed['linked'] + missed['unlinked']:,} rows were linked "
        f"({percent(missed['linkage_rate'])}). After reweighting, the effective sample size is "
        f"{missed['effective_sample_size']:,.0f}."
    )


def balance_rows(model: Model) -> list[list[str]]:
    """For each predictor of being linked: its largest standardised difference, before and after."""
    by_predictor: dict[str, list[Mapping[str, Any]]] = {}
    for row in (model.get("missed_links") or {}).get("balance", []):
        by_predictor.setdefault(row["predictor"], []).append(row)

    def largest(rows: list[Mapping[str, Any]], name: str) -> str:
        shown = [abs(row[name]) for row in rows if row[name] is not None]
        return f"{max(shown):.3f}" if shown else "suppressed"

    return [
        [predictor, largest(rows, "difference_before"), largest(rows, "difference_after")]
        for predictor, rows in by_predictor.items()
    ]
