"""The job from start to end: read → check → shard → estimate → assess links → publish."""

from contextlib import nullcontext
from typing import Any

from linkspark import __version__, options
from linkspark.advice import events as advise_on_events
from linkspark.advice import steps as advise
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.table import family_named
from linkspark.formula.formula import Formula
from linkspark.inference.designs.steps import weigh
from linkspark.inference.problem import USUAL_PASSES
from linkspark.methods.starts import Starts, first_problem
from linkspark.methods.table import applicability, chosen_methods, refuse_without_blocks
from linkspark.methods.workbench import Workbench
from linkspark.models.survival.models import MODELS
from linkspark.prepare import steps as prepare
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import Stopwatch, log
from linkspark.publish.folder import output_folder
from linkspark.publish.journal import Journal, pass_hook
from linkspark.results.result import Result
from linkspark.results.rows.of_fit import assess, rejected_rows
from linkspark.results.stored import describe
from linkspark.results.stored.designs import fitted_terms
from linkspark.settings import Settings
from linkspark.sources import Frames, open_sources, with_cluster_term, with_ties_column


def run(settings: Settings, engine: Engine, frames: Frames) -> Result:
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    settings = with_cluster_term(settings).model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        sources = open_sources(settings, engine, frames)
    settings = with_ties_column(settings, sources)
    inputs = describe.identities(sources)
    paths = describe.input_paths(inputs)
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        journal = Journal(folder, describe.stored_settings(settings), inputs, __version__) if folder else None
        prepared, family = prepare_shards(sources, settings, engine, clock)
        prepared.watch(pass_hook(journal, prepared.engine.distributed))

        adviser: Any = advise_on_events if settings.link_is_event else advise
        with clock.stage("start"):
            begun = adviser.begin(workbench_for(prepared, family, settings, sources), options.wanted_of(settings))
        with clock.stage("estimate"):
            advice = adviser.finish(begun, fitted_terms(prepared))
        links = assess(
            advice, options.link_options_of(settings) if settings.records else None, settings.min_cell, clock
        )

        model = describe.describe(advice, links, settings, sources, clock.seconds)
        result = Result(model, links.records, rejected_rows(prepared, bool(settings.id)), session, settings.output)
        if folder:
            result._publish(folder, clock)
    return result


def check(settings: Settings, engine: Engine) -> dict[str, Any]:
    """Everything up to the fit."""
    settings = with_cluster_term(settings)
    sources = open_sources(settings, engine, {})
    prepared, family = prepare_shards(sources, settings, engine, Stopwatch(settings.quiet))
    bench = workbench_for(prepared, family, settings, sources)
    warnings = describe.data_warnings(prepared, sources, settings) + (bench.study.warnings if bench.study else [])
    return {
        "data": describe.data_summary(prepared, settings.min_cell),
        "terms": fitted_terms(prepared),
        "chosen": chosen_methods(bench.problem, bench.linkage, settings.methods),
        "methods": applicability(bench.problem, bench.linkage),
        "warnings": warnings + (advise_on_events.event_rates(bench)[1] if settings.link_is_event else []),
    }


def precheck(settings: Settings) -> None:
    """What can be refused before Spark starts."""
    check_formulas(settings)
    if settings.link_is_event:
        has_offset = bool(settings.offset or Formula.parse(settings.formula).offsets)
        advise_on_events.refuse_model(settings.family, has_offset, settings.follow_up_end is not None)
    refuse_without_blocks(options.linkage_of(settings, bool(settings.validation)), settings.methods)


def check_formulas(settings: Settings) -> None:
    Formula.parse(settings.formula)
    if settings.match_formula and () not in Formula.parse(settings.match_formula, with_response=False).terms:
        raise InputError("match_formula must keep its intercept.")


def prepare_shards(sources: Sources, settings: Settings, engine: Engine, clock: Stopwatch) -> tuple[Prepared, Family]:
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


def workbench_for(prepared: Prepared, family: Family, settings: Settings, sources: Sources) -> Workbench:
    study = weigh(prepared, settings.min_cell)
    mean_weight = study.mean_weight if study else None
    problem = first_problem(family.for_evidence(), prepared.facts, settings.max_passes or USUAL_PASSES, mean_weight)
    linkage = options.linkage_of(settings, has_validation_column=bool(settings.validation) and not sources.validation)
    starts = Starts(problem, prepared.shards, prepared.sample)
    follow_up, efron = prepared.follow_up, settings.ties == "efron"
    survival = MODELS[family.name](family, follow_up, starts, efron) if follow_up else None
    return Workbench(prepared, starts, linkage, options.tuning_of(settings), study=study, survival=survival)
