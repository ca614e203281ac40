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
from linkspark.engine.process import reuse_freed_memory
from linkspark.engine.scratch import scratch_folder
from linkspark.engine.spark_jobs import observed
from linkspark.errors import InputError
from linkspark.storage import LocalStorage, has_scheme, is_remote, storage_for, without_credentials

SMALL_BYTES = 4 << 20
"""For files up to this size, starting a JVM would take longer than the whole job."""
_SIGNS_OF_SPARK = ("PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_REMOTE")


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
    return any(name in os.environ for name in _SIGNS_OF_SPARK) or active_session() is not None


def are_small_and_local(paths: Sequence[str]) -> bool:
    if any(map(is_remote, paths)):
        return False
    storage = LocalStorage()
    files = [file for path in paths for file in storage.files(storage.absolute(path))]
    return sum(file.size for file in files) <= SMALL_BYTES


def kind_of(data: Any) -> str:
    """The engine for a DataFrame. Polars frames and Arrow tables are worked on in this process, as pandas ones are."""
    if hasattr(type(data), "sparkSession"):
        return "spark"
    # A lazy Polars frame offers Arrow's stream interface only once it is collected.
    is_polars = any(kind.__module__.startswith("polars.") for kind in type(data).__mro__)
    if isinstance(data, pd.DataFrame) or hasattr(type(data), "__arrow_c_stream__") or is_polars:
        return "pandas"
    raise InputError(
        f"Expected a Spark or pandas DataFrame, a Polars frame or an Arrow table, not {type(data).__name__}."
    )


@contextmanager
def engine_for(kind: str, session: Any = None, storage: str = "auto", scratch: str | None = None) -> Iterator[Engine]:
    """A session that is passed in, or already running, is left as it was found."""
    reuse_freed_memory()
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if kind == "pandas":
            yield LocalEngine()
            return
        from linkspark.engine.session import spark_session
        from linkspark.engine.spark import SparkEngine, runs_locally, spark_errors
        from linkspark.engine.uncached import has_cache

        stack.enter_context(spark_errors())
        session = session or stack.enter_context(spark_session(scratch))
        if storage == "mapped" and not (scratch or runs_locally(session)):
            raise InputError("On a cluster, storage = 'mapped' needs scratch: a folder that every executor sees.")
        mapped = storage == "mapped" or (storage == "auto" and runs_locally(session))
        cached = has_cache(session)  # Without it, mapped files would be written anew in every pass.
        folder = stack.enter_context(scratch_folder(scratch)) if mapped and cached else None
        stack.enter_context(observed(session))
        yield stack.enter_context(closing(SparkEngine(session, folder, cached)))


@contextmanager
def session_reaching(path: str, engine: str | None, scratch: str | None) -> Iterator[Any]:
    """A Spark session if it takes one to reach the path, or to know what a bare path means; else None."""
    may_be_remote = is_remote(path) or (not has_scheme(path) and spark_is_expected())
    if engine == "pandas" or not may_be_remote:
        yield None
        return
    from linkspark.engine.session import spark_session
    from linkspark.engine.spark import spark_errors

    with spark_errors(), spark_session(scratch) as session:
        yield session


def read_settings_file(path: str, stack: ExitStack, engine: str | None, scratch: str | None) -> bytes:
    """A bare path is sought on this machine, where `spark-submit --files` puts it, and then where Spark would look.

    A session that is started for it stays on the stack, for the job to use.
    """
    is_here = not is_remote(path) and os.path.exists(LocalStorage().absolute(path))
    session = None if is_here else stack.enter_context(session_reaching(path, engine, scratch))
    storage, found = storage_for(path, session)
    if not storage.exists(found) or storage.is_folder(found):
        raise InputError(f"There is no settings file {without_credentials(path)}.")
    return storage.read(found)
