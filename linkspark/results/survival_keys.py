"""What the model file holds of a survival model: baselines, Kaplan-Meier curves and the check of proportionality."""

from typing import Any

import numpy as np
from scipy import special

from linkspark.advice.steps import Advice
from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.methods.survival.baselines import Baseline, HasBaseline, cox_baseline
from linkspark.methods.survival.corrections import AsLinked, Correction, ForWrongPartners
from linkspark.methods.survival.cox import Cox
from linkspark.methods.survival.kaplan_meier import Curve, counts_at_risk, curve_timeline, kaplan_meier
from linkspark.methods.survival.pairings import Timeline
from linkspark.methods.survival.proportionality import changes_over_time
from linkspark.methods.survival.published_times import cells_at, far_enough_apart, round_times
from linkspark.methods.survival.risk_sets import RiskSets
from linkspark.methods.survival.variances import Variances
from linkspark.methods.table import PLAIN, REFERENCE
from linkspark.results.designs import fitted_terms
from linkspark.solver.fit import Fit
from linkspark.solver.passes import run, together

_MOST_TIMES, _FEWEST_TIMES, _MOST_NUMBERS = 150, 12, 50_000
"""On one curve, and in all the covariances of one method's baseline."""
_EVENTS_FOR_A_VARIANCE = 200
"""That the driver's sample must have in each group, to stand in for the file."""
_CLEAR_CHANGE, _LARGE_CHANGE = 0.01, 0.2
"""A warning needs a p-value below the first, and a change above the second, as a share of the coefficient."""


def survival_keys(advice: Advice, min_cell: int) -> tuple[dict[str, Any], list[str]]:
    """With warnings."""
    if not advice.suite.bench.survival:
        return {}, []
    found = _Description(advice, min_cell)
    check = found.proportional_hazards()
    content = {
        "events": found.follow_up.events if found.follow_up.events >= min_cell else None,
        "origin": found.times[0],
        "exact_times": found.follow_up.grid.is_exact,
        "cells": len(found.follow_up.grid),
        "baselines": found.baselines(),
        "curves": found.curves(),
        "proportional_hazards": check,
    }
    return {"survival": content}, _proportionality_warnings(check, advice)


class _Description:
    def __init__(self, advice: Advice, min_cell: int) -> None:
        self.advice, self.suite, self.bench, self.min_cell = advice, advice.suite, advice.suite.bench, min_cell
        assert self.bench.survival
        self.follow_up = self.bench.survival.follow_up
        self.times = round_times(self.follow_up)

    def _shards(self, correction: Correction) -> ShardSet:
        return self.bench.prepared.shards if isinstance(correction, AsLinked) else self.bench.linkage_shards

    def _variances(self, correction: Correction, events: Array) -> Variances:
        bench, starts, shards = self.bench, self.bench.starts, self._shards(correction)
        sampled = starts.on_sample(bench.problem)
        is_enough = events.min() * sampled.share >= _EVENTS_FOR_A_VARIANCE
        if starts.sample and is_enough and shards is starts.shards and not bench.study:
            return Variances(correction, sampled, starts.sample, None)
        return Variances(correction, bench.problem, shards, bench.study)

    def _published(self, sets: RiskSets, stratum: int, times: Array, most: float) -> Array:
        grid = sets.setting.timeline.grid
        events = grid.up_to_here(sets.events.tied)[cells_at(grid, stratum, times)]
        return times[far_enough_apart(times, events, max(self.min_cell, events[-1] / most))]

    def _baseline_times(self) -> list[Array]:
        strata, plain = self.follow_up.baselines, self.suite.fits.get(PLAIN)
        if strata.labels is None:
            return []
        if plain and isinstance(plain.estimator, Cox):
            sets = plain.solution.evaluation.state.sets
        else:
            timeline = Timeline(self.follow_up.grid, is_packed=True)
            sets = run(self.bench.prepared.shards, counts_at_risk(AsLinked(), self.bench.problem, timeline))
        most = np.clip(_MOST_NUMBERS / (len(strata) * self.bench.problem.columns), _FEWEST_TIMES, _MOST_TIMES)
        times = [self._published(sets, stratum, self.times, most) for stratum in range(len(strata))]
        # One stratum's follow-up is the whole file's, so its hazard is known to stay level up to the end.
        return [np.union1d(times[0], self.times[-1:])] if len(times) == 1 and len(times[0]) else times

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
        prepared, strata = self.bench.prepared, []
        for label, some, hazard in zip(self.follow_up.baselines.labels or [], times, baseline.strata, strict=True):
            known = np.isfinite(hazard.values + hazard.variances)
            columns = {"log_hazard": hazard.values, "variance": hazard.variances, "with_ratios": hazard.with_ratios}
            strata.append({"label": label, "times": some[known]} | {key: v[known] for key, v in columns.items()})
        return {
            "centre": baseline.centre + prepared.shift[prepared.has_free_baseline :],
            "log_ratios": baseline.log_ratios,
            "covariance": baseline.covariance,
            "offset_factor": baseline.offset_factor,
            "strata": sorted(strata, key=lambda stratum: stratum["label"]),
            **({"power_law": vars(baseline.power_law)} if baseline.power_law else {}),
        }

    def _correction(self) -> Correction | None:
        recommendation, reference = self.advice.recommendation, self.suite.fits.get(REFERENCE)
        if not recommendation.corrected:
            return None
        if reference and hasattr(reference.estimator, "correction"):
            return reference.estimator.correction
        return ForWrongPartners(recommendation.rate) if recommendation.rate else None

    def _counts_at_risk(self, corrections: dict[str, Correction]) -> dict[str, RiskSets]:
        timeline = curve_timeline(self.follow_up, self.times)
        found: dict[str, Any] = {}
        for shards in {id(shards): shards for shards in map(self._shards, corrections.values())}.values():
            sharing = {kind: one for kind, one in corrections.items() if self._shards(one) is shards}
            drivers = {kind: counts_at_risk(one, self.bench.problem, timeline) for kind, one in sharing.items()}
            found |= run(shards, together(drivers))
        return {kind: sets for kind, sets in found.items() if isinstance(sets, RiskSets)}

    def curves(self) -> list[dict[str, Any]]:
        groups, correction = self.follow_up.curves, self._correction()
        corrections = {"plain": AsLinked(), **({"corrected": correction} if correction else {})}
        sets = self._counts_at_risk(corrections)
        plain, times, at_risk = sets["plain"], [], []
        for group in range(len(groups)):
            rows = plain.at_risk[:, 0] / self.bench.facts.weight
            rows_at = rows[cells_at(plain.setting.timeline.grid, group, self.times)]
            last = np.flatnonzero(rows_at >= self.min_cell).max(initial=0)
            times.append(self._published(plain, group, self.times[: last + 1], _MOST_TIMES))
            at_risk.append(np.round(rows_at[np.searchsorted(self.times, times[-1])] / self.min_cell) * self.min_cell)
        shown = np.flatnonzero([len(some) for some in times])
        if not len(shown):
            return []
        curves = {
            kind: kaplan_meier(one, times, self._variances(corrections[kind], groups.events[shown]))
            for kind, one in sets.items()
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
        by_rate = (curve.log_survival - plain.log_survival) * (
            rate.std_error / rate.share if rate and rate.share else 0
        )
        survival = np.where(curve.is_clear, np.exp(curve.log_survival), np.nan)
        return {"survival": survival, "std_error": survival * np.sqrt(curve.variances + by_rate**2)}

    def proportional_hazards(self) -> dict[str, Any] | None:
        name = REFERENCE if self.advice.recommendation.corrected and self.suite.usable(REFERENCE) else PLAIN
        fit: Fit | None = self.suite.usable(name)
        if not (fit and isinstance(fit.estimator, Cox)):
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


def _proportionality_warnings(check: dict[str, Any] | None, advice: Advice) -> list[str]:
    if not check or check["p_value"] >= _CLEAR_CHANGE:
        return []
    beta, terms = advice.suite.fits[check["method"]].beta, np.array(fitted_terms(advice.suite.bench.prepared))
    changing = (check["p_values"] < _CLEAR_CHANGE) & (np.abs(check["changes"]) > _LARGE_CHANGE * np.abs(beta))
    if not changing.any():
        return []
    return [
        f"Hazards are not proportional for {', '.join(terms[changing][:8])}: such a hazard ratio is an average over "
        "follow-up, and predicted survival may be off. Consider strata(). See result.proportional_hazards()."
    ]
