"""The methods of a result that only survival models have."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import pandas as pd

from linkspark.errors import InputError
from linkspark.models.survival.results import tables
from linkspark.models.survival.results.prediction import SurvivalPredictor, checked_times
from linkspark.results.method_result import MethodResult
from linkspark.results.rows.prediction import MakePredictor
from linkspark.results.stored.model_records import Model


class SurvivalResult(ABC):
    _model: Model

    @abstractmethod
    def _converged(self, method: str | None) -> MethodResult: ...

    @abstractmethod
    def _predicted_frame(self, df: Any, predictor: MakePredictor) -> Any: ...

    def _survival(self) -> dict[str, Any]:
        if not self._model.survival:
            raise InputError("This is for survival models, of the cox or weibull family.")
        return self._model.survival.to_json()

    def _with_baseline(self, method: str | None) -> tuple[dict[str, Any], MethodResult]:
        survival, fitted = self._survival(), self._converged(method)
        if fitted.name not in survival["baselines"]:
            raise InputError(f"{fitted.name} has no standard errors, and so no hazards. Choose another method.")
        return survival, fitted

    def hazard_ratios(self, method: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """By term, with confidence intervals."""
        return tables.hazard_ratios(*self._with_baseline(method), alpha)

    def baseline_hazard(self, method: str | None = None, alpha: float = 0.05, at_means: bool = False) -> pd.DataFrame:
        """The cumulative hazard by stratum and time, with every column at zero, or else at its mean."""
        survival, fitted = self._with_baseline(method)
        hazards = tables.hazards_of(survival, fitted.name)
        return tables.baseline_hazard(hazards, at_means, fitted.critical_value(alpha))

    def predict_survival(self, df: Any, times: Any, method: str | None = None, alpha: float = 0.05) -> Any:
        """The chance of being free of the event at each of `times`, with a row for each row of `df` and each time."""
        return self._predicted_frame(df, self._survival_predictor(times, method, alpha))

    def _survival_predictor(self, times: Any, method: str | None, alpha: float) -> MakePredictor:
        survival, fitted = self._with_baseline(method)
        hazards = tables.hazards_of(survival, fitted.name)
        return partial(SurvivalPredictor, hazards, checked_times(times, hazards.origin), fitted.critical_value(alpha))

    def kaplan_meier(self, alpha: float = 0.05) -> pd.DataFrame:
        """Survival by group and time, under no model. It is corrected if the result is, with the plain curve beside."""
        best = MethodResult.of(self._model.recommended, self._model.methods[self._model.recommended], self._model.terms)
        return tables.kaplan_meier(self._survival(), best.critical_value(alpha))

    def proportional_hazards(self) -> pd.DataFrame:
        """By term: how far its log hazard ratio changes from the first event to the last, and a test of no change."""
        return tables.proportional_hazards(self._survival(), self._model.terms)
