"""A job on a standalone cluster whose scheduler takes executors away, or runs tasks twice.

Spark's event log must show that it did so, and the results must equal those in process.
"""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import psutil
import pytest
from linked import assert_same_fits, assert_same_records, linked_file
from standalone import ROOT, SPARK, end, environment, events, standalone_cluster

import linkspark

HOSTS = ("127.0.0.2", "127.0.0.3")
"""Spark puts a speculative copy only on another host than the task's own."""
FRAME, SETTINGS = linked_file(rows=120_000)
SETTINGS |= {"methods": "naive,unmixed,constrained", "mismatch_rate": 0.2, "prefactor": 0.2, "shard_rows": 40_000}
WAIT_SECONDS = 180


@contextmanager
def submitted(folder, conf, *flags):
    FRAME.to_parquet(folder / "in.parquet", row_group_size=30_000)
    (folder / "events").mkdir()
    conf = conf | {
        "pyspark.python": sys.executable,
        "executorEnv.PYTHONPATH": ROOT,
        "executor.cores": 1,
        "executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "driver.host": "127.0.0.1",
        "ui.enabled": "false",
        "eventLog.enabled": "true",
        "eventLog.dir": folder / "events",
        "eventLog.compress": "false",
        "eventLog.rolling.enabled": "false",
    }
    with standalone_cluster(folder, HOSTS) as (address, _):
        command = [SPARK / "bin/spark-submit", f"--master={address}"]
        command += [part for key, value in conf.items() for part in ("--conf", f"spark.{key}={value}")]
        command += [ROOT / "jobs/fit.py", "in.parquet", "--output=out", "--log-format=json", *flags]
        command += [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        run = subprocess.Popen(command, cwd=folder, env=environment(PYTHONPATH=str(ROOT)), **streams)
        try:
            yield run
        finally:
            end(run)


def logged(folder, kind):
    (log,) = (folder / "events").glob("app-*")
    whole_lines = log.read_text().split("\n")[:-1]
    return [json.loads(line) for line in whole_lines if line.startswith(f'{{"Event":"SparkListener{kind}"')]


def assert_ends_as_in_process(run, folder):
    messages = [event["message"] for event in events(run)]
    assert run.wait() == 0, messages
    expected = linkspark.fit(FRAME, **SETTINGS)
    assert_same_fits(expected, linkspark.load(folder / "out"))
    assert_same_records(expected.records(), pd.read_parquet(folder / "out/records"))


def test_dynamic_allocation_removes_executors_with_their_cache(tmp_path):
    allocation = {"enabled": "true", "shuffleTracking.enabled": "true", "minExecutors": 0, "maxExecutors": 2}
    allocation |= dict.fromkeys(["executorIdleTimeout", "cachedExecutorIdleTimeout", "shuffleTracking.timeout"], "10s")
    conf = {f"dynamicAllocation.{key}": value for key, value in allocation.items()}
    conf["python.authenticate.socketTimeout"] = f"{WAIT_SECONDS}s"  # A result may have to wait for the paused driver.
    with submitted(tmp_path, conf) as run:
        next(event for event in events(run) if event.get("pass") == 1)
        # Pausing the driver's Python leaves the executors idle, until Spark has removed them all.
        (driver,) = psutil.Process(run.pid).children()
        driver.suspend()
        deadline = time.monotonic() + WAIT_SECONDS
        while len(logged(tmp_path, "ExecutorRemoved")) < (before := len(logged(tmp_path, "ExecutorAdded"))):
            assert time.monotonic() < deadline, "Spark removed no executor."
            time.sleep(0.5)
        driver.resume()
        assert_ends_as_in_process(run, tmp_path)
    assert len(logged(tmp_path, "ExecutorAdded")) > before > 0


@pytest.mark.parametrize("storage", ["cache", "mapped"])
def test_speculation_counts_and_writes_nothing_twice(tmp_path, storage):
    eager = {"interval": "20ms", "multiplier": 0, "quantile": 0.1, "minTaskRuntime": 0, "efficiency.enabled": "false"}
    conf = {f"speculation.{key}": value for key, value in eager.items()}
    conf |= {"speculation": "true", "locality.wait": 0, "scheduler.minRegisteredResourcesRatio": 1, "cores.max": 2}
    with submitted(tmp_path, conf, f"--storage={storage}", f"--scratch={tmp_path}/scratch") as run:
        assert_ends_as_in_process(run, tmp_path)
    copies = [task for task in logged(tmp_path, "TaskStart") if task["Task Info"]["Speculative"]]
    print(f"{len(copies)} speculative copies")
    assert len({task["Stage ID"] for task in copies}) >= 3
