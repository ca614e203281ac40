"""A fit's designs as the model file holds them, and back again for other data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.methods.analysis import Analysis
from linkspark.models.catalogue import model_named
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.steps import Prepared
from linkspark.results.rows.prediction import kinds_as_fitted
from linkspark.results.stored.model_records import Model


def fitted_terms(analysis: Analysis) -> list[str]:
    return analysis.model.terms(analysis.prepared.design, analysis.prepared.columns)


def uncentred(analysis: Analysis) -> Array:
    """Takes coefficients of the centred columns to those of the user's."""
    return analysis.model.uncentred(analysis.prepared.design, analysis.prepared.shift)


def design_json(design: Design, prepared: Prepared) -> dict[str, Any]:
    used = design.formula.column_kinds()
    conversions = {name: conversion for name, conversion in prepared.linked.targets.items() if name in used}
    kinds = {name: "number" if conversion.is_number else "category" for name, conversion in conversions.items()}
    return design.to_json() | {"column_kinds": kinds}


def fitted_design(model: Model) -> FittedDesign:
    with _damage_reported():
        design = Design.from_json(model.design.to_json())
        columns = model_named(model.family, model.link).columns(design, model.terms)
        kinds, match = kinds_as_fitted(design, model.design.column_kinds), None
        if stored := model.link_model and model.link_model.match_design:
            formula = Formula.parse(stored.formula, with_response=False, grammar=design.formula.grammar)
            formula = formula.with_logical_columns(stored.logical_columns or ())
            match = Design(formula, stored.levels, stored.fields, stored.states)
            kinds = kinds_as_fitted(match, stored.column_kinds) | kinds
    given = model.settings
    study = StudyOptions(
        survey_weights=given.get("survey_weights"),
        subpopulation=given.get("subpopulation"),
        reweight_by=tuple(given.get("reweight_by") or ()),
    )
    return FittedDesign(design, columns, kinds, match, study)


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError("The model file is damaged: its design does not fit its terms.") from None
