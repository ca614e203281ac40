"""From checked rows to buckets of whole blocks."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import Bag, batched
from linkspark.engine.sizing import FEW_TASKS
from linkspark.prepare import roles
from linkspark.prepare.blocks.routing import Layout
from linkspark.prepare.blocks.row_counts import Groups
from linkspark.prepare.columns.prescan import CommonKeys
from linkspark.prepare.packing import SAMPLED_WHOLE, SHARD_ROWS
from linkspark.prepare.partners.neighbourhoods import Zones

_PIECE_ROWS = 5_000
"""Rows that a task should send to one bucket at a time, so that the cost of a parcel is spread over many."""
_MOST_ROUTED_ROWS = 1_000_000
"""Rows that a task holds while it routes them, however many buckets there are."""
_FEWEST_TASK_ROWS = 2 * SHARD_ROWS
"""With fewer rows, starting a task takes longer than its work."""
_LARGE_BLOCK_SHARE = 1 / 50
"""A block with more than this share of the file's rows is large to every method."""


def bucket_count(rows: int, shard_rows: int) -> int:
    fitting_memory = math.ceil(rows / shard_rows)
    worth_a_task = min(FEW_TASKS, rows // _FEWEST_TASK_ROWS)
    return max(fitting_memory, worth_a_task)


def plan_layout(keys: pa.Schema, rows: int, common: CommonKeys, shard_rows: int) -> Layout:
    if not keys.names:
        return Layout((), 1, split_all=rows > min(shard_rows, SHARD_ROWS))
    buckets = bucket_count(rows, shard_rows)
    # Splitting must not change results, so only blocks that every method treats as large are split.
    limit = max(shard_rows, min(rows * _LARGE_BLOCK_SHARE, SAMPLED_WHOLE))
    huge = sorted(key for key, count in common.rows.items() if count > limit)
    if not huge:
        return Layout(keys.names, buckets)
    key_columns = [list(column) for column in zip(*huge, strict=True)]
    return Layout(keys.names, buckets, pa.table(key_columns, schema=keys))


def as_register_rows(table: pa.Table) -> pa.Table:
    return table.append_column(roles.IN_REGISTER, pa.array(np.ones(len(table), bool)))


def _routed(layout: Layout, tables: Bag[pa.Table]) -> Bag[tuple[int, pa.Table]]:
    # With many buckets, a table of the usual size would be cut into crumbs.
    rows = min(_PIECE_ROWS * layout.buckets, _MOST_ROUTED_ROWS)
    return tables.transform(partial(batched, rows=rows)).flat_map(layout.route)


def group_rows(
    layout: Layout, linked: Bag[pa.Table], others: Sequence[Bag[pa.Table]] = (), zones: Zones | None = None
) -> Groups:
    """Buckets of the linked rows and, with them, the register's. With `zones`, the blocks are neighbourhoods."""
    if zones:
        return _routed(layout, linked.map(zones.mark)).shuffle(layout.buckets).map(zones.cut).keep()
    if layout.split_all:
        groups = linked.map(lambda table: (0, [layout.marked(table)]))
        for bag in others:
            groups = groups.union(bag.map(lambda table: (0, [layout.marked(as_register_rows(table))])))
        return groups.keep()
    pieces = _routed(layout, linked)
    for bag in others:
        pieces = pieces.union(_routed(layout, bag.map(as_register_rows)))
    return pieces.shuffle(layout.buckets).keep()
