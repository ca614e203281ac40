"""The job from start to end: read → check → shard → estimate → assess links → publish."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from linkspark import __version__
from linkspark.advice.recommend import recommend
from linkspark.advice.review import review
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.glm import family_named
from linkspark.formula.formula import Formula
from linkspark.methods.starts import first_problem
from linkspark.methods.suite import Suite
from linkspark.methods.table import applicability, chosen_methods, refuse_without_blocks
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

Frames = Mapping[str, Any]
"""DataFrames that stand in for the settings `input`, `register`, `pairs` and `validation`."""


def run(settings: Settings, engine: Engine, frames: Frames) -> Result:
    clock, session = Stopwatch(settings.quiet), getattr(engine, "session", None)
    settings = settings.model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        sources = _open(settings, engine, frames)
    inputs = describe.identities(sources)
    paths = [source["path"] for source in inputs.values() if "bytes" in source]
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        journal = Journal(folder, describe.stored_settings(settings), inputs, __version__) if folder else None
        prepared, family = _prepare(sources, settings, engine, clock)
        prepared.watch(pass_hook(journal, prepared.engine.distributed))

        suite = Suite(prepared, settings, family)
        with clock.stage("start"):
            suite.begin()
        with clock.stage("estimate"):
            suite.finish()
            review(suite, describe.fitted_terms(prepared))
            recommendation = recommend(suite)

        model = describe.describe(suite, recommendation, sources, clock.seconds)
        links = partial(assess, suite, recommendation, clock)
        result = Result(model, links, rejected_rows(prepared, settings), session)
        if engine.distributed or folder:
            result.warnings  # noqa: B018  Assess the links while the shards are still held.
        if folder:
            with clock.stage("publish"):
                result._write_rows(folder)
            result._write_model(folder)
    return result


def check(settings: Settings, engine: Engine) -> dict[str, Any]:
    """Everything up to the fit."""
    sources = _open(settings, engine, {})
    prepared, family = _prepare(sources, settings, engine, Stopwatch(settings.quiet))
    problem = first_problem(family, prepared.facts, 0)
    return {
        "data": describe.data_summary(prepared, settings.min_cell),
        "terms": describe.fitted_terms(prepared),
        "chosen": chosen_methods(problem, settings),
        "methods": applicability(problem, settings),
        "warnings": describe.data_warnings(prepared, sources, settings),
    }


def precheck(settings: Settings) -> None:
    """What can be refused before Spark starts."""
    Formula.parse(settings.formula)
    if settings.match_formula and () not in Formula.parse(settings.match_formula, with_response=False).terms:
        raise InputError("match_formula must keep its intercept.")
    refuse_without_blocks(settings)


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
        checked = prepare.check(sources, settings, engine)
    with clock.stage("shard"):
        prepared = prepare.shard(checked, settings, family)
    log.info(
        "%s rows in %s blocks, %d columns",
        f"{prepared.facts.rows:,}",
        f"{prepared.facts.blocks:,}",
        len(prepared.columns),
    )
    return prepared, family.for_fractions() if prepared.facts.fractions else family
