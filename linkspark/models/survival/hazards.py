"""A stored baseline as arrays, and the cumulative hazards that it gives. Tasks use it, so it needs no pydantic."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.frozen import frozen

SMALL_STRATA = "(small strata)"
"""The label of those with fewer than `min_cell` rows. They have no stored baseline, and their names are not stored."""


@frozen
class Hazards:
    """`models/survival/baselines.py` has the symbols."""

    stored: Mapping[str, Any]
    origin: float

    @property
    def labels(self) -> list[str]:
        return [stratum["label"] for stratum in self.stored["strata"]]

    def number(self, label: str) -> int | None:
        """The place of a stratum, if it may be among those that were fitted."""
        return next((self.labels.index(known) for known in (label, SMALL_STRATA) if known in self.labels), None)

    def steps(self, stratum: int) -> tuple[Array, Array]:
        """The stored times from the origin on, and the cumulative hazards there. The stratum must have some."""
        stored = self.stored["strata"][stratum]
        first = [self.origin] if stored["times"][0] > self.origin else []
        return np.array([*first, *stored["times"]]), np.append(np.zeros(len(first)), np.exp(stored["log_hazard"]))

    def _of_stratum(self, stratum: int, times: Array) -> tuple[Array, Array, Array]:
        """b, its variance, and its covariance with γ. Between the stored times the hazard is taken as constant."""
        stored, terms = self.stored["strata"][stratum], len(self.stored["centre"])
        if not stored["times"]:
            return np.full(len(times), np.nan), np.zeros(len(times)), np.zeros((len(times), terms))
        known, hazard = np.array(stored["times"]), np.interp(times, *self.steps(stratum), left=0.0, right=np.nan)
        with_ratios = [np.interp(times, known, column) for column in np.array(stored["with_ratios"], float).T]
        variance = np.interp(times, known, stored["variance"]) + ratio(self._error_between(stratum, times), hazard) ** 2
        with np.errstate(divide="ignore"):
            return np.log(hazard), variance, np.column_stack(with_ratios)

    def _error_between(self, stratum: int, times: Array) -> Array:
        """Between two stored times the hazard may lie anywhere from one's to the other's."""
        known, hazards = self.steps(stratum)
        place = np.interp(times, known, np.arange(len(known)))
        rise = np.append(np.diff(hazards), 0.0)[place.astype(int)]
        return rise * np.minimum(place % 1, 1 - place % 1) / 2

    def _by_power_law(self, x: Array, offset: Array | float, times: Array) -> tuple[Array, Array]:
        law, away = self.stored["power_law"], x - self.stored["centre"]
        rows, covariance = (
            np.column_stack([np.ones(len(x)), np.zeros(len(x)) - offset, away]),
            np.array(law["covariance"]),
        )
        log_time, shared = np.log(np.where(times > 0, times, 1.0)), rows @ covariance
        log_hazard = (rows @ [law["level"], law["shape"], *self.stored["log_ratios"]])[:, None] + law[
            "shape"
        ] * log_time
        variance = np.sum(shared * rows, axis=1)[:, None] + log_time * (
            2 * shared[:, 1:2] + log_time * covariance[1, 1]
        )
        return np.where(times > 0, log_hazard, -np.inf), np.sqrt(np.maximum(variance, 0))

    def at(self, x: Array, offset: Array | float, strata: Array, times: Array) -> tuple[Array, Array]:
        """log H and its standard error, by row and time. A Cox model's is NaN after the stratum's last stored time."""
        if self.stored.get("power_law"):
            return self._by_power_law(x, offset, times)
        parts = [self._of_stratum(stratum, times) for stratum in range(len(self.labels))]
        log_hazard, variance, with_ratios = (np.array(part) for part in zip(*parts, strict=True))
        away = x - self.stored["centre"]
        relative = away @ self.stored["log_ratios"] + self.stored["offset_factor"] * offset
        variance = variance[strata] + np.einsum("ij,ij->i", away @ np.array(self.stored["covariance"]), away)[:, None]
        for stratum in np.unique(strata):
            variance[strata == stratum] += 2 * away[strata == stratum] @ with_ratios[stratum].T
        return log_hazard[strata] + relative[:, None], np.sqrt(np.maximum(variance, 0))


def stored_hazards(survival: Mapping[str, Any], method: str) -> Hazards:
    """From the model file's `survival`."""
    return Hazards(survival["baselines"][method], survival["origin"])


def survival_with_limits(log_hazard: Array, error: Array, critical: float) -> Array:
    """Survival, its standard error, and its limits. Those are taken on the scale of log H, and so lie in 0 to 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        middle, low, high = (np.exp(-np.exp(log_hazard + side * critical * error)) for side in (0, 1, -1))
        return np.array([middle, np.where(middle == 0, 0.0, middle * np.exp(log_hazard) * error), low, high])


def limits_of_curve(survival: Array, std_error: Array, critical: float) -> Array:
    """The same from a Kaplan-Meier curve."""
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = -np.log(survival)
        return survival_with_limits(np.log(hazard), ratio(std_error, survival * hazard), critical)
