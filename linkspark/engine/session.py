"""Starting Spark. What the user or `spark-submit` has set always wins."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from linkspark.engine import batch_limit
from linkspark.engine.scratch import scratch_folder
from linkspark.engine.sizing import FEW_TASKS
from linkspark.errors import LinksparkError

SIZED_BY_DATA = {
    # By default Spark cuts files, and joins shuffled partitions, to suit the cores that it has at that moment.
    "spark.sql.files.minPartitionNum": str(FEW_TASKS),
    "spark.sql.adaptive.coalescePartitions.parallelismFirst": "false",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": str(16 << 20),
}
TUNED = SIZED_BY_DATA | {
    "spark.buffer.size": str(4 << 20),
    # Packed floats do not compress.
    "spark.shuffle.compress": "false",
    "spark.shuffle.spill.compress": "false",
    "spark.rdd.compress": "false",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    # Cached batches are megabytes each. By default Spark holds dozens uncounted as it spills, and runs out of heap.
    "spark.storage.unrollMemoryCheckPeriod": "1",
    "spark.serializer.objectStreamReset": "1",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "65536",
    batch_limit.SETTING: batch_limit.FOR_PARCELS,
    batch_limit.PERMISSION: "true",
    "spark.ui.showConsoleProgress": "false",
}
_LOCAL = {
    "spark.ui.enabled": "false",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.python.unix.domain.socket.enabled": "true",
}
_LEAST_HEAP_MEGABYTES = 768
"""Spark refuses to start with less than 450."""
_MOST_HEAP_MEGABYTES_PER_CORE = 2048
"""Beyond this, memory does more good as page cache."""
_CAUSE_CHARACTERS = 300
"""Of the JVM's reason for not starting. The rest of the line can be a whole class path."""


@contextmanager
def spark_session(scratch: str | None = None) -> Iterator[SparkSession]:
    """The running session, untouched; or a new one, stopped afterwards."""
    if running := SparkSession.getActiveSession():
        yield running
        return
    with scratch_folder(scratch) as folder:
        if "SPARK_REMOTE" in os.environ:
            session = _connected()
        elif "PYSPARK_GATEWAY_PORT" in os.environ:
            session = _submitted()
        else:
            session = _local(folder)
        try:
            yield session
        finally:
            with suppress(Exception):  # Failing to stop must not hide why the run ended.
                session.stop()


def _connected() -> SparkSession:
    session = SparkSession.builder.getOrCreate()
    for key, value in SIZED_BY_DATA.items():
        with suppress(PySparkException):  # A managed service may keep its settings to itself.
            if session.conf.get(key, None) is None:
                session.conf.set(key, value)
    return session


def _submitted() -> SparkSession:
    SparkContext._ensure_initialized()
    conf = SparkConf()
    local = (conf.get("spark.master") or "local").startswith("local")
    defaults = TUNED | {"spark.log.level": "ERROR"}
    if local:
        _share_interpreter()
        defaults |= _LOCAL
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _local(folder: str) -> SparkSession:
    if not (shutil.which("java") or shutil.which("java", path=f"{os.environ.get('JAVA_HOME')}/bin")):
        raise LinksparkError(
            "Spark needs Java 17 or later: install it (apt install default-jre-headless, or "
            "brew install openjdk@21), or use --engine pandas."
        )
    _share_interpreter()
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    if "PYSPARK_SUBMIT_ARGS" in os.environ:
        return _submitted()
    own = {
        "spark.app.name": "linkspark",
        "spark.master": "local[*]",
        "spark.driver.memory": f"{_heap_megabytes()}m",
        # In UTC, as the engine in process is, so that the choice between them changes no date.
        "spark.driver.defaultJavaOptions": "-XX:+UseParallelGC -Duser.timezone=UTC",
        "spark.local.dir": folder,
        "spark.sql.warehouse.dir": f"{folder}/warehouse",
    }
    conf = TUNED | _LOCAL | own
    with _java_output_hidden():
        return SparkSession.builder.config(map=dict(conf)).getOrCreate()


def _share_interpreter() -> None:
    """Local workers run this Python and this copy of linkspark, with one BLAS thread each."""
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    home = str(Path(__file__).parents[2])
    paths = os.environ.get("PYTHONPATH", "")
    if home not in paths.split(os.pathsep):
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [paths, home]))


def _heap_megabytes() -> int:
    """A quarter of memory, within limits: the Python workers and the page cache hold the data."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    quarter = memory // 4 // 2**20
    most = _MOST_HEAP_MEGABYTES_PER_CORE * (os.cpu_count() or 1)
    return min(max(quarter, _LEAST_HEAP_MEGABYTES), most)


@contextmanager
def _java_output_hidden() -> Iterator[None]:
    """The JVM inherits a nameless file as its standard error. Its start is shown only if it fails."""
    sys.stderr.flush()
    terminal = os.dup(2)
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        try:
            yield
        except Exception as error:
            log.seek(0)
            lines = [line for line in log.read().decode(errors="replace").splitlines() if line[:1].isalpha()]
            cause = next((line for line in lines if "Error" in line or "Exception" in line), str(error))
            raise LinksparkError(
                f"Spark did not start (it needs Java 17 or later): {cause[:_CAUSE_CHARACTERS]}"
            ) from None
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
