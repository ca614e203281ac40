"""The outputs that go row by row: records with their summary, the refit, and the rejected rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.engine.local import LocalEngine
from linkspark.errors import EstimationError
from linkspark.links.from_fit import link_model
from linkspark.links.records import Labels, RecordTable, RejectedTable
from linkspark.links.steps import LinkOptions, Links, assess_links, repaired_shards
from linkspark.methods.naive.estimator import naive_estimator
from linkspark.methods.workbench import Workbench
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.results import describe
from linkspark.results.result import Assessment
from linkspark.solver.fit import solve_exactly
from linkspark.solver.passes import run
from linkspark.solver.problem import Guess


def assess(advice: Advice, options: LinkOptions, clock: Stopwatch) -> Assessment:
    prepared, fit = advice.suite.bench.prepared, advice.suite.fits.get(advice.recommendation.method)
    if fit is None or not np.isfinite(fit.beta).all():
        return Assessment(warnings=["There are no records, because the recommended method has no estimate."])
    warnings = []
    if not fit.is_usable:
        options = replace(options, repair="none")
        warnings.append("The records come from a fit that failed or did not converge, so nothing was repaired.")
    with clock.stage("assess links"):
        links = assess_links(prepared.shards, link_model(advice), bool(prepared.facts.split_blocks), options)
    additions: dict[str, Any] = {"links": links.summary}
    if options.with_covariates:
        with clock.stage("refit"):
            additions["refit"] = _refit(advice.suite.bench, links, Guess(fit.beta, np.zeros(0)))
    table = RecordTable.of(prepared.linked.conversions, prepared.has_trials)
    return Assessment(
        Rows(prepared.engine, links.repaired.map(table), table.schema), additions, links.warnings + warnings
    )


def _refit(bench: Workbench, links: Links, guess: Guess) -> dict[str, Any]:
    estimator = naive_estimator(bench.starts.naive_problem)
    try:
        solution = run(repaired_shards(links), solve_exactly(estimator, estimator.start(guess)))
        theta, converged = solution.theta, solution.converged
    except EstimationError:
        theta, converged = np.full(len(guess.beta), np.nan), False
    beta = describe.uncentred(bench.prepared) @ theta[: len(guess.beta)]
    return {
        "note": "Descriptive only. Repair moves responses toward the fit, so this overstates effects, "
        "and it has no standard errors.",
        "coefficients": dict(zip(describe.fitted_terms(bench.prepared), beta, strict=True)),
        "converged": converged,
    }


def rejected_rows(prepared: Prepared, has_id: bool) -> Rows:
    generated = not has_id and roles.ID in prepared.row_counts.sample.column_names
    table = RejectedTable(Labels.of(prepared.linked.conversions, ["reason"], generated))
    if not prepared.row_counts.drops:
        return Rows(LocalEngine(), LocalEngine().spread([]), table.schema)
    return Rows(prepared.engine, prepared.rejected.map(table), table.schema)
