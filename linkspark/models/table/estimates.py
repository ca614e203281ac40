"""The plain and the corrected figures of every cell and margin, with their variances."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Sums
from linkspark.frozen import frozen
from linkspark.inference.cells.precision import Precision, precisions
from linkspark.inference.cells.sums import Summed, sums_by_cell
from linkspark.inference.cells.variances import Figures
from linkspark.inference.designs.study import Study
from linkspark.inference.pairs import AsLinked
from linkspark.inference.passes import both, run
from linkspark.inference.problem import Problem, over_rows
from linkspark.models.table.equations import TableEquations
from linkspark.models.table.figures import Margins, solve

PLAIN, CORRECTED = "plain", "corrected"
_MOST_IN_COVARIANCE = 1_000
"""Figures. Their covariance takes 8 MB in each task."""
_ROUNDING = 1e-12


@frozen
class Estimate:
    """By domain and function of the response."""

    value: Array
    variance: Array
    is_constant: Array
    """Whether no row differs from the others, so that the variance is unknown."""
    divisor: Array
    """By domain, as are the next two."""
    degrees_of_freedom: Array
    gain: Array
    """How far the figure moves with one of its own responses, against the plain figure."""


@frozen
class Estimates:
    rows: Array
    """By domain and level of the response, or in one column."""
    links: Array
    """The same for distinct links, which are fewer under `link_id`."""
    effective_size: Array
    """By domain: Kish's number of equally weighted rows, trials or units of exposure."""
    is_binary: bool
    are_counts: bool
    lowest: float
    """Of the responses."""
    figures: Mapping[str, Estimate]
    """`PLAIN` and, if there is a correction, `CORRECTED`."""
    shares: Estimate | None
    """Of a categorical response, corrected if they can be, whatever the table shows."""
    share_covariance: Array | None
    """Under a design, for a small table."""


@frozen
class _Counts(Sums):
    """Of the rows that the table describes, whatever their weight."""

    rows: Array
    """By cell and function shown."""
    squared_weights: Array
    neither_0_nor_1: int
    fractions: int
    negated: Largest
    links: Array | None
    """Under `link_id`, by domain and function shown."""


def _distinct_links(shard: Shard, cell: Array, counted: list[Array], margins: Margins) -> Array | None:
    """A link's rows may lie in several cells, so a margin's count is not the sum of its cells'."""
    if shard.histories is None:
        return None
    distinct, link = np.unique(shard.histories.link, return_inverse=True)
    shape = (len(distinct), margins.members.shape[0])
    by_cell = (sparse.csr_array((1.0 * one, (link, cell)), shape) for one in counted)
    return np.column_stack([((rows @ margins.members) > 0).sum(axis=0) for rows in by_cell])


def _counts(equations: TableEquations, margins: Margins, shard: Shard) -> _Counts:
    used, cell, cells = shard.is_described, equations.cell_of(shard), equations.shape[0]
    divisor, *functions = equations.scores(equations.fitted(shard), equations.responses(shard))
    counted = [used] if equations.level_codes is None else [*(used * (one > 0) for one in functions), used]
    weight = 1.0 if shard.analysis_weight is None else shard.analysis_weight
    y, events = shard.y[used], functions[0][used]
    return _Counts(
        np.column_stack([np.bincount(cell, one, cells) for one in counted]),
        np.bincount(cell, weight**2 * divisor, cells),
        int(np.sum((y != 0) & (y != 1))),
        int(np.sum(np.abs(events - events.round()) > _ROUNDING * np.abs(events) + _ROUNDING)),
        Largest(-y.min(initial=np.inf)),
        _distinct_links(shard, cell, counted, margins),
    )


def estimate(
    equations: TableEquations,
    margins: Margins,
    is_total: bool,
    problem: Problem,
    study: Study | None,
    corrected: Summed | None,
    shards: ShardSet,
    linkage_shards: ShardSet,
) -> Estimates:
    """`corrected` was summed over the `linkage_shards`."""
    counts, plain = run(
        shards, both(over_rows(partial(_counts, equations, margins)), sums_by_cell(equations, AsLinked(), problem))
    )
    rows = np.rint(margins.members.T @ counts.rows).astype(np.int64)
    summed = {PLAIN: plain} | ({CORRECTED: corrected} if corrected else {})
    best, has_levels = CORRECTED if corrected else PLAIN, equations.level_codes is not None
    wanted = list(dict.fromkeys([*((name, is_total) for name in summed), *([(best, False)] if has_levels else [])]))
    with_divisors = bool(study and study.replicates)
    first = int(with_divisors)
    solved = [solve(margins, summed[name].sums, equations.shown, total, with_divisors) for name, total in wanted]
    sets = [
        Figures(summed[name], one.linearised, by_row=name == PLAIN)
        for (name, _), one in zip(wanted, solved, strict=True)
    ]
    if has_levels and study and rows.size <= _MOST_IN_COVARIANCE:
        sets[-1] = replace(sets[-1], wants_covariance=True)
    found = precisions(sets, [shards if name == PLAIN else linkage_shards for name, _ in wanted], rows[:, -1], study)

    def gathered(name: str, value: Array, divisor: Array, precision: Precision) -> Estimate:
        variance, squares = (one.reshape(len(value), -1)[:, first:] for one in (precision.variance, precision.squares))
        gain = ratio(*(margins.members.T @ one for one in (summed[name].sums.gain, summed[name].sums.kept)))
        is_constant = np.sqrt(squares) <= _ROUNDING * np.abs(value)
        return Estimate(value, variance, is_constant, divisor, precision.degrees_of_freedom, gain)

    made = {key: gathered(key[0], *one[:2], more) for key, one, more in zip(wanted, solved, found, strict=True)}
    figures, covariance = {name: made[name, is_total] for name in summed}, found[-1].covariance
    if covariance is not None:
        shown = np.arange(len(covariance)).reshape(len(rows), -1)[:, first:].ravel()
        covariance = covariance[np.ix_(shown, shown)]
    size = ratio(figures[PLAIN].divisor ** 2, margins.members.T @ counts.squared_weights)
    lowest, shares = -counts.negated.value, made[best, False] if has_levels else None
    are_counts = lowest >= 0 and not counts.fractions
    links = rows if counts.links is None else counts.links
    return Estimates(rows, links, size, not counts.neither_0_nor_1, are_counts, lowest, figures, shares, covariance)
