"""Which columns were taken to have come by the link, in words. Fits and tables say it alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from linkspark.report.formats import clip

_MOST_NAMED = 12
_WHY = {
    "default": " If other columns came with it, list them all in linked_columns.",
    "from_splink": " That is as from_splink noted.",
}


def named(columns: Sequence[str]) -> str:
    more = f" and {len(columns) - _MOST_NAMED:,} more" if len(columns) > _MOST_NAMED else ""
    return ", ".join(clip(name, 60) for name in columns[:_MOST_NAMED]) + more or "none of the model's columns"


def sides_lines(stored: Mapping[str, Any]) -> list[str]:
    """From a model file, or a table's."""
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
