"""The one shuffle: rows go to buckets by a hash of their block's key, in pieces of many rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import mixed, row_hashes


def scatter(table: pa.Table, hashes: Array, buckets: int) -> Iterator[tuple[int, pa.Table]]:
    """The table cut into one piece for each bucket that gets any rows."""
    # The hash's upper half as a fraction of 2³², times the number of buckets. It saves a division.
    upper_half = hashes >> np.uint64(32)
    bucket = (upper_half * np.uint64(buckets)) >> np.uint64(32)
    # NumPy sorts 16-bit integers by radix, in linear time.
    narrowest = np.uint16 if buckets < 1 << 16 else np.uint32
    return cut(table, bucket.astype(narrowest))


def cut(table: pa.Table, bucket: Array) -> Iterator[tuple[int, pa.Table]]:
    sizes = np.bincount(bucket)
    if np.count_nonzero(sizes) > 1:
        table = pc.take(table, np.argsort(bucket, kind="stable"), boundscheck=False)
    starts = np.cumsum(sizes) - sizes
    for number in np.flatnonzero(sizes):
        yield int(number), table.slice(starts[number], sizes[number])


@frozen
class Layout:
    """Where blocks go. It decides the cost of a run, and never its results."""

    keys: Sequence[str]
    buckets: int
    split_keys: pa.Table | None = None
    """The keys of blocks too large for a task, whose rows are dealt out to all buckets."""
    split_all: bool = False
    """Without blocks: the file is split block 0, and stays where it is."""

    def marked(self, table: pa.Table) -> pa.Table:
        hashes = row_hashes(table, self.keys)
        split = np.full(len(table), 0 if self.split_all else -1, np.int32)
        if self.split_keys is not None:
            known = pa.array(row_hashes(self.split_keys, self.keys))
            position = pc.index_in(pa.array(hashes), known).fill_null(-1).to_numpy()
            same = position >= 0
            for name in self.keys:  # The hash finds the candidate; the real key decides.
                equal = pc.equal(table[name], self.split_keys[name].take(np.maximum(position, 0)))
                same &= equal.fill_null(False).to_numpy()
            split[same] = position[same]
        return table.append_column(roles.KEY_HASH, pa.array(hashes)).append_column(roles.SPLIT, pa.array(split))

    def route(self, table: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        table = self.marked(table)
        hashes = table[roles.KEY_HASH].to_numpy()
        if self.split_keys is not None:
            own = row_hashes(table, [roles.ID]) if roles.ID in table.column_names else table[roles.ROW_HASH].to_numpy()
            hashes = np.where(table[roles.SPLIT].to_numpy() < 0, hashes, mixed(own))
        return scatter(table, hashes, self.buckets)
