"""The outputs that go row by row: records with their summary, the refit, and the rejected rows."""

from typing import Any

import numpy as np

from linkspark import describe
from linkspark.data import roles
from linkspark.data.intake import Intake
from linkspark.errors import EstimationError
from linkspark.estimators.fitting import solve_exactly
from linkspark.estimators.link_model import fitted_model
from linkspark.estimators.naive import naive_estimator
from linkspark.estimators.passes import run
from linkspark.estimators.problem import Guess
from linkspark.estimators.recommend import Recommendation
from linkspark.estimators.suite import Suite
from linkspark.io.writers import Rows
from linkspark.linkage.flagging import Rule
from linkspark.linkage.links import LinkOptions, Links, assess_links, repaired_register
from linkspark.linkage.records import Labels, RecordTable, RejectedTable
from linkspark.progress import Stopwatch
from linkspark.register.local import LocalEngine
from linkspark.results import Assessment
from linkspark.settings import Settings


def assess(suite: Suite, recommendation: Recommendation, clock: Stopwatch) -> Assessment:
    settings, intake = suite.settings, suite.intake
    if not settings.records:
        return Assessment()
    fit = suite.fits.get(recommendation.method)
    if fit is None or not np.isfinite(fit.beta).all():
        return Assessment(warnings=["There are no records, because the recommended method has no estimate."])
    rule = Rule(settings.fdr, settings.threshold, settings.top_k)
    options = LinkOptions(rule, settings.repair, settings.refit, settings.shard_rows, settings.min_cell)
    with clock.stage("assess links"):
        model = fitted_model(suite, recommendation)
        links = assess_links(intake.register, model, intake.profile.predictor_moments(fit.beta), options)
    additions: dict[str, Any] = {"links": links.summary}
    if settings.refit:
        with clock.stage("refit"):
            additions["refit"] = _refit(suite, links, Guess(fit.beta, np.zeros(0)))
    warnings = list(links.warnings)
    if not fit.converged:
        warnings.append("The records come from a fit that did not converge.")
    table = RecordTable.of(intake.linked.conversions, settings.trials is not None)
    return Assessment(Rows(intake.engine, links.repaired.map(table), table.schema), additions, warnings)


def _refit(suite: Suite, links: Links, guess: Guess) -> dict[str, Any]:
    estimator = naive_estimator(suite.starts.naive_problem)
    try:
        solution = run(repaired_register(links), solve_exactly(estimator, estimator.start(guess)))
        theta, converged = solution.theta, solution.converged
    except EstimationError:
        theta, converged = np.full(len(guess.beta), np.nan), False
    beta = describe.uncentred(suite.intake) @ theta[: len(guess.beta)]
    return {
        "note": "Descriptive only. Repair moves responses toward the fit, so this overstates effects, "
        "and it has no standard errors.",
        "coefficients": dict(zip(describe.fitted_terms(suite.intake), beta, strict=True)),
        "converged": converged,
    }


def rejected_rows(intake: Intake, settings: Settings) -> Rows:
    generated = not settings.id and roles.ID in intake.inventory.sample.column_names
    table = RejectedTable(Labels.of(intake.linked.conversions, ["reason"], generated))
    if not intake.inventory.drops:
        return Rows(LocalEngine(), LocalEngine().spread([]), table.schema)
    return Rows(intake.engine, intake.rejected.map(table), table.schema)
