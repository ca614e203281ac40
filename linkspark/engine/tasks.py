"""What runs inside a Spark task: Arrow batches of parcels in, a chain of functions, Arrow batches out."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import pyarrow as pa

from linkspark.engine import parcels
from linkspark.engine.bags import TABLE_ROWS, batched
from linkspark.errors import InputError, LinksparkError

Step = Callable[[Iterator[Any]], Iterable[Any]]
PARCEL_SCHEMA = "key long, slot int, parcel binary"
FRAGMENT_SCHEMA = "last boolean, fragment binary"
FRAGMENT_BYTES = 1 << 17
"""The JVM copies a cached cell several times on its way to Python: quickly, if it fits the processor's cache."""
INPUT_MARK, FAILURE_MARK, END_MARK = "<linkspark-input>", "<linkspark-failure>", "</linkspark>"


def run(steps: tuple[Step, ...], batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Chain the steps. Errors are marked so that the driver can find them inside Spark's own."""
    try:
        stream: Iterator[Any] = batches
        for step in steps:
            stream = iter(step(stream))
        yield from stream
    except InputError as error:
        raise RuntimeError(f"{INPUT_MARK}{error}{END_MARK}") from None
    except Exception as error:
        raise RuntimeError(f"{FAILURE_MARK}{describe(error)}{END_MARK}") from None


def describe(error: BaseException) -> str:
    """An error's kind and place. A library's own message may quote a record, so it is left out."""
    if isinstance(error, LinksparkError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    place = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames))
    cause = ""
    if isinstance(error, OSError) and error.strerror:
        cause = f" ({error.strerror})"
    elif isinstance(error, ImportError):
        cause = f" ({error})"
    return f"{type(error).__name__}{cause} at {place}"


def _keyed_items(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for key, parcel in zip(batch["key"].to_pylist(), batch["parcel"], strict=True):
            yield key, parcels.unpack(parcel.as_buffer())


def read_items(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """The reverse of `write_items`."""
    held = []
    for batch in batches:
        for last, fragment in zip(batch["last"].to_pylist(), batch["fragment"], strict=True):
            held.append(fragment.as_buffer())
            if last:
                parcel, held = b"".join(held), []
                yield parcels.unpack(parcel)


def read_groups(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, list[Any]]]:
    for key, pairs in groupby(_keyed_items(batches), itemgetter(0)):
        yield key, [item for _, item in pairs]


def read_tables(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Arrow cuts a partition into small batches; the work that follows prefers large ones."""
    return batched((pa.Table.from_batches([batch]) for batch in batches), TABLE_ROWS)


def read_numbered(items: list[Any], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    return (items[number] for batch in batches for number in batch["id"].to_pylist())


def write_pairs(folder: str | None, slots: list[int], pairs: Iterator[tuple[int, Any]]) -> Iterator[pa.RecordBatch]:
    for key, item in pairs:
        parcel = parcels.pack(item, folder)
        cell = _cells(parcel, len(parcel))
        slot = pa.array([slots[key % len(slots)]], pa.int32())
        yield pa.record_batch([pa.array([key], pa.int64()), slot, cell], names=["key", "slot", "parcel"])


def write_items(folder: str | None, items: Iterator[Any]) -> Iterator[pa.RecordBatch]:
    """Each item as consecutive rows, which must stay in their order."""
    for item in items:
        fragments = _cells(parcels.pack(item, folder), FRAGMENT_BYTES)
        last = [False] * (len(fragments) - 1) + [True]
        yield pa.record_batch([pa.array(last), fragments], names=["last", "fragment"])


def _cells(data: bytes, size: int) -> pa.Array:
    """The bytes cut into binary cells, without a copy."""
    offsets = pa.array([*range(0, len(data), size), len(data)], pa.int32())
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, offsets.buffers()[1], pa.py_buffer(data)])


def write_tables(schema: pa.Schema, tables: Iterator[pa.Table]) -> Iterator[pa.RecordBatch]:
    for table in tables:
        yield from table.cast(schema).to_batches(max_chunksize=65_536)
