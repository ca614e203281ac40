"""The outputs that go row by row: records with their summary, the refit, and the rejected rows."""

from typing import Any

import numpy as np

from linkspark.advice.recommend import Recommendation
from linkspark.engine.local import LocalEngine
from linkspark.errors import EstimationError
from linkspark.links.flagging import Rule
from linkspark.links.from_fit import fitted_model
from linkspark.links.records import Labels, RecordTable, RejectedTable
from linkspark.links.steps import LinkOptions, Links, assess_links, repaired_shards
from linkspark.methods.naive import naive_estimator
from linkspark.methods.suite import Suite
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.results import describe
from linkspark.results.result import Assessment
from linkspark.settings import Settings
from linkspark.solver.fit import solve_exactly
from linkspark.solver.passes import run
from linkspark.solver.problem import Guess


def assess(suite: Suite, recommendation: Recommendation, clock: Stopwatch) -> Assessment:
    settings, prepared = suite.settings, suite.prepared
    if not settings.records:
        return Assessment()
    fit = suite.fits.get(recommendation.method)
    if fit is None or not np.isfinite(fit.beta).all():
        return Assessment(warnings=["There are no records, because the recommended method has no estimate."])
    rule = Rule(settings.fdr, settings.threshold, settings.top_k)
    options = LinkOptions(rule, settings.repair, settings.refit, settings.shard_rows, settings.min_cell)
    with clock.stage("assess links"):
        model = fitted_model(suite, recommendation)
        links = assess_links(prepared.shards, model, prepared.facts.predictor_moments(fit.beta), options)
    additions: dict[str, Any] = {"links": links.summary}
    if settings.refit:
        with clock.stage("refit"):
            additions["refit"] = _refit(suite, links, Guess(fit.beta, np.zeros(0)))
    warnings = list(links.warnings)
    if not fit.converged:
        warnings.append("The records come from a fit that did not converge.")
    table = RecordTable.of(prepared.linked.conversions, prepared.has_trials)
    return Assessment(Rows(prepared.engine, links.repaired.map(table), table.schema), additions, warnings)


def _refit(suite: Suite, links: Links, guess: Guess) -> dict[str, Any]:
    estimator = naive_estimator(suite.starts.naive_problem)
    try:
        solution = run(repaired_shards(links), solve_exactly(estimator, estimator.start(guess)))
        theta, converged = solution.theta, solution.converged
    except EstimationError:
        theta, converged = np.full(len(guess.beta), np.nan), False
    beta = describe.uncentred(suite.prepared) @ theta[: len(guess.beta)]
    return {
        "note": "Descriptive only. Repair moves responses toward the fit, so this overstates effects, "
        "and it has no standard errors.",
        "coefficients": dict(zip(describe.fitted_terms(suite.prepared), beta, strict=True)),
        "converged": converged,
    }


def rejected_rows(prepared: Prepared, settings: Settings) -> Rows:
    generated = not settings.id and roles.ID in prepared.row_counts.sample.column_names
    table = RejectedTable(Labels.of(prepared.linked.conversions, ["reason"], generated))
    if not prepared.row_counts.drops:
        return Rows(LocalEngine(), LocalEngine().spread([]), table.schema)
    return Rows(prepared.engine, prepared.rejected.map(table), table.schema)
