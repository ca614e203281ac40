"""Cell means from block totals, for links that say next to nothing within a block, as under ties.

A block's total is the same however its responses are dealt. With s its rows' shares of the cells, ȳ its mean response
and w its weight, the cells' means μ solve Σ w·s·(ȳ − sᵀμ) = 0. Each row then stands in with its cell's mean. That is
the plain table if every block lies in one cell, and otherwise assumes that a cell has one mean in all kinds of block.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, cross, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats

MOST_FIGURES = 1_000
"""Cells times levels. Every block bears on every cell, so the scores are dense."""
_LEAST_INFORMATION = 1e-6
"""Against that of blocks which each lie in one cell."""


def row_weight(shard: Shard) -> Array:
    return np.ones(len(shard)) if shard.analysis_weight is None else shard.analysis_weight


def _composition(cells: int, shard: Shard) -> tuple[Matrix, Array]:
    """By block: its rows' shares of the inner cells, and their mean weight."""
    blocks, rows = shard.blocks, len(shard)
    members = sparse.csr_array((np.ones(rows), shard.offset.astype(np.int64), np.arange(rows + 1)), (rows, cells))
    return blocks.sum(members, 1 / blocks.spread(blocks.sizes)), blocks.sum(row_weight(shard)) / blocks.sizes


def _sums(cells: int, values: Callable[[Shard], Array], shard: Shard) -> Stats:
    shares, weight = _composition(cells, shard)
    return {
        "information": gram(shares, weight * shard.blocks.sizes),
        "totals": cross(shares, shard.blocks.sum(values(shard)), weight),
        "weight": np.bincount(shard.offset.astype(np.int64), row_weight(shard), cells),
    }


@dataclass(frozen=True)
class BlockTotals:
    means: Array
    """By inner cell and function."""
    reach: Array
    """How the sums of the grid's cells move with each inner cell's equation."""

    @classmethod
    def solve(cls, shards: ShardSet, values: Callable[[Shard], Array], members: Matrix) -> "BlockTotals | None":
        """`members` takes inner cells to the grid's. None if the blocks cannot tell the cells apart."""
        sums = shards.sum(partial(_sums, members.shape[0], values))
        weight, is_empty = sums["weight"], np.diag(sums["information"]) == 0
        information, scale = sums["information"] + np.diag(is_empty), np.sqrt(np.where(weight > 0, weight, 1.0))
        if np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < _LEAST_INFORMATION:
            return None
        inverse = np.linalg.inv(information)
        return cls(inverse @ sums["totals"], inverse * weight @ members)

    def pull(self, shard: Shard, values: Array) -> tuple[Matrix, Array]:
        """By row: how its residual moves each cell's sums, and that residual."""
        (shares, weight), blocks = _composition(len(self.means), shard), shard.blocks
        levers = sparse.csr_array(shares @ self.reach * weight[:, None])
        return levers[blocks.index], values - blocks.spread(shares @ self.means)
