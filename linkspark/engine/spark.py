"""The Spark engine. A bag is a DataFrame of parcels, and the Python steps that follow it.

Only the DataFrame API is used, so that Spark Connect works. Steps that follow each other run in one
`mapInArrow`, and each call gets many whole blocks.
"""

import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from linkspark.engine import parcels, tasks
from linkspark.engine.bags import Bag, Engine, T, U
from linkspark.engine.stats import Stats, total
from linkspark.errors import InputError, LinksparkError

FAN_IN = 64
"""With more partitions than this, sums are added in two levels, so that the driver receives few."""
_KEYS_PER_PARTITION = 4


@dataclass(frozen=True)
class _Plan:
    frame: DataFrame
    steps: tuple[tasks.Step, ...]
    partitions: int | None
    folders: tuple[str, ...] = ()
    """Mapped files that nothing else points to."""

    def then(self, step: tasks.Step) -> "_Plan":
        return replace(self, steps=(*self.steps, step))

    def run(self, schema: Any) -> DataFrame:
        return self.frame.mapInArrow(partial(tasks.run, self.steps), schema)

    def parcels(self, folder: str | None, slots: Sequence[int] = (0,)) -> DataFrame:
        """The plan's (key, item) pairs as rows."""
        return self.then(partial(tasks.write_pairs, folder, list(slots))).run(tasks.PARCEL_SCHEMA)

    def stored(self, folder: str | None) -> "_Plan":
        frame = self.then(partial(tasks.write_items, folder)).run(tasks.FRAGMENT_SCHEMA)
        return _Plan(frame, (tasks.read_items,), self.partitions, (folder,) if folder else ())


class SparkBag(Bag[T]):
    def __init__(self, engine: "SparkEngine", plan: Callable[[], _Plan]) -> None:
        self._engine = engine
        self._plan = plan

    def transform(self, function: Callable[[Iterator[T]], Iterable[U]]) -> Bag[U]:
        return SparkBag(self._engine, lambda: self._plan().then(function))

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, SparkBag)

        def plan() -> _Plan:
            left, right = (bag._plan().stored(self._engine.new_folder()) for bag in (self, other))
            return _Plan(left.frame.union(right.frame), left.steps, None)

        return SparkBag(self._engine, plan)

    def shuffle(self, keys: int) -> Bag[Any]:
        engine = self._engine

        def plan() -> _Plan:
            folder, partitions = engine.new_folder(), engine.partitions_for(keys)
            rows = self._plan().parcels(folder, engine.slots(partitions))
            frame = rows.repartition(partitions, "slot").sortWithinPartitions("key")
            return _Plan(frame, (tasks.read_groups,), partitions, (folder,) if folder else ())

        return SparkBag(engine, plan)

    def keep(self) -> Bag[T]:
        return _KeptBag(self._engine, self._plan)

    def release(self) -> None:
        """Only a kept bag holds anything."""

    def sum(self, function: Callable[[T], Stats]) -> Stats:
        with spark_errors():
            plan = self._plan().then(lambda items: [(0, total(map(function, items)))])
            frame = plan.parcels(None).selectExpr("cast(spark_partition_id() as long) as key", "parcel")
            if (plan.partitions or 0) > FAN_IN:
                groups = math.isqrt(plan.partitions or 0)
                frame = frame.repartition(groups, frame["key"] % groups).sortWithinPartitions("key")
                frame = _Plan(frame, (tasks.read_groups, _add_groups), groups).parcels(None)
            rows = frame.select("key", "parcel").collect()
        # From a bytearray, arrays come out writable.
        return total(parcels.unpack(bytearray(row["parcel"])) for row in sorted(rows, key=lambda row: row["key"]))

    def frame(self, schema: pa.Schema) -> DataFrame:
        return self._plan().then(partial(tasks.write_tables, schema)).run(from_arrow_schema(schema))


def _add_groups(groups: Iterator[tuple[int, list[Stats]]]) -> Iterator[tuple[int, Stats]]:
    if (first := next(groups, None)) is not None:
        yield first[0], total(part for _, parts in chain([first], groups) for part in parts)


class _KeptBag(SparkBag[T]):
    def __init__(self, engine: "SparkEngine", origin: Callable[[], _Plan]) -> None:
        super().__init__(engine, self._current)
        self._origin = origin
        self._held: _Plan | None = None
        self._released = False
        engine.kept.append(self)

    def _current(self) -> _Plan:
        if self._released or self._engine.closed:
            return self._origin()
        if self._held is None:
            plan = self._origin()
            # Straight after a shuffle the rows are parcels already.
            self._held = plan if plan.steps == (tasks.read_groups,) else plan.stored(self._engine.new_folder())
            # Serialized, a spilled partition is read back into one buffer, which a small heap cannot give.
            self._held.frame.persist(StorageLevel.MEMORY_AND_DISK_DESER)
        return self._held

    def release(self) -> None:
        held, self._held, self._released = self._held, None, True
        if held:
            with suppress(Py4JError, PySparkException, ConnectionError):  # Spark may be gone already.
                held.frame.unpersist()
            for folder in held.folders:
                shutil.rmtree(folder, ignore_errors=True)


class SparkEngine(Engine):
    distributed = True

    def __init__(self, session: SparkSession, mapped_folder: str | None = None) -> None:
        self.session = session
        self.shares_disk = runs_locally(session)
        context = _context(session)
        self.cores = context.defaultParallelism if context else 8
        self.kept: list[Bag[Any]] = []
        self.closed = False
        self._mapped_folder = mapped_folder
        self._slots: dict[int, list[int]] = {}

    def spread(self, items: Sequence[T]) -> Bag[T]:
        partitions = max(1, len(items))
        read = partial(tasks.read_numbered, list(items))
        return SparkBag(self, lambda: _Plan(self.session.range(0, len(items), 1, partitions), (read,), partitions))

    def tables(self, frame: DataFrame) -> Bag[pa.Table]:
        # Counting a DataFrame's partitions is not in the DataFrame API; its files are the best guess.
        return SparkBag(self, lambda: _Plan(frame, (tasks.read_tables,), len(frame.inputFiles()) or None))

    def close(self) -> None:
        self.closed = True
        while self.kept:
            self.kept.pop().release()

    def new_folder(self) -> str | None:
        return tempfile.mkdtemp(dir=self._mapped_folder) if self._mapped_folder and not self.closed else None

    def partitions_for(self, keys: int) -> int:
        """Whole waves of tasks. A partition of pointers can be long; one of parcels must fit Spark's memory."""
        per_partition = _KEYS_PER_PARTITION * (16 if self._mapped_folder and not self.closed else 1)
        return max(1, min(keys, self.cores * math.ceil(keys / (per_partition * self.cores))))

    def slots(self, partitions: int) -> list[int]:
        """For each partition a number that Spark hashes to it, since few hashed keys would fall unevenly."""
        if partitions not in self._slots:
            numbers = self.session.range(0, 30 * partitions, 1, 1).selectExpr("cast(id as int) as slot")
            rows = numbers.selectExpr("slot", f"pmod(hash(slot), {partitions}) as home").collect()
            found = {row["home"]: row["slot"] for row in rows}
            self._slots[partitions] = [found.get(home, home) for home in range(partitions)]
        return self._slots[partitions]


def small_frame(session: SparkSession, tables: Bag[pa.Table], schema: pa.Schema) -> DataFrame:
    """A table that the driver holds, as a Spark DataFrame."""
    held = tables.sum(lambda table: {"tables": [table]}).get("tables", [])
    return SparkEngine(session).spread([pa.concat_tables([schema.empty_table(), *held])]).frame(schema)


def _context(session: SparkSession) -> Any:
    """The SparkContext, which Spark Connect does not have."""
    return None if "connect" in type(session).__module__ else session.sparkContext


def runs_locally(session: SparkSession) -> bool:
    context = _context(session)
    return bool(context and re.fullmatch(r"local(\[.*\])?", context.master))


@contextmanager
def spark_errors() -> Iterator[None]:
    """Turn Spark's errors into short ones, with no Java trace and nothing that could quote a record."""
    try:
        yield
    except (Py4JError, PySparkException) as error:
        text = str(error)
        for mark, kind in ((tasks.INPUT_MARK, InputError), (tasks.FAILURE_MARK, LinksparkError)):
            if found := re.search(f"{mark}(.*?){tasks.END_MARK}", text, re.DOTALL):
                raise kind(found[1] if kind is InputError else f"A task failed: {found[1]}") from None
        if "No module named 'linkspark'" in text:
            raise LinksparkError("The executors lack linkspark. Ship it with --py-files (docs/cluster.md).") from None
        known = r"No space left on device|Permission denied|No module named '[\w.]+'"
        causes = re.findall(rf"(?<=\[)[A-Z][A-Z_.]{{7,}}(?=\])|\b[A-Z]\w+(?:Exception|Error|Failure)\b|{known}", text)
        summary = ", ".join(list(dict.fromkeys(causes))[:8]) or type(error).__name__
        if re.search("FAILED_READ_FILE|CANNOT_READ_FILE|CAST_INVALID_INPUT", summary) and "IOE" not in summary:
            raise InputError(f"Spark could not read the input ({summary}).") from None
        hint = " Give it more heap: see docs/cluster.md." if "OutOfMemoryError" in text else ""
        raise LinksparkError(f"Spark failed ({summary}). Its own log has the details.{hint}") from None
