"""What imputations are drawn from, as the model file holds it, and back again."""

from dataclasses import asdict
from typing import Any

import numpy as np

from linkspark.advice.steps import Advice
from linkspark.errors import InputError
from linkspark.linkage.mismatch import Mismatch, Scored
from linkspark.models.catalogue import model_named
from linkspark.records.imputation.from_fit import offer_of
from linkspark.records.imputation.parameters import ParameterPosterior, Parameters, rate_parameters
from linkspark.results.outputs import outputs_of
from linkspark.results.stored.designs import design_json, uncentred
from linkspark.results.stored.links import RATES, family_of, mismatch_of
from linkspark.results.stored.model_records import ImputationRecord, Model

_DAMAGED = "The model file is damaged: imputation.posterior does not fit the terms."
USE_WEIGHTS = "For an analysis in other software, linkspark.link_weights corrects it under no model."
_TOO_OLD = "The model file is from a release that did not store what they are drawn from. Fit it again."


def imputation_json(advice: Advice, link_is_event: bool) -> dict[str, Any]:
    analysis, outputs = advice.suite.analysis, outputs_of(advice.suite.analysis.model)
    offer, prepared = offer_of(advice, link_is_event, outputs.posterior), analysis.prepared
    stored: dict[str, Any] = {"refusal": offer.refusal, "method": offer.method}
    if offer.posterior is None:
        return stored
    at, transform = offer.posterior.estimate, np.eye(len(offer.posterior.covariance))
    of_terms = uncentred(analysis)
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
        **outputs.posterior_keys(at, prepared),
    }
    return stored


def offered(model: Model) -> ImputationRecord:
    record = model.imputation
    if record is None or record.refusal:
        raise InputError(f"This result offers no imputations. {record.refusal if record else _TOO_OLD} {USE_WEIGHTS}")
    return record


def posterior_of(model: Model) -> ParameterPosterior | None:
    """For the user's columns. None for a clean file."""
    stored = offered(model).posterior
    if stored is None:
        return None
    rate, beta = mismatch_of(stored.mismatch).rate, np.array(stored.coefficients)
    of_rate = len(stored.shifts) or len(rate_parameters(rate))
    sizes = {len(stored.covariance), *map(len, stored.covariance), len(beta) + 1 + of_rate}
    if len(sizes) > 1 or not of_rate:
        raise InputError(_DAMAGED)
    estimate = Parameters(family_of(stored.family), beta, rate, tuple(stored.shifts), tuple(stored.audited_rates))
    whole = outputs_of(model_named(model.family, model.link)).stored_parameters(estimate, stored, len(model.terms))
    if whole is None:
        raise InputError(_DAMAGED)
    return ParameterPosterior(whole, np.array(stored.covariance))
