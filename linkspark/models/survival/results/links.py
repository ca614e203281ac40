"""The records of a survival model. They come from its stored baseline, for the fitted file as for any other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.advice.steps import Advice
from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.models.survival.follow_up import MOST_NAMED_GROUPS, spells_of
from linkspark.models.survival.hazards import Hazards
from linkspark.models.survival.records.assessment import SurvivalLinkModel
from linkspark.models.survival.records.columns import SpellTable
from linkspark.models.survival.records.steps import assess_spells
from linkspark.models.survival.response import follow_up_of
from linkspark.models.survival.results.prediction import stored_strata, strata_named
from linkspark.models.survival.spells import BaselineCurve, PowerCurve, SpellModel, StoredCurve
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared
from linkspark.publish.writers import Rows
from linkspark.records.steps import LinkOptions, Links
from linkspark.results.rows.scalar_udfs import RowModel
from linkspark.results.stored.links import rate_on, rate_only_record
from linkspark.results.stored.model_records import LinkModelRecord

Stored = Mapping[str, Any]
"""The model file's `survival`."""


def why_no_records(survival: Stored, method: str) -> str | None:
    baseline = survival["baselines"].get(method)
    if baseline is None:
        return f"{method} failed or did not converge, and so has no baseline hazard"
    if not (baseline.get("power_law") or any(stratum["times"] for stratum in baseline["strata"])):
        return f"no baseline hazard is stored for over {MOST_NAMED_GROUPS} strata, or for fewer events than min_cell"
    return None


def survival_link_record(advice: Advice) -> LinkModelRecord | None:
    rate, analysis = advice.recommendation.rate, advice.suite.analysis
    rate_error = rate.relative_error if rate else 0.0
    return rate_only_record(analysis.family, rate.mismatch if rate else None, rate_error, analysis.prepared)


def _spell_model(hazards: Hazards, strata: Sequence[int], shift: Array | float) -> SpellModel:
    """`strata` are the places among the stored ones of a file's strata, and `shift` is the centring of its columns."""
    stored, ratios = hazards.stored, np.array(hazards.stored["log_ratios"])

    def curve(stratum: int) -> BaselineCurve | None:
        if law := stored.get("power_law"):
            return PowerCurve(law["level"], law["shape"])
        return StoredCurve(*hazards.steps(stratum)) if stored["strata"][stratum]["times"] else None

    constant = float((shift - np.array(stored["centre"])) @ ratios)
    return SpellModel(ratios, constant, stored["offset_factor"], tuple(map(curve, strata)))


def survival_records(
    prepared: Prepared, hazards: Hazards, record: LinkModelRecord, options: LinkOptions
) -> tuple[Links, Rows]:
    follow_up = follow_up_of(prepared)
    strata = strata_named(hazards, prepared.design, follow_up.baselines.labels)
    shift = prepared.shift[-len(hazards.stored["centre"]) :]
    spells = _spell_model(hazards, strata, shift)
    model = SurvivalLinkModel(spells, rate_on(prepared, record), record.rate_error)
    links = assess_spells(prepared, model, options)
    table = SpellTable.of(prepared.linked.conversions, follow_up.has_entry)
    return links, Rows(prepared.engine, links.repaired.map(table), table.schema)


@frozen
class SpellRowModel(RowModel):
    hazards: Hazards

    def _p_value(self, rows: pa.Table) -> Array:
        design, spells = self.fitted.design, _spell_model(self.hazards, range(len(self.hazards.labels)), 0.0)
        offset = rows[roles.OFFSET].to_numpy() if roles.OFFSET in rows.column_names else np.zeros(len(rows))
        log_risk = spells.log_risk(design.matrix(rows)[:, self.fitted.columns], offset)
        return spells.judge(log_risk, stored_strata(self.hazards, design, rows), *spells_of(design, rows))[1]
