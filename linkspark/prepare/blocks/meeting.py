"""Bringing together the rows that share a key, from one table or from two."""

from collections.abc import Iterator
from functools import partial

import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter

Met = tuple[pa.Table | None, pa.Table | None]
"""A bucket's rows of the first table and of the second, with None for a table that has none there."""


def gather(key: str, buckets: int, tables: Bag[pa.Table]) -> Bag[pa.Table]:
    """Tables that each hold all the rows of their keys, in no fixed order."""
    pieces = tables.flat_map(lambda table: scatter(table, row_hashes(table, [key]), buckets))
    return pieces.shuffle(buckets).map(lambda group: pa.concat_tables(group[1]))


def meet(key: str, buckets: int, first: Bag[pa.Table], second: Bag[pa.Table]) -> Bag[Met]:
    """Rows of the two with the same key come to the same bucket."""
    left, right = (bag.flat_map(partial(_route, key, buckets, side)) for side, bag in enumerate((first, second)))
    return left.union(right).shuffle(buckets).map(_parted)


def if_any(table: pa.Table) -> list[pa.Table]:
    """For `flat_map`, to leave out tables without rows."""
    return [table] if len(table) else []


def _route(key: str, buckets: int, side: int, table: pa.Table) -> Iterator[tuple[int, tuple[int, pa.Table]]]:
    return ((bucket, (side, piece)) for bucket, piece in scatter(table, row_hashes(table, [key]), buckets))


def _parted(group: tuple[int, list[tuple[int, pa.Table]]]) -> Met:
    first, second = ([piece for side, piece in group[1] if side == wanted] for wanted in (0, 1))
    return pa.concat_tables(first) if first else None, pa.concat_tables(second) if second else None
