"""What the model file holds of a survival model: baselines, Kaplan-Meier curves and the check of proportionality."""

from typing import Any

import numpy as np
from scipy import special

from linkspark.advice.steps import Advice
from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.fit import Fit, succeeded
from linkspark.inference.pairs import AsLinked, Correction
from linkspark.inference.passes import run, together
from linkspark.linkage.corrections import correction_for
from linkspark.methods.catalogue import PLAIN, REFERENCE
from linkspark.models.survival.baselines import Baseline, HasBaseline, cox_baseline
from linkspark.models.survival.cox.estimator import Cox
from linkspark.models.survival.cox.proportionality import changes_over_time
from linkspark.models.survival.cox.variances import Variances
from linkspark.models.survival.hazards import SMALL_STRATA
from linkspark.models.survival.kaplan_meier import Curve, counts_at_risk, curve_timeline, kaplan_meier
from linkspark.models.survival.published_times import RoundTimes, Tally, tallies
from linkspark.models.survival.response import follow_up_of
from linkspark.models.survival.results.warnings import survival_warnings

_MOST_TIMES, _FEWEST_TIMES, _MOST_NUMBERS = 150, 12, 50_000
"""On one curve, and in all the covariances of one method's baseline."""
_EVENTS_FOR_A_VARIANCE = 200
"""That the driver's sample must have in each group, to stand in for the file."""


def survival_keys(advice: Advice, min_cell: int) -> tuple[dict[str, Any], list[str]]:
    """With warnings."""
    found = _Description(advice, min_cell)
    events = int(sum(one.events[-1] for one in found.by_curve))
    content = {
        "events": events if events >= min_cell else None,
        "origin": found.times.marks[0],
        "exact_times": found.follow_up.grid.is_exact,
        "cells": len(found.follow_up.grid),
        "baselines": found.baselines(),
        "curves": found.curves(),
        "proportional_hazards": found.proportional_hazards(),
    }
    return {"survival": content}, survival_warnings(advice, content, events)


class _Description:
    def __init__(self, advice: Advice, min_cell: int) -> None:
        self.advice, self.suite, self.analysis, self.min_cell = advice, advice.suite, advice.suite.analysis, min_cell
        self.follow_up = follow_up_of(self.analysis.prepared)
        self.times, correction = RoundTimes.of(self.follow_up), self._correction()
        self.corrections: dict[str, Correction] = {
            "plain": AsLinked(),
            **({"corrected": correction} if correction else {}),
        }
        self.counted = self._count()
        self.by_curve: list[Tally] = self.counted["curve"]
        self.by_stratum: list[Tally] = self.counted.get("baseline", [])

    def _shards(self, correction: Correction) -> ShardSet:
        return self.analysis.prepared.shards if isinstance(correction, AsLinked) else self.analysis.linkage_shards

    def _variances(self, correction: Correction, events: Array) -> Variances:
        analysis, starts, shards = self.analysis, self.analysis.starts, self._shards(correction)
        sampled = starts.on_sample(analysis.problem)
        is_enough = events.min() * sampled.share >= _EVENTS_FOR_A_VARIANCE
        if starts.sample and is_enough and shards is starts.shards and not analysis.study:
            return Variances(correction, sampled, starts.sample, None)
        study = analysis.study and (analysis.study.with_fpc() if isinstance(correction, AsLinked) else analysis.study)
        return Variances(correction, analysis.problem, shards, study)

    def _baseline_times(self) -> list[Array]:
        most = _MOST_NUMBERS / (len(self.follow_up.baselines) * self.analysis.problem.columns)
        return [one.published(self.min_cell, np.clip(most, _FEWEST_TIMES, _MOST_TIMES)) for one in self.by_stratum]

    def baselines(self) -> dict[str, Any]:
        times, found = self._baseline_times(), {}
        for name in self.advice.shown:
            if not (fit := self.suite.usable(name)):
                continue
            if isinstance(fit.estimator, Cox):
                variances = self._variances(fit.estimator.correction, self.follow_up.baselines.events)
                found[name] = self._baseline_record(cox_baseline(fit, times, variances), times)
            elif isinstance(fit.estimator, HasBaseline):
                found[name] = self._baseline_record(fit.estimator.baseline(fit, times), times)
        return found

    def _baseline_record(self, baseline: Baseline, times: list[Array]) -> dict[str, Any]:
        prepared, groups, strata = self.analysis.prepared, self.follow_up.baselines, {}
        for label, rows, some, hazard in zip(groups.labels or [], groups.rows, times, baseline.strata, strict=False):
            label = SMALL_STRATA if rows < self.min_cell else label
            known = np.isfinite(hazard.values + hazard.variances)
            columns = {"log_hazard": hazard.values, "variance": hazard.variances, "with_ratios": hazard.with_ratios}
            strata[label] = {"label": label, "times": some[known]} | {key: v[known] for key, v in columns.items()}
        return {
            "centre": baseline.centre + prepared.shift[not self.analysis.model.has_intercept_coefficient :],
            "log_ratios": baseline.log_ratios,
            "covariance": baseline.covariance,
            "offset_factor": baseline.offset_factor,
            "strata": [strata[label] for label in sorted(strata)],
            **({"power_law": vars(baseline.power_law)} if baseline.power_law else {}),
        }

    def _correction(self) -> Correction | None:
        recommendation, reference = self.advice.recommendation, self.suite.fits.get(REFERENCE)
        if not recommendation.corrected:
            return None
        if reference and hasattr(reference.estimator, "correction"):
            return reference.estimator.correction
        return correction_for(recommendation.rate) if recommendation.rate else None

    def _count(self) -> dict[str, Any]:
        """The groups' tallies, and their risk sets as linked and as corrected, in shared passes."""
        follow_up, problem, shards = self.follow_up, self.analysis.problem, self.analysis.prepared.shards
        timeline = curve_timeline(follow_up, self.times.all)
        drivers: dict[str, Any] = {
            kind: counts_at_risk(one, problem, timeline) for kind, one in self.corrections.items()
        }
        drivers["curve"] = tallies(self.times, "curve", len(follow_up.curves))
        if follow_up.baselines.labels:
            drivers["baseline"] = tallies(self.times, "baseline", len(follow_up.baselines))
        found = {}
        if (correction := self.corrections.get("corrected")) and self._shards(correction) is not shards:
            found = run(self._shards(correction), together({"corrected": drivers.pop("corrected")}))
        return succeeded(found | run(shards, together(drivers)))

    def curves(self) -> list[dict[str, Any]]:
        groups, least = self.follow_up.curves, self.min_cell
        times = [one.published(least, _MOST_TIMES) for one in self.by_curve]
        at_risk = [np.round(one.at_risk(some) / least) * least for one, some in zip(self.by_curve, times, strict=True)]
        shown = np.flatnonzero([len(some) for some in times])
        if not len(shown):
            return []
        curves = {
            kind: kaplan_meier(self.counted[kind], times, self._variances(correction, groups.events[shown]))
            for kind, correction in self.corrections.items()
            if kind in self.counted
        }
        assert groups.labels
        records = [
            {"label": groups.labels[group], "times": times[group], "at_risk": at_risk[group]}
            | {kind: self._curve_record(found[group], curves["plain"][group]) for kind, found in curves.items()}
            for group in shown
        ]
        return sorted(records, key=lambda record: str(record["label"]))

    def _curve_record(self, curve: Curve, plain: Curve) -> dict[str, Array]:
        """The correction is about proportional to the rate, and so takes on its error."""
        rate = self.advice.recommendation.rate
        by_rate = (curve.log_survival - plain.log_survival) * (rate.relative_error if rate else 0.0)
        survival = np.where(curve.is_clear, np.exp(curve.log_survival).round(10), np.nan)
        return {"survival": survival, "std_error": survival * np.sqrt(curve.variances + by_rate**2)}

    def proportional_hazards(self) -> dict[str, Any] | None:
        name = REFERENCE if self.advice.recommendation.corrected and self.suite.usable(REFERENCE) else PLAIN
        fit: Fit | None = self.suite.usable(name)
        if not (fit and isinstance(fit.estimator, Cox)) or fit.solution.evaluation.state.sets.are_small:
            return None
        events = self.follow_up.baselines.events
        changes = changes_over_time(fit, self._variances(fit.estimator.correction, events[events > 0]))
        if changes is None or not np.isfinite(changes.covariance).all():
            return None
        errors = np.sqrt(np.abs(np.diag(changes.covariance)))
        z = changes.values / errors
        correlation = changes.covariance / np.outer(errors, errors)
        statistic, count = z @ np.linalg.lstsq(correlation, z, rcond=None)[0], len(z)
        freedom = fit.details.get("degrees_of_freedom") or fit.units
        return {
            "method": name,
            "changes": changes.values,
            "std_errors": errors,
            "p_values": 2 * special.stdtr(freedom, -np.abs(z)),
            "chi_square": statistic,
            "p_value": special.fdtrc(count, freedom, statistic / count),
        }
