"""Which columns were taken to have come by the link, in words. Fits and tables say it alike."""

from collections.abc import Mapping
from typing import Any

from linkspark.report.formats import clip, named
from linkspark.report.sections.linkages import linkage_lines

_WHY = {
    "default": " If other columns came with it, list them all in linked_columns.",
    "from_splink": " That is as from_splink noted.",
}


def sides_lines(stored: Mapping[str, Any]) -> list[str]:
    """From a model file, or a table's."""
    if stored.get("linkages"):
        return linkage_lines(stored)
    if not (sides := stored.get("sides")):
        return []
    lines = [f"Taken to have come by the link: {named(sides['linked'])}.{_WHY.get(sides['given_by'], '')}"]
    if sides.get("links"):
        lines.append(
            f"The rows are {sides['links']:,} links, by {clip(stored['settings']['link_id'], 60)}, each right or wrong "
            "as a whole. Rates count links, and no standard error takes a link's rows for independent."
        )
    return lines


def counted(stored: Mapping[str, Any]) -> str:
    """What a rate is a share of."""
    return "links" if (stored.get("sides") or {}).get("links") else "rows"
