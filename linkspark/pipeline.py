"""The job from start to end: read → check → shard → estimate → assess links → publish."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from linkspark import __version__, options
from linkspark.advice import events as advise_on_events
from linkspark.advice import steps as advise
from linkspark.advice.whole_records import refuse_choice_by_event, refuse_for_whole_records
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.idle_settings import Job, idle_warnings
from linkspark.inference.designs.steps import weigh
from linkspark.inference.problem import USUAL_PASSES
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import applicability, chosen_methods, refuse_without_blocks
from linkspark.methods.fitting import fitting_of
from linkspark.methods.starts import Starts, first_problem
from linkspark.prepare import steps as prepare
from linkspark.prepare.options import PrepareOptions
from linkspark.prepare.steps import Prepared, Sources
from linkspark.progress import Stopwatch, log
from linkspark.publish.folder import OutputFolder, output_folder
from linkspark.publish.journal import Journal, pass_hook
from linkspark.results.outputs import outputs_of
from linkspark.results.result import Result
from linkspark.results.rows.rejected import rejected_rows
from linkspark.results.stored import describe
from linkspark.results.stored.designs import fitted_terms
from linkspark.settings import Settings
from linkspark.several_linkages import prepare_linkages
from linkspark.sources import Frames, open_and_settle, with_cluster_term


class Opened(NamedTuple):
    settings: Settings
    sources: Sources
    folder: OutputFolder | None
    journal: Journal | None
    clock: Stopwatch


@contextmanager
def opened(
    settings: Settings, engine: Engine, frames: Frames, request: Mapping[str, Any] | None = None
) -> Iterator[Opened]:
    """How every job begins: it opens its files and claims its folder, which is published if the block ends well.

    `request` is what the job was asked beside its settings. A run is resumed only if that is the same too.
    """
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    settings = settings.model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        settings, sources = open_and_settle(settings, engine, frames)
    inputs = describe.identities(sources)
    paths = describe.input_paths(inputs)
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        asked = describe.stored_settings(settings) | dict(request or {})
        yield Opened(settings, sources, folder, Journal(folder, asked, inputs, __version__) if folder else None, clock)


def run(settings: Settings, engine: Engine, frames: Frames) -> Result:
    session = getattr(engine, "session", None)
    with opened(with_cluster_term(settings), engine, frames) as (settings, sources, folder, journal, clock):
        prepared = prepare_shards(sources, settings, engine, clock)
        prepared.watch(pass_hook(journal, prepared.engine.distributed))

        adviser: Any = advise_on_events if settings.link_is_event else advise
        with clock.stage("start"):
            analysis = analysis_for(prepared, settings, sources)
            begun = adviser.begin(analysis, options.wanted_of(settings))
        with clock.stage("estimate"):
            advice = adviser.finish(begun, fitted_terms(analysis))
            advice.suite.narrow_by_fpc(advice.taken_as_right)
        link_options = options.link_options_of(settings) if settings.records else None
        links = outputs_of(analysis.model).assess_if_possible(advice, link_options, settings, clock)

        model = describe.describe(advice, links, settings, sources, clock.seconds)
        result = Result(model, links.records, rejected_rows(prepared, bool(settings.id)), session, settings.output)
        if folder:
            result._publish(folder, clock)
    return result


def check(settings: Settings, engine: Engine) -> dict[str, Any]:
    """Everything up to the fit."""
    settings, sources = open_and_settle(with_cluster_term(settings), engine, {})
    prepared = prepare_shards(sources, settings, engine, Stopwatch(settings.quiet))
    analysis = analysis_for(prepared, settings, sources)
    warnings = describe.data_warnings(prepared, sources, settings) + (analysis.study.warnings if analysis.study else [])
    chosen = chosen_methods(analysis, settings.methods)
    warnings += idle_warnings(Job(settings, sources, prepared, chosen))
    return {
        "data": describe.data_summary(prepared, settings.min_cell),
        "terms": fitted_terms(analysis),
        "chosen": chosen,
        "methods": applicability(analysis),
        "warnings": warnings + (advise_on_events.event_rates(analysis)[1] if settings.link_is_event else []),
    }


def precheck(settings: Settings) -> None:
    """What can be refused before Spark starts."""
    check_formulas(settings)
    if settings.link_is_event:
        has_offset = bool(settings.offset or Formula.parse(settings.formula).offsets)
        settings.model.refuse_events(has_offset, settings.follow_up_end is not None)
    refuse_without_blocks(options.linkage_of(settings, bool(settings.validation)), settings.methods)


def check_formulas(settings: Settings) -> None:
    Formula.parse(settings.formula)
    if settings.match_formula and () not in Formula.parse(settings.match_formula, with_response=False).terms:
        raise InputError("match_formula must keep its intercept.")


def prepare_shards(
    sources: Sources, settings: Settings, engine: Engine, clock: Stopwatch, how: PrepareOptions | None = None
) -> Prepared:
    """`how` is for a job that reads its rows otherwise than the settings' model does."""
    how = how or options.preparation_of(settings, sources)
    if settings.linkages:
        with clock.stage("shard"):
            prepared = prepare_linkages(sources, settings, engine, how, analysis_for)
    else:
        with clock.stage("check"):
            checked = prepare.check(sources, how, engine)
        with clock.stage("shard"):
            prepared = prepare.shard(checked)
    log.info(
        "%s rows in %s blocks, %d columns",
        f"{prepared.facts.rows:,}",
        f"{prepared.facts.blocks:,}",
        len(prepared.columns),
    )
    return prepared


def analysis_for(prepared: Prepared, settings: Settings, sources: Sources) -> Analysis:
    model = settings.model.for_file(prepared.facts)
    study = weigh(prepared, settings.min_cell)
    mean_weight = study.mean_weight if study else None
    problem = first_problem(model.rate_family, prepared.facts, settings.max_passes or USUAL_PASSES, mean_weight)
    linkage = options.linkage_of(settings, has_validation_column=bool(settings.validation) and not sources.validation)
    linkage = replace(linkage, brings_records=prepared.brings_records)
    refuse_choice_by_event(linkage)
    if settings.link_id or (prepared.sides and prepared.sides.given_by != "default"):
        refuse_for_whole_records(linkage, settings.repair, settings.refit)
    starts = Starts(problem, prepared.shards, prepared.sample)
    fitting = fitting_of(model, prepared, starts, settings.for_model())
    return Analysis(prepared, starts, fitting, linkage, options.tuning_of(settings), study=study)
