"""Summing rows by cluster. Clusters cut across shards, so it takes a shuffle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, stacked
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats, total
from linkspark.prepare.strata import distinct_keys, key_ranges

_TASK_ROWS = 125_000
"""Rows that a task holds at once. With a hundred columns of scores that is 100 MB."""


@dataclass(frozen=True)
class Totals:
    """Of rows, or of the parts of clusters that have been brought together so far."""

    stratum: Array | None
    cluster: Array | None
    scores: Matrix | None
    """None for rows that are not in the fit."""
    linkage: Array | None
    """The propensity model's scores."""
    sums: Stats


def group_sums(group: Array, groups: int, values: Matrix) -> Matrix:
    rows = len(group)
    adder = sparse.csc_array((np.ones(rows), group, np.arange(rows + 1)), (groups, rows))
    return sparse.csr_array(adder) @ values if sparse.issparse(values) else adder @ values


def by_cluster(rows: Bag[Totals], count: int) -> Bag[Totals]:
    """Each cluster once. There are about `count` rows."""
    buckets = math.ceil(count / _TASK_ROWS)
    return rows.transform(partial(_routed, buckets)).shuffle(buckets).map(lambda group: _merged(group[1]))


def _routed(buckets: int, pieces: Iterator[Totals]) -> Iterator[tuple[int, Totals]]:
    for batch in _batches(pieces):
        whole = _merged(batch)
        assert whole.cluster is not None
        sums = whole.sums
        for bucket, span in key_ranges(whole.cluster, buckets):
            parts = (whole.stratum, whole.cluster, whole.scores, whole.linkage)
            stratum, cluster, scores, linkage = (None if part is None else part[span] for part in parts)
            yield bucket, Totals(stratum, cluster, scores, linkage, sums)
            sums = {}  # They travel once.


def _batches(pieces: Iterator[Totals]) -> Iterator[list[Totals]]:
    held, rows = [], 0
    for piece in pieces:
        assert piece.cluster is not None
        held.append(piece)
        rows += len(piece.cluster)
        if rows >= _TASK_ROWS:
            yield held
            held, rows = [], 0
    if held:
        yield held


def _merged(pieces: Sequence[Totals]) -> Totals:
    """In the order of the clusters' keys."""
    pieces = sorted(pieces, key=lambda piece: piece.scores is None)
    keys = stacked([piece.cluster for piece in pieces])
    firsts, group = distinct_keys(keys)

    def summed(parts: list[Matrix | None]) -> Matrix | None:
        """The pieces that lack a part come last."""
        present = [part for part in parts if part is not None]
        if not present:
            return None
        values = stacked(present)
        return group_sums(group[: values.shape[0]], len(firsts), values)

    return Totals(
        stacked([piece.stratum for piece in pieces])[firsts],
        keys[firsts],
        summed([piece.scores for piece in pieces]),
        summed([piece.linkage for piece in pieces]),
        total(piece.sums for piece in pieces),
    )
