"""The covariance that wrong links give to block-mates whom a design takes for independent.

A design adds up products of scores within its units. Two rows of a permuted block covary wherever they lie, so what the
design has not counted of that is added. See "Small blocks under a design" in docs/mathematics.md.
"""

from dataclasses import replace

import numpy as np

from linkspark.arrays import Array, cross, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.inference.units import Mates

_LEAST_SHARE = 1 / 9
"""Of a variance, what noise in the added covariance must leave of it."""


def mates_covariance(shard: Shard, mates: Mates | None, diagonal: bool = False) -> Array | None:
    """This shard's part. With `diagonal`, the variances alone."""
    if mates is None:
        return None
    if shard.histories:  # Only the first row of a link has terms.
        links, weight = replace(shard, decoys={}).take(shard.histories.is_first), np.zeros(len(shard))
        weight[shard.histories.is_first] = links.blocks.spread(1 - _share_counted(links))
    else:
        weight = shard.blocks.spread(1 - _share_counted(shard))
    if diagonal:
        return np.asarray((mates.left * mates.right).T @ weight)
    products = cross(mates.left, mates.right, weight)
    return (products + products.T) / 2


def with_mates(covariance: Array, added: Array | None) -> Array:
    """Both are matrices, or both are vectors of variances."""
    if added is None or not np.isfinite(covariance + added).all():
        return covariance
    floor = _LEAST_SHARE * covariance
    if covariance.ndim == 1:
        return np.maximum(covariance + added, floor)
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    values, vectors = np.linalg.eigh((covariance + added - floor) / np.outer(scale, scale))
    return floor + (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


def _share_counted(shard: Shard) -> Array:
    """By block: the mean, over its pairs of rows, of the factor with which the design counts their product."""
    blocks, sampling = shard.blocks, shard.sampling
    pairs = blocks.sizes * (blocks.sizes - 1.0)
    if sampling.replicates is not None:
        change = sampling.replicates - sampling.replicates.mean(axis=1, keepdims=True)
        length = np.linalg.norm(change, axis=1)
        together = blocks.sum(change, ratio(np.ones(1), length))
        return ratio(np.sum(together**2, axis=1) - blocks.sum(1.0 * (length > 0)), pairs)
    if sampling.cluster is None:
        return np.zeros(len(blocks))
    order = np.lexsort((*sampling.cluster.T, blocks.index))
    units = Segments.of_runs(blocks.index, *sampling.cluster[order].T)
    return ratio(np.bincount(blocks.index[units.starts], units.sizes * (units.sizes - 1.0), len(blocks)), pairs)
