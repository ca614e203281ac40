"""The register-shaped job on more executors, and on more rows. Each run has Spark processes of its own."""

import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
import pyarrow.dataset
import pyspark
from register_file import SETTINGS

import linkspark
from benchmarks.bench import assert_same_advice, note, report, stage_times, warm_up
from benchmarks.register import ROWS
from linkspark.engine.session import spark_session

_SPARK, _SCRIPTS = Path(pyspark.__file__).parent, Path(__file__).resolve().parents[1]
_ENVIRONMENT = {
    "SPARK_HOME": str(_SPARK),
    "SPARK_LOCAL_IP": "127.0.0.1",
    "PYTHONPATH": os.pathsep.join([str(Path(linkspark.__file__).parents[1]), str(_SCRIPTS)]),
    "OPENBLAS_NUM_THREADS": "1",
}
_EXECUTOR_MEMORY = "4g"
_BY_CHANCE = 60
"""Over the root of the rows: how far apart two files' coefficients may be, given all that neighbours share."""


@dataclass(frozen=True)
class Run:
    result: linkspark.Result
    memory: int
    """The peak, in bytes, of the driver and all that it started. Mapped files are not counted."""
    disk: int

    @property
    def seconds(self):
        return sum(self.result.to_dict()["timings"].values())


def _run(bench, path, storage, submit=None):
    command = [sys.executable, "-m", __name__, bench.warm_up_file(), path, storage, bench.output]
    own = {"PYSPARK_SUBMIT_ARGS": f"{submit} pyspark-shell"} if submit else {}
    shutil.rmtree(bench.output, ignore_errors=True)
    memory, disk, used_before = 0, 0, _disk_used()
    with tempfile.TemporaryFile("w+") as log:
        driver = psutil.Popen(command, env=os.environ | _ENVIRONMENT | own, stdout=log, stderr=log)
        try:
            while driver.poll() is None:
                memory, disk = max(memory, _memory_of(driver)), max(disk, _disk_used() - used_before)
                time.sleep(0.5)
        finally:
            _end(driver)
        log.seek(0)
        assert driver.returncode == 0, log.read()[-4000:]
    assert pyarrow.dataset.dataset(f"{bench.output}/records").count_rows() == pyarrow.dataset.dataset(path).count_rows()
    return Run(linkspark.load(bench.output), memory, disk)


def _disk_used():
    return shutil.disk_usage(tempfile.gettempdir()).used


def _family(process):
    with suppress(psutil.NoSuchProcess):
        return [*process.children(recursive=True), process]
    return []


def _memory_of(process):
    used = 0
    for member in _family(process):
        with suppress(psutil.NoSuchProcess):
            memory = member.memory_info()
            used += memory.rss - getattr(memory, "shared", 0)
    return used


def _end(process):
    for member in _family(process):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


def _race(bench, contestants):
    """Median seconds, and the last run, of each."""
    runs = {name: [] for name in contestants}
    bench.warm_up_file()
    for _ in bench.turns():
        for name, work in contestants.items():
            runs[name].append(run := work())
            note(f"{name}: {run.seconds:.2f} s {stage_times(run.result)}")
    seconds = {name: statistics.median(run.seconds for run in own) for name, own in runs.items()}
    return seconds, {name: own[-1] for name, own in runs.items()}


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def _standalone_cluster(workers):
    """The master's address. Each worker is tied to one core, or its JVM and its Python would take one each."""
    port = _free_port()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="linkspark-cluster-"))
        own = {"SPARK_LOCAL_DIRS": folder, "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false"}

        def start(kind, *arguments, cores):
            command = ["taskset", "--cpu-list", ",".join(map(str, cores)), _SPARK / "bin/spark-class"]
            command += [f"org.apache.spark.deploy.{kind}", "--host", "127.0.0.1", "--webui-port", _free_port()]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            stack.callback(_end, psutil.Popen([*command, *arguments], env=os.environ | _ENVIRONMENT | own, **quiet))

        cores, address = sorted(os.sched_getaffinity(0)), f"spark://127.0.0.1:{port}"
        start("master.Master", "--port", port, cores=cores)
        for core in cores[:workers]:
            sizes = ["--cores", "1", "--memory", _EXECUTOR_MEMORY, "--work-dir", f"{folder}/work-{core}"]
            start("worker.Worker", *sizes, address, cores=[core])
        yield address


def executors(bench):
    """5 million register-shaped rows on a standalone cluster on loopback, with one and two single-core executors."""
    rows = bench.scaled(ROWS)
    path = bench.register(rows)

    def on_cluster(count):
        conf = {
            "executor.memory": _EXECUTOR_MEMORY,
            "cores.max": count,
            "scheduler.minRegisteredResourcesRatio": 1,
            "driver.host": "127.0.0.1",
            "ui.enabled": "false",
        }
        flags = " ".join(f"--conf spark.{key}={value}" for key, value in conf.items())
        with _standalone_cluster(count) as address:
            return _run(bench, path, "cache", f"--master {address} {flags}")

    seconds, runs = _race(bench, {"one": partial(on_cluster, 1), "two": partial(on_cluster, 2)})
    report(f"default job, {rows:,} register-shaped rows, one executor", seconds["one"], "two", seconds["two"])
    assert_same_advice(runs["one"].result, runs["two"].result)


def growth(bench):
    """Time and peak memory of the default job, from 5 to 50 million register-shaped rows."""
    few, many, storage = bench.scaled(ROWS), bench.scaled(10 * ROWS), bench.options.storage
    seconds, runs = _race(bench, {rows: partial(_run, bench, bench.register(rows), storage) for rows in (few, many)})
    report(f"default job, {many:,} register-shaped rows, {storage}", seconds[many], f"{few:,}", seconds[few])
    for measure in ("memory", "disk"):
        large, small = (getattr(runs[rows], measure) / 2**30 for rows in (many, few))
        print(f"| its peak {measure} | {large:.3g} GiB | {few:,} | {small:.3g} GiB | {large / small:.2f} |", flush=True)
    small, large = (runs[rows].result["naive"] for rows in (few, many))
    assert large.converged
    assert (large.params - small.params).abs().max() < _BY_CHANCE / few**0.5


def _job_after_warming_up(small, path, storage, output):
    with spark_session() as session:
        warm_up(session, small, storage, output)
        linkspark.fit(session.read.parquet(path), **SETTINGS, storage=storage, output=output, overwrite=True)


if __name__ == "__main__":
    _job_after_warming_up(*sys.argv[1:])
