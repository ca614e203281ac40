"""Whether rejecting rows has changed what is estimated, as it has when every censored row is lost."""

from collections.abc import Iterator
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
from linkspark.frozen import frozen
from linkspark.prepare.blocks.bucket import Bucket, Grouping, inside
from linkspark.prepare.blocks.row_counts import Groups, RowCounts
from linkspark.prepare.responses import ResponseReader, TwoOutcomes

_NOTABLE_SHARE = 0.01
"""Of the rows. To lose fewer for their response moves few estimates."""
_NOTABLE_ROWS = 10
"""Fewer rows with a level of their own would not have given a coefficient worth publishing."""
_NOTABLE_GAP, _CLEAR_GAP = 0.1, 4.0
"""Between the shares that two outcomes lose; and the same in standard errors."""


@frozen
class _Counts:
    """Counts of rows whose outcome is 0, 1, another number and unknown."""

    used: Array
    rejected: Array


def rejection_warnings(
    design: Design, reader: ResponseReader, groups: Groups, row_counts: RowCounts, unlinked: int = 0
) -> list[str]:
    """It costs a pass if any row was rejected or `unlinked`, and stops if only one outcome is left."""
    if not (row_counts.drops or unlinked):
        return []
    assert design.formula.response
    outcomes = reader.outcomes(design.formula.response)
    # A number that every used row shares has, in effect, one level.
    known = {
        name: list(row_counts.levels.get(name) or row_counts.sample[factor.column][:1].to_pylist())
        for name, factor in design.formula.factors.items()
        if factor.column
    }
    found = groups.sum(partial(_count, design, outcomes, known, row_counts.grouping))
    counts = _Counts(found["used"], found["rejected"] + np.array([0, 0, 0, unlinked]))
    warnings = [*_chosen_by_response(outcomes, row_counts), *_outcome_warnings(outcomes, counts, row_counts)]
    for name, (used, rejected) in found["other_levels"].items():
        if not used and rejected >= _NOTABLE_ROWS:
            warnings.append(
                f"{rejected:,} rejected rows have values of {name} that no used row has, so the model says nothing "
                "of such rows. If a column is empty because it does not apply to them, fill it in with ifelse."
            )
    return warnings


def _count(
    design: Design, outcomes: TwoOutcomes, known: Stats, grouping: Grouping, group: tuple[int, list[pa.Table]]
) -> Stats:
    bucket = Bucket(grouping, group[1])
    sides = bucket.described_rows(), inside(bucket.rejected_rows())
    used, rejected = (_outcome_counts(outcomes, table) for table in sides)
    others = {
        name: np.array([_other_levels(design.formula.factors[name], levels, table) for table in sides])
        for name, levels in known.items()
    }
    return {"used": used, "rejected": rejected, "other_levels": others}


def _outcome_counts(outcomes: TwoOutcomes, table: pa.Table) -> Array:
    if not len(table):
        return np.zeros(4, np.int64)
    values = outcomes.values(table)
    return np.bincount(np.select([values == 0, values == 1, np.isfinite(values)], [0, 1, 2], 3), minlength=4)


def _other_levels(factor: Factor, levels: list[Any], table: pa.Table) -> int:
    values = table[factor.column]
    is_known = pc.or_(pc.is_in(values, pa.array(levels, values.type)), pc.is_null(values, nan_is_null=True))
    return len(values) - (pc.sum(is_known).as_py() or 0)


def _chosen_by_response(outcomes: TwoOutcomes, row_counts: RowCounts) -> Iterator[str]:
    fault, kept = outcomes.rejected_by_value
    rows = row_counts.drops.get(fault, 0) if fault else 0
    if rows >= _NOTABLE_SHARE * (row_counts.rows_used + rows):
        yield (
            f"{rows:,} rows were rejected for the value of their response. The estimates describe only the rows with "
            f"{kept}, and may be biased for the rest."
        )


def _outcome_warnings(outcomes: TwoOutcomes, counts: _Counts, row_counts: RowCounts) -> Iterator[str]:
    used, (*rejected, others, unknown) = counts.used[:2], counts.rejected
    if counts.used[2] or others:
        return
    reasons = "; ".join(row_counts.drops)
    for kind, advice, kept, lost in zip(outcomes.names, outcomes.advice, used, rejected, strict=True):
        if not kept and lost >= _NOTABLE_SHARE * used.sum():
            raise InputError(f"All {lost:,} {kind} were rejected ({reasons}), so only one outcome is left.{advice}")
    if used.all():
        yield from _uneven_loss(outcomes.names, used, np.array(rejected))
    elif not used[0] and (lost := rejected[0] + unknown):
        yield from outcomes.without_zeros(lost)


def _uneven_loss(kinds: tuple[str, str], used: Array, rejected: Array) -> Iterator[str]:
    rows = used + rejected
    shares, pooled = rejected / rows, rejected.sum() / rows.sum()
    std_error = np.sqrt(pooled * (1 - pooled) * np.sum(1 / rows))
    if abs(shares[0] - shares[1]) > max(_NOTABLE_GAP, _CLEAR_GAP * std_error):
        yield (
            f"Of the {kinds[0]}, {shares[0]:.0%} were rejected, and of the {kinds[1]}, {shares[1]:.0%}. Unless the "
            "covariates explain that, the estimates are biased."
        )
