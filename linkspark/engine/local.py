"""The in-process engine: partitions are lists, and threads work on them."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, T, U
from linkspark.engine.stats import total
from linkspark.progress import counted_tasks

Partitions = Sequence[Callable[[], Iterable[Any]]]


def _in_parallel(work: Callable[[Iterable[Any]], U], partitions: Partitions) -> list[U]:
    with counted_tasks(len(partitions)) as finished:

        def task(partition: Callable[[], Iterable[Any]]) -> U:
            result = work(partition())
            finished()
            return result

        threads = min(len(partitions), LocalEngine.cores)
        if threads <= 1:
            return list(map(task, partitions))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(task, partitions))


def _holding(lists: Iterable[list[Any]]) -> Partitions:
    return [partial(iter, items) for items in lists]


class LocalBag(Bag[T]):
    def __init__(self, partitions: Callable[[], Partitions]) -> None:
        self._partitions = partitions

    def transform(self, function: Callable[[Iterator[T]], Iterable[U]]) -> Bag[U]:
        def run(partition: Callable[[], Iterable[T]]) -> Iterable[U]:
            return function(iter(partition()))

        return LocalBag(lambda: [partial(run, partition) for partition in self._partitions()])

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, LocalBag)
        return LocalBag(lambda: [*self._partitions(), *other._partitions()])

    def shuffle(self, keys: int) -> Bag[Any]:
        def gather() -> Partitions:
            groups = defaultdict(list)
            for pairs in _in_parallel(list, self._partitions()):
                for key, value in pairs:
                    groups[key].append(value)
            return _holding([(key, groups[key])] for key in sorted(groups))

        return LocalBag(gather)

    def keep(self, apart: str | None = None) -> Bag[T]:
        @cache
        def computed() -> Partitions:
            return _holding(_in_parallel(list, self._partitions()))

        return LocalBag(computed)

    def release(self) -> None:
        if forget := getattr(self._partitions, "cache_clear", None):  # Only a kept bag has it.
            forget()

    def sum(self, function: Callable[[T], U | None]) -> U:
        by_partition = _in_parallel(lambda items: total(map(function, items)), self._partitions())
        return total(by_partition)

    def frame(self, schema: pa.Schema) -> pd.DataFrame:
        tables = [table.cast(schema) for part in _in_parallel(list, self._partitions()) for table in part]
        whole = pa.concat_tables([schema.empty_table(), *tables])
        # NumPy has no missing integer, and floats would round long ids.
        if any(column.null_count and column.type == pa.int64() for column in whole.columns):
            return whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
        return whole.to_pandas()


class LocalEngine(Engine):
    distributed = False
    shares_disk = True
    cores = int(os.environ.get("LINKSPARK_THREADS") or os.cpu_count() or 1)

    def spread(self, items: Sequence[T]) -> Bag[T]:
        return LocalBag(lambda: _holding([item] for item in items))

    def tables(self, frame: pd.DataFrame | pa.Table) -> Bag[pa.Table]:
        table = frame if isinstance(frame, pa.Table) else pa.Table.from_pandas(frame, preserve_index=False)
        return self.spread([table.slice(start, TABLE_ROWS) for start in range(0, len(table), TABLE_ROWS)])

    def close(self) -> None:
        """Kept lists are freed with the bags that hold them."""
