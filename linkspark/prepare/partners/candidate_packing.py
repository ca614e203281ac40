"""Shards in which each used row is a block, with its candidates for a pool."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from linkspark.arrays import Array, stacked, take_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import flag
from linkspark.prepare.packing import SHARD_ROWS, Packer
from linkspark.prepare.partners.own_candidate import OWNER, in_order, positions


@frozen
class CandidatePacker(Packer):
    """It is given used rows, and their runners-up as rows of a register. Its shards need `with_linked_candidates`."""

    def __call__(self, group: tuple[int, list[pa.Table]]) -> Iterator[Shard]:
        rows, runners_up = _parted(group[1])
        rows = in_order(rows)
        owner = positions(runners_up[OWNER], rows)
        tie_break = runners_up[roles.ROW_HASH].to_numpy() >> np.uint64(32)
        order = np.argsort(owner.astype(np.uint64) << np.uint64(32) | tie_break)
        runners_up, owner = runners_up.take(order), owner[order]
        load = 1 + np.bincount(owner, minlength=len(rows))
        bounds = Segments.of_runs((np.cumsum(load) - load) // (2 * SHARD_ROWS) * (not self.decoys)).bounds
        ends = np.searchsorted(owner, bounds)
        for first, last, start, end in zip(bounds[:-1], bounds[1:], ends[:-1], ends[1:], strict=True):
            yield self._with_candidates(rows[first:last], runners_up[start:end], owner[start:end] - first)

    def _with_candidates(self, rows: pa.Table, runners_up: pa.Table, owner: Array) -> Shard:
        unmarked = rows.select([name for name in rows.column_names if name != roles.KEY_HASH])
        shard, links = replace(self, pool=None, decoys=None).loose_rows(unmarked), len(rows)
        linked = np.flatnonzero(rows[roles.PROBABILITY].to_numpy() > 0)
        # Members are numbered as the rows, and then the runners-up. Each block begins with its own row.
        block = np.concatenate([linked, owner])
        members = np.concatenate([linked, links + np.arange(len(owner))])[np.argsort(block, kind="stable")]
        tables = [rows, runners_up] if len(owner) else [rows]
        by_table = [self._pool_fields(table) for table in tables]
        by_member = {name: stacked([one[name] for one in by_table])[members] for name in by_table[0]}
        if self.pool_is_partial:
            x = sparse.csr_array((len(members), shard.x.shape[1]))
        else:
            x = self._pool_matrix(runners_up) if len(owner) else shard.x[:0]
        blocks = Segments.of_sizes(np.bincount(block, minlength=links))
        pool = Pool(x, blocks=blocks, is_linked=members < links, **by_member)
        ones, zeros = np.ones(links, np.int64), np.zeros(links, np.int64)
        shard = replace(shard, blocks=Segments.of_sizes(ones), size=ones, lost=zeros, unknown=zeros, other_pool=pool)
        if not self.decoys:
            return shard
        return self.decoys(shard, rows, pa.concat_tables(tables, promote_options="default").take(members))

    def _pool_fields(self, table: pa.Table) -> dict[str, Array]:
        has_offset = roles.OFFSET in table.column_names and not self.pool_is_partial
        fields = {
            "weight": table[roles.PROBABILITY].to_numpy(),
            "offset": table[roles.OFFSET].to_numpy() if has_offset else np.zeros(len(table)),
            "analysis_weight": self.study.of_pool(table) if self.study else None,
            **({} if self.pool_is_partial else self.response.of_covariates(table)),
        }
        return {name: values for name, values in fields.items() if values is not None}


def with_linked_candidates(shard: Shard) -> Shard:
    """The x of a linked candidate is its row's. It is held once, and copied into the pool when the shard is read."""
    pool = shard.other_pool
    if pool is None or pool.is_linked is None or pool.x.shape[0] == len(pool.weight):
        return shard
    blocks = replace(pool.blocks)  # What this works out is not to stay on the shard that is held.
    rows = np.where(pool.is_linked, blocks.index, len(shard) + np.cumsum(~pool.is_linked) - 1)
    return replace(shard, other_pool=replace(pool, x=take_rows(stacked([shard.x, pool.x]), rows)))


def _parted(tables: Sequence[pa.Table]) -> tuple[pa.Table, pa.Table]:
    """The rows and the runners-up come as a table each, or as one where decoys were dealt."""
    if len(tables) == 2:
        return tables[0], tables[1]
    is_runner_up = flag(tables[0], roles.IN_REGISTER)
    return tables[0].filter(~is_runner_up), tables[0].filter(is_runner_up)
