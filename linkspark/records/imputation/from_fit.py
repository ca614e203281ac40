"""Whether a fit may impute, and from which parameters."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from linkspark import limits
from linkspark.advice.recommend import likelihood_within_blocks
from linkspark.advice.steps import Advice
from linkspark.advice.whole_model import is_binary
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.linkage.mismatch import FromRateColumn, Uniform
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.catalogue import METHODS, REFERENCE, has_form
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.likelihood.priors import Known
from linkspark.methods.method import Assumes
from linkspark.records.imputation.parameters import ParameterPosterior, Parameters, rate_parameters

MOST_BEYOND_REPAIR = 0.02
"""A share of the rows. Slopes stay too weak by about the share whose wrong links no permutation undoes."""
_FEW_STRAYS = 0.01
"""Of the wrong links."""
_BEYOND_CHANCE = 2.0
"""Standard errors from a likelihood's own rate to its upper limit."""
_STEP = 1e-5
_INSTEAD = (
    f"Given the rate, {REFERENCE} and linkspark.table need no distribution, and can fit the later analysis directly."
)
_LONE_ROWS = "The cause may be the links that link_probability puts in doubt and that are alone in their block."
_GIVE_THE_RATE = "Say what you know of the linkage, by mismatch_rate, audit or agree_on, and fit again."


@frozen
class Offer:
    """With neither a refusal nor a posterior, the file is clean, and every imputation is the file itself."""

    refusal: str | None = None
    method: str | None = None
    posterior: ParameterPosterior | None = None


def offer_of(
    advice: Advice, link_is_event: bool, posterior_of: Callable[[Advice, Fit], ParameterPosterior | None]
) -> Offer:
    """`posterior_of` is the model's, and is given the trusted likelihood's fit."""
    if link_is_event:
        return Offer(
            "Where the link is the event, no permutation restores a missed or a false one. Fit the later analysis "
            "with missed_rate and false_link_rate too."
        )
    known, name, analysis = advice.known, advice.recommendation.trusted_likelihood, advice.suite.analysis
    rate = advice.recommendation.rate or (known.rate if known else None)
    if known and known.is_given and rate and not rate.share:
        return Offer()
    if analysis.linkage.brings_records:
        return Offer(f"They redraw the response, and here other columns came by the link. {_INSTEAD}")
    if analysis.linkage.linked_on or analysis.linkage.placebo_runs:
        setting = "placebo" if analysis.linkage.placebo_runs else "linked_on"
        return Offer(f"With {setting}, a row's true response need not be in the file to be drawn. {_INSTEAD}")
    if not analysis.linkage.has_pairs and known and rate and _only_lone_rows_stray(rate):
        if (beyond_repair := rate.share * rate.stray_share) > MOST_BEYOND_REPAIR:
            return Offer(
                f"By link_probability, {beyond_repair:.1%} of the links are wrong and alone in their block, so that no "
                f"permutation can restore their responses. {_INSTEAD}"
            )
        name = likelihood_within_blocks(advice.suite, advice.shown, known)
        if name is None and rate.stray_share > _FEW_STRAYS:
            return Offer(f"{_why_no_likelihood(advice)} {_LONE_ROWS}")
    elif analysis.linkage.has_pairs or analysis.linkage.stray_share or (rate and rate.stray_share > _FEW_STRAYS):
        cause = "candidate pairs" if analysis.linkage.has_pairs else "strays"
        return Offer(
            f"With {cause}, a row's true response need not be in its block, so no permutation of the block can "
            f"restore it. {_INSTEAD}"
        )
    fit = advice.suite.usable(name)
    if not (known and fit):
        return Offer(_why_no_likelihood(advice))
    if rate is None:
        share, error = fit.details.get("mismatch_rate", np.nan), fit.details.get("mismatch_rate_se", np.nan)
        if is_binary(analysis) or not share > limits.BEYOND_CHANCE * error:
            is_clean = known.looks_clean or known.upper_bound <= limits.NEXT_TO_NONE
            if is_clean or share + _BEYOND_CHANCE * error < limits.NEXT_TO_NONE:
                return Offer(method=name)
            return Offer(f"The responses show no wrong links clearly, but cannot rule them out. {_GIVE_THE_RATE}")
    posterior = posterior_of(advice, fit)
    if posterior is None:
        return Offer("A column of rates cannot be combined with match_formula here. Fit again with one of them.")
    if not np.isfinite(posterior.covariance).all():
        return Offer(f"The file does not determine the rate or the dispersion of {name}. {_GIVE_THE_RATE}")
    return Offer(None, name, posterior)


def _only_lone_rows_stray(rate: RateEstimate) -> bool:
    """A doubtful link that is alone in its block can only be a stray, whatever was said of strays."""
    return bool(rate.mismatch.rate.by_link and rate.stray_share and not rate.mismatch.to_strays)


def glm_posterior(advice: Advice, fit: Fit) -> ParameterPosterior | None:
    likelihood = fit.estimator
    assert fit.covariance is not None and isinstance(likelihood, Likelihood)
    prior, first, rate = likelihood.prior, len(fit.beta) + 1, advice.recommendation.rate
    family, gamma = likelihood.family_at(fit.solution.theta), fit.solution.theta[first:]
    without_rate = fit.covariance[:first, :first]
    if rate and rate.mismatch.rate.by_link:  # It says more of each link than the likelihood's own rate does.
        shift_error = log_odds_error(rate)
        estimate = Parameters(family, fit.beta, rate.mismatch.rate, (0.0,))
        return ParameterPosterior(estimate, linalg.block_diag(without_rate, shift_error**2))
    if isinstance(prior, Known):
        stated, rates = advice.suite.analysis.linkage.stated_rate, prior.facts.rates
        given = Uniform(stated) if isinstance(stated, float) else FromRateColumn()
        audited = tuple(rates) if len(gamma) > 1 and rates is not None else ()
        estimate = Parameters(family, fit.beta, given, tuple(gamma) or (0.0,), audited)
        return ParameterPosterior(estimate, fit.covariance if len(gamma) else linalg.block_diag(without_rate, 0.0))
    if (own := prior.rate_at(gamma)) is None:
        return None
    changed = [rate_parameters(prior.rate_at(gamma + step)) for step in _STEP * np.eye(len(gamma))]
    slopes = linalg.block_diag(np.eye(first), (np.array(changed) - rate_parameters(own)).T / _STEP)
    return ParameterPosterior(Parameters(family, fit.beta, own), slopes @ fit.covariance @ slopes.T)


def log_odds_error(rate: RateEstimate) -> float:
    return rate.std_error / max(rate.share * (1 - rate.share), 1e-9)


def _why_no_likelihood(advice: Advice) -> str:
    suite, known, analysis = advice.suite, advice.known, advice.suite.analysis
    likelihoods = [name for name, method in METHODS.items() if method.assumes is Assumes.DISTRIBUTION]
    likelihoods = [name for name in likelihoods if has_form(name, analysis.model)]
    tried = [name for name in likelihoods if name in advice.shown]
    if not likelihoods:
        return f"They are drawn from a likelihood, and none is fitted for the {analysis.model.name} family. {_INSTEAD}"
    if known and not known.at_risk.with_mates:
        return "No row has a block-mate, so no link can be wrong. Analyse the file as it is."
    if analysis.study:
        return f"No likelihood is fitted under a survey design, cluster, link_id or reweight_by. {_INSTEAD}"
    if not tried:
        return f"No likelihood was fitted. Fit again with {' or '.join(likelihoods)} among the methods."
    usable = {name: fit for name in tried if (fit := suite.usable(name))}
    if not usable:
        return f"No likelihood converged: see the warnings of {' and '.join(tried)}. {_INSTEAD}"
    if is_binary(analysis) and not (known and known.blocks.mates_are_unrelated):
        return (
            "A binary response has no distribution to check, so its likelihood is trusted only with blocks whose "
            f"members are unrelated. {_INSTEAD}"
        )
    name, fit = min(usable.items(), key=lambda entry: METHODS[entry[0]].preference)
    why = METHODS[name].objection(fit, analysis) or "its coefficients differ from those of a fit that assumes less"
    remedy = "Try another family, a transformed response or a richer formula. " if analysis.model.is_glm else ""
    return f"The checks rejected {name}: {why}. Draws from it would be wrong. {remedy}{_INSTEAD}"
