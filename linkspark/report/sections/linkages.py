"""Several linkages in words: a line for each, and how far the answer rests on their erring independently."""

from collections.abc import Mapping
from typing import Any

from linkspark.advice.wording import how_known
from linkspark.linkage.several.stated import by_itself
from linkspark.methods.catalogue import REFERENCE
from linkspark.report.formats import clip, estimate, named, percent

_MOST_ROWS, _WIDEST = 20, 60
_ALIKE = {"block_by": "the same in", "linked_on": "alike in"}


def linkage_lines(stored: Mapping[str, Any]) -> list[str]:
    """From a model file, or a table's."""
    lines = [_line(one, stored["settings"]) for one in stored["linkages"]]
    independent = "The linkages' errors are taken to be independent."
    if rows := same_people_table(stored)[1:]:
        term, usual, together, moves = next((row for row in rows if row[0] != "Intercept"), rows[0])
        independent += (
            f" If the same people were wrongly linked in all of them, {term} would move most: from {usual} to "
            f"{together}, or {moves} standard errors."
        )
    elif stored.get("same_people"):
        independent += " The fit in which the same people are wrongly linked in all of them failed."
    return [*lines, independent]


def _line(linkage: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    error = f" ± {percent(linkage['std_error'])}" if linkage["std_error"] else ""
    return (
        f"Linkage {clip(linkage['name'], _WIDEST)}: brought {named(linkage['columns'])}; "
        f"{percent(linkage['mismatch_rate'])}{error} of rows are wrong, by {how_known(linkage['source'])}; wrong "
        f"partners are {_partners(by_itself(settings['linkages'][linkage['name']], settings))}."
    )


def _partners(settings: Mapping[str, Any]) -> str:
    def listed(name: str) -> str:
        return named([given] if isinstance(given := settings[name], str) else given)

    alike = [f"{how} {listed(name)}" for name, how in _ALIKE.items() if settings.get(name)]
    strays = f", but for {percent(float(settings['stray_share']))} of strays" if settings.get("stray_share") else ""
    return " and ".join(alike) + strays if alike else "taken for strangers"


def same_people_table(model: Mapping[str, Any]) -> list[list[str]]:
    """The headings, and then the terms that move most. Empty if there is nothing to compare."""
    usual, together = model.get("methods", {}).get(REFERENCE), model.get("same_people") or {}
    moves = {
        term: abs(value - usual["coefficients"][term]) / usual["std_errors"][term]
        for term, value in together.items()
        if usual and usual["converged"] and value is not None and usual["std_errors"][term]
    }
    rows = [
        [
            clip(term, _WIDEST),
            *(estimate(value, usual["std_errors"][term]) for value in (usual["coefficients"][term], together[term])),
            f"{moves[term]:.1f}",
        ]
        for term in sorted(moves, key=lambda term: -moves[term])[:_MOST_ROWS]
    ]
    return [["term", "independent", "same people", "standard errors apart"], *rows] if rows else []
