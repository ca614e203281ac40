"""Another linked file under a fitted model: read → check → shard → assess links → publish. Nothing is refitted."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from linkspark import __version__, options
from linkspark.engine.bags import Engine
from linkspark.errors import InputError, did_you_mean
from linkspark.families.glm import family_named
from linkspark.formula.formula import Formula
from linkspark.links.steps import assess_links
from linkspark.methods.mismatch import FromRateColumn
from linkspark.prepare import steps as prepare
from linkspark.prepare.conversion import find_column
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.steps import Sources
from linkspark.progress import Stopwatch
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.read.source import Source
from linkspark.results import describe
from linkspark.results.designs import fitted_design
from linkspark.results.migrations import in_current_format
from linkspark.results.model_file import model_text, plain_json
from linkspark.results.model_records import LinkModelRecord, Model
from linkspark.results.row_outputs import record_rows, rejected_rows
from linkspark.results.stored_links import link_model_on, mismatch_of
from linkspark.settings import Settings, make_settings
from linkspark.sources import Frames, open_sources

SUMMARY_FILE = "assessment.json"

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
_FORMAT_1 = (
    "The model is of format 1, which lacks the mismatch offsets, the rates by block or by link, and the check of the "
    "family's tails. So mismatch_offset is empty, mismatch_probability rests on one rate for all blocks, and flags "
    "take the p-values at face value. Fit it again to have these."
)
_WITHOUT_WHERE = "The model was fitted on the rows that met a condition, where. It was not applied to this file."


@dataclass(frozen=True)
class AssessedFile:
    records: Rows
    rejected: Rows
    summary: dict[str, Any]
    """The content of `assessment.json`."""

    def outcome(self) -> str:
        data, links = self.summary["data"], self.summary["links"]
        return (
            f"Assessed {data['rows_used']:,} of {data['rows_read']:,} rows with {self.summary['method']}: "
            f"{links['flagged']:,} links flagged, {links['responses_changed']:,} responses changed, "
            f"{data['rows_dropped']:,} rows rejected."
        )


def usable_link_model(stored: Model) -> LinkModelRecord:
    if link_model := in_current_format(stored).link_model:
        return link_model
    if stored.format_version == 1 and not stored.links:
        raise InputError(
            "This model is of format 1 and was fitted without records, so it lacks the dispersion that p-values "
            "need. It can still predict. To assess links, fit it again."
        )
    raise InputError(f"The model cannot assess links, because its method, {stored.recommended}, has no estimate.")


def assessment_settings(model: Model, chosen: Mapping[str, Any]) -> Settings:
    """The fit's settings, with the user's choices for this file."""
    for name in chosen.keys() - {"input", *CHOICES}:
        if name in Settings.model_fields:
            raise InputError(f"The setting {name!r} is the model's, and only a new fit can change it.")
        raise InputError(f"There is no setting {name!r}.{did_you_mean(name, CHOICES)}")
    dropped = {"input", *_OF_ONE_RUN, *(_FLAG_RULES if chosen.keys() & set(_FLAG_RULES) else ())}
    if "validation" in model.inputs:  # A file, which only served to choose λ.
        dropped.add("validation")
    fitted = {name: value for name, value in model.settings.items() if name in Settings.model_fields.keys() - dropped}
    _check_other_files(model, chosen)
    # With driver_rows at 0, Spark's data stay on Spark. There are too few passes for the driver to gain by them.
    fixed = {"records": True, "refit": False, "resume": False, "driver_rows": 0, "agree_on": (), "methods": ()}
    return make_settings(fitted | fixed | dict(chosen))


def _check_other_files(model: Model, chosen: Mapping[str, Any]) -> None:
    if model.settings.get("register") and not chosen.get("register"):
        raise InputError(
            "The model was fitted with a register, so give this file's as register. If all of that is linked, "
            "give the file itself."
        )
    if model.settings.get("pairs") and not chosen.get("pairs"):
        raise InputError("The model's rate comes from candidate pairs, so give this file's as pairs.")
    if chosen.get("pairs") and not model.settings.get("pairs"):
        raise InputError("The model was fitted without pairs, so its rate cannot use them. Leave out pairs.")


def assess_file(
    stored: Model, chosen: Mapping[str, Any], engine: Engine, frames: Frames, model_path: str | None
) -> AssessedFile:
    """`chosen` are the user's settings, with the input's path unless it is among the frames."""
    link_model, model = usable_link_model(stored), in_current_format(stored)
    settings, fitted = assessment_settings(model, chosen), fitted_design(model)
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    with clock.stage("read"):
        sources = open_sources(settings.model_copy(update={"validation": None}), engine, frames)
    settings, warnings = _for_columns_of(sources.linked, settings, fitted, _needed(link_model, settings) | set(chosen))
    warnings += [_FORMAT_1] if stored.format_version == 1 else []
    warnings += [_WITHOUT_WHERE] if model.settings.get("where") and not settings.where else []
    inputs = describe.identities(sources)
    paths = [*describe.input_paths(inputs), *filter(None, [model_path])]
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        prepared = _prepare(sources, settings, engine, fitted, clock)
        with clock.stage("assess links"):
            link_options, has_split_blocks = options.link_options_of(settings), bool(prepared.facts.split_blocks)
            links = assess_links(prepared.shards, link_model_on(prepared, model), has_split_blocks, link_options)
        summary = {
            "model_created": model.created,
            "method": model.recommended,
            "warnings": [*warnings, *describe.reading_warnings(prepared, sources), *links.warnings],
            "data": describe.data_summary(prepared, settings.min_cell),
            "links": links.summary,
            "settings": describe.stored_settings(settings),
            "inputs": inputs,
            "versions": {"linkspark": __version__},
            "timings": clock.seconds,
        }
        rejected = rejected_rows(prepared, bool(settings.id))
        assessed = AssessedFile(record_rows(prepared, links), rejected, plain_json(summary))
        if folder:
            with clock.stage("publish"):
                write_rows(folder, "records", assessed.records)
                write_rows(folder, "rejected", assessed.rejected)
            folder.write(SUMMARY_FILE, model_text(assessed.summary))
    return assessed


def _prepare(
    sources: Sources, settings: Settings, engine: Engine, fitted: FittedDesign, clock: Stopwatch
) -> prepare.Prepared:
    with clock.stage("check"):
        checked = prepare.check(sources, settings.for_preparation(), engine, fitted)
    with clock.stage("shard"):
        return prepare.shard(checked, family_named(settings.family, settings.link))


def _needed(link_model: LinkModelRecord, settings: Settings) -> set[str]:
    """The settings whose columns give this model's rate."""
    rate = mismatch_of(link_model.mismatch).rate if link_model.mismatch else None
    needs = {
        "mismatch_rate": isinstance(rate, FromRateColumn),
        "link_probability": rate and rate.by_link,
        "match_formula": link_model.match_design,
        "id": settings.pairs,
    }
    return {name for name, holds in needs.items() if holds}


def _for_columns_of(
    linked: Source, settings: Settings, fitted: FittedDesign, needed: set[str]
) -> tuple[Settings, list[str]]:
    """Without the settings whose columns this file lacks and can do without, and with warnings of them."""
    absent = {name: column for name, column in _optional_columns(settings, fitted) if not _has(linked, column)}
    absent = {name: column for name, column in absent.items() if name not in needed}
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


def _has(source: Source, column: str) -> bool:
    try:
        return bool(find_column(column, source, ""))
    except InputError:
        return column in source.schema.names  # It is there but unusable, which the checks will say.
