"""Writing a table as a folder of Parquet files."""

import os
import uuid
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, batched
from linkspark.frozen import frozen
from linkspark.publish.folder import OutputFolder
from linkspark.read.values import has_repeats
from linkspark.storage import Storage


@frozen
class Rows:
    """A table that has not been computed yet, and the engine that would."""

    engine: Engine
    tables: Bag[pa.Table]
    schema: pa.Schema

    def frame(self) -> Any:
        return self.tables.frame(self.schema)


def write_rows(folder: OutputFolder, name: str, rows: Rows) -> None:
    """`name` may be empty, for the folder itself."""
    storage = folder.storage
    target = folder.staged(name).rstrip("/")
    if storage.local and rows.engine.shares_disk:
        _write_in_tasks(target, rows)
    elif rows.engine.distributed:
        _write_with_spark(storage, target, rows)
    elif tables := [table.cast(rows.schema) for table in rows.tables.collect()]:
        storage.write(_part(target, 0), _parquet(pa.concat_tables(tables)))
    if not storage.names(target):  # Readers need a file to find the columns in.
        storage.write(_part(target, 0), _parquet(rows.schema.empty_table()))


def _part(target: str, number: int) -> str:
    return f"{target}/part-{number:05d}.parquet"


def _parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return bytes(sink.getvalue())


def _write_with_spark(storage: Storage, target: str, rows: Rows) -> None:
    from linkspark.engine.spark import spark_errors

    with spark_errors():
        rows.frame().write.mode("append").parquet(storage.uri(target))
    # Spark leaves its own _SUCCESS, but only the output folder as a whole is marked as done.
    for name in storage.names(target):
        if name.startswith(("_", ".")):
            storage.delete(f"{target}/{name}")


def _write_in_tasks(target: str, rows: Rows) -> None:
    """Tasks write under hidden names, and the driver renames the files of the attempts that counted."""
    os.makedirs(target, exist_ok=True)
    counted = rows.tables.transform(partial(_write_hidden, target, rows.schema)).collect()
    for number, name in enumerate(counted):
        os.rename(f"{target}/{name}", _part(target, number))
    for name in os.listdir(target):
        if name.startswith("."):
            os.remove(f"{target}/{name}")


def _write_hidden(target: str, schema: pa.Schema, tables: Iterator[pa.Table]) -> Iterator[str]:
    """One task's file. Gives its name, unless the task has no rows."""
    row_groups = batched(tables, TABLE_ROWS)
    if (first := next(row_groups, None)) is None:
        return
    # Dictionaries cost more than they save on ids and measurements, as statistics do on measurements.
    texts = [field.name for field in schema if pa.types.is_string(field.type) and has_repeats(first[field.name])]
    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
    name = f".{uuid.uuid4().hex}"
    with open(f"{target}/{name}", "wb") as file:
        with pq.ParquetWriter(file, schema, use_dictionary=texts, write_statistics=labels) as writer:
            for table in chain([first], row_groups):
                writer.write_table(table.cast(schema))
        file.flush()
        os.fsync(file.fileno())
    yield name
