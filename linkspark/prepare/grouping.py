"""From checked rows to buckets of whole blocks."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import Bag, batched
from linkspark.prepare import roles
from linkspark.prepare.packing import SAMPLED_WHOLE, SHARD_ROWS
from linkspark.prepare.prescan import CommonKeys
from linkspark.prepare.routing import Layout
from linkspark.prepare.row_counts import Groups

_PIECE_ROWS, _MOST_ROUTED_ROWS = 2_500, 1_000_000


def plan_layout(keys: pa.Schema, rows: int, common: CommonKeys, shard_rows: int, cores: int) -> Layout:
    if not keys.names:
        return Layout((), 1, split_all=rows > min(shard_rows, SHARD_ROWS))
    buckets = max(-(-rows // shard_rows), min(2 * cores, rows // SHARD_ROWS))
    # Splitting must not change results, so only blocks that every method treats as large are split.
    limit = max(shard_rows, min(rows / 50, SAMPLED_WHOLE))
    huge = sorted(key for key, count in common.rows.items() if count > limit)
    split_keys = pa.table([list(column) for column in zip(*huge, strict=True)], schema=keys) if huge else None
    return Layout(keys.names, buckets, split_keys)


def as_register_rows(table: pa.Table) -> pa.Table:
    return table.append_column(roles.IN_REGISTER, pa.array(np.ones(len(table), bool)))


def _routed(layout: Layout, tables: Bag[pa.Table]) -> Bag[tuple[int, pa.Table]]:
    # With many buckets, a table of the usual size would be cut into crumbs.
    rows = min(_PIECE_ROWS * layout.buckets, _MOST_ROUTED_ROWS)
    return tables.transform(partial(batched, rows=rows)).flat_map(layout.route)


def group_rows(layout: Layout, linked: Bag[pa.Table], others: Sequence[Bag[pa.Table]] = ()) -> Groups:
    """Buckets of the linked rows and, with them, the register's."""
    if layout.split_all:
        groups = linked.map(lambda table: (0, [layout.marked(table)]))
        for bag in others:
            groups = groups.union(bag.map(lambda table: (0, [layout.marked(as_register_rows(table))])))
        return groups.keep()
    pieces = _routed(layout, linked)
    for bag in others:
        pieces = pieces.union(_routed(layout, bag.map(as_register_rows)))
    return pieces.shuffle(layout.buckets).keep()
