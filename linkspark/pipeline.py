"""The job from start to end: read → check → shard → estimate → assess links → publish."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import count
from typing import Any

from linkspark import __version__, describe
from linkspark.data import intake as data
from linkspark.data.conversion import find_column
from linkspark.data.intake import Intake, Sources
from linkspark.errors import InputError
from linkspark.estimators.methods import applicability, chosen_methods, refuse_without_blocks
from linkspark.estimators.recommend import recommend
from linkspark.estimators.review import review
from linkspark.estimators.starts import first_problem
from linkspark.estimators.suite import Suite
from linkspark.io.folder import output_folder
from linkspark.io.journal import Journal
from linkspark.io.readers import open_source
from linkspark.model.families import family_named
from linkspark.model.family import Family
from linkspark.model.formula import Formula
from linkspark.outputs import assess, rejected_rows
from linkspark.progress import Stopwatch, log
from linkspark.register.engine import Engine
from linkspark.register.register import Kernel, PassHook
from linkspark.register.stats import Stats
from linkspark.results import Result
from linkspark.settings import Settings

Frames = Mapping[str, Any]
"""DataFrames that stand in for the settings `input`, `register`, `pairs` and `validation`."""


def run(settings: Settings, engine: Engine, frames: Frames) -> Result:
    clock, session = Stopwatch(), getattr(engine, "session", None)
    settings = settings.model_copy(update={"engine": "spark" if engine.distributed else "pandas"})
    with clock.stage("read"):
        sources = _open(settings, engine, frames)
    inputs = describe.identities(sources)
    paths = [source["path"] for source in inputs.values() if "bytes" in source]
    claim = output_folder(settings.output, settings.overwrite, session, paths) if settings.output else nullcontext()
    with claim as folder:
        journal = Journal(folder, describe.stored_settings(settings), inputs, __version__) if folder else None
        intake, family = _prepare(sources, settings, engine, clock)
        if intake.engine.distributed:
            intake.watch(_pass_hook(journal))

        suite = Suite(intake, settings, family)
        with clock.stage("start"):
            suite.begin()
        with clock.stage("estimate"):
            suite.finish()
            review(suite, describe.fitted_terms(intake))
            recommendation = recommend(suite)

        model = describe.describe(suite, recommendation, sources, clock.seconds)
        links = partial(assess, suite, recommendation, clock)
        result = Result(model, links, rejected_rows(intake, settings), session)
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
    intake, family = _prepare(sources, settings, engine, Stopwatch())
    problem = first_problem(family, intake.profile, 0)
    return {
        "data": describe.data_summary(intake, settings.min_cell),
        "terms": describe.fitted_terms(intake),
        "chosen": chosen_methods(problem, settings),
        "methods": applicability(problem, settings),
        "warnings": describe.data_warnings(intake, sources, settings),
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


def _prepare(sources: Sources, settings: Settings, engine: Engine, clock: Stopwatch) -> tuple[Intake, Family]:
    family = family_named(settings.family, settings.link)
    with clock.stage("check"):
        checked = data.check(sources, settings, engine)
    with clock.stage("shard"):
        intake = data.shard(checked, settings, family)
    log.info(
        "%s rows in %s blocks, %d columns",
        f"{intake.profile.rows:,}",
        f"{intake.profile.blocks:,}",
        len(intake.columns),
    )
    return intake, family.for_fractions() if intake.profile.fractions else family


def _pass_hook(journal: Journal | None) -> PassHook:
    numbers = count(1)

    def hook(kernels: Sequence[Kernel], run: Callable[[], list[Stats]]) -> list[Stats]:
        began = time.perf_counter()
        sums, replayed = journal.replay_or_run(kernels, run) if journal else (run(), False)
        fields = {"event": "pass", "pass": next(numbers), "kernels": len(kernels), "replayed": replayed}
        fields["seconds"] = round(time.perf_counter() - began, 3)
        how = "replayed" if replayed else f"{fields['seconds']:.1f} s"
        log.info("pass %d: %s", fields["pass"], how, extra={"fields": fields})
        return sums

    return hook
