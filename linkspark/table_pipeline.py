"""A table from start to end: read → find the cells → check → shard → learn the rate → sum → suppress → publish."""

from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from linkspark import __version__, limits, options, pipeline
from linkspark.advice import wording
from linkspark.advice.tables import Basis, TableAdviser
from linkspark.engine.bags import Engine
from linkspark.engine.shard import Shard
from linkspark.errors import InputError
from linkspark.idle_settings import Job, idle_warnings
from linkspark.inference.cells.sums import ManyCells
from linkspark.inference.designs.study import Study
from linkspark.methods.analysis import Analysis
from linkspark.models.table.equations import CellReader, TableEquations
from linkspark.models.table.estimates import estimate
from linkspark.models.table.figures import Margins
from linkspark.models.table.independence import Independence, independence
from linkspark.models.table.layout import Layout, TableRequest, lay_out, quoted, refuse_negative_exposure
from linkspark.models.table.published import SUPPRESSED, published_table, refuse_reserved_names
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import Stopwatch
from linkspark.results.stored import describe
from linkspark.results.stored.events import rate_keys
from linkspark.results.stored.linkages import linkage_keys
from linkspark.results.stored.sides import sides_keys
from linkspark.results.table import TABLE_FORMAT, Table
from linkspark.settings import Settings, make_settings
from linkspark.sources import Frames

_OF_FITS_ONLY = {"formula", "family", "link", "offset", "weights", "resume", "validation", "report_by", "refit"}
_OF_FITS_ONLY |= {"methods", "lam", "prefactor", "penalty", "solver", "max_passes", "sensitivity"}
_OF_FITS_ONLY |= {"records", "fdr", "threshold", "top_k", "repair"}
TABLE_SETTINGS = tuple(name for name in Settings.model_fields if name not in _OF_FITS_ONLY)
_P_BANDS = (0.001, 0.01, 0.05, 0.1, 1.0)
"""An exact statistic would give away a suppressed cell of a small table, so its p-value is rounded up to these."""


def table_settings(values: dict[str, Any], response: str) -> Settings:
    """The formula gets its groupings once their levels are known."""
    if refused := sorted(values.keys() & _OF_FITS_ONLY):
        hint = " For sampling weights, give survey_weights." if "weights" in refused else ""
        raise InputError(f"Tables do not take the setting {refused[0]!r}.{hint}")
    family = "gaussian" if values.get("trials") is None else "binomial"
    return make_settings(values | {"formula": f"{quoted(str(response))} ~ 1", "family": family, "records": False})


def run(request: TableRequest, settings: Settings, engine: Engine, frames: Frames) -> Table:
    with pipeline.opened(settings, engine, frames) as opened:
        layout, settings = _laid_out(request, opened.settings, opened.sources)
        try:
            table = _tabulate(layout, settings, opened.sources, engine, opened.clock)
        except InputError as error:
            raise InputError(layout.in_own_names(str(error))) from None
        if opened.folder:
            table._write(opened.folder)
    return table


def _laid_out(request: TableRequest, settings: Settings, sources: Sources) -> tuple[Layout, Settings]:
    """With the table's own formula."""
    others = {name: file for name, file in (("register", sources.register), ("placebo", sources.placebo)) if file}
    layout = lay_out(sources.linked, others, request, settings.link_is_event)
    refuse_reserved_names(layout)
    if request.exposure and not settings.subpopulation:
        refuse_negative_exposure(sources.linked, request.exposure)
    if settings.follow_up_end is not None and not request.exposure:
        raise InputError("follow_up_end corrects the time at risk, so the table needs that as exposure.")
    linkage = options.linkage_of(settings, has_validation_column=False)
    formula = layout.formula(with_groupings=linkage.tells_rate or linkage.estimate_rate)
    return layout, settings.model_copy(update={"formula": formula})


def _basis(adviser: TableAdviser, equations: TableEquations, layout: Layout, settings: Settings) -> Basis:
    prepared = adviser.analysis.prepared
    if not settings.link_is_event:
        return adviser.for_wrong_partners(_blocks_lie_in_cells(layout, prepared, settings))
    if prepared.shards.sum(_not_counts):
        raise InputError(
            f"With missed_rate or false_link_rate, the response {layout.response!r} must be 0 or 1, or a count."
        )
    return adviser.for_events(equations.read_events, equations.has_exposure)


def _not_counts(shard: Shard) -> int:
    events = shard.y * shard.weight
    return int(np.sum((events < 0) | ~np.isclose(events, events.round(), rtol=1e-12)))


def _tabulate(layout: Layout, settings: Settings, sources: Sources, engine: Engine, clock: Stopwatch) -> Table:
    request = layout.request
    pipeline.check_formulas(settings)
    how = replace(options.preparation_of(settings, sources), response=CellReader(settings.model.response, layout.shape))
    prepared = pipeline.prepare_shards(sources, settings, engine, clock, how)
    cells = layout.cells(prepared.sides.linked_columns if prepared.sides else ())
    equations, (grid, members) = TableEquations(cells, layout.level_codes, bool(request.exposure)), cells.with_margins()

    with clock.stage("start"):
        analysis = pipeline.analysis_for(prepared, settings, sources)
        problem = ManyCells.of(analysis.problem, len(cells.keys))
        basis = _basis(TableAdviser(analysis, equations, problem), equations, layout, settings)
    with clock.stage("estimate"):
        margins, shards = Margins(members, cells.group), (prepared.shards, analysis.linkage_shards)
        found = estimate(equations, margins, layout.is_total, problem, analysis.study, basis.summed, *shards)
    frame = published_table(layout, grid, found, settings.min_cell)
    test = independence(
        found, grid.is_total.sum(axis=1) == 0, analysis.study.degrees_of_freedom if analysis.study else None
    )

    suppressed, rate = int((frame["note"] == SUPPRESSED).sum()), basis.rate
    stored = describe.stored_settings(settings)
    warnings = basis.warnings + _strangers(basis, layout, frame) + _data_warnings(analysis, layout, sources)
    warnings += idle_warnings(Job(settings, sources, prepared, is_table=True))
    facts = {
        "format_version": TABLE_FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "response": layout.response,
        "by": [axis.name for axis in layout.axes],
        "statistic": layout.statistic,
        "exposure": request.exposure,
        "corrected": basis.summed is not None,
        "reason": layout.in_own_names(basis.reason),
        "mismatch_rate": rate and {"estimate": rate.share, "std_error": rate.std_error, "source": rate.source},
        **({"events": rate_keys(basis.events)} if basis.events else {}),
        "independence": test and _published_test(test, is_exact=not suppressed),
        "suppressed": suppressed,
        "warnings": [layout.in_own_names(warning) for warning in dict.fromkeys(warnings)],
        **sides_keys(prepared, settings.link_is_event),
        **linkage_keys(prepared),
        **_study_facts(analysis.study),
        "settings": {name: stored[name] for name in TABLE_SETTINGS},
        "inputs": describe.identities(sources),
        "versions": {"linkspark": __version__},
    }
    return Table(frame, facts)


def _strangers(basis: Basis, layout: Layout, frame: pd.DataFrame) -> list[str]:
    """If wrong partners shared a row's cell, the plain figure would be right. It is said where that would matter."""
    moves = (frame["corrected"] - frame["plain"]).abs() > limits.SHIFT_THAT_MATTERS * frame["corrected_se"]
    moves &= ~np.isclose(frame["corrected"], frame["plain"], rtol=1e-9, atol=0)
    names = " or ".join(axis.name for axis in layout.axes)
    warning = (
        f"Wrong partners are taken for strangers, and that moves some cells by over {limits.SHIFT_THAT_MATTERS:g} "
        f"standard errors. If they tend to share {names} with the right partner, this over-corrects. {wording.SAY_WHO}"
    )
    return [warning] if basis.assumes_strangers and moves.any() else []


def _data_warnings(analysis: Analysis, layout: Layout, sources: Sources) -> list[str]:
    warnings = [
        *layout.warnings,
        *describe.reading_warnings(analysis.prepared, sources),
        *analysis.prepared.warnings_of_rows,
    ]
    warnings += analysis.study.warnings if analysis.study else []
    if f"missing: {layout.response}" in analysis.prepared.row_counts.drops:
        remedy = "If they are missed links, give the predictors of being linked as reweight_by."
        remedy = "People with no link need 0 as their event." if analysis.linkage.events else remedy
        warnings.append(f"The table leaves out the rows without a response. {remedy}")
    return warnings


def _study_facts(study: Study | None) -> dict[str, Any]:
    """Without the balance, which is a table of its own, and could give away a suppressed margin."""
    if study is None:
        return {}
    missed = study.summary["missed_links"]
    return study.summary | {"missed_links": missed and {key: one for key, one in missed.items() if key != "balance"}}


def _blocks_lie_in_cells(layout: Layout, prepared: Prepared, settings: Settings) -> bool:
    """Weights that differ within a block would make it matter which of its rows has a response."""
    keys = {prepared.linked.targets[name].request.column for name in roles.key_names(len(settings.block_by))}
    return {axis.name for axis in layout.axes} <= keys and not (
        settings.for_study().has_weights or prepared.brings_records
    )


def _published_test(test: Independence, is_exact: bool) -> dict[str, Any]:
    if is_exact:
        return asdict(test)
    return asdict(test) | {"statistic": None, "p_value": _P_BANDS[np.searchsorted(_P_BANDS, test.p_value)]}
