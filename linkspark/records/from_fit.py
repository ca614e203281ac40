"""From the advice to what the assessment of links needs: a dispersion, a rate, and whether the tails hold."""

from dataclasses import replace

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.advice.whole_model import is_binary
from linkspark.arrays import Array
from linkspark.families.family import Family
from linkspark.inference.fit import Fit
from linkspark.linkage.mismatch import Mismatch, Scored, Uniform
from linkspark.methods import dispersion
from linkspark.methods.catalogue import METHODS
from linkspark.methods.l1.penalized import Penalized
from linkspark.methods.likelihood.estimator import Likelihood, grid_at
from linkspark.methods.pilot import sample_stands_for_file
from linkspark.methods.unmixed.method import plane_at
from linkspark.records.link_model import Distribution, LinkModel
from linkspark.records.offsets import L1Offsets

_CLEARLY_OVERDISPERSED = 1.5
"""With small counts the median deviance is off by up to a quarter even under the right model."""


def link_model(advice: Advice, from_sample: bool = False) -> LinkModel | None:
    """None if the recommended method has no estimate. `from_sample` spares a large file the dispersion's passes."""
    suite, recommendation = advice.suite, advice.recommendation
    analysis, fit, rate = suite.analysis, suite.fits.get(recommendation.method), recommendation.rate
    if fit is None or not np.isfinite(fit.beta).all():
        return None
    model = LinkModel(analysis.problem.family, fit.beta, plane_at(analysis, fit.beta))
    if not fit.is_usable:
        return replace(model, family=analysis.starts.naive_problem.family, may_repair=False)
    trusted = suite.usable(recommendation.trusted_likelihood)
    likelihood = trusted or fit
    distribution = None
    if isinstance(estimator := likelihood.estimator, Likelihood):
        distribution = Distribution(
            estimator.family_at(likelihood.solution.theta), grid_at(estimator.problem, fit.beta)
        )
    fitted_family = distribution.family if distribution else None
    family = fitted_family if trusted and fitted_family else _family(advice, fit.beta, fitted_family, from_sample)
    model = replace(model, family=family, tails_hold=trusted is not None, offsets=_offsets(advice))
    if rate is None:
        return model
    mismatch = _with_scores(advice, rate.mismatch)
    # A likelihood knows no strays.
    distribution = None if mismatch.has_strays else distribution
    return replace(model, mismatch=mismatch, rate_error=rate.relative_error, distribution=distribution)


def _with_scores(advice: Advice, mismatch: Mismatch) -> Mismatch:
    """One rate for all says less of a link than a likelihood's model of its `match_formula`, if that can be used."""
    recommendation = advice.recommendation
    if not isinstance(mismatch.rate, Uniform) or mismatch.has_strays or not recommendation.trusted_likelihood:
        return mismatch
    usable = [(name, fit) for name in advice.shown if (fit := advice.suite.usable(name))]
    found = [
        METHODS[name].own_mismatch(fit)
        for name, fit in usable
        if not METHODS[name].objection(fit, advice.suite.analysis)
    ]
    return next((own for own in found if own and isinstance(own.rate, Scored)), mismatch)


def _family(advice: Advice, beta: Array, fitted: Family | None, from_sample: bool) -> Family:
    """With a dispersion from block totals, unless they also hold what block-mates share, or else from the median."""
    analysis = advice.suite.analysis
    mates_are_related = advice.known and advice.known.at_risk.with_mates and not advice.known.blocks.mates_are_unrelated
    problem, family, shards = analysis.starts.problem, analysis.problem.family, analysis.prepared.shards
    if from_sample:
        problem, shards = analysis.starts.on_sample(problem), analysis.starts.rough_shards
    if dispersion.totals_usable(problem) and not mates_are_related:
        return dispersion.from_block_totals(shards, problem, beta).applied_to(family)
    plain = analysis.starts.naive_problem.family
    if sample_stands_for_file(analysis):  # The median is rounded by more than such a sample errs.
        shards = analysis.starts.rough_shards
    if family.free_dispersion and (fitted or family.dispersion_shapes_score):
        return fitted or plain
    if family.free_dispersion:
        return dispersion.by_median_within_limits(shards, plain, beta)
    robust = dispersion.from_median(shards, family, beta)
    return family.with_dispersion(robust) if robust > _CLEARLY_OVERDISPERSED and not is_binary(analysis) else family


def _offsets(advice: Advice) -> L1Offsets | None:
    names = [advice.recommendation.method, *sorted(advice.shown, key=lambda name: METHODS[name].preference)]
    fits: list[Fit] = [fit for name in names if (fit := advice.suite.usable(name))]
    for fit in fits:
        if isinstance(fit.estimator, Penalized):
            multipliers = fit.solution.evaluation.state.multipliers
            return L1Offsets(fit.estimator, fit.solution.theta, multipliers)
    return None
