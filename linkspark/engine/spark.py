"""The Spark engine. A bag is a DataFrame of parcels, and the Python steps that follow it.

Only the DataFrame API is used, so that Spark Connect works. Steps that follow each other run in one
`mapInArrow`, or in one `mapInPandas` if any of them asks for it, and each call gets many whole blocks.
"""

import math
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from linkspark.engine import batch_limit, fragments, parcels, tasks
from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, T, U
from linkspark.engine.pandas_udf import as_pandas_udf
from linkspark.engine.sizing import FEW_TASKS, partitions_for
from linkspark.engine.spark_failures import explain
from linkspark.engine.stats import total
from linkspark.engine.uncached import SteadyInputs
from linkspark.frozen import frozen
from linkspark.storage import has_jvm

FAN_IN = 64
"""With more partitions than this, sums are added in two levels, so that the driver receives few."""
CLOSURE_BYTES = 4 << 20
"""Items up to this size in all ride in the tasks' closure, which every task receives whole."""
UPLOAD_BYTES = 72 << 20
"""Larger ones go as data, this much at a time. It is above the 64 MB from which Spark Connect stores a table on
the server, instead of repeating it in each request, and below the 128 MB that a request or a task may hold."""
_USUAL_BATCH_ROWS = 10_000
"""Spark's default."""
_SLOT_TRIES = 30
"""Numbers hashed for each partition, in search of one that falls in it. All miss with a chance of e⁻³⁰."""


@frozen
class _Plan:
    frame: DataFrame
    steps: tuple[tasks.Step, ...]
    partitions: int | None
    folder: str | None = None
    """Holds mapped files that nothing else points to."""
    udf_names: tuple[str, ...] = ()
    """Of the steps that asked for a pandas UDF."""
    has_apart: bool = False
    """Whether some rows hold a field that was kept apart."""

    @property
    def is_just_shuffled(self) -> bool:
        """Then the rows are parcels already, and can be kept as they are."""
        return self.steps == (fragments.read_groups,)

    def then(self, step: tasks.Step) -> "_Plan":
        return replace(self, steps=(*self.steps, step))

    def run(self, schema: Any) -> DataFrame:
        if self.udf_names:
            return self.frame.mapInPandas(as_pandas_udf("_and_".join(self.udf_names), self.steps), schema)
        return self.frame.mapInArrow(partial(tasks.run, self.steps), schema)

    def written(self, writer: fragments.Writer) -> DataFrame:
        """The plan's (key, item) pairs as rows."""
        return self.then(writer).run(fragments.SCHEMA)

    def stored(self, writer: fragments.Writer, apart: str | None = None) -> "_Plan":
        """The same items, with all steps so far behind the DataFrame."""
        frame = self.then(partial(fragments.keyed, apart)).written(writer)
        return _Plan(frame, (fragments.read_items,), self.partitions, writer.folder, has_apart=bool(apart))

    def lean(self) -> "_Plan":
        return replace(self, frame=self.frame.where(f"key != {fragments.APART_KEY}")) if self.has_apart else self


def _regrouped(rows: DataFrame, partitions: int) -> DataFrame:
    """Fragments in the partitions of their slots, sorted by key, with each parcel's still consecutive."""
    numbered = rows.selectExpr("*", "monotonically_increasing_id() as position")
    return numbered.repartition(partitions, "slot").sortWithinPartitions("key", "position").drop("position")


class SparkBag(Bag[T]):
    def __init__(self, engine: "SparkEngine", plan: Callable[[], _Plan], parts: Sequence["SparkBag[T]"] = ()) -> None:
        """A union has `parts`. They write to a shuffle directly, which spares their rows a trip through Python."""
        self._engine = engine
        self._plan = plan
        self._parts = parts

    def transform(self, function: Callable[[Iterator[T]], Iterable[U]]) -> Bag[U]:
        return SparkBag(self._engine, lambda: self._plan().then(function))

    def map_in_pandas(self, function: Callable[[T], Iterable[U]]) -> Bag[U]:
        mapped = self.flat_map(function)
        assert isinstance(mapped, SparkBag)

        def plan() -> _Plan:
            found = mapped._plan()
            if found.steps[0] not in (fragments.read_items, fragments.read_groups):
                # A user's own columns would lose their types on the way through pandas.
                found = self._plan().stored(self._engine.new_writer()).then(found.steps[-1])
            return replace(found, udf_names=(*found.udf_names, function.__name__))

        return SparkBag(self._engine, plan)

    def union(self, other: Bag[T]) -> Bag[T]:
        assert isinstance(other, SparkBag)

        def plan() -> _Plan:
            left = self._plan().stored(self._engine.new_writer())
            right = other._plan().stored(self._engine.new_writer())
            partitions = (left.partitions or 1) + (right.partitions or 1)
            return _Plan(left.frame.union(right.frame), left.steps, partitions)

        return SparkBag(self._engine, plan, [*(self._parts or [self]), *(other._parts or [other])])

    def shuffle(self, keys: int) -> Bag[Any]:
        def plan() -> _Plan:
            partitions = partitions_for(keys)
            writer = replace(self._engine.new_writer(), slots=self._engine.slots(partitions))
            written = (part._plan().written(writer) for part in self._parts or [self])
            frame = _regrouped(reduce(lambda left, right: left.union(right), written), partitions)
            return _Plan(frame, (fragments.read_groups,), partitions, writer.folder)

        return SparkBag(self._engine, plan)

    def keep(self, apart: str | None = None) -> Bag[T]:
        return _KeptBag(self._engine, self._plan, apart) if self._engine.has_cache else self

    def lean(self) -> Bag[T]:
        return SparkBag(self._engine, lambda: self._plan().lean())

    def release(self) -> None:
        """Only a kept bag holds anything."""

    def sum(self, function: Callable[[T], U | None]) -> U:
        with spark_errors():
            plan = self._plan().then(partial(_add_up, function))
            writer = self._engine.inline_writer if _are_many(plan.partitions) else self._engine.sum_writer
            return self._total(plan.written(writer), plan.partitions)

    def _total(self, sums: DataFrame, partitions: int | None) -> Any:
        """Of one parcel from each partition."""
        if partitions and _are_many(partitions):
            groups = math.isqrt(partitions)
            sums = sums.selectExpr("key", f"spark_partition_id() % {groups} as slot", "last", "fragment")
            added = _Plan(_regrouped(sums, groups), (fragments.read_items, partial(_add_up, lambda one: one)), groups)
            sums = added.written(self._engine.inline_writer)
        rows = sums.select("last", "fragment").collect()
        self._engine.inputs.check()
        return total(_collected_items(rows))

    def frame(self, schema: pa.Schema) -> DataFrame:
        # By default, Spark 3.5 would take a clock time for one in UTC, and move it to the session's zone.
        types = from_arrow_schema(schema, prefer_timestamp_ntz=True)
        return self._plan().then(partial(tasks.write_tables, schema)).run(types)


def _are_many(partitions: int | None) -> bool:
    return (partitions or 0) > FAN_IN


def _add_up(function: Callable[[T], Any], items: Iterator[T]) -> Iterator[tuple[int, Any]]:
    yield 0, total(map(function, items))


def _collected_items(rows: Iterable[Any]) -> Iterator[Any]:
    """Spark collects rows in the order of their partitions, which fixes the order of a sum."""
    parcel = bytearray()
    for row in rows:
        parcel += row["fragment"]
        if row["last"]:
            yield parcels.unpack_once(parcel)
            parcel = bytearray()


class _KeptBag(SparkBag[T]):
    def __init__(self, engine: "SparkEngine", origin: Callable[[], _Plan], apart: str | None) -> None:
        super().__init__(engine, self._current)
        self._origin, self._apart = origin, apart
        self._held: _Plan | None = None
        self._cached: DataFrame | None = None
        self._released = False
        engine.kept.append(self)

    def _current(self) -> _Plan:
        if self._released or self._engine.closed:
            return self._origin()
        if self._held is None:
            plan = self._origin()
            self._held = plan if plan.is_just_shuffled else plan.stored(self._engine.new_writer(), self._apart)
            self._cache(self._held.frame)
        return self._held

    def _cache(self, rows: DataFrame) -> None:
        # Serialized, a spilled partition is read back into one buffer, which a small heap cannot give.
        self._cached = rows.persist(StorageLevel.MEMORY_AND_DISK_DESER)

    @property
    def is_pending(self) -> bool:
        return self._held is None and not (self._released or self._engine.closed)

    def sum(self, function: Callable[[T], U | None]) -> U:
        """The first sum is taken as the items are made, which spares them a trip from the cache to Python."""
        if not self.is_pending:
            return super().sum(function)
        with spark_errors():
            plan = self._origin()
            if plan.is_just_shuffled:
                self._held = plan
                self._cache(plan.frame)
                return super().sum(function)
            writer = self._engine.new_writer()
            rows = plan.then(partial(fragments.write_and_sum, writer, self._apart, function)).run(fragments.SCHEMA)
            items, sums = (rows.where(f"key {relation} {fragments.SUM_KEY}") for relation in ("!=", "="))
            self._held = _Plan(items, (fragments.read_items,), plan.partitions, writer.folder, (), bool(self._apart))
            with batch_limit.lifted_for(plan.frame) if plan.steps[0] is tasks.read_tables else nullcontext():
                self._cache(rows)
                try:
                    return self._total(sums, plan.partitions)
                except BaseException:
                    self._forget()  # The function's failure must not come again with every use of the items.
                    raise

    def map(self, function: Callable[[T], U]) -> Bag[U]:
        return _MappedBag(self, function)

    def lean(self) -> Bag[T]:
        return self if self.is_pending else super().lean()

    def release(self) -> None:
        self._released = True
        self._forget()

    def _forget(self) -> None:
        held, cached = self._held, self._cached
        self._held = self._cached = None
        if held is None or cached is None:
            return
        with suppress(Py4JError, PySparkException, ConnectionError):  # Spark may be gone already.
            cached.unpersist()
        # The folder itself stays, since Spark writes there again if it loses what was made from these items.
        for file in Path(held.folder).glob("*") if held.folder else ():
            file.unlink(missing_ok=True)


class _MappedBag(SparkBag[U]):
    """A function of a kept bag's items. Its sums are that bag's, so the first is still taken as the items are made."""

    def __init__(self, kept: _KeptBag[Any], function: Callable[[Any], U]) -> None:
        super().__init__(kept._engine, lambda: kept._plan().then(partial(map, function)))
        self._kept, self._function = kept, function

    def lean(self) -> Bag[U]:
        return self._kept.lean().map(self._function)

    def sum(self, function: Callable[[U], T | None]) -> T:
        first = self._function
        return self._kept.sum(lambda item: function(first(item)))


class SparkEngine(Engine):
    distributed = True

    def __init__(self, session: SparkSession, mapped_folder: str | None = None, has_cache: bool = True) -> None:
        self.session = session
        self.has_cache = has_cache
        self.inputs = SteadyInputs()
        self.shares_disk = runs_locally(session)
        self.cores = session.sparkContext.defaultParallelism if has_jvm(session) else FEW_TASKS
        self.kept: list[Bag[Any]] = []
        self.closed = False
        self.inline_writer = fragments.Writer(_fragment_bytes(session))
        self._mapped_folder = mapped_folder
        self._slots: dict[int, tuple[int, ...]] = {}

    def spread(self, items: Sequence[T]) -> Bag[T]:
        # Closing removes the mapped files, so the items are sent once more if they are needed after that.
        send_once = cache(lambda closed: self._sent(items))
        return SparkBag(self, lambda: send_once(self.closed))

    def _sent(self, items: Sequence[Any]) -> _Plan:
        """A partition for each item."""
        partitions = max(1, len(items))
        folder = self.new_writer().folder
        packed = [parcels.pack(item, folder) for item in items]
        if sum(map(len, packed)) <= CLOSURE_BYTES:
            numbers = self.session.range(0, len(items), 1, partitions)
            return _Plan(numbers, (partial(tasks.read_numbered, packed),), partitions)
        writer = replace(self.inline_writer, slots=self.slots(partitions))
        batches = [batch for number, parcel in enumerate(packed) for batch in writer.batches(number, parcel)]
        uploaded = self._uploaded(pa.Table.from_batches(batches))
        return _Plan(_regrouped(uploaded, partitions), (fragments.read_items,), partitions)

    def _uploaded(self, rows: pa.Table) -> DataFrame:
        pieces: list[list[tuple[Any, ...]]] = [[]]
        piece_bytes = 0
        for row in zip(*(column.to_pylist() for column in rows.columns), strict=True):
            if piece_bytes >= UPLOAD_BYTES:
                pieces.append([])
                piece_bytes = 0
            pieces[-1].append(row)
            piece_bytes += len(row[-1])
        frames = [self.session.createDataFrame(piece, fragments.SCHEMA) for piece in pieces]
        return reduce(lambda left, right: left.union(right), frames)

    def tables(self, frame: DataFrame) -> Bag[pa.Table]:
        if not self.has_cache:
            self.inputs.watch(frame)
        # Counting a DataFrame's partitions is not in the DataFrame API; its files are the best guess.
        return SparkBag(self, lambda: _Plan(frame, (tasks.read_tables,), _file_count(frame) or None))

    def close(self) -> None:
        self.closed = True
        while self.kept:
            self.kept.pop().release()

    def new_writer(self) -> fragments.Writer:
        """One that writes to a folder of its own, if files are mapped."""
        if self.closed or not self._mapped_folder:
            return self.inline_writer
        return replace(self.inline_writer, folder=tempfile.mkdtemp(dir=self._mapped_folder))

    @property
    def sum_writer(self) -> fragments.Writer:
        """For sums that go straight to the driver. Spark collects bytes at a tenth of the speed of a mapped file."""
        return replace(self.inline_writer, folder=None if self.closed else self._mapped_folder)

    def slots(self, partitions: int) -> tuple[int, ...]:
        """For each partition a number that Spark hashes to it, since few hashed keys would fall unevenly."""
        if partitions not in self._slots:
            numbers = self.session.range(0, _SLOT_TRIES * partitions, 1, 1).selectExpr("cast(id as int) as slot")
            rows = numbers.selectExpr("slot", f"pmod(hash(slot), {partitions}) as home").collect()
            found = {row["home"]: row["slot"] for row in rows}
            self._slots[partitions] = tuple(found.get(home, home) for home in range(partitions))
        return self._slots[partitions]


def _file_count(frame: DataFrame) -> int:
    with suppress(PySparkException):  # A managed service may not tell. Any other fault comes again with the rows.
        return len(frame.inputFiles())
    return 0


def _fragment_bytes(session: SparkSession) -> int:
    if not session.version.startswith("3."):  # From Spark 4, a batch is limited by its bytes too.
        return fragments.LARGEST_FRAGMENT
    batch_rows = _USUAL_BATCH_ROWS
    with suppress(PySparkException):  # A managed service may hide its settings.
        batch_rows = int(str(session.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch")))
    return fragments.fragment_bytes(batch_rows) if batch_rows > 0 else fragments.LARGEST_FRAGMENT


def small_frame(session: SparkSession, tables: Bag[pa.Table], schema: pa.Schema) -> DataFrame:
    """A table that the driver holds, as a Spark DataFrame."""
    whole = pa.concat_tables([schema.empty_table(), *tables.collect()])
    pieces = [whole.slice(first, TABLE_ROWS) for first in range(0, len(whole), TABLE_ROWS)]
    return SparkEngine(session).spread(pieces).frame(schema)


def runs_locally(session: SparkSession) -> bool:
    return has_jvm(session) and bool(re.fullmatch(r"local(\[.*\])?", str(session.sparkContext.master)))


@contextmanager
def spark_errors() -> Iterator[None]:
    try:
        yield
    except (Py4JError, PySparkException) as error:
        # The causes are in the Java trace, which PySpark 3.5 and 4 keep under different names.
        traces = (getattr(error, name, None) for name in ("stackTrace", "_stackTrace", "_stacktrace"))
        raise explain("\n".join([str(error), *filter(None, traces), type(error).__name__])) from None
