"""A GLM judges and repairs single links by its residuals, and imputes from its likelihood."""

from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit, solve_exactly
from linkspark.inference.passes import run
from linkspark.inference.problem import Guess
from linkspark.methods.analysis import Analysis
from linkspark.methods.naive.estimator import naive_estimator
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.records.from_fit import link_model
from linkspark.records.imputation.from_fit import glm_posterior
from linkspark.records.imputation.parameters import ParameterPosterior
from linkspark.records.link_model import LinkModel
from linkspark.records.records import RecordTable
from linkspark.records.steps import LinkOptions, Links, assess_links, repaired_shards
from linkspark.results.outputs import Assessment, Outputs
from linkspark.results.stored import model_records
from linkspark.results.stored.designs import fitted_terms, uncentred
from linkspark.results.stored.links import link_model_on, link_model_record


@frozen
class GlmOutputs(Outputs):
    def assess(self, advice: Advice, options: LinkOptions | None, min_cell: int, clock: Stopwatch) -> Assessment:
        analysis = advice.suite.analysis
        prepared = analysis.prepared
        if analysis.linkage.events:
            return Assessment()
        if options is None:
            return Assessment(keys=_stored(link_model(advice, from_sample=True), analysis))
        with clock.stage("assess links"):
            model = link_model(advice)
            if model is None:
                return Assessment(warnings=["There are no records, because the recommended method has no estimate."])
            links = assess_links(prepared, model, options)
        keys = {"links": links.summary} | _stored(model, analysis)
        if options.with_covariates:
            with clock.stage("refit"):
                keys["refit"] = _refit(analysis, links, Guess(model.beta, np.zeros(0)))
        return Assessment(_records(prepared, links), keys, links.warnings)

    def assess_file(self, prepared: Prepared, stored: model_records.Model, options: LinkOptions) -> tuple[Links, Rows]:
        model = link_model_on(prepared, stored)
        links = assess_links(prepared, model, options)
        return links, _records(prepared, links)

    def posterior(self, advice: Advice, fit: Fit) -> ParameterPosterior | None:
        return glm_posterior(advice, fit)


def _stored(model: LinkModel | None, analysis: Analysis) -> dict[str, Any]:
    record = link_model_record(model, analysis) if model else None
    return {"link_model": record and record.to_json()}


def _records(prepared: Prepared, links: Links) -> Rows:
    table = RecordTable.of(prepared.linked.conversions, prepared.has_trials)
    return Rows(prepared.engine, links.repaired.map(table), table.schema)


def _refit(analysis: Analysis, links: Links, guess: Guess) -> dict[str, Any]:
    estimator = naive_estimator(analysis.starts.naive_problem)
    try:
        solution = run(repaired_shards(links), solve_exactly(estimator, estimator.start(guess)))
        theta, converged = solution.theta, solution.converged
    except EstimationError:
        theta, converged = np.full(len(guess.beta), np.nan), False
    beta = uncentred(analysis) @ theta[: len(guess.beta)]
    return {
        "note": "Descriptive only. Repair moves responses toward the fit, so this overstates effects, "
        "and it has no standard errors.",
        "coefficients": dict(zip(fitted_terms(analysis), beta, strict=True)),
        "converged": converged,
    }
