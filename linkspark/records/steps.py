"""Assess, flag and repair every link of a file."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.prepare.steps import Prepared
from linkspark.read.values import plain
from linkspark.records import udfs
from linkspark.records.assessment import assess, column, tested_log_p
from linkspark.records.distributed_sort import sort_across_tasks
from linkspark.records.flagging import Rule, log_p_histogram
from linkspark.records.link_model import LinkModel
from linkspark.records.posterior import LinkJudge
from linkspark.records.repair import Repair
from linkspark.records.summary import MOST_GROUPS, Summariser

_LEAST_UNFLAGGED = 0.1
"""However many links are flagged, at least this share of the wrong ones is taken to have fitted by luck."""


@frozen
class LinkOptions:
    rule: Rule
    repair: str
    with_covariates: bool
    rows_per_task: int
    min_cell: int


@frozen
class Links:
    repaired: Bag[pa.Table]
    summary: dict[str, Any]
    warnings: list[str]


def assess_links(prepared: Prepared, model: LinkModel, options: LinkOptions) -> Links:
    """A repair moves responses alone, so there is none where other columns came with them."""
    shards, has_split_blocks = prepared.shards, bool(prepared.facts.split_blocks)
    options = options if model.may_repair and not prepared.brings_records else replace(options, repair="none")
    judge = LinkJudge.on(shards, model, options.rule.fdr, has_split_blocks)
    assessed = udfs.with_p_values(shards.bag, partial(assess, judge, options.with_covariates))
    # Without a rate, the summary is the one pass before the records. Spark's cache would cost more than it saves.
    is_scanned = model.mismatch or _flags_by_p_value(model, options.rule) or has_split_blocks
    assessed = assessed.keep() if is_scanned or not prepared.engine.distributed else assessed
    repair = _repair_for(assessed, model, options)
    repaired = _repaired(assessed.map(repair.flag), repair, has_split_blocks, options.rows_per_task)

    summariser = Summariser.around(model.family, model.plane.centre, model.plane.spread, prepared.facts.weight)
    sums = repaired.sum(summariser)
    without_p_values = "decoys" if model.mismatch else None
    summary = {
        "flagging": options.rule.describe(),
        "flagged_by": without_p_values if repair.log_cutoff is None else "p_value",
        "repair": options.repair,
        "dispersion": model.family.dispersion,
    }
    summary |= summariser.published(sums, options.min_cell)
    return Links(repaired, summary, _warnings(sums, model, options))


@frozen
class _Tally(Sums):
    flagged: int
    known_wrong: int
    expected: float
    """Wrong links."""
    by_log_p: Array
    """The links that were tested."""


def _tally(repair: Repair, table: pa.Table) -> _Tally:
    return _Tally(
        flagged=int(repair.is_flagged(table).sum()),
        known_wrong=int(column(table, "known_wrong").sum()),
        expected=np.nansum(column(table, "mismatch_probability")),
        by_log_p=log_p_histogram(tested_log_p(table)),
    )


def _flags_by_p_value(model: LinkModel, rule: Rule) -> bool:
    return model.tails_hold or not rule.is_by_fdr


def _repair_for(assessed: Bag[pa.Table], model: LinkModel, options: LinkOptions) -> Repair:
    """With what flagging and repair need to know of the whole file. Each sum is a pass, so none is taken in vain."""
    rule, flagged = options.rule, None
    repair = Repair(model.family, options.repair, None, rule.is_by_fdr)
    if _flags_by_p_value(model, rule):
        tally = assessed.sum(partial(_tally, repair))
        if rule.is_by_fdr and (cutoff := rule.cutoff_in_one_scan(assessed.sum, tested_log_p, tally.by_log_p)):
            repair, flagged = replace(repair, log_cutoff=cutoff.log_p), None if tally.known_wrong else cutoff.rows
        else:
            repair = replace(repair, log_cutoff=rule.log_cutoff(assessed.sum, tested_log_p, tally.by_log_p.sum()))
    if not (options.repair == "cautious" and model.mismatch):
        return repair
    if flagged is None:
        tally = assessed.sum(partial(_tally, repair))
        flagged = tally.flagged
    unflagged_share = max(1 - flagged / tally.expected, _LEAST_UNFLAGGED) if tally.expected > 0 else 1.0
    return replace(repair, unflagged_share=unflagged_share)


def _repaired(flagged: Bag[pa.Table], repair: Repair, any_split: bool, rows_per_task: int) -> Bag[pa.Table]:
    """Whole blocks are recovered where they lie. The movable rows of split blocks travel, to meet each other."""
    travelling = flagged.sum(lambda table: {"rows": int(_travels(table).sum())})["rows"] if any_split else 0
    if not travelling:
        return udfs.with_blocks_recovered(flagged, repair)
    staying = flagged.flat_map(lambda table: _if_any(table, ~_travels(table)))
    movable = flagged.flat_map(lambda table: _if_any(table, _travels(table)))
    if travelling > rows_per_task:
        moved = sort_across_tasks(movable, travelling, rows_per_task)
    else:
        moved = udfs.with_split_blocks_recovered(movable, repair)
    return udfs.with_blocks_recovered(staying, repair).union(moved).keep()


def _travels(table: pa.Table) -> Array:
    return column(table, "movable") & (column(table, "split") >= 0)


def _if_any(table: pa.Table, rows: Array) -> list[pa.Table]:
    if rows.all():
        return [table]
    return [table.filter(rows)] if rows.any() else []


def flag_warnings(sums: Stats, has_rate: bool, needs_rate: bool) -> list[str]:
    """`sums` are those of `link_counts`. `needs_rate` is whether the flags do."""
    no_rate = bool(sums["tested"]) and not has_rate
    conditions = {
        "No mismatch rate is known, so mismatch_probability is empty.": no_rate,
        "No link is flagged: without a rate, an outlier cannot be told from a wrong link. To list the least likely "
        "responses all the same, set threshold or top_k.": no_rate and needs_rate,
        f"report_by has more than {MOST_GROUPS:,} values, so the breakdown is left out.": "groups" in sums
        and not sums["groups"].sums,
    }
    return [message for message, holds in conditions.items() if holds]


def _warnings(sums: Stats, model: LinkModel, options: LinkOptions) -> list[str]:
    repairing = options.repair != "none"
    conditions = {
        f"{sums['unrepairable']:,} rows were not repaired: too many rows of their blocks are not in the fit.": repairing
        and sums["unrepairable"],
        "In very large blocks, responses were sorted although their trials or weights differ. "
        "That only approximates the most likely assignment.": sums["sorted_despite_weights"],
        "The records come from a fit that failed or did not converge, so nothing was repaired.": not model.may_repair,
    }
    of_flags = flag_warnings(sums, bool(model.mismatch), options.rule.is_by_fdr and not model.tails_hold)
    return of_flags + [message for message, holds in conditions.items() if holds]


def repaired_shards(links: Links) -> ShardSet:
    """The covariates with their repaired responses, every row on its own."""
    return ShardSet(links.repaired.map(_as_shard).keep())


def _as_shard(table: pa.Table) -> Shard:
    rows = len(table)
    ones, zeros = np.ones(rows, np.int64), np.zeros(rows, np.int64)
    x = plain(table["x"]).flatten().to_numpy().reshape(rows, -1)
    y, weight, offset = (column(table, name) for name in ("new_y", "new_weight", "offset"))
    return Shard(x, y, weight, offset, zeros, ones > 0, Segments.of_sizes(ones), ones, zeros, zeros)
