"""Without `reweight_by`: whether the rows that lack a response differ from the rest, as missed links tend to."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.stats import Stats
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping
from linkspark.prepare.blocks.row_counts import Groups
from linkspark.prepare.columns.checking import flag, lacks
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.study.unlinked import ResponseColumns, has_no_response

_LEAST_ROWS = 20
_NOTABLE = 0.1
"""The standardised difference from which two groups are commonly called unbalanced."""
_LEVEL = 1e-4
"""For all comparisons together. It is strict, as a warning on files that are fine would teach users to ignore it."""
_MOST_LEVELS = 200
"""The commonest in each table. A column with more is compared on those."""
_MOST_NAMED = 5


def selective_loss_warnings(
    groups: Groups,
    grouping: Grouping,
    drops: Mapping[str, int],
    response: ResponseColumns,
    covariates: list[Conversion],
) -> list[str]:
    if not covariates or sum(rows for reason, rows in drops.items() if reason.startswith("missing")) < _LEAST_ROWS:
        return []
    found = groups.sum(partial(_moments, grouping, response, covariates))
    compared = [(column, moments) for column, by_value in found["columns"].items() for moments in _pairs(by_value)]
    differing = dict.fromkeys(column for column, moments in compared if _differ(moments, _LEVEL / len(compared)))
    if not differing:
        return []
    return [
        f"The {found['rows']:,} rows without a response differ clearly from the others in "
        f"{', '.join(list(differing)[:_MOST_NAMED])}. If they are missed links, the linked rows may not stand for "
        "them. Give the predictors of being linked as reweight_by."
    ]


def _moments(
    grouping: Grouping, response: ResponseColumns, covariates: list[Conversion], group: tuple[int, list[pa.Table]]
) -> Stats:
    bucket = Bucket(grouping, group[1])
    table = bucket.table.filter(~bucket.in_register & ~flag(bucket.table, roles.BASE_OUTSIDE))
    if not len(table):
        return {}
    side, columns = has_no_response(response, table).astype(np.int64), {}
    for conversion in covariates:
        known = ~lacks(table, conversion.request.target)
        values = table[conversion.request.target].filter(known)
        summarise = _number_sums if conversion.is_number else _level_counts
        columns[conversion.request.column] = summarise(values, side[known])
    return {"rows": int(side.sum()), "columns": columns}


def _number_sums(values: pa.ChunkedArray, side: Array) -> Stats:
    numbers = values.to_numpy()
    with np.errstate(over="ignore"):
        return {"powers": np.array([np.bincount(side, numbers**power, 2) for power in range(3)])}


def _level_counts(values: pa.ChunkedArray, side: Array) -> Stats:
    levels = pc.unique(values)
    place = pc.index_in(values, levels).to_numpy()
    counts = np.bincount(2 * place + side, minlength=2 * len(levels)).reshape(-1, 2)
    commonest = np.argsort(-counts.sum(axis=1), kind="stable")[:_MOST_LEVELS]
    named = dict(zip(levels.take(commonest).to_pylist(), counts[commonest], strict=True))
    return {"rows": np.bincount(side, minlength=2), "levels": named}


def _pairs(sums: Stats) -> Iterator[Array]:
    """The sums of the powers 0, 1 and 2, on each side: of a number, or of each level's dummy."""
    if "powers" in sums:
        yield sums["powers"]
    for counts in sums.get("levels", {}).values():
        if counts.sum() * sums["rows"].min() >= _LEAST_ROWS / 2 * sums["rows"].sum():
            yield np.array([sums["rows"], counts, counts])


def _differ(powers: Array, level: float) -> bool:
    rows = powers[0]
    if rows.min() < _LEAST_ROWS:
        return False
    with np.errstate(all="ignore"):
        mean, square = powers[1:].sum(axis=1) / rows.sum()
        if not square - mean**2 > 1e-10 * square:
            return False
        gap = abs(np.diff(powers[1] / rows)[0]) / np.sqrt(square - mean**2)
    return bool(gap > _NOTABLE and 2 * special.ndtr(-gap / np.sqrt(np.sum(1 / rows))) < level)
