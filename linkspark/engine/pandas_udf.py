"""A task's chain of steps as a pandas UDF, for `DataFrame.mapInPandas`."""

from collections.abc import Callable, Iterator

import pandas as pd
import pyarrow as pa

from linkspark.engine import tasks

PandasUdf = Callable[[Iterator[pd.DataFrame]], Iterator[pd.DataFrame]]

_FRAGMENTS = pa.schema([("key", pa.int64()), ("last", pa.bool_()), ("fragment", pa.large_binary())])
"""The columns of `fragments.SCHEMA` that its readers use."""


def as_pandas_udf(name: str, steps: tuple[tasks.Step, ...]) -> PandasUdf:
    """For steps that start by reading fragments. Spark's plan and its UI show the UDF under `name`."""

    def udf(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return tasks.run((_to_arrow, *steps, _to_pandas), frames)

    udf.__name__ = name
    return udf


def _to_arrow(frames: Iterator[pd.DataFrame]) -> Iterator[pa.RecordBatch]:
    for frame in frames:
        yield pa.RecordBatch.from_pandas(frame, _FRAGMENTS, preserve_index=False)


def _to_pandas(batches: Iterator[pa.RecordBatch]) -> Iterator[pd.DataFrame]:
    """Columns stay in Arrow's memory: that needs no copy, and NumPy would round long ids that have a null."""
    for batch in batches:
        yield batch.to_pandas(types_mapper=pd.ArrowDtype)
