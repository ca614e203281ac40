"""What the design is within a domain: the rows that a fit describes, or a cell of a table.

A domain's variance is taken over the whole design, in which the other units have totals of zero. But only the units
and strata that hold its rows can show that variance, so those give its degrees of freedom, as `degf` of a subset does
in R, and only those can be lonely.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, gram, ratio, scale_rows
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.designs.clusters import Totals, by_cluster, group_sums
from linkspark.inference.designs.replicate_weights import ROUNDING
from linkspark.inference.designs.study import Study
from linkspark.prepare.study.strata import Strata

Members: TypeAlias = Callable[[Shard], Matrix]
"""A row for each of a shard's rows and a column for each domain, which is not zero where the row is in it."""

_GRAM_NUMBERS, _MOST_GRAM_PASSES = 1 << 22, 4
"""A pass holds the replicates' Gram matrices of as many domains as fit in 32 MB."""


@frozen
class Domains:
    """By domain."""

    degrees_of_freedom: Array
    """At least 1. Where no stratum has two of the domain's units, R's count is 0."""
    has_variance: Array
    """False where it lies in one unit, or in lonely strata alone. Its variance then comes out as about zero."""
    lonely_strata: Array
    variance_factor: Array
    """What multiplies the study's variance, so that lonely strata get the mean of this domain's other strata."""


def domains_of(study: Study, shards: ShardSet, members: Members) -> Domains:
    """Rows without weight are in no domain. It takes a pass, and a shuffle if there are clusters."""
    members = partial(_described, members)
    if study.replicates:
        ranks = _replicate_ranks(study, shards, members)
        return Domains(np.maximum(ranks - 1, 1), ranks > 1, np.zeros_like(ranks), np.ones(len(ranks)))
    rows = shards.bag.flat_map(partial(_member_rows, members))
    units = by_cluster(rows, study.rows, int(study.strata.units.sum())) if study.is_clustered else rows
    return with_units(study.strata, units.sum(partial(_units_by_stratum, len(study.strata.units))))


def with_units(strata: Strata, units: Matrix) -> Domains:
    """`units` are those that hold any of a domain's rows, with a row for each stratum and a column for each domain."""
    is_present = 1.0 * (units > 0)
    count, present, lonely, showing = (
        np.rint(matrix.T @ chosen.astype(float)).astype(np.int64)
        for matrix, chosen in (
            (units, np.ones(len(strata.units))),
            (is_present, np.ones(len(strata.units))),
            (is_present, strata.is_lonely),
            (is_present, ~strata.is_lonely | (strata.lonely_units == "adjust")),
        )
    )
    inflation = ratio(1.0 * present, present - lonely, otherwise=1.0) if strata.lonely_units == "average" else 1.0
    factor = np.broadcast_to(inflation / strata.inflation, count.shape)
    return Domains(np.maximum(count - present, 1), (count > 1) & (showing > 0), lonely, factor)


def every_row(shard: Shard) -> Array:
    return np.ones((len(shard), 1))


def _described(members: Members, shard: Shard) -> Matrix:
    found = sparse.csr_array(scale_rows(members(shard), 1.0 * shard.is_described))
    found.eliminate_zeros()
    return found


def _member_rows(members: Members, shard: Shard) -> list[Totals]:
    return [Totals(shard.sampling.stratum, shard.sampling.cluster, members(shard), None, {})] if len(shard) else []


def _units_by_stratum(strata: int, units: Totals) -> Matrix:
    assert units.stratum is not None and units.scores is not None
    return group_sums(units.stratum, strata, 1.0 * (units.scores != 0))


def _replicate_ranks(study: Study, shards: ShardSet, members: Members) -> Array:
    """Of the replicate weights on each domain's rows. In a very large table the smallest cells' are bounds."""
    assert study.replicates
    count = len(study.replicates.scales)
    rows = shards.sum(lambda shard: (members(shard) != 0).sum(axis=0))
    ranks, step = np.minimum(rows, count), max(_GRAM_NUMBERS // count**2, 1)
    exact = np.argsort(-rows, kind="stable")[: min(step * _MOST_GRAM_PASSES, int(np.sum(rows > 1)))]
    for chosen in np.split(exact, range(step, len(exact), step)) if len(exact) else []:
        grams = shards.sum(partial(_replicate_grams, members, chosen))
        values = np.linalg.eigvalsh(np.array([grams[domain] for domain in chosen.tolist()]))
        ranks[chosen] = np.sum(values > ROUNDING**2 * values[:, -1:] / count, axis=1)
    return np.minimum(ranks, ranks[exact].max(initial=1))


def _replicate_grams(members: Members, chosen: Array, shard: Shard) -> Stats:
    weight, factors = shard.sampling.survey_weight, shard.sampling.replicates
    if weight is None or factors is None:
        return {}
    by_domain = sparse.csc_array(members(shard))[:, chosen]
    rows_of = zip(chosen.tolist(), np.split(by_domain.indices, by_domain.indptr[1:-1]), strict=True)
    return {domain: gram(factors[rows], weight[rows] ** 2) for domain, rows in rows_of if len(rows)}
