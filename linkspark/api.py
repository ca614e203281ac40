"""The two ways to get a result in Python."""

import os
from typing import Any

from linkspark import pipeline
from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.engine.local import LocalEngine
from linkspark.errors import InputError
from linkspark.publish.writers import Rows
from linkspark.read.readers import open_source
from linkspark.results.model_file import read_model
from linkspark.results.result import Assessment, Result
from linkspark.settings import Settings, make_settings
from linkspark.storage import storage_for


def fit(df: Any, formula: str | Settings | None = None, **settings: Any) -> Result:
    """Fit a regression to a linked file, correcting for wrong links.

    `df` is a Spark DataFrame, or a pandas one, which is fitted in this process with no JVM. Keywords are the
    fields of `Settings`, which may also be passed whole in place of the formula. `register`, `pairs` and
    `validation` may be DataFrames of the same kind. With `output`, the result is written there as well.
    """
    kind = runtime.kind_of(df)
    given = formula.model_dump() if isinstance(formula, Settings) else {"formula": formula} if formula else {}
    frames = {"input": df}
    for name in ("register", "pairs", "validation"):
        if not isinstance(settings.get(name), str | os.PathLike | None):
            frames[name], settings[name] = settings[name], "(DataFrame)"
    checked = make_settings(given | settings | {"input": None, "engine": kind})
    pipeline.precheck(checked)
    session = df.sparkSession if kind == "spark" else None
    with runtime.engine_for(kind, session, checked.storage, checked.scratch) as engine:
        return pipeline.run(checked, engine, frames)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a folder written by `linkspark fit` or `Result.save`.

    Its records come as a Spark DataFrame if Spark fitted them and a session is running, and else as pandas.
    """
    path, session = os.fspath(path), runtime.active_session()
    model = read_model(path, session)
    try:
        engine: Engine = LocalEngine()
        if session and model["settings"]["engine"] == "spark":
            from linkspark.engine.spark import SparkEngine

            engine = SparkEngine(session)
        rejected = _stored_rows(path, "rejected", engine, session)
        return Result(model, lambda: Assessment(_stored_rows(path, "records", engine, session)), rejected)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("The model file is damaged: a part of it is missing or of the wrong kind.") from None


def _stored_rows(path: str, name: str, engine: Engine, session: Any) -> Rows | None:
    storage, root = storage_for(path, session)
    if not storage.is_folder(f"{root}/{name}") or not (storage.local or engine.distributed):
        return None
    source = open_source(f"{root}/{name}", engine, make_settings({"formula": "", "format": "parquet"}))
    return Rows(engine, source.rows(source.schema.names), source.schema)
