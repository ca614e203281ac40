"""The preparation under `linkages`: each linkage by itself, to learn its rate and draw its decoys, and then all."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

from linkspark.advice.several_linkages import Findings, OneLinkage, known_together
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.linkage.several.stated import refuse_shared_columns
from linkspark.methods.analysis import Analysis
from linkspark.prepare import roles
from linkspark.prepare import steps as prepare
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.decoys.joining import JoinedFiles
from linkspark.prepare.options import OtherLinkages, PrepareOptions
from linkspark.prepare.steps import Prepared, Sources
from linkspark.settings import Settings


def prepare_linkages(
    sources: Sources,
    settings: Settings,
    engine: Engine,
    how: PrepareOptions,
    analysis_for: Callable[[Prepared, Settings, Sources], Analysis],
) -> Prepared:
    alone = {name: settings.of_linkage(name) for name in settings.linkages or ()}
    columns = {
        name: [find_column(column, sources.linked, f"of the linkage {name!r}") for column in one.linked_columns]
        for name, one in alone.items()
    }
    refuse_shared_columns(columns)
    every = tuple(column for listed in columns.values() for column in listed)
    others = OtherLinkages(
        every, tuple(request for name, one in alone.items() for request in _reads(sources, name, one))
    )
    analyses = {}
    for number, (name, one) in enumerate(alone.items(), 1):
        options = replace(_read_as(one, settings, how), records=False, sensitivity=False, other_linkages=others)
        prepared = prepare.shard(prepare.check(sources, replace(options, seed=options.seed + number), engine))
        analyses[name] = analysis_for(prepared, one, sources)
    linkages = [OneLinkage.learn(name, analysis) for name, analysis in analyses.items()]
    tables = [one.tables(number, analyses[one.name]) for number, one in enumerate(linkages)]
    plans = [analysis.prepared.decoys for analysis in analyses.values() if analysis.prepared.decoys]

    # The finest closed blocks are the units of the standard errors.
    closed = [name for name in alone if alone[name].block_by and not alone[name].linked_on]
    block_by = alone[max(closed, key=lambda name: analyses[name].facts.blocks)].block_by if closed else ()
    joint = settings.model_copy(update={"linked_columns": every, "block_by": block_by, "linked_on": ()})
    options = replace(_read_as(joint, settings, how), other_linkages=others)
    known = known_together(linkages, plans[0].rows)
    files = JoinedFiles(
        tuple(plan.linked for plan in plans), reduce(lambda a, b: a.union(b), tables), Findings(linkages, known)
    )
    together = prepare.shard(prepare.check(sources, options, engine), files)
    for name, analysis in analyses.items():
        new = [warning for warning in analysis.prepared.warnings if warning not in together.warnings]
        known.warnings += [f"Linkage {name!r}: {warning}" for warning in new]
        analysis.prepared.shards.bag.release()
    return together


def _read_as(changed: Settings, settings: Settings, how: PrepareOptions) -> PrepareOptions:
    """`how` is the job's way of reading under `settings`. This is the same under the `changed` ones."""

    def changes(new: object, old: object) -> dict[str, Any]:
        return {name: value for name, value in vars(new).items() if value != getattr(old, name)}

    new, old = changed.for_preparation(), settings.for_preparation()
    return replace(replace(how, **changes(new, old)), columns=replace(how.columns, **changes(new.columns, old.columns)))


def _reads(sources: Sources, name: str, settings: Settings) -> list[Request]:
    """What only this linkage needs of a row. Every preparation reads it, so that all know and reject the same rows."""
    match = Formula.parse(settings.match_formula, with_response=False) if settings.match_formula else None
    try:
        requests = roles.linkage_requests(sources.linked, match, settings.for_preparation().columns)
    except InputError as error:
        raise InputError(f"Linkage {name!r}: {error}") from None
    return [replace(request, target=f"{roles.OF_LINKAGE}{name}:{request.target}", if_safe=None) for request in requests]
