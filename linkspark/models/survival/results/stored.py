"""The part of the model file that only survival models have. `models/survival/baselines.py` has the symbols."""

from collections.abc import Sized
from typing import Self

from pydantic import FiniteFloat, model_validator

from linkspark.results.stored.record import Count, Number, Record


class StratumRecord(Record):
    label: str
    times: list[FiniteFloat]
    log_hazard: list[FiniteFloat]
    variance: list[FiniteFloat]
    with_ratios: list[list[Number]]


class PowerLawRecord(Record):
    level: FiniteFloat
    shape: FiniteFloat
    covariance: list[list[FiniteFloat]]


class BaselineRecord(Record):
    centre: list[FiniteFloat]
    log_ratios: list[FiniteFloat]
    covariance: list[list[FiniteFloat]]
    offset_factor: FiniteFloat
    strata: list[StratumRecord]
    power_law: PowerLawRecord | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        by_term: list[Sized] = [self.centre, self.covariance, *self.covariance]
        by_term += [row for stratum in self.strata for row in stratum.with_ratios]
        if law := self.power_law:
            by_term += [law.covariance[2:], *(row[2:] for row in law.covariance)]
        by_time = [{len(s.times), len(s.log_hazard), len(s.variance), len(s.with_ratios)} for s in self.strata]
        if any(len(part) != len(self.log_ratios) for part in by_term) or any(len(sizes) > 1 for sizes in by_time):
            raise ValueError("the parts of a baseline do not fit each other")
        return self


class SmoothHazardsRecord(Record):
    """`methods.survival.smooth_hazards.SmoothHazards`, for the user's columns."""

    means: list[FiniteFloat]
    strata: list[str]
    log_unit: FiniteFloat
    knots: list[FiniteFloat]
    least_time: FiniteFloat


class SurvivalFigures(Record):
    """Null where too few are at risk to correct the curve."""

    survival: list[Number]
    std_error: list[Number]


class CurveRecord(Record):
    label: str
    times: list[FiniteFloat]
    at_risk: list[FiniteFloat]
    plain: SurvivalFigures
    corrected: SurvivalFigures | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        figures: list[Sized] = [
            part for one in (self.plain, self.corrected) if one for part in (one.survival, one.std_error)
        ]
        if any(len(part) != len(self.times) for part in [self.at_risk, *figures]):
            raise ValueError("the parts of a curve do not fit each other")
        return self


class ProportionalityRecord(Record):
    method: str
    changes: list[Number]
    std_errors: list[Number]
    p_values: list[Number]
    chi_square: Number
    p_value: Number


class SurvivalRecord(Record):
    events: Count
    origin: FiniteFloat
    """A round time at or before the first entry, at which every curve starts."""
    exact_times: bool
    cells: int
    baselines: dict[str, BaselineRecord]
    curves: list[CurveRecord]
    proportional_hazards: ProportionalityRecord | None

    def by_term(self) -> list[list[Number] | list[float]]:
        check = self.proportional_hazards
        checked = [check.changes, check.std_errors, check.p_values] if check else []
        return [*(baseline.log_ratios for baseline in self.baselines.values()), *checked]
