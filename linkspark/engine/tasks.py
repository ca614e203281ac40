"""What runs inside a Spark task: Arrow batches in, a chain of functions, Arrow batches out."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from linkspark.engine import parcels
from linkspark.engine.bags import TABLE_ROWS, batched
from linkspark.engine.process import settle_worker
from linkspark.errors import InputError, LinksparkError

Step = Callable[[Iterator[Any]], Iterable[Any]]
INPUT_MARK, FAILURE_MARK, END_MARK = "<linkspark-input>", "<linkspark-failure>", "</linkspark>"

_FRAMES_SHOWN = 4
"""Enough of a traceback to get from a library's insides back to our own code."""
_ROWS_TO_JVM = 65_536
"""Rows in a batch of output. The JVM holds a whole batch outside its heap."""


def run(steps: tuple[Step, ...], batches: Iterator[Any]) -> Iterator[Any]:
    """Chain the steps. Errors are marked so that the driver can find them inside Spark's own."""
    settle_worker()
    try:
        stream: Iterator[Any] = batches
        for step in steps:
            stream = iter(step(stream))
        yield from stream
    except Exception as error:
        raise RuntimeError(_marked(error)) from None


def _marked(error: Exception) -> str:
    if not isinstance(error, InputError):
        return f"{FAILURE_MARK}{describe(error)}{END_MARK}"
    # The driver has listed and opened the input. If the system denies it to a task, the input is not at fault.
    cause = error.__context__
    if isinstance(cause, OSError) and cause.errno:
        return f"{FAILURE_MARK}{describe(cause)}{END_MARK}"
    return f"{INPUT_MARK}{error}{END_MARK}"


def describe(error: BaseException) -> str:
    """An error's kind and place. A library's own message may quote a record, so it is left out."""
    if isinstance(error, LinksparkError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-_FRAMES_SHOWN:]
    place = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames))
    cause = ""
    if isinstance(error, OSError) and error.strerror:
        cause = f" ({error.strerror})"
    elif isinstance(error, ImportError):
        cause = f" ({error})"
    return f"{type(error).__name__}{cause} at {place}"


def read_tables(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Arrow cuts a partition into small batches; the work that follows prefers large ones."""
    return batched((pa.Table.from_batches([batch]) for batch in batches), TABLE_ROWS)


def read_numbered(packed: list[bytes], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """The items whose numbers are in the rows."""
    for batch in batches:
        for number in batch["id"].to_pylist():
            yield parcels.unpack(packed[number])


def write_tables(schema: pa.Schema, tables: Iterator[pa.Table]) -> Iterator[pa.RecordBatch]:
    for table in tables:
        yield from table.cast(schema).to_batches(max_chunksize=_ROWS_TO_JVM)
