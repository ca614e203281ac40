"""The pandas UDFs: each link's p-value, and the recovery of each block.

Each is a few lines around a function that knows nothing of Spark. In process, `Bag.map_in_pandas` calls it directly.
On Spark it is `DataFrame.mapInPandas`, and the plan shows the function's name. A call gets a bucket of many whole
blocks, since a call for each block would cost far more than the arithmetic does.

`results.scalar_udfs` has the fitted mean and the p-value for a user's own queries.
"""

from collections.abc import Callable

import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.engine.shard import Shard
from linkspark.records.assessment import TRAVELLING, column, received
from linkspark.records.repair import Repair


def with_p_values(shards: Bag[Shard], assess: Callable[[Shard], pa.Table]) -> Bag[pa.Table]:
    """A row for each link, with its fitted mean, its p-value and its chance of being wrong."""

    def mismatch_p_values(shard: Shard) -> list[pa.Table]:
        # A part of a split block may hold the register's rows alone.
        return [assess(shard)] if len(shard) else []

    return shards.map_in_pandas(mismatch_p_values)


def with_blocks_recovered(flagged: Bag[pa.Table], repair: Repair) -> Bag[pa.Table]:
    """Each row with the response that it receives. The movable rows of split blocks must have been taken out."""

    def recover_blocks(links: pa.Table) -> list[pa.Table]:
        is_part_of_split_block = column(links, "split")[0] >= 0
        return [received(links, links.select(TRAVELLING)) if is_part_of_split_block else repair.within_blocks(links)]

    return flagged.map_in_pandas(recover_blocks)


def with_split_blocks_recovered(movable: Bag[pa.Table], repair: Repair) -> Bag[pa.Table]:
    """The same for the movable rows of split blocks, if one task can hold them. For more, see `distributed_sort`."""

    def recover_split_blocks(gathered: tuple[int, list[pa.Table]]) -> list[pa.Table]:
        links = pa.concat_tables(gathered[1]).sort_by("split")
        return [repair.within_blocks(links, "split")]

    return movable.map(lambda links: (0, links)).shuffle(1).map_in_pandas(recover_split_blocks)
