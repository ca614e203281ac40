"""From shards to imputed tables.

A permutation stays within a *group*: a block, or a random part of one that is too large for a task. Groups, the order
of their rows and the random numbers all follow from the rows' content, so no partitioning changes a draw.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard, joined
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import mixed, row_hashes
from linkspark.records.imputation.parameters import Parameters
from linkspark.records.imputation.sampler import draw_sources

GROUP_ROWS = 50_000
"""In a random part this large, the wrong links' responses are distributed as their true ones are, to about 1%."""
_LEVELS = 2.0**16
"""Rows are ordered by their fitted means to this precision, so that rounding errors do not decide."""


@frozen
class Batch:
    """Whole groups."""

    shard: Shard
    labels: pa.Table
    order: Array
    """The rows, group by group."""
    groups: Segments
    keys: Array
    """Random bits, in that order."""

    @classmethod
    def of(cls, estimate: Parameters | None, shard: Shard) -> "Batch":
        assert shard.labels is not None
        rows, labels = np.arange(len(shard)), shard.labels
        if estimate is None:
            return cls(shard, labels, rows, Segments.of_runs(rows), rows.astype(np.uint64))
        with np.errstate(all="ignore"):
            level = np.round(np.arcsinh(estimate.level(shard)) * _LEVELS)
        block = shard.blocks.index if shard.part_of is None else np.zeros(len(shard), np.int64)
        # A link that is known to be right is a group of its own.
        part = np.where(estimate.chances(shard) > 0, _parts(shard), -1 - rows)
        content = labels[roles.ROW_HASH].to_numpy()
        order = np.lexsort((row_hashes(labels, [roles.ID]), content, level, part, block))
        groups = Segments.of_runs(block[order], part[order])
        place = (rows - groups.spread(groups.starts)).astype(np.uint64)
        return cls(shard, labels, order, groups, mixed(content[order] + mixed(place)))

    def sources(self, parameters: Parameters | None, salt: int) -> Array:
        """By row of the shard: the row whose linked response it gets."""
        source, order = np.arange(len(self.order)), self.order
        if parameters:
            with np.errstate(all="ignore"):
                affinity, rate = parameters.affinity(self.shard).among(order), parameters.chances(self.shard)[order]
                source[order] = order[draw_sources(affinity, self.groups, rate, mixed(self.keys ^ np.uint64(salt)))]
        return source


def batches(shards: Bag[Shard], estimate: Parameters | None, rows: int, split_blocks: int) -> Bag[Batch]:
    """`estimate` is None where nothing is to move."""
    shards = shards.flat_map(lambda shard: [replace(shard, other_pool=None)] if len(shard) else [])
    if split_blocks and estimate:
        parts = -(-rows // GROUP_ROWS)
        gathered = shards.flat_map(partial(_pieces, parts)).shuffle(parts + split_blocks).map(_gathered)
        shards = shards.flat_map(lambda shard: [shard] if shard.part_of is None else []).union(gathered)
    return shards.map(partial(Batch.of, estimate))


def _parts(shard: Shard) -> Array:
    """By row: the part of its block that it falls in."""
    assert shard.labels is not None
    count = shard.blocks.spread(-(-shard.size // GROUP_ROWS)).astype(np.uint64)
    return (row_hashes(shard.labels, [roles.ID]) % count).astype(np.int64)


def _pieces(most_parts: int, shard: Shard) -> Iterator[tuple[int, Shard]]:
    if shard.part_of is None:
        return
    assert shard.labels is not None
    parts = _parts(shard)
    for part in np.unique(parts):
        chosen = parts == part
        yield shard.part_of * most_parts + int(part), replace(shard.take(chosen), labels=shard.labels.filter(chosen))


def _gathered(group: tuple[int, Sequence[Shard]]) -> Shard:
    return replace(joined(group[1]), labels=pa.concat_tables([piece.labels for piece in group[1]]))


def beyond_repair(estimate: Parameters, shard: Shard) -> Stats:
    """About how many wrong links stay wrong in effect, since their blocks lack rows, or they are alone.

    Responses from outside shift a block's mean, which no permutation undoes. That counts for one of its rows.
    """
    if not len(shard):
        return {"incomplete": 0.0, "alone": 0.0}
    outside = shard.lost / np.maximum(shard.size + shard.lost - 1, 1) / np.maximum(shard.size, 1)
    # Under any other rate, a row without block-mates is right.
    is_alone = (shard.size + shard.lost == 1) & estimate.rate.by_link
    chances = estimate.chances(shard)
    return {
        "incomplete": float(chances @ shard.blocks.spread(outside)),
        "alone": float(chances @ shard.blocks.spread(is_alone)),
    }
