"""Predicted survival for new rows at chosen times, with intervals."""

import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array, dense
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.models.survival.hazards import Hazards, survival_with_limits
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import without_fault
from linkspark.prepare.groups import group_hashes, group_labels
from linkspark.records.records import Labels

SURVIVAL_COLUMNS = ("time", "survival", "std_error", "ci_low", "ci_high")
_SECONDS_IN_A_DAY = 86_400


def checked_times(times: Any, origin: float = 0.0) -> Array:
    """Dates become days since 1970 and durations days, as they do in the input."""
    given = np.atleast_1d(times.split(",") if isinstance(times, str) else times)
    try:
        if given.dtype.kind == "M" or any(re.match(r"\d{4}-\d\d-\d\d", str(one)) for one in given.ravel()):
            given = np.array(given, "datetime64[s]").astype(np.int64) / _SECONDS_IN_A_DAY
        elif given.dtype.kind == "m" or any(isinstance(one, timedelta) for one in given.ravel()):
            given = np.array(given, "timedelta64[us]") / np.timedelta64(1, "D")
        numbers = given.astype(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not (len(numbers) and np.isfinite(numbers).all() and (origin < 0 or (numbers >= 0).all())):
        raise InputError("times must be one or more numbers of zero or more, on the scale of the model's time.")
    return numbers


@frozen
class SurvivalPredictor:
    """It gives a row for each row and time."""

    hazards: Hazards
    times: Array
    critical: float
    design: Design
    columns: Array
    labels: Labels

    @property
    def schema(self) -> pa.Schema:
        numbers = [(name, pa.float64()) for name in SURVIVAL_COLUMNS]
        return pa.schema([*self.labels.fields, *numbers, ("reason", pa.string())])

    def __call__(self, table: pa.Table) -> pa.Table:
        usable, count = without_fault(table), len(self.times)
        values: Array = np.full((len(SURVIVAL_COLUMNS) - 1, len(table), count), np.nan)
        if usable.any():
            values[:, usable] = self._survival(table.filter(usable))
        values, repeated = values.reshape(len(values), -1), table.take(np.repeat(np.arange(len(table)), count))
        absent = np.isnan(values[0])
        reasons = pc.if_else(absent & np.repeat(usable, count), "beyond the stored baseline", repeated[roles.FAULT])
        numbers = [np.tile(self.times, len(table)), *(pa.array(part, mask=absent) for part in values)]
        return pa.table([*self.labels.columns(repeated), *numbers, reasons], schema=self.schema)

    def _survival(self, rows: pa.Table) -> Array:
        x = dense(self.design.matrix(rows)[:, self.columns])
        offset = rows[roles.OFFSET].to_numpy() if roles.OFFSET in rows.column_names else 0.0
        strata = stored_strata(self.hazards, self.design, rows)
        return survival_with_limits(*self.hazards.at(x, offset, strata, self.times), self.critical)


def stored_strata(hazards: Hazards, design: Design, rows: pa.Table) -> Array:
    """By row: the place of its stratum among the stored ones."""
    factors = design.formula.strata
    _, first, place = np.unique(group_hashes(factors, design, rows), return_index=True, return_inverse=True)
    return np.array(strata_named(hazards, design, group_labels(factors, design, rows.take(first))))[place]


def strata_named(hazards: Hazards, design: Design, labels: Sequence[str] | None) -> list[int]:
    numbers = [number for label in labels or () if (number := hazards.number(label)) is not None]
    if labels is None or len(numbers) < len(labels):
        raise unknown_stratum(design)
    return numbers


def unknown_stratum(design: Design) -> InputError:
    names = ", ".join(repr(factor.column or factor.name) for factor in design.formula.strata)
    return InputError(f"Some rows are in a stratum of {names} that the model does not know.")
