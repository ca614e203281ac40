"""A table from start to end: read → find the cells → check → shard → learn the rate → sum → suppress → publish."""

from contextlib import nullcontext
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import numpy as np

from linkspark import __version__, options, pipeline
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.idle_settings import Job, idle_warnings
from linkspark.inference.designs.study import Study
from linkspark.methods.workbench import Workbench
from linkspark.models.table.basis import find_basis, responses_must_tell_rate
from linkspark.models.table.estimates import estimate
from linkspark.models.table.events import event_basis
from linkspark.models.table.independence import Independence, independence
from linkspark.models.table.layout import CELL, Layout, TableRequest, lay_out
from linkspark.models.table.published import SUPPRESSED, published_table, refuse_reserved_names
from linkspark.models.table.sums import Tabulation
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import Stopwatch
from linkspark.publish.folder import output_folder
from linkspark.results.stored import describe
from linkspark.results.stored.events import rate_keys
from linkspark.results.stored.sides import sides_keys
from linkspark.results.table import TABLE_FORMAT, Table
from linkspark.settings import Settings, make_settings
from linkspark.sources import Frames, open_sources, with_placebo, with_ties_column

_OF_FITS_ONLY = {"formula", "family", "link", "offset", "weights", "resume", "validation", "report_by", "refit"}
_OF_FITS_ONLY |= {"methods", "lam", "prefactor", "penalty", "solver", "max_passes", "sensitivity"}
_OF_FITS_ONLY |= {"records", "fdr", "threshold", "top_k", "repair"}
TABLE_SETTINGS = tuple(name for name in Settings.model_fields if name not in _OF_FITS_ONLY)
_P_BANDS = (0.001, 0.01, 0.05, 0.1, 1.0)
"""An exact statistic would give away a suppressed cell of a small table, so its p-value is rounded up to these."""


def table_settings(values: dict[str, Any]) -> Settings:
    if refused := sorted(values.keys() & _OF_FITS_ONLY):
        hint = " For sampling weights, give survey_weights." if "weights" in refused else ""
        raise InputError(f"Tables do not take the setting {refused[0]!r}.{hint}")
    family = "gaussian" if values.get("trials") is None else "binomial"
    return make_settings(values | {"formula": "unused", "family": family, "records": False})


def run(request: TableRequest, settings: Settings, engine: Engine, frames: Frames) -> Table:
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    settings = settings.model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        sources = open_sources(settings, engine, frames)
    settings = with_placebo(with_ties_column(settings, sources), sources)
    paths = describe.input_paths(describe.identities(sources))
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        table = _tabulate(request, settings, sources, engine, clock)
        if folder:
            table._write(folder)
    return table


def _tabulate(request: TableRequest, settings: Settings, sources: Sources, engine: Engine, clock: Stopwatch) -> Table:
    has_pool = bool(sources.pairs or (sources.register and not settings.reweight_by))
    if request.exposure and has_pool:
        raise InputError("exposure cannot be used with pairs, nor with a register unless that is for reweight_by.")
    layout = lay_out(sources, request, register_is_pool=not settings.reweight_by)
    refuse_reserved_names(layout)
    if {name.casefold() for name in settings.linked_columns} & {name.casefold() for name in request.by}:
        raise InputError("A table's groupings cannot yet be in linked_columns.")
    formula = layout.formula(with_groupings=responses_must_tell_rate(options.linkage_of(settings, False)))
    as_fit = settings.model_copy(update={"formula": formula, "offset": CELL, "weights": request.exposure})
    pipeline.check_formulas(as_fit)
    prepared = pipeline.prepare_shards(layout.sources, as_fit, engine, clock)
    grid, parents = layout.cells.with_margins()
    levels = len(layout.levels.levels) if layout.levels else None
    tabulation = Tabulation(parents, len(grid.keys), levels, bool(request.exposure))

    with clock.stage("start"):
        bench = pipeline.workbench_for(prepared, as_fit, layout.sources)
        if settings.link_is_event:
            basis = event_basis(bench, tabulation, layout)
        else:
            basis = find_basis(bench, tabulation, _blocks_lie_in_cells(layout, prepared, settings))
    with clock.stage("estimate"):
        found = estimate(bench, tabulation, basis, layout.is_total)
    design_df = bench.study.degrees_of_freedom if bench.study else None
    frame = published_table(layout, grid, found, settings.min_cell, design_df)
    test = independence(found, grid.is_total.sum(axis=1) == 0, design_df)

    suppressed, rate = int((frame["note"] == SUPPRESSED).sum()), basis.rate
    stored = describe.stored_settings(settings)
    idle = idle_warnings(Job(settings, sources, prepared, is_table=True))
    facts = {
        "format_version": TABLE_FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "response": layout.response,
        "by": [axis.name for axis in layout.cells.axes],
        "statistic": layout.statistic,
        "exposure": request.exposure,
        "corrected": basis.is_corrected,
        "reason": basis.reason,
        "mismatch_rate": rate and {"estimate": rate.share, "std_error": rate.std_error, "source": rate.source},
        **({"events": rate_keys(basis.events)} if basis.events else {}),
        "independence": test and _published_test(test, is_exact=not suppressed),
        "suppressed": suppressed,
        "warnings": basis.warnings + _data_warnings(bench, layout, sources) + idle,
        **sides_keys(prepared, settings.link_is_event),
        **_study_facts(bench.study),
        "settings": {name: stored[name] for name in TABLE_SETTINGS},
        "inputs": describe.identities(sources),
        "versions": {"linkspark": __version__},
    }
    return Table(frame, facts)


def _data_warnings(bench: Workbench, layout: Layout, sources: Sources) -> list[str]:
    warnings = [*layout.warnings, *describe.reading_warnings(bench.prepared, sources)]
    warnings += bench.study.warnings if bench.study else []
    if f"missing: {layout.response}" in bench.prepared.row_counts.drops:
        remedy = "If they are missed links, give the predictors of being linked as reweight_by."
        remedy = "People with no link need 0 as their event." if bench.linkage.events else remedy
        warnings.append(f"The table leaves out the rows without a response. {remedy}")
    return list(dict.fromkeys(warnings))


def _study_facts(study: Study | None) -> dict[str, Any]:
    """Without the balance, which is a table of its own, and could give away a suppressed margin."""
    if study is None:
        return {}
    missed = study.summary["missed_links"]
    return study.summary | {"missed_links": missed and {key: one for key, one in missed.items() if key != "balance"}}


def _blocks_lie_in_cells(layout: Layout, prepared: Prepared, settings: Settings) -> bool:
    """Weights that differ within a block would make it matter which of its rows has a response."""
    keys = {prepared.linked.targets[name].request.column for name in roles.key_names(len(settings.block_by))}
    return {axis.name for axis in layout.cells.axes} <= keys and not settings.for_study().has_weights


def _published_test(test: Independence, is_exact: bool) -> dict[str, Any]:
    if is_exact:
        return asdict(test)
    return asdict(test) | {"statistic": None, "p_value": _P_BANDS[np.searchsorted(_P_BANDS, test.p_value)]}
