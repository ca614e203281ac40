"""Choosing an engine for a piece of work, and cleaning up after it."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from typing import Any

import pandas as pd
from threadpoolctl import ThreadpoolController

from linkspark.engine.bags import Engine
from linkspark.engine.local import LocalEngine
from linkspark.engine.scratch import scratch_folder
from linkspark.errors import InputError
from linkspark.storage import LocalStorage, has_scheme

SMALL_BYTES = 4 << 20


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Shards are worked on side by side, and their matrices are too small for BLAS threads to help."""
    return _thread_pools().limit(limits=1, user_api="blas")


def active_session() -> Any:
    """The caller's Spark session, if there is one. Asking does not load PySpark."""
    module = sys.modules.get("pyspark.sql")
    return module.SparkSession.getActiveSession() if module else None


def spark_is_expected() -> bool:
    """Whether the user has set Spark up for this run, as `spark-submit` does."""
    return bool({"PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_REMOTE"} & os.environ.keys() or active_session())


def are_small_and_local(paths: Sequence[str]) -> bool:
    """Starting a JVM would take longer than the whole job."""
    storage = LocalStorage()
    if any(has_scheme(path) and not path.startswith("file:") for path in paths):
        return False
    return sum(file.size for path in paths for file in storage.files(storage.absolute(path))) <= SMALL_BYTES


def kind_of(data: Any) -> str:
    if isinstance(data, pd.DataFrame):
        return "pandas"
    if hasattr(type(data), "sparkSession"):
        return "spark"
    raise InputError(f"Expected a Spark or pandas DataFrame, not {type(data).__name__}.")


@contextmanager
def engine_for(kind: str, session: Any = None, storage: str = "auto", scratch: str | None = None) -> Iterator[Engine]:
    """A session that is passed in, or already running, is left as it was found."""
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if kind == "pandas":
            yield LocalEngine()
            return
        from linkspark.engine.session import spark_session
        from linkspark.engine.spark import SparkEngine, runs_locally, spark_errors

        stack.enter_context(spark_errors())
        session = session or stack.enter_context(spark_session(scratch))
        if storage == "mapped" and not (scratch or runs_locally(session)):
            raise InputError("On a cluster, storage = 'mapped' needs scratch: a folder that every executor sees.")
        mapped = storage == "mapped" or (storage == "auto" and runs_locally(session))
        folder = stack.enter_context(scratch_folder(scratch)) if mapped else None
        yield stack.enter_context(closing(SparkEngine(session, folder)))
