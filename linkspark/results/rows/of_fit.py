"""The outputs that go row by row: records with their summary, the refit, and the rejected rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.engine.local import LocalEngine
from linkspark.errors import EstimationError
from linkspark.inference.fit import solve_exactly
from linkspark.inference.passes import run
from linkspark.inference.problem import Guess
from linkspark.methods.naive.estimator import naive_estimator
from linkspark.methods.workbench import Workbench
from linkspark.models.survival.hazards import stored_hazards
from linkspark.models.survival.results.describe import survival_keys
from linkspark.models.survival.results.links import survival_link_record, survival_records, why_no_records
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.records.from_fit import link_model
from linkspark.records.link_model import LinkModel
from linkspark.records.records import Labels, RecordTable, RejectedTable
from linkspark.records.steps import LinkOptions, Links, assess_links, repaired_shards
from linkspark.results.stored.designs import fitted_terms, uncentred
from linkspark.results.stored.model_file import plain_json


@dataclass(frozen=True)
class Assessment:
    """The part of a fit that concerns single links."""

    link_model: LinkModel | None
    records: Rows | None = None
    summaries: dict[str, Any] = field(default_factory=dict)
    """For the model file: `links` and `refit`, and for a survival model `survival` and `link_model`."""
    warnings: list[str] = field(default_factory=list)


def assess(advice: Advice, options: LinkOptions | None, min_cell: int, clock: Stopwatch) -> Assessment:
    """Without options, no link is assessed. The link model is made all the same, for other files."""
    if advice.suite.bench.survival:
        return _assess_survival(advice, options, min_cell, clock)
    if advice.suite.bench.linkage.events:
        return Assessment(None)
    if options is None:
        return Assessment(link_model(advice, from_sample=True))
    prepared = advice.suite.bench.prepared
    with clock.stage("assess links"):
        model = link_model(advice)
        if model is None:
            return Assessment(None, warnings=["There are no records, because the recommended method has no estimate."])
        links = assess_links(prepared.shards, model, bool(prepared.facts.split_blocks), options)
    summaries = {"links": links.summary}
    if options.with_covariates:
        with clock.stage("refit"):
            summaries["refit"] = _refit(advice.suite.bench, links, Guess(model.beta, np.zeros(0)))
    return Assessment(model, record_rows(prepared, links), summaries, links.warnings)


def _assess_survival(advice: Advice, options: LinkOptions | None, min_cell: int, clock: Stopwatch) -> Assessment:
    bench, method = advice.suite.bench, advice.recommendation.method
    keys, warnings = survival_keys(advice, min_cell)
    keys = plain_json(keys)
    if bench.linkage.events:
        return Assessment(None, None, keys, warnings)
    reason, record = why_no_records(keys["survival"], method), survival_link_record(advice)
    if reason or not record:
        absent = f"There are no records, because {reason or 'the mismatch rate is not finite'}."
        return Assessment(None, None, keys, warnings + ([absent] if options else []))
    keys["link_model"] = record.to_json()
    if options is None:
        return Assessment(None, None, keys, warnings)
    with clock.stage("assess links"):
        links, records = survival_records(bench.prepared, stored_hazards(keys["survival"], method), record, options)
    return Assessment(None, records, keys | {"links": links.summary}, warnings + links.warnings)


def record_rows(prepared: Prepared, links: Links) -> Rows:
    table = RecordTable.of(prepared.linked.conversions, prepared.has_trials)
    return Rows(prepared.engine, links.repaired.map(table), table.schema)


def _refit(bench: Workbench, links: Links, guess: Guess) -> dict[str, Any]:
    estimator = naive_estimator(bench.starts.naive_problem)
    try:
        solution = run(repaired_shards(links), solve_exactly(estimator, estimator.start(guess)))
        theta, converged = solution.theta, solution.converged
    except EstimationError:
        theta, converged = np.full(len(guess.beta), np.nan), False
    beta = uncentred(bench.prepared) @ theta[: len(guess.beta)]
    return {
        "note": "Descriptive only. Repair moves responses toward the fit, so this overstates effects, "
        "and it has no standard errors.",
        "coefficients": dict(zip(fitted_terms(bench.prepared), beta, strict=True)),
        "converged": converged,
    }


def rejected_rows(prepared: Prepared, has_id: bool) -> Rows:
    generated = not has_id and roles.ID in prepared.row_counts.sample.column_names
    table = RejectedTable(Labels.of(prepared.linked.conversions, ["reason"], generated))
    if not prepared.row_counts.drops:
        return Rows(LocalEngine(), LocalEngine().spread([]), table.schema)
    return Rows(prepared.engine, prepared.rejected.map(table), table.schema)
