"""The job from start to end: read → check → shard → estimate → assess links → publish."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from linkspark import __version__, options
from linkspark.advice import steps as advise
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.glm import family_named
from linkspark.formula.formula import Formula
from linkspark.methods.starts import Starts, first_problem
from linkspark.methods.table import applicability, chosen_methods, refuse_without_blocks
from linkspark.methods.workbench import Workbench
from linkspark.prepare import steps as prepare
from linkspark.prepare.conversion import find_column
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import Stopwatch, log
from linkspark.publish.folder import output_folder
from linkspark.publish.journal import Journal, pass_hook
from linkspark.read.readers import open_source
from linkspark.results import describe
from linkspark.results.result import Result
from linkspark.results.row_outputs import assess, rejected_rows
from linkspark.settings import Settings
from linkspark.solver.problem import USUAL_PASSES

Frames = Mapping[str, Any]
"""DataFrames that stand in for the settings `input`, `register`, `pairs` and `validation`."""


def run(settings: Settings, engine: Engine, frames: Frames) -> Result:
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    settings = settings.model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        sources = _open(settings, engine, frames)
    settings = _with_ties_column(settings, sources)
    inputs = describe.identities(sources)
    paths = [source["path"] for source in inputs.values() if "bytes" in source]
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        journal = Journal(folder, describe.stored_settings(settings), inputs, __version__) if folder else None
        prepared, family = _prepare(sources, settings, engine, clock)
        prepared.watch(pass_hook(journal, prepared.engine.distributed))

        with clock.stage("start"):
            begun = advise.begin(_workbench(prepared, family, settings, sources), options.wanted_of(settings))
        with clock.stage("estimate"):
            advice = advise.finish(begun, describe.fitted_terms(prepared))
        links = None
        if settings.records:
            links = assess(advice, options.link_options_of(settings), clock)

        model = describe.describe(advice, settings, sources, clock.seconds)
        result = Result(model, links, rejected_rows(prepared, bool(settings.id)), session)
        if folder:
            with clock.stage("publish"):
                result._write_rows(folder)
            result._write_model(folder)
    return result


def check(settings: Settings, engine: Engine) -> dict[str, Any]:
    """Everything up to the fit."""
    sources = _open(settings, engine, {})
    prepared, family = _prepare(sources, settings, engine, Stopwatch(settings.quiet))
    bench = _workbench(prepared, family, settings, sources)
    return {
        "data": describe.data_summary(prepared, settings.min_cell),
        "terms": describe.fitted_terms(prepared),
        "chosen": chosen_methods(bench.problem, bench.linkage, settings.methods),
        "methods": applicability(bench.problem, bench.linkage),
        "warnings": describe.data_warnings(prepared, sources, settings),
    }


def precheck(settings: Settings) -> None:
    """What can be refused before Spark starts."""
    Formula.parse(settings.formula)
    if settings.match_formula and () not in Formula.parse(settings.match_formula, with_response=False).terms:
        raise InputError("match_formula must keep its intercept.")
    refuse_without_blocks(options.linkage_of(settings, bool(settings.validation)), settings.methods)


def _open(settings: Settings, engine: Engine, frames: Frames) -> Sources:
    linked = open_source(frames.get("input", settings.input), engine, settings)
    others = {name: frames.get(name, getattr(settings, name)) for name in ("register", "pairs", "validation")}
    not_a_column = None
    if isinstance(others["validation"], str):
        try:
            find_column(others["validation"], linked, "validation")
            others["validation"] = None
        except InputError as error:
            not_a_column = error
    opened = {}
    for name, given in others.items():
        try:
            opened[name] = None if given is None else open_source(given, engine, settings, is_input=False)
        except InputError as error:
            also = f" {not_a_column}" if name == "validation" and not_a_column else ""
            raise InputError(f"{name}: {error}{also}") from None
    return Sources(linked, **opened)


def _prepare(sources: Sources, settings: Settings, engine: Engine, clock: Stopwatch) -> tuple[Prepared, Family]:
    family = family_named(settings.family, settings.link)
    with clock.stage("check"):
        checked = prepare.check(sources, settings.for_preparation(), engine)
    with clock.stage("shard"):
        prepared = prepare.shard(checked, family)
    log.info(
        "%s rows in %s blocks, %d columns",
        f"{prepared.facts.rows:,}",
        f"{prepared.facts.blocks:,}",
        len(prepared.columns),
    )
    return prepared, family.for_fractions() if prepared.facts.fractions else family


def _workbench(prepared: Prepared, family: Family, settings: Settings, sources: Sources) -> Workbench:
    problem = first_problem(family, prepared.facts, settings.max_passes or USUAL_PASSES)
    linkage = options.linkage_of(settings, has_validation_column=bool(settings.validation) and not sources.validation)
    return Workbench(prepared, Starts(problem, prepared.shards, prepared.sample), linkage, options.tuning_of(settings))


def _with_ties_column(settings: Settings, sources: Sources) -> Settings:
    """A column named ties could be the rate before the word had a meaning. Another spelling still finds it."""
    is_column = settings.mismatch_rate == "ties" and "ties" in sources.linked.schema.names
    if is_column:
        sources.linked.warnings.append("mismatch_rate is read from the column named ties. Rename it to mean ties.")
    return settings.model_copy(update={"mismatch_rate": "ties "}) if is_column else settings
