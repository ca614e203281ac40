"""Writing a table as a folder of Parquet files."""

import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, batched
from linkspark.publish.folder import OutputFolder


@dataclass(frozen=True)
class Rows:
    """A table that has not been computed yet, and the engine that would."""

    engine: Engine
    tables: Bag[pa.Table]
    schema: pa.Schema

    def frame(self) -> Any:
        return self.tables.frame(self.schema)


def write_rows(folder: OutputFolder, name: str, rows: Rows) -> None:
    """`name` may be empty, for the folder itself."""
    storage, target = folder.storage, folder.staged(name).rstrip("/")
    if storage.local and rows.engine.shares_disk:
        written = _write_in_tasks(target, rows)
    elif rows.engine.distributed:
        from linkspark.engine.spark import spark_errors

        with spark_errors():
            rows.frame().write.mode("append").parquet(storage.uri(target))
        written = True
        # Only the folder as a whole is marked as done.
        for extra in storage.names(target):
            if extra.startswith(("_", ".")):
                storage.delete(f"{target}/{extra}")
    else:
        tables = rows.tables.sum(lambda table: {"tables": [table.cast(rows.schema)]}).get("tables", [])
        if written := bool(tables):
            storage.write(f"{target}/part-00000.parquet", _parquet(pa.concat_tables(tables)))
    if not written:
        storage.write(f"{target}/part-00000.parquet", _parquet(rows.schema.empty_table()))


def _parquet(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return bytes(sink.getvalue())


def _write_in_tasks(target: str, rows: Rows) -> bool:
    """Tasks write under hidden names, and the driver renames the files of the attempts that counted."""
    os.makedirs(target, exist_ok=True)
    schema = rows.schema
    # Dictionaries and compression cost more than they save on measurements.
    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
    options = {
        "use_dictionary": [f.name for f in schema if pa.types.is_string(f.type)],
        "write_statistics": labels,
    }

    def write(tables: Iterator[pa.Table]) -> Iterator[str]:
        name, writer = f".{uuid.uuid4().hex}", None
        with open(f"{target}/{name}", "wb") as file:
            for table in batched(tables, TABLE_ROWS):
                writer = writer or pq.ParquetWriter(file, schema, **options)
                writer.write_table(table.cast(schema))
            if writer:
                writer.close()
                file.flush()
                os.fsync(file.fileno())
                yield name

    names = rows.tables.transform(write).sum(lambda name: {"names": [name]}).get("names", [])
    for number, name in enumerate(names):
        os.rename(f"{target}/{name}", f"{target}/part-{number:05d}.parquet")
    for name in os.listdir(target):
        if name.startswith("."):
            os.remove(f"{target}/{name}")
    return bool(names)
