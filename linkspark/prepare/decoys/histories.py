"""Links of several rows, under `link_id`: checking that they can be swapped whole, and counting them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.row_fields import Histories
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Bucket, Grouping
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.meeting import gather, if_any
from linkspark.prepare.blocks.row_counts import Groups
from linkspark.prepare.columns.checking import flag
from linkspark.prepare.decoys.dealing import first_rows, turns
from linkspark.read.values import is_null

_IS_OPEN = "§is_open"


@frozen
class LinkCounts(Sums):
    links: int
    split: dict[int, int]
    """By split block: those that are no safe match."""
    varying: dict[str, int]
    """By column that must be constant within a link: those in which it is not."""


def count_links(groups: Groups, grouping: Grouping, constant: Mapping[str, str], buckets: int) -> LinkCounts:
    """`constant` has the user's name for each checked column that must not vary within a link."""
    rows = groups.flat_map(partial(_hashed, grouping, list(constant)))
    found = gather(roles.LINK_ID, buckets, rows).sum(partial(_count, list(constant)))
    varying = {constant[target]: links for target, links in found.varying.items() if links}
    if varying:
        listed = ", ".join(f"{name!r} (in {links:,} links)" for name, links in varying.items())
        raise InputError(
            f"The rows of a link are right or wrong together, and a decoy gives them all one base record. So under "
            f"link_id only linked_columns may vary within a link, but these do too: {listed}. If they came with the "
            "history, as a year or an age in that year may have, list them in linked_columns. If the history is in "
            "the base file and the link brought one record, list the history's columns as the linked ones."
        )
    return replace(found, split={block: found.split.get(block, 0) for block in grouping.split_counts})


def _hashed(grouping: Grouping, names: list[str], group: tuple[int, list[pa.Table]]) -> list[pa.Table]:
    table = Bucket(grouping, group[1]).used_rows()
    columns = {name: row_hashes(table, [name]) + is_null(table[name]) for name in names}
    is_open = ~(flag(table, roles.SAFE) | flag(table, roles.VALIDATION))
    return if_any(
        pa.table(columns | {_IS_OPEN: is_open} | {name: table[name] for name in (roles.LINK_ID, roles.SPLIT)})
    )


def _count(names: list[str], table: pa.Table) -> LinkCounts:
    link = row_hashes(table, [roles.LINK_ID])
    order = np.argsort(link)
    links = Segments.of_runs(link[order])
    values = {name: table[name].to_numpy()[order] for name in names}
    split = table[roles.SPLIT].to_numpy()[order[links.starts]][flag(table, _IS_OPEN)[order[links.starts]]]
    return LinkCounts(
        links=len(links),
        split={int(block): int(count) for block, count in zip(*np.unique(split, return_counts=True), strict=True)},
        varying={name: int(np.sum(links.min(one) != links.max(one))) for name, one in values.items()},
    )


def bereft_blocks(grouping: Grouping, table: pa.Table) -> Array:
    """The keys' hashes of the blocks that have lost every row of some link."""
    bucket = Bucket(grouping, [table])
    gone = ~bucket.used & ~bucket.safe & ~np.isin(turns(table), turns(table)[bucket.used])
    return table[roles.KEY_HASH].to_numpy()[gone & ~is_null(table[roles.LINK_ID])]


def with_histories(shard: Shard, rows: pa.Table, counts: LinkCounts, bereft: Array) -> Shard:
    """Lost links matter only to one that they leave alone in its block."""
    is_first, spread = np.zeros(len(rows), bool), shard.blocks.spread
    is_first[first_rows(rows)] = True
    links = shard.blocks.sum(1.0 * is_first) if shard.part_of is None else np.array([counts.split[shard.part_of]])
    links = np.maximum(spread(links), 1).astype(np.int64)
    is_bereft = (links == 1) & ~shard.safe & np.isin(rows[roles.KEY_HASH].to_numpy(), bereft)
    return replace(shard, histories=Histories(turns(rows), is_first, links, is_bereft))
