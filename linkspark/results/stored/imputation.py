"""What imputations are drawn from, as the model file holds it, and back again."""

from dataclasses import asdict
from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.errors import InputError
from linkspark.linkage.mismatch import Mismatch, Scored
from linkspark.methods.survival_mixture.smooth_hazards import SplineHazards, WeibullHazards
from linkspark.models.survival.records.imputation import SurvivalParameters
from linkspark.models.survival.results.stored import SmoothHazardsRecord
from linkspark.prepare.steps import Prepared
from linkspark.records.imputation.from_fit import offer_of
from linkspark.records.imputation.parameters import ParameterPosterior, Parameters, rate_parameters
from linkspark.results.stored.designs import design_json, uncentred
from linkspark.results.stored.links import RATES, family_of, mismatch_of
from linkspark.results.stored.model_records import ImputationRecord, Model

_DAMAGED = "The model file is damaged: imputation.posterior does not fit the terms."
_TOO_OLD = "The model file is from a release that did not store what they are drawn from. Fit it again."


def imputation_json(advice: Advice, link_is_event: bool) -> dict[str, Any]:
    offer, prepared = offer_of(advice, link_is_event), advice.suite.bench.prepared
    stored: dict[str, Any] = {"refusal": offer.refusal, "method": offer.method}
    if offer.posterior is None:
        return stored
    at, transform = offer.posterior.estimate, np.eye(len(offer.posterior.covariance))
    of_terms = uncentred(prepared)
    transform[: len(of_terms), : len(of_terms)] = of_terms
    (kind,) = (name for name, kind in RATES.items() if type(at.rate) is kind)
    match = prepared.match if isinstance(at.rate, Scored) and at.rate.with_match_formula else None
    stored["posterior"] = {
        "family": {"name": at.family.name, "link": at.family.link.name, "dispersion": at.family.dispersion},
        "coefficients": transform[: len(at.beta), : len(at.beta)] @ at.beta,
        "mismatch": asdict(Mismatch(at.rate)) | {"kind": kind},
        "shifts": list(at.shifts),
        "audited_rates": list(at.audited_rates),
        "covariance": transform @ offer.posterior.covariance @ transform.T,
        "match_design": match and design_json(match, prepared),
        **({"hazards": _hazards_json(at, prepared)} if isinstance(at, SurvivalParameters) else {}),
    }
    return stored


def offered(model: Model) -> ImputationRecord:
    record = model.imputation
    if record is None or record.refusal:
        raise InputError(f"This result offers no imputations. {record.refusal if record else _TOO_OLD}")
    return record


def posterior_of(model: Model) -> ParameterPosterior | None:
    """For the user's columns. None for a clean file."""
    stored = offered(model).posterior
    if stored is None:
        return None
    rate, beta = mismatch_of(stored.mismatch).rate, np.array(stored.coefficients)
    of_rate = len(stored.shifts) or len(rate_parameters(rate))
    sizes = {len(stored.covariance), *map(len, stored.covariance), len(beta) + 1 + of_rate}
    if len(sizes) > 1 or not of_rate or (len(beta) != len(model.terms) and not stored.hazards):
        raise InputError(_DAMAGED)
    estimate = Parameters(family_of(stored.family), beta, rate, tuple(stored.shifts), tuple(stored.audited_rates))
    estimate = _with_hazards(estimate, stored.hazards, len(model.terms)) if stored.hazards else estimate
    return ParameterPosterior(estimate, np.array(stored.covariance))


def _hazards_json(at: SurvivalParameters, prepared: Prepared) -> dict[str, Any]:
    hazards = at.hazards
    means = hazards.means + np.pad(prepared.shift, 1)
    times = {"log_unit": hazards.log_unit, "knots": hazards.knots, "least_time": hazards.least_time}
    return {"means": means, "strata": list(at.strata), **times}


def _with_hazards(estimate: Parameters, stored: SmoothHazardsRecord, terms: int) -> SurvivalParameters:
    is_free = estimate.family.has_free_baseline
    kind = SplineHazards if is_free else WeibullHazards
    means, knots = np.array(stored.means), np.array(stored.knots)
    hazards = kind(means, len(stored.strata), stored.log_unit, knots, stored.least_time)
    # Beside the terms, the means are of a constant, any intercept without a coefficient, and the offset.
    if hazards.size != len(estimate.beta) or hazards.width != terms + 2 + is_free:
        raise InputError(_DAMAGED)
    return SurvivalParameters(**vars(estimate), hazards=hazards, strata=tuple(stored.strata))
