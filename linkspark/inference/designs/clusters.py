"""Summing rows by cluster. Clusters cut across shards, so it takes a shuffle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, stacked
from linkspark.engine.bags import Bag
from linkspark.engine.stats import total
from linkspark.frozen import frozen
from linkspark.prepare.study.strata import distinct_keys, key_ranges

_TASK_ROWS = 125_000
"""Rows that a task holds at once. With a hundred columns of scores that is 100 MB."""
_MANY_CLUSTERS, _SMALL_CLUSTER = 100_000, 100
"""Dense scores of so many, so small clusters travel in single precision. Their rounding averages out, to about 1e-8."""
_SAFE_SIZES = (1e-15, 1e20)
"""Of the first rows' largest score. It leaves the others room within the range of single precision."""
_FIRST_ROWS = 200


@frozen
class Totals:
    """Of rows, or of the parts of clusters that have been brought together so far."""

    stratum: Array | None
    cluster: Array | None
    scores: Matrix | None
    """None for rows that are not in the fit."""
    linkage: Array | None
    """The propensity model's scores."""
    sums: Any
    """Anything else that is to be added up, or {}."""


def group_sums(group: Array, groups: int, values: Matrix) -> Matrix:
    rows = len(group)
    adder = sparse.csc_array(
        (np.ones(rows, np.result_type(values.dtype, np.float32)), group, np.arange(rows + 1)), (groups, rows)
    )
    return sparse.csr_array(adder) @ values if sparse.issparse(values) else adder @ values


def by_cluster(rows: Bag[Totals], count: int, clusters: int) -> Bag[Totals]:
    """Each cluster once. There are about `count` rows."""
    buckets = math.ceil(count / _TASK_ROWS)
    if clusters >= _MANY_CLUSTERS and count <= _SMALL_CLUSTER * clusters:
        rows = rows.map(_in_single_precision)
    return rows.transform(partial(_routed, buckets)).shuffle(buckets).map(_whole_clusters)


def _in_single_precision(rows: Totals) -> Totals:
    if not isinstance(rows.scores, np.ndarray):
        return rows
    is_safe = _SAFE_SIZES[0] < np.abs(rows.scores[:_FIRST_ROWS]).max() < _SAFE_SIZES[1]
    return replace(rows, scores=rows.scores.astype(np.float32)) if is_safe else rows


def _whole_clusters(group: tuple[int, list[Totals]]) -> Totals:
    whole = _merged(group[1])
    return whole if whole.scores is None else replace(whole, scores=whole.scores.astype(float, copy=False))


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
