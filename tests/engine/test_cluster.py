"""`spark-submit` for real: in local mode, and on a standalone cluster on loopback whose executors get killed."""

import json
import os
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from importlib.metadata import distribution
from pathlib import Path

import pandas as pd
import psutil
import pytest
from linked import assert_same_fits, assert_same_records, linked_file
from standalone import ROOT, SPARK, end, environment, events, standalone_cluster

import linkspark
from linkspark import cli

pytestmark = pytest.mark.cluster

EXECUTOR_LIBRARIES = ["numpy", "scipy", "pandas", "pyarrow", "formulaic", "narwhals", "interface_meta", "wrapt"]
EXECUTOR_LIBRARIES += ["typing_extensions", "python-dateutil", "pytz", "tzdata", "six"]


def test_spark_submit_on_the_bike_file(reference_data, tmp_path):
    case = json.loads((reference_data / "expected.json").read_text())["bike_linked.csv"]
    arguments = [reference_data / "bike_linked.csv", "--formula", case["formula"], "--family=poisson", "--lam=0.05"]
    arguments += ["--block-by", ",".join(case["block_by"]), "--methods", ",".join(case["methods"]), "--output=out"]
    command = [SPARK / "bin/spark-submit", "--master=local[2]", ROOT / "jobs/fit.py", *arguments]
    run = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=400)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Recommended:" in run.stdout
    result = linkspark.load(tmp_path / "out")
    assert result.to_dict()["settings"]["engine"] == "spark"
    for name, answer in case["methods"].items():
        pd.testing.assert_series_equal(result[name].params, pd.Series(answer["coefficients"]), rtol=0, atol=1e-7)


def bare_python(folder):
    """An interpreter that has the executors' libraries, and neither linkspark nor the driver's."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    for name in EXECUTOR_LIBRARIES:
        with suppress(ModuleNotFoundError):
            package = distribution(name)
            for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
                (site / top).symlink_to(package.locate_file(top))
    return str(folder / "bin/python")


@pytest.fixture
def cluster(tmp_path):
    with standalone_cluster(tmp_path) as started:
        yield started


def kill_a_busy_executor(workers):
    """One whose Python worker is running, which means that it is in the middle of a task."""
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        for executor in (child for worker in workers for child in psutil.Process(worker.pid).children()):
            with suppress(psutil.NoSuchProcess):
                family = executor.children(recursive=True)
                if any(child.status() == psutil.STATUS_RUNNING for child in family):
                    for member in (executor, *family):
                        with suppress(psutil.NoSuchProcess):
                            member.kill()
                    return executor.pid
        time.sleep(0.01)
    raise AssertionError("no executor ran a task")


def test_a_cluster_that_loses_executors_gives_the_same_results(cluster, tmp_path):
    address, workers = cluster
    frame, settings = linked_file(rows=120_000)
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=30_000)
    settings |= {"id": None, "methods": "naive,constrained,block_likelihood", "prefactor": 0.2, "shard_rows": 20_000}
    package = [ROOT / "scripts/package", tmp_path / "dist"]
    subprocess.run(package, env=environment(PYTHON=sys.executable), check=True, capture_output=True)
    conf = {
        "pyspark.python": bare_python(tmp_path / "bare"),
        "pyspark.driver.python": sys.executable,
        "ui.enabled": "false",
    }
    conf |= {"driver.host": "127.0.0.1", "executor.extraJavaOptions": "-XX:TieredStopAtLevel=1"}
    command = [SPARK / "bin/spark-submit", f"--master={address}", "--py-files=dist/linkspark.zip"]
    command += [part for key, value in conf.items() for part in ("--conf", f"spark.{key}={value}")]
    command += ["dist/fit.py", "in.parquet", "--output=out", "--log-format=json"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items() if value]

    killed, seen = [], []
    run = subprocess.Popen(
        command, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    try:
        for event in events(run):
            seen.append(event["message"])
            if (event.get("event"), event.get("stage")) == ("start", "shard") or event.get("pass") == 1:
                killed.append(kill_a_busy_executor(workers))
        assert run.wait() == 0, seen
    finally:
        end(run)
    assert len(set(killed)) == 2
    expected, found = linkspark.fit(frame, **settings), linkspark.load(tmp_path / "out")
    assert_same_fits(expected, found)
    records = (expected.records(), pd.read_parquet(tmp_path / "out/records"))
    assert_same_records(*(table.rename(columns={"row_id": "id"}) for table in records))


def test_sigterm_in_the_middle_of_a_spark_job_leaves_nothing(tmp_path):
    linked_file(rows=60_000)[0].to_parquet(tmp_path / "in.parquet")
    command = [sys.executable, "-m", "linkspark", "fit", "in.parquet", "--formula=y ~ x0", "--block-by=block"]
    command += ["--output=out", "--scratch=scratch", "--engine=spark", "--log-format=json"]
    run = subprocess.Popen(
        command, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    try:
        next(event for event in events(run) if event.get("stage") == "shard")
        while not any(path.stat().st_size > 10_000 for path in tmp_path.glob("scratch/*/tmp*/*")):
            assert run.poll() is None
            time.sleep(0.01)
        run.terminate()
        assert "Stopped by a signal" in list(events(run))[-1]["message"]
        assert run.wait() == 1
    finally:
        end(run)
    assert {path.name for path in tmp_path.rglob("*")} == {"in.parquet", "scratch"}


def test_a_killed_driver_resumes_from_its_last_pass(spark, tmp_path, capsys):
    frame, settings = linked_file(rows=60_000)
    frame.to_parquet(path := tmp_path / "in.parquet")
    settings |= {"methods": "naive,constrained,block_likelihood", "prefactor": 0.2}
    job = ["fit", str(path), *(f"--{name.replace('_', '-')}={value}" for name, value in settings.items())]
    job += [
        f"--output={tmp_path}/out",
        f"--scratch={tmp_path}/scratch",
        "--engine=spark",
        "--log-format=json",
        "--no-records",
    ]
    command = [sys.executable, "-m", "linkspark", *job]
    run = subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        next(event for event in events(run) if event.get("pass") == 2)
        orphans = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGKILL)
        assert not psutil.wait_procs(orphans, timeout=60)[1] or all(
            p.status() == "zombie" for p in orphans if p.is_running()
        )
    finally:
        end(run)
    assert not (tmp_path / "out/_SUCCESS").exists()
    assert list((tmp_path / "scratch").iterdir())

    assert cli.run([*job, "--resume", "--prefactor=0.3"]) == 2
    assert "these settings have changed: prefactor" in capsys.readouterr().err
    saved = path.stat()
    os.utime(path, (0, 0))
    assert cli.run([*job, "--resume"]) == 2
    assert "the input has changed" in capsys.readouterr().err
    os.utime(path, ns=(saved.st_atime_ns, saved.st_mtime_ns))

    assert cli.run([*job, "--resume"]) == 0
    replayed = [line["replayed"] for line in map(json.loads, capsys.readouterr().err.splitlines()) if "pass" in line]
    assert replayed[:2] == [True, True]
    assert not replayed[-1]
    assert_same_fits(linkspark.fit(frame, **settings), linkspark.load(tmp_path / "out"))
    assert not list((tmp_path / "scratch").iterdir())
    assert not (tmp_path / "out/_resume").exists()
