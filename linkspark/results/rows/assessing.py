"""Another linked file under a fitted model: read → check → shard → assess links → publish. Nothing is refitted."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from linkspark import __version__, options
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.idle_settings import Job, idle_warnings
from linkspark.models.catalogue import model_named
from linkspark.prepare import steps as prepare
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.steps import Sources
from linkspark.progress import Stopwatch
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.results.outputs import outputs_of
from linkspark.results.rows.assessment_settings import assessment_settings, for_columns_of, needed_by
from linkspark.results.rows.rejected import rejected_rows
from linkspark.results.stored import describe
from linkspark.results.stored.designs import fitted_design
from linkspark.results.stored.events import NO_RECORDS
from linkspark.results.stored.migrations import in_current_format
from linkspark.results.stored.model_file import model_text, plain_json
from linkspark.results.stored.model_records import LinkModelRecord, LinksRecord, Model
from linkspark.results.stored.sides import why_no_records
from linkspark.settings import Settings
from linkspark.sources import Frames, open_sources

SUMMARY_FILE = "assessment.json"

_SURPRISING = 0.01
"""A p-value that few right links reach. It is an edge of the stored histogram."""
_DRIFT, _BEYOND_CHANCE = 1.5, 3.0
"""The share of such p-values may grow by half from file to file, and their count by three standard deviations more."""
_FORMAT_1 = (
    "The model is of format 1, which lacks the mismatch offsets, the rates by block or by link, and the check of the "
    "family's tails. So mismatch_offset is empty, mismatch_probability rests on one rate for all blocks, and flags "
    "take the p-values at face value. Fit it again to have these."
)
_WITHOUT_REGISTER = (
    "The fit's register showed which blocks had unlinked rows. Without this file's, a row whose block-mates were not "
    "linked counts as surely right."
)
_WITHOUT_WHERE = "The model was fitted on the rows that met a condition, where. It was not applied to this file."


@frozen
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
    if reason := why_no_records(stored.settings):
        raise InputError(f"The model cannot assess links, because {reason}.")
    if stored.events:
        raise InputError(NO_RECORDS)
    outputs_of(model_named(stored.family, stored.link)).refuse_assessing(stored)
    if link_model := in_current_format(stored).link_model:
        return link_model
    if stored.format_version == 1 and not stored.links:
        raise InputError(
            "This model is of format 1 and was fitted without records, so it lacks the dispersion that p-values "
            "need. It can still predict. To assess links, fit it again."
        )
    raise InputError(f"The model cannot assess links, because its method, {stored.recommended}, has no estimate.")


def assess_file(
    stored: Model, chosen: Mapping[str, Any], engine: Engine, frames: Frames, model_path: str | None
) -> AssessedFile:
    """`chosen` are the user's settings, with the input's path unless it is among the frames."""
    link_model, model = usable_link_model(stored), in_current_format(stored)
    settings, fitted = assessment_settings(model, chosen), fitted_design(model)
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    with clock.stage("read"):
        # By now validation can only be a column, which this file may lack.
        sources = open_sources(settings.model_copy(update={"validation": None}), engine, frames)
    if model.settings.get("placebo"):  # It overrode any register in the fit.
        sources = replace(sources, register=None)
    needed = needed_by(link_model, settings) | set(chosen)
    settings, warnings = for_columns_of(sources.linked, settings, fitted, needed)
    warnings += [_FORMAT_1] if stored.format_version == 1 else []
    warnings += [_WITHOUT_WHERE] if model.settings.get("where") and not settings.where else []
    counted_blocks = all(model.settings.get(name) for name in ("register", "reweight_by", "block_by"))
    warnings += [_WITHOUT_REGISTER] if counted_blocks and not settings.register else []
    inputs = describe.identities(sources)
    paths = [*describe.input_paths(inputs), *filter(None, [model_path])]
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        prepared = _prepare(sources, settings, engine, fitted, model, clock)
        with clock.stage("assess links"):
            links, records = outputs_of(settings.model).assess_file(prepared, model, options.link_options_of(settings))
        warnings += describe.reading_warnings(prepared, sources) + links.warnings
        warnings += idle_warnings(Job(settings, sources, prepared), among=chosen)
        warnings += _drift_warnings(model, LinksRecord.model_validate(plain_json(links.summary)))
        summary = {
            "model_created": model.created,
            "method": model.recommended,
            "warnings": warnings,
            "data": describe.data_summary(prepared, settings.min_cell),
            "links": links.summary,
            "settings": describe.stored_settings(settings),
            "inputs": inputs,
            "versions": {"linkspark": __version__},
            "timings": clock.seconds,
        }
        rejected = rejected_rows(prepared, bool(settings.id))
        assessed = AssessedFile(records, rejected, plain_json(summary))
        if folder:
            with clock.stage("publish"):
                write_rows(folder, "records", assessed.records)
                write_rows(folder, "rejected", assessed.rejected)
            folder.write(SUMMARY_FILE, model_text(assessed.summary))
    return assessed


def _prepare(
    sources: Sources, settings: Settings, engine: Engine, fitted: FittedDesign, model: Model, clock: Stopwatch
) -> prepare.Prepared:
    with clock.stage("check"):
        sides = model.sides.as_recorded() if model.sides else None
        preparation = replace(settings.for_preparation(), linked_columns=(), recorded_sides=sides, sensitivity=False)
        checked = prepare.check(sources, preparation, engine, fitted)
    with clock.stage("shard"):
        return prepare.shard(checked)


def _drift_warnings(model: Model, links: LinksRecord) -> list[str]:
    """A change of population or of units makes right links look wrong, and the flags cannot tell."""
    if not (model.links and model.links.tested and links.tested):
        return []
    # Suppressed cells count as full in the fit and as empty here, so that they never cause the warning.
    usual = _surprising_rows(model.links, suppressed=model.settings.get("min_cell", 0)) / model.links.tested
    found, most = _surprising_rows(links, suppressed=0), _DRIFT * max(usual, _SURPRISING) * links.tested
    if found <= most + _BEYOND_CHANCE * np.sqrt(most):
        return []
    return [
        f"At least {found / links.tested:.0%} of the p-values are under {_SURPRISING}, against at most {usual:.0%} in "
        "the fitted file. Either this file is linked worse, or the model does not hold for it. Its flags and repairs "
        "cannot be trusted: check its units and its population, or fit it by itself."
    ]


def _surprising_rows(links: LinksRecord, suppressed: int) -> int:
    cells = zip(links.p_values.edges[1:], links.p_values.rows, strict=False)
    return sum(suppressed if rows is None else rows for upper_edge, rows in cells if upper_edge <= _SURPRISING)
