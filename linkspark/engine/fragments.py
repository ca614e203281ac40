"""Parcels as rows of a DataFrame. Each is cut into fragments, which stand in consecutive rows.

Spark hands rows to Python in Arrow batches, whose binary column holds at most 2 GB, and Spark 3.5 limits a batch
only by its number of rows. Rows of a bounded size bound the batch, however wide the file is.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.engine import parcels
from linkspark.engine.stats import add
from linkspark.frozen import frozen

SCHEMA = "key long, slot int, last boolean, fragment binary"
"""`slot` steers a row to its partition, and `last` marks the end of a parcel."""
APART_KEY = -1
"""Of the rows that hold a field which is kept apart from its item."""
SUM_KEY = -2
"""Of the rows that hold a partition's sum, which was taken as its items were written."""

LARGEST_FRAGMENT = 128 << 10
"""The JVM copies a cell several times on its way to Python: quickly, if it fits the processor's cache."""
BATCH_BYTES = 64 << 20
"""The most that a batch should hold. Each running task has a few copies of one, outside the JVM's heap."""


def fragment_bytes(batch_rows: int) -> int:
    """The size at which this many fragments fit in a batch. It keeps the parcels' buffers aligned."""
    fitting = BATCH_BYTES // batch_rows
    aligned = fitting - fitting % parcels.ALIGNMENT
    return min(max(aligned, parcels.ALIGNMENT), LARGEST_FRAGMENT)


@frozen
class Writer:
    """A task's last step: from (key, item) pairs to rows."""

    fragment_bytes: int
    folder: str | None = None
    """Where large items go as mapped files, leaving only a pointer in the rows."""
    slots: tuple[int, ...] = (0,)

    def __call__(self, pairs: Iterable[tuple[int, Any]]) -> Iterator[pa.RecordBatch]:
        for key, item in pairs:
            yield from self.batches(key, parcels.pack(item, self.folder))

    def batches(self, key: int, parcel: bytes) -> Iterator[pa.RecordBatch]:
        whole = pa.py_buffer(parcel)
        for start in range(0, len(whole), BATCH_BYTES):
            fragments = _cut(whole[start : start + BATCH_BYTES], self.fragment_bytes)
            rows = len(fragments)
            last = np.zeros(rows, bool)
            last[-1] = start + BATCH_BYTES >= len(whole)
            keys = np.full(rows, key, np.int64)
            slots = np.full(rows, self.slots[key % len(self.slots)], np.int32)
            yield pa.record_batch([keys, slots, last, fragments], names=["key", "slot", "last", "fragment"])


def _cut(content: pa.Buffer, size: int) -> pa.Array:
    """The bytes as binary cells, without a copy."""
    offsets = np.append(np.arange(0, len(content), size), len(content)).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), content])


def read_pairs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    """The reverse of `Writer`, wherever the batches cut the parcels."""
    begun: list[pa.Buffer] = []
    for batch in batches:
        first = 0
        for last in np.flatnonzero(batch["last"].to_numpy(zero_copy_only=False)).tolist():
            ending = _bytes_of(batch["fragment"][first : last + 1])
            parcel = b"".join([*begun, ending]) if begun else ending
            begun, first = [], last + 1
            yield batch["key"][last].as_py(), parcels.unpack(parcel)
        if first < len(batch):
            begun.append(_bytes_of(batch["fragment"][first:]))


def _bytes_of(cells: pa.Array) -> pa.Buffer:
    """Arrow keeps consecutive cells end to end, so joining them needs no copy."""
    _, offset_buffer, content = cells.buffers()
    offset_type = np.int64 if pa.types.is_large_binary(cells.type) else np.int32
    offsets = np.frombuffer(offset_buffer, offset_type, cells.offset + len(cells) + 1)
    return content[int(offsets[cells.offset]) : int(offsets[-1])]


def keyed(apart: str | None, items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    """Items as pairs for a `Writer`. The field named `apart` goes just before its item, as a parcel of its own."""
    for item in items:
        if apart and (value := getattr(item, apart)) is not None:
            yield APART_KEY, {apart: value}
            item = replace(item, **{apart: None})
        yield 0, item


def write_and_sum(
    writer: Writer, apart: str | None, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[pa.RecordBatch]:
    """The items' rows, and after them those of the function's sum."""
    found: Any = {}
    for item in items:
        yield from writer(keyed(apart, [item]))
        found = add(found, function(item))
    yield from writer([(SUM_KEY, found)])


def read_items(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """The reverse of `keyed`."""
    fields = None
    for key, item in read_pairs(batches):
        if key == APART_KEY:
            fields = item
        else:
            yield replace(item, **fields) if fields else item
            fields = None


def read_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, list[Any]]]:
    """The items of each key, from rows that are sorted by it."""
    for key, pairs in groupby(read_pairs(batches), itemgetter(0)):
        yield key, [item for _, item in pairs]
