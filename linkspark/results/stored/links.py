"""A link model as the model file holds it, and back again for the shards of another file."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem
from linkspark.linkage import mismatch as rates
from linkspark.linkage.at_risk import count_at_risk
from linkspark.linkage.mismatch import Mismatch, Rate, Scored
from linkspark.methods.analysis import Analysis
from linkspark.methods.l1.constrained import Constrained
from linkspark.methods.l1.penalized import Penalized
from linkspark.methods.likelihood.binned import Grid
from linkspark.methods.residuals import Plane
from linkspark.models.catalogue import model_named
from linkspark.prepare.steps import Prepared
from linkspark.records.link_model import Distribution, LinkModel
from linkspark.records.offsets import L1Offsets
from linkspark.results.stored.designs import design_json, uncentred
from linkspark.results.stored.model_file import plain_json
from linkspark.results.stored.model_records import FamilyRecord, LinkModelRecord, MismatchRecord, Model, OffsetsRecord

RATES: dict[str, type[Rate]] = {
    "uniform": rates.Uniform,
    "rate_column": rates.FromRateColumn,
    "link_probability": rates.FromLinkProbability,
    "by_block_size": rates.ByBlockSize,
    "scored": rates.Scored,
    "calibrated": rates.Calibrated,
}
"""By the name under which each is stored, with its fields."""
_DAMAGED_RATE = "The model file is damaged: link_model.mismatch.rate does not fit its kind."
_LEAST_SPREAD = 1e-3
"""Of η, relative to its size. A file whose η does not vary still needs a grid of some width."""


def link_model_record(model: LinkModel, analysis: Analysis) -> LinkModelRecord | None:
    """None if one of its numbers is not finite, as after a fit that broke down."""
    plane, distribution, prepared = model.plane, model.distribution, analysis.prepared
    moments = {"centre": plane.centre, "spread": plane.spread, "weight": plane.weight}
    stored = {
        "family": _family_json(model.family),
        "plane": {"family": _family_json(plane.family), **moments},
        "tails_hold": bool(model.tails_hold),
        "may_repair": bool(model.may_repair),
        **_rate_json(model.mismatch, model.rate_error, prepared),
        "distribution": distribution and {"family": _family_json(distribution.family), **_fields(distribution.grid)},
        "offsets": model.offsets and _offsets_json(model.offsets, uncentred(analysis)),
    }
    return _record_if_finite(stored)


def rate_only_record(
    family: Family, mismatch: Mismatch | None, rate_error: float, prepared: Prepared
) -> LinkModelRecord | None:
    """For a model that stores the rest under keys of its own."""
    stored = {"family": _family_json(family), "plane": None, "tails_hold": False, "may_repair": False}
    return _record_if_finite(stored | _rate_json(mismatch, rate_error, prepared))


def _rate_json(mismatch: Mismatch | None, rate_error: float, prepared: Prepared) -> dict[str, Any]:
    rate = mismatch.rate if mismatch else None
    match = prepared.match if isinstance(rate, Scored) and rate.with_match_formula else None
    return {
        "mismatch": mismatch and _mismatch_json(mismatch),
        "rate_error": rate_error,
        "match_design": match and design_json(match, prepared),
    }


def _record_if_finite(stored: dict[str, Any]) -> LinkModelRecord | None:
    try:
        return LinkModelRecord.model_validate(plain_json(stored))
    except ValidationError as invalid:
        if all(problem["input"] is None for problem in invalid.errors()):
            return None
        raise


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _family_json(family: Family) -> dict[str, Any]:
    return {"name": family.name, "link": family.link.name, "dispersion": family.dispersion}


def _mismatch_json(mismatch: Mismatch) -> dict[str, Any]:
    (kind,) = (name for name, kind in RATES.items() if type(mismatch.rate) is kind)
    return _fields(mismatch) | {"kind": kind, "rate": _fields(mismatch.rate)}


def _offsets_json(offsets: L1Offsets, to_users_columns: Array) -> dict[str, Any]:
    estimator = offsets.estimator
    return {
        "family": _family_json(estimator.problem.family),
        "coefficients": to_users_columns @ offsets.beta,
        "price": estimator.price,
        "sigma": estimator.sigma,
        "price_by": None if estimator.price_by is None else to_users_columns @ estimator.price_by,
        "sum_to_zero": isinstance(estimator, Constrained),
    }


def family_of(record: FamilyRecord) -> Family:
    if record.dispersion <= 0:
        raise InputError("The model file is damaged: a dispersion is not above zero.")
    return model_named(record.name, record.link).family.with_dispersion(record.dispersion)


def mismatch_of(record: MismatchRecord) -> Mismatch:
    if record.kind not in RATES:
        raise InputError("The model's rate is of a kind that needs a newer linkspark.")
    try:
        rate = TypeAdapter(RATES[record.kind]).validate_python(record.rate)
    except ValidationError:
        raise InputError(_DAMAGED_RATE) from None
    known = {field.name for field in fields(Mismatch)} - {"rate"}
    return Mismatch(rate, **record.model_dump(include=known))


def link_model_on(prepared: Prepared, model: Model) -> LinkModel:
    """The stored link model, for the shards of a file, which are centred in a way of their own."""
    record = model.link_model
    assert record

    def centred(coefficients: Any) -> Array:
        beta = np.array(coefficients, float)
        beta[0] += prepared.shift @ beta
        return beta

    family, coefficients = family_of(record.family), model.methods[model.recommended].coefficients
    beta = centred([coefficients[term] for term in model.terms])
    if record.plane is None:
        return _from_one_rate(prepared, model, family, beta, record.may_repair)
    plane = Plane(family_of(record.plane.family), beta, record.plane.centre, record.plane.spread, record.plane.weight)
    distribution = None
    if stored := record.distribution:
        distribution = Distribution(family_of(stored.family), Grid(stored.centre, stored.spread, stored.mean_weight))
    return LinkModel(
        family,
        beta,
        plane,
        mismatch=rate_on(prepared, record),
        rate_error=record.rate_error,
        distribution=distribution,
        tails_hold=record.tails_hold,
        offsets=_offsets_on(prepared, record.offsets, centred) if record.offsets else None,
        may_repair=record.may_repair,
    )


def rate_on(prepared: Prepared, record: LinkModelRecord) -> Mismatch | None:
    mismatch = mismatch_of(record.mismatch) if record.mismatch else None
    if mismatch and not _fits_its_columns(mismatch.rate, prepared):
        raise InputError(_DAMAGED_RATE)
    return mismatch


def _fits_its_columns(rate: Rate, prepared: Prepared) -> bool:
    if isinstance(rate, rates.ByBlockSize):
        return 0 < len(rate.values) == len(rate.smallest)
    if not isinstance(rate, Scored):
        return True
    of_formula = len(prepared.match.terms) if prepared.match else 1
    of_link_probability = 2 if isinstance(rate, rates.Calibrated) else 0
    return len(rate.coefficients) == of_formula + of_link_probability


def _offsets_on(prepared: Prepared, record: OffsetsRecord, centred: Callable[[Any], Array]) -> L1Offsets:
    facts = prepared.facts
    problem = Problem(family_of(record.family), facts, information=facts.x_gram)
    price_by = None if record.price_by is None else centred(record.price_by)
    estimator = (Constrained if record.sum_to_zero else Penalized)(problem, record.price, record.sigma, price_by)
    offsets = L1Offsets(estimator, centred(record.coefficients))
    return offsets.balanced_on(prepared.shards) if facts.split_blocks else offsets


def _from_one_rate(prepared: Prepared, model: Model, family: Family, beta: Array, may_repair: bool) -> LinkModel:
    """Format 1 has only a share of wrong links among all rows. The plane and the grid are laid over this file."""
    facts = prepared.facts
    centre, spread = facts.predictor_moments(beta)
    plane = Plane(family, beta, centre, spread, facts.weight)
    mismatch = distribution = None
    if model.mismatch_rate and model.mismatch_rate.estimate is not None:
        # Rows that were alone in their block could not be wrong, so the share was borne by the others.
        alone = sum(size.rows or 0 for size in model.data.block_sizes if size.label == "1")
        rate = model.mismatch_rate.estimate * model.data.rows_used / max(model.data.rows_used - alone, 1)
        mismatch = run(prepared.shards, count_at_risk()).uniform(min(rate, 1.0), 0.0, "").mismatch
        distribution = Distribution(family, Grid(centre, max(spread, _LEAST_SPREAD * (1 + abs(centre))), facts.weight))
    return LinkModel(family, beta, plane, mismatch, distribution=distribution, tails_hold=True, may_repair=may_repair)
