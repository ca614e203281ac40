"""Whether rejecting rows has changed what is estimated, as it has when every censored row is lost."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.factor import Factor
from linkspark.formula.response import Response
from linkspark.prepare.blocks.bucket import Bucket, Grouping, inside
from linkspark.prepare.blocks.row_counts import Groups, RowCounts

_NOTABLE_SHARE = 0.01
"""Of the rows. To lose fewer for their response moves few estimates."""
_NOTABLE_ROWS = 10
"""Fewer rows with a level of their own would not have given a coefficient worth publishing."""
_NOTABLE_GAP, _CLEAR_GAP = 0.1, 4.0
"""Between the shares that two outcomes lose; and the same in standard errors."""


@dataclass(frozen=True)
class _Outcomes:
    """Counts of rows whose event, or response, is 0, 1, another number and unknown."""

    used: Array
    rejected: Array


def rejection_warnings(design: Design, groups: Groups, row_counts: RowCounts, unlinked: int = 0) -> list[str]:
    """It costs a pass if any row was rejected or `unlinked`, and stops if only one outcome is left."""
    if not (row_counts.drops or unlinked):
        return []
    response = design.formula.response
    assert response
    # A number that every used row shares has, in effect, one level.
    known = {
        name: list(row_counts.levels.get(name) or row_counts.sample[factor.column][:1].to_pylist())
        for name, factor in design.formula.factors.items()
        if factor.column
    }
    found = groups.sum(partial(_count, design, known, row_counts.grouping))
    outcomes = _Outcomes(found["used"], found["rejected"] + np.array([0, 0, 0, unlinked]))
    warnings = [*_chosen_by_response(response, row_counts), *_outcome_warnings(response, outcomes, row_counts)]
    for name, (used, rejected) in found["other_levels"].items():
        if not used and rejected >= _NOTABLE_ROWS:
            warnings.append(
                f"{rejected:,} rejected rows have values of {name} that no used row has, so the model says nothing "
                "of such rows. If a column is empty because it does not apply to them, fill it in with ifelse."
            )
    return warnings


def _count(design: Design, known: Stats, grouping: Grouping, group: tuple[int, list[pa.Table]]) -> Stats:
    bucket = Bucket(grouping, group[1])
    sides = bucket.described_rows(), inside(bucket.rejected_rows())
    assert design.formula.response
    used, rejected = (_outcome_counts(design.formula.response, table) for table in sides)
    others = {
        name: np.array([_other_levels(design.formula.factors[name], levels, table) for table in sides])
        for name, levels in known.items()
    }
    return {"used": used, "rejected": rejected, "other_levels": others}


def _outcome_counts(response: Response, table: pa.Table) -> Array:
    if not len(table):
        return np.zeros(4, np.int64)
    values = response.part("event", table) if response.is_survival else response.values(table)
    assert values is not None
    return np.bincount(np.select([values == 0, values == 1, np.isfinite(values)], [0, 1, 2], 3), minlength=4)


def _other_levels(factor: Factor, levels: list[Any], table: pa.Table) -> int:
    values = table[factor.column]
    is_known = pc.or_(pc.is_in(values, pa.array(levels, values.type)), pc.is_null(values, nan_is_null=True))
    return len(values) - (pc.sum(is_known).as_py() or 0)


def _chosen_by_response(response: Response, row_counts: RowCounts) -> Iterator[str]:
    drops = row_counts.drops
    if response.is_survival:
        rows, kept = drops.get(f"zero: {response.written('time')}", 0), "a time above zero"
    else:
        rows, kept = 0 if response.column else drops.get(f"not finite: {response.name}", 0), f"a finite {response.name}"
    if rows >= _NOTABLE_SHARE * (row_counts.rows_used + rows):
        yield (
            f"{rows:,} rows were rejected for the value of their response. The estimates describe only the rows with "
            f"{kept}, and may be biased for the rest."
        )


def _outcome_warnings(response: Response, outcomes: _Outcomes, row_counts: RowCounts) -> Iterator[str]:
    used, (*rejected, others, unknown) = outcomes.used[:2], outcomes.rejected
    if outcomes.used[2] or others:
        return
    reasons = "; ".join(row_counts.drops)
    kinds = ("censored rows", "rows with the event")
    if not response.is_survival:
        kinds = (f"rows where {response.name} counts as 0", f"rows where {response.name} counts as 1")
    for kind, kept, lost in zip(kinds, used, rejected, strict=True):
        if not kept and lost >= _NOTABLE_SHARE * used.sum():
            advice = " A censored row needs the time at which its follow-up ended." if kind == "censored rows" else ""
            raise InputError(f"All {lost:,} {kind} were rejected ({reasons}), so only one outcome is left.{advice}")
    if used.all():
        yield from _uneven_loss(kinds, used, np.array(rejected))
    elif response.is_survival and not used[0] and not response.has_no_censoring and (lost := rejected[0] + unknown):
        yield (
            f"No row that is used is censored, and {lost:,} rows that may have been are left out. If they were, the "
            "estimates are biased: give them 0 as their event, and the time at which their follow-up ended."
        )


def _uneven_loss(kinds: tuple[str, str], used: Array, rejected: Array) -> Iterator[str]:
    rows = used + rejected
    shares, pooled = rejected / rows, rejected.sum() / rows.sum()
    std_error = np.sqrt(pooled * (1 - pooled) * np.sum(1 / rows))
    if abs(shares[0] - shares[1]) > max(_NOTABLE_GAP, _CLEAR_GAP * std_error):
        yield (
            f"Of the {kinds[0]}, {shares[0]:.0%} were rejected, and of the {kinds[1]}, {shares[1]:.0%}. Unless the "
            "covariates explain that, the estimates are biased."
        )
