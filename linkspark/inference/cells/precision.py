"""Each domain is the sample being described: its own units say whether it has a variance, and how rough that is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.cells.terms import by_place
from linkspark.inference.cells.variances import Figures, Variances, variances
from linkspark.inference.designs.domains import domains_of
from linkspark.inference.designs.study import Study
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows

_FEW_UNITS = 10
"""A domain that lies in fewer blocks than this counts by row. They are too few to show its variance."""


class Precision(NamedTuple):
    variance: Array
    """By figure. It is NaN where the domain cannot show it."""
    squares: Array
    degrees_of_freedom: Array
    """By domain."""
    covariance: Array | None


def precisions(
    sets: Sequence[Figures], shards: Sequence[ShardSet], rows: Array, study: Study | None
) -> list[Precision]:
    """Each set has its `shards`, of which the first hold each link once. `rows` are the links in each domain."""
    return _under_design(sets, shards, study) if study else _without_design(sets, shards, rows)


def _in_cells(figures: Figures, shard: Shard) -> Matrix:
    equations = figures.summed.equations
    return by_place(equations.cell_of(shard), 1.0 * shard.is_described[None], equations.shape[0])


def _members(figures: Figures, shard: Shard) -> Matrix:
    return _in_cells(figures, shard) @ figures.linearised.members


def _in_shared_passes(
    sets: Sequence[Figures], shards: Sequence[ShardSet], studies: Sequence[Study | None]
) -> list[Variances]:
    keys = [(id(some), id(study)) for some, study in zip(shards, studies, strict=True)]
    found: dict[int, Variances] = {}
    for key in dict.fromkeys(keys):
        alike = [n for n, other in enumerate(keys) if other == key]
        found |= zip(alike, variances([sets[n] for n in alike], shards[alike[0]], studies[alike[0]]), strict=True)
    return [found[n] for n in range(len(sets))]


def _under_design(sets: Sequence[Figures], shards: Sequence[ShardSet], study: Study) -> list[Precision]:
    domains = domains_of(study, shards[0], partial(_members, sets[0]))
    for_plain = study.with_fpc() if study.has_fpc else study
    studies = [for_plain if one.summed.is_as_linked else study for one in sets]
    factor = np.repeat(np.where(domains.has_variance, domains.variance_factor, np.nan), sets[0].linearised.width)
    return [
        Precision(np.maximum(variance, 0) * factor + outside, squares, domains.degrees_of_freedom, covariance)
        for variance, outside, squares, covariance in _in_shared_passes(sets, shards, studies)
    ]


def _pairs_in_units(figures: Figures, shard: Shard) -> Array | float:
    """By domain: the ordered pairs of its rows that share one of the sandwich's units."""
    units = figures.summed.problem.units(shard)
    if len(units) == len(shard):
        return 0.0
    found = units.sum(_in_cells(figures, shard)) @ figures.linearised.members
    return np.bincount(found.indices, found.data * (found.data - 1), found.shape[1])


def _without_design(sets: Sequence[Figures], shards: Sequence[ShardSet], rows: Array) -> list[Precision]:
    """The units are independent draws, so that a plain mean has the usual s²/n."""
    in_blocks = next((one for one in sets if not one.by_row), None)
    units, by_row = 1.0 * rows, np.zeros(len(rows), bool)
    if in_blocks:
        # Kish's number of equal units.
        squared = rows + run(shards[0], over_rows(partial(_pairs_in_units, in_blocks)))
        units = ratio(units**2, squared)
        by_row = (units < _FEW_UNITS) & (2 * units <= rows) & (rows > 0) & (in_blocks.summed.estimated is None)
        units = np.where(by_row, rows, units)
    again = [n for n, one in enumerate(sets) if by_row.any() and not one.by_row]
    few = [replace(sets[n], linearised=sets[n].linearised.only(by_row), by_row=True) for n in again]
    found = _in_shared_passes([*sets, *few], [*shards, *(shards[n] for n in again)], [None] * (len(sets) + len(few)))
    width = sets[0].linearised.width
    for n, of_rows in zip(again, found[len(sets) :], strict=True):
        found[n] = found[n]._replace(variance=np.where(np.repeat(by_row, width), of_rows.variance, found[n].variance))

    def precision(figures: Figures, one: Variances) -> Precision:
        count = rows if figures.by_row else units
        # A total is a mean over the whole file, whose last domain is the largest.
        drawn = np.full(len(count), count[-1]) if figures.linearised.are_totals else count
        factor = np.repeat(np.where(drawn > 1, ratio(1.0 * drawn, drawn - 1.0), np.nan), width)
        return Precision(
            np.maximum(one.variance, 0) * factor + one.outside, one.squares, np.maximum(count - 1, 1), None
        )

    return list(map(precision, sets, found))
