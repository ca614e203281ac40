"""Blocks with more links than register rows. Either some rows were linked twice, or the register lacks some."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import TABLE_ROWS, Bag
from linkspark.engine.stats import Stats
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping, surplus_links
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter


def rows_not_in_register(
    groups: Bag[tuple[int, list[pa.Table]]], grouping: Grouping, covariates: Sequence[str], rows: int
) -> int:
    """In those blocks, the linked rows whose covariates no register row has. There are about `rows` to look at."""
    buckets = -(-rows // TABLE_ROWS)
    fingerprints = groups.flat_map(partial(_fingerprints, grouping, covariates, buckets))
    return int(fingerprints.shuffle(buckets).sum(_count_absent).get("absent", 0))


def _fingerprints(
    grouping: Grouping, covariates: Sequence[str], buckets: int, group: tuple[int, list[pa.Table]]
) -> Iterator[tuple[int, pa.Table]]:
    bucket = Bucket(grouping, group[1])
    chosen = bucket.sound & (surplus_links(bucket.counts) > 0)[bucket.block]
    if chosen.any():
        table = bucket.table.select([roles.KEY_HASH, *covariates]).filter(chosen)
        columns = [table[roles.KEY_HASH].to_numpy().view(np.int64), *map(rounded, table.columns[1:])]
        hashes = row_hashes(pa.table(columns, table.column_names), table.column_names)
        yield from scatter(pa.table({"hash": hashes, "in_register": bucket.in_register[chosen]}), hashes, buckets)


def rounded(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """To single precision, which one of the files may have been through. Adding 0 makes −0 into 0."""
    if not pa.types.is_floating(column.type):
        return column
    with np.errstate(over="ignore"):
        return pa.array(column.to_numpy().astype(np.float32).astype(np.float64) + 0.0)


def _count_absent(group: tuple[int, list[pa.Table]]) -> Stats:
    table = pa.concat_tables(group[1])
    hashes, in_register = table["hash"].to_numpy(), table["in_register"].to_numpy()
    return {"absent": int(np.sum(~np.isin(hashes[~in_register], hashes[in_register])))}
