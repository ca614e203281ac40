"""From a model of an earlier format to one of today's. A stored model is still shown and saved as it was read."""

from collections.abc import Callable

from linkspark.methods.catalogue import PLAIN
from linkspark.results.stored.model_records import FORMAT_VERSION, FamilyRecord, LinkModelRecord, Model


def _from_format_1(model: Model) -> Model:
    """Format 1 has no link model. If its links were assessed, it has their dispersion, and flagged by p-value.

    Its design has no `grammar`, which `Formula.from_json` takes for the grammar of that time.
    """
    corrected = model.recommended != PLAIN if model.corrected is None else model.corrected
    link_model = None
    if model.links and model.links.dispersion:
        family = FamilyRecord(name=model.family, link=model.link, dispersion=model.links.dispersion)
        converged = model.methods[model.recommended].converged
        link_model = LinkModelRecord(family=family, plane=None, tails_hold=True, may_repair=converged)
    return model.model_copy(update={"format_version": 2, "corrected": corrected, "link_model": link_model})


def _from_format_2(model: Model) -> Model:
    """The defaults of what format 3 adds say what format 2 meant: the response alone came by one link."""
    return model.model_copy(update={"format_version": 3})


_MIGRATIONS: dict[int, Callable[[Model], Model]] = {1: _from_format_1, 2: _from_format_2}
"""By the format that each starts from. It gives the next."""


def in_current_format(model: Model) -> Model:
    while model.format_version < FORMAT_VERSION:
        model = _MIGRATIONS[model.format_version](model)
    return model
