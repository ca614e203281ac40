"""The settings under which another file is assessed: the fit's, the user's, and what the file's columns allow."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from linkspark.errors import InputError, did_you_mean
from linkspark.formula.formula import Formula
from linkspark.linkage.mismatch import FromRateColumn
from linkspark.prepare.columns.conversion import has_column
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.options import StudyOptions
from linkspark.read.source import Source
from linkspark.results.stored.links import mismatch_of
from linkspark.results.stored.model_records import LinkModelRecord, Model
from linkspark.settings import Settings, make_settings

_FLAG_RULES = ("fdr", "threshold", "top_k")
_AS_FITTED_UNLESS_GIVEN = (
    *("id", "audit", *_FLAG_RULES, "repair", "report_by", "min_cell", "missing", "shard_rows"),
    *("decimal", "thousands", "na_values", "date_format"),
    *("pairs_linked_id", "pairs_register_id", "pairs_probability", "register_id"),
)
_OF_ONE_RUN = (
    *("register", "pairs", "format", "where", "delimiter", "encoding", "skip_rows", "sheet"),
    *("output", "overwrite", "engine", "storage", "scratch", "log_format", "quiet"),
)
"""They describe the fit's own files and job, and so are not taken over."""
CHOICES = (*_AS_FITTED_UNLESS_GIVEN, *_OF_ONE_RUN)
"""The settings that an assessment takes. All others are the model's."""

_WITHOUT = {
    "id": "The file has no column {!r}, so its rows are identified by row_id.",
    "safe_match": "The file has no column {!r}, so none of its links is taken as safe.",
    "validation": "The file has no column {!r}, so none of its rows is taken as known to be right.",
    "report_by": "The file has no column {!r}, so the summary has no breakdown by it.",
    "audit": None,
    "link_probability": None,
    "mismatch_rate": None,
}
"""The settings whose column a file may lack, unless the model's rate needs it, and the warning that it then gets."""


def assessment_settings(model: Model, chosen: Mapping[str, Any]) -> Settings:
    """The fit's settings, with the user's choices for this file."""
    for name in chosen.keys() - {"input", *CHOICES}:
        if name in Settings.model_fields:
            raise InputError(f"The setting {name!r} is the model's, and only a new fit can change it.")
        raise InputError(f"There is no setting {name!r}.{did_you_mean(name, CHOICES)}")
    dropped = {"input", "placebo", "placebo_runs", *_OF_ONE_RUN}
    if chosen.keys() & set(_FLAG_RULES):  # One rule replaces another.
        dropped |= set(_FLAG_RULES)
    if "validation" in model.inputs:  # A file, which only served to choose λ.
        dropped.add("validation")
    dropped |= {field.name for field in fields(StudyOptions)}  # A link is judged whatever its row's weight.
    fitted = {name: value for name, value in model.settings.items() if name in Settings.model_fields.keys() - dropped}
    _check_other_files(model, chosen)
    # With driver_rows at 0, Spark's data stay on Spark. There are too few passes for the driver to gain by them.
    fixed = {"records": True, "refit": False, "resume": False, "driver_rows": 0, "agree_on": (), "methods": ()}
    fixed |= {"repair": "none"} if model.settings.get("placebo") else {}
    values = fitted | fixed | dict(chosen)
    # Here an audit only marks the links that were checked, and so is no rival to the fit's source of the rate.
    audit = make_settings({"formula": "unused", "audit": values.pop("audit", None)}).audit
    return make_settings(values).model_copy(update={"audit": audit})


def _check_other_files(model: Model, chosen: Mapping[str, Any]) -> None:
    by_neighbours = model.settings.get("linked_on") and not model.settings.get("pairs")
    is_pool = model.settings.get("register") and not (
        model.settings.get("reweight_by") or by_neighbours or model.settings.get("placebo")
    )
    if is_pool and not chosen.get("register"):
        raise InputError(
            "The model was fitted with a register, so give this file's as register. If all of that is linked, "
            "give the file itself."
        )
    if model.settings.get("pairs") and not chosen.get("pairs"):
        raise InputError("The model's rate comes from candidate pairs, so give this file's as pairs.")
    if chosen.get("pairs") and not model.settings.get("pairs"):
        raise InputError("The model was fitted without pairs, so its rate cannot use them. Leave out pairs.")


def needed_by(link_model: LinkModelRecord, settings: Settings) -> set[str]:
    """The settings whose columns give this model's rate."""
    rate = mismatch_of(link_model.mismatch).rate if link_model.mismatch else None
    needs = {
        "mismatch_rate": isinstance(rate, FromRateColumn),
        "link_probability": rate and rate.by_link,
        "match_formula": link_model.match_design,
        "id": settings.pairs,
    }
    return {name for name, holds in needs.items() if holds}


def for_columns_of(
    linked: Source, settings: Settings, fitted: FittedDesign, needed: set[str]
) -> tuple[Settings, list[str]]:
    """Without the settings whose columns this file lacks and can do without, and with warnings of them."""
    optional = [(name, column) for name, column in _optional_columns(settings, fitted) if name not in needed]
    absent = {name: column for name, column in optional if not has_column(linked, column)}
    warnings = [text.format(column) for name, column in absent.items() if (text := _WITHOUT.get(name))]
    return settings.model_copy(update=dict.fromkeys(absent)), warnings


def _optional_columns(settings: Settings, fitted: FittedDesign) -> Iterator[tuple[str, str]]:
    for name in _WITHOUT:
        column = getattr(settings, name)
        is_keyword = name == "mismatch_rate" and column in ("estimate", "ties")
        if isinstance(column, str) and not is_keyword:
            yield name, column
    if settings.match_formula:
        match = Formula.parse(settings.match_formula, with_response=False, grammar=fitted.design.formula.grammar)
        yield from (("match_formula", column) for column in match.column_kinds())
