"""From the recommended fit to what the assessment of links needs: a dispersion, and a posterior."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.advice.recommend import Recommendation
from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.links.link_model import LinkModel, Offsets, PosteriorOf
from linkspark.methods import dispersion
from linkspark.methods.l1.penalized import Penalized
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.suite import L1, Suite
from linkspark.methods.weighting.moments import EstimatedRate
from linkspark.solver.fit import Fit
from linkspark.solver.newton import Solution
from linkspark.solver.passes import run, together
from linkspark.solver.problem import Guess


def fitted_model(suite: Suite, recommendation: Recommendation) -> LinkModel:
    fit, shards = suite.fits[recommendation.method], suite.prepared.shards
    offsets = _offsets(suite, recommendation.method)
    if isinstance(fit.estimator, Likelihood):
        theta, state = fit.solution.theta, fit.solution.evaluation.state
        posterior = partial(fit.estimator.posterior, theta, state["histograms"])
        holds = recommendation.distribution_holds
        family = fit.estimator.family_at(theta) if holds else _family(suite, fit, fit.estimator.family_at(theta))
        return LinkModel(family, fit.beta, offsets, posterior)

    family = _family(suite, fit, None)
    if not len(suite.prepared.facts.open_sizes.values) or suite.starts.is_noise_free:
        return LinkModel(family, fit.beta, offsets, None)
    found = _likelihood_around(suite, fit.beta, family)
    if found is None:
        return LinkModel(family, fit.beta, offsets, None)
    likelihood, theta = found
    if not dispersion.totals_usable(suite.starts.first) and family.free_dispersion and recommendation.rate:
        family = likelihood.family_at(theta)
    histograms = run(shards, likelihood.histograms(theta))
    link_model: PosteriorOf = partial(likelihood.posterior, theta, histograms)
    return LinkModel(family, fit.beta, offsets, link_model)


def _family(suite: Suite, fit: Fit, fitted: Family | None) -> Family:
    """Block totals give the dispersion where they can. Otherwise it errs on the side of flagging too few."""
    problem, shards = suite.starts.problem, suite.prepared.shards
    if dispersion.totals_usable(problem):
        return dispersion.from_block_totals(shards, problem, fit.beta).applied_to(suite.family)
    if suite.family.free_dispersion:
        return fitted or problem.family
    # With small counts the median deviance is off by up to a quarter even under the right model.
    robust = dispersion.from_median(shards, suite.family, fit.beta)
    binary = suite.prepared.facts.weight < 5 and len(suite.family.edges) == 2
    return suite.family.with_dispersion(robust) if robust > 1.5 and not binary else suite.family


def _likelihood_around(suite: Suite, beta: Array, family: Family) -> tuple[Likelihood, Array] | None:
    """A likelihood at another method's coefficients, with rates from moments or, failing that, fitted to it."""
    starts, settings = suite.starts, suite.settings
    own_rates = settings.match_formula or settings.mismatch_rate not in (None, "estimate")
    prior = suite.prior("mixture" if own_rates else "block_likelihood")
    likelihood = Likelihood(starts.problem.with_family(family), prior, beta)
    moments = suite.usable(suite.rate_source)
    precise = moments and moments.details["mismatch_rate_se"] < 0.02 and not own_rates
    if moments and precise and isinstance(moments.estimator, EstimatedRate):
        return likelihood, likelihood.start(Guess(beta, moments.estimator.rates(moments.solution.theta)))
    start = likelihood.start(replace(starts.guess, beta=beta))
    found = run(starts.rough_shards, together({0: starts.roughly(likelihood, start)}))[0]
    return (likelihood, found.theta) if isinstance(found, Solution) and np.isfinite(found.theta).all() else None


def _offsets(suite: Suite, recommended: str) -> Offsets | None:
    names = [recommended] if recommended in L1 else ["constrained", "penalized"]
    fit = next(filter(None, map(suite.usable, names)), None)
    if fit is None or not isinstance(fit.estimator, Penalized):
        return None
    estimator, theta, state = fit.estimator, fit.solution.theta, fit.solution.evaluation.state

    def offsets(shard: Shard) -> Array:
        return estimator.offsets(theta, state, shard).offset

    return offsets
