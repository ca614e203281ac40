"""`linkspark.load`."""

import os
from typing import Any

from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.engine.local import LocalEngine
from linkspark.publish.writers import Rows
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.results.result import Result
from linkspark.results.stored.model_file import read_model
from linkspark.storage import storage_for


def load(path: str | os.PathLike[str]) -> Result:
    """Open a folder written by `linkspark fit` or `Result.save`.

    Its records come as a Spark DataFrame if Spark fitted them and a session is running, and else as pandas.
    """
    path, session = os.fspath(path), runtime.active_session()
    model = read_model(path, session)
    engine: Engine = LocalEngine()
    if session and model.settings.get("engine") == "spark":
        from linkspark.engine.spark import SparkEngine

        engine = SparkEngine(session)
    records, rejected = (_stored_rows(path, name, engine, session) for name in ("records", "rejected"))
    return Result(model, records, rejected, home=path)


def _stored_rows(path: str, name: str, engine: Engine, session: Any) -> Rows | None:
    storage, root = storage_for(path, session)
    if not storage.is_folder(f"{root}/{name}") or not (storage.local or engine.distributed):
        return None
    source = open_source(f"{root}/{name}", engine, ReadOptions(format="parquet"))
    return Rows(engine, source.rows(source.schema.names), source.schema)
