"""A survival model stores its baselines and curves, flags links by them, and imputes from the mixture."""

from typing import Any

import numpy as np
import pandas as pd

from linkspark.advice.steps import Advice
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.methods.survival_mixture.smooth_hazards import SplineHazards, WeibullHazards
from linkspark.models.survival.hazards import Hazards, stored_hazards
from linkspark.models.survival.records.imputation import SurvivalParameters, survival_posterior
from linkspark.models.survival.results import tables
from linkspark.models.survival.results.describe import survival_keys
from linkspark.models.survival.results.links import (
    SpellRowModel,
    survival_link_record,
    survival_records,
    why_no_records,
)
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.records.imputation.parameters import ParameterPosterior, Parameters
from linkspark.records.steps import LinkOptions, Links
from linkspark.results.method_result import MethodResult
from linkspark.results.outputs import Assessment, Outputs
from linkspark.results.rows.scalar_udfs import RowModel
from linkspark.results.stored import model_records
from linkspark.results.stored.model_file import plain_json


def _survival(stored: model_records.Model) -> dict[str, Any]:
    if not stored.survival:
        raise InputError("The model file is damaged: survival is missing.")
    return stored.survival.to_json()


def _hazards(stored: model_records.Model) -> Hazards:
    return stored_hazards(_survival(stored), stored.recommended)


@frozen
class SurvivalOutputs(Outputs):
    def assess(self, advice: Advice, options: LinkOptions | None, min_cell: int, clock: Stopwatch) -> Assessment:
        analysis, method = advice.suite.analysis, advice.recommendation.method
        keys, warnings = survival_keys(advice, min_cell)
        keys = plain_json(keys)
        if analysis.linkage.events:
            return Assessment(None, keys, warnings)
        reason, record = why_no_records(keys["survival"], method), survival_link_record(advice)
        if reason or not record:
            absent = f"There are no records, because {reason or 'the mismatch rate is not finite'}."
            return Assessment(None, keys, warnings + ([absent] if options else []))
        keys["link_model"] = record.to_json()
        if options is None:
            return Assessment(None, keys, warnings)
        with clock.stage("assess links"):
            links, records = survival_records(
                analysis.prepared, stored_hazards(keys["survival"], method), record, options
            )
        return Assessment(records, keys | {"links": links.summary}, warnings + links.warnings)

    def files(self, stored: model_records.Model) -> dict[str, pd.DataFrame]:
        survival, name = _survival(stored), stored.recommended
        critical = MethodResult.of(name, stored.methods[name], stored.terms).critical_value()
        baseline, files = survival["baselines"].get(name), {}
        if baseline and any(stratum["times"] for stratum in baseline["strata"]):
            files["baseline_hazard.csv"] = tables.baseline_hazard(_hazards(stored), False, critical)
        return files | {"kaplan_meier.csv": tables.kaplan_meier(survival, critical)}

    def refuse_assessing(self, stored: model_records.Model) -> None:
        if reason := why_no_records(_survival(stored), stored.recommended):
            raise InputError(f"The model cannot assess links, because {reason}.")

    def assess_file(self, prepared: Prepared, stored: model_records.Model, options: LinkOptions) -> tuple[Links, Rows]:
        assert stored.link_model
        return survival_records(prepared, _hazards(stored), stored.link_model, options)

    def for_p_values(self, rows: RowModel, stored: model_records.Model) -> RowModel:
        return SpellRowModel(**vars(rows), hazards=_hazards(stored))

    def posterior(self, advice: Advice, fit: Fit) -> ParameterPosterior | None:
        return survival_posterior(advice.suite.analysis, fit)

    def posterior_keys(self, estimate: Parameters, prepared: Prepared) -> dict[str, Any]:
        assert isinstance(estimate, SurvivalParameters)
        hazards = estimate.hazards
        means = hazards.means + np.pad(prepared.shift, 1)
        times = {"log_unit": hazards.log_unit, "knots": hazards.knots, "least_time": hazards.least_time}
        return {"hazards": {"means": means, "strata": list(estimate.strata), **times}}

    def stored_parameters(
        self, estimate: Parameters, stored: model_records.PosteriorRecord, terms: int
    ) -> Parameters | None:
        if (record := stored.hazards) is None:
            return None
        is_free = not self.model.has_intercept_coefficient
        kind = SplineHazards if is_free else WeibullHazards
        means, knots = np.array(record.means), np.array(record.knots)
        hazards = kind(means, len(record.strata), record.log_unit, knots, record.least_time)
        # Beside the terms, the means are of a constant, any intercept without a coefficient, and the offset.
        if hazards.size != len(estimate.beta) or hazards.width != terms + 2 + is_free:
            return None
        return SurvivalParameters(**vars(estimate), hazards=hazards, strata=tuple(record.strata))
