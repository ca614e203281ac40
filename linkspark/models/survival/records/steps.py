"""Assess and flag every link of a survival model's file.

Nothing is repaired. A time says too little of whose it is: its logarithm has a noise of 1.3 in units of log r, and a
censored one says less still. So even a link that is surely wrong next to never shows which follow-up is its own.
"""

from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.stats import Stats
from linkspark.models.survival.records.assessment import SpellJudge, SurvivalLinkModel
from linkspark.prepare.steps import Prepared
from linkspark.records import udfs
from linkspark.records.assessment import column, tested_log_p
from linkspark.records.flagging import is_flagged
from linkspark.records.steps import LinkOptions, Links, flag_warnings
from linkspark.records.summary import link_counts, published_counts


def assess_spells(prepared: Prepared, model: SurvivalLinkModel, options: LinkOptions) -> Links:
    rule, log_cutoff = options.rule, None
    judge = SpellJudge.on(model, prepared, rule.fdr if rule.is_by_fdr else None)
    assessed = udfs.with_p_values(prepared.shards.bag, judge).keep()
    if not rule.is_by_fdr:
        tested = assessed.sum(lambda table: {"rows": int(column(table, "tested").sum())})["rows"]
        log_cutoff = rule.log_cutoff(assessed.sum, tested_log_p, tested)
    flagged = assessed.map(partial(_flag, log_cutoff, rule.is_by_fdr))
    sums = flagged.sum(_count)
    by_default = "decoys" if model.mismatch else None
    summary = {
        "flagging": rule.describe(),
        "flagged_by": by_default if rule.is_by_fdr else "p_value",
        "repair": "none",
        "dispersion": None,
    }
    warnings = flag_warnings(sums, bool(model.mismatch), needs_rate=rule.is_by_fdr)
    if sums["without_baseline"]:
        warnings.append(
            f"{sums['without_baseline']:,} rows have no p-value, and their mismatch_probability is only the rate: "
            "their strata had fewer events than min_cell, so no baseline hazard was stored."
        )
    return Links(flagged, summary | published_counts(sums, options.min_cell), warnings)


def _flag(log_cutoff: float | None, by_fdr: bool, table: pa.Table) -> pa.Table:
    return table.append_column("flagged", pa.array(is_flagged(table, log_cutoff, by_fdr)))


def _count(table: pa.Table) -> Stats:
    without_baseline = int(np.isnan(column(table, "fitted")).sum())
    return link_counts(table, moved=np.zeros(len(table))) | {"without_baseline": without_baseline}
