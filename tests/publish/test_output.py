"""Nothing may look like a result that is not one. These runs are in process, in real subprocesses where they die."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from linked import assert_same_fits, linked_file

import linkspark
from linkspark import cli
from linkspark.engine.scratch import scratch_folder
from linkspark.publish.folder import output_folder

RESULTS = {
    "sensitivity.csv",
    "_SUCCESS",
    "_linkspark",
    "model.json",
    "coefficients.csv",
    "report.html",
    "records",
    "rejected",
}


@pytest.fixture
def job(tmp_path):
    linked_file(rows=3000)[0].to_parquet(tmp_path / "in.parquet")
    options = ["--formula=y ~ x0 + x1", "--family=poisson", "--block-by=block", "--id=id", "--engine=pandas"]
    return ["fit", str(tmp_path / "in.parquet"), *options, "--methods=naive,mixture", f"--output={tmp_path}/out"]


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def test_the_folder_and_the_streams(job, tmp_path, capsys):
    assert cli.run([*job, "--log-format=json"]) == 0
    output = capsys.readouterr()
    assert names(tmp_path / "out") == RESULTS
    assert "Recommended: mixture" in output.out
    stages = [line["stage"] for line in map(json.loads, output.err.splitlines()) if line.get("event") == "end"]
    assert stages == ["read", "check", "shard", "start", "estimate", "assess links", "publish"]
    model = json.loads((tmp_path / "out/model.json").read_text())
    assert list(model["timings"]) == stages
    assert len(model["inputs"]["linked"]["fingerprint"]) == 64
    table = pd.read_csv(tmp_path / "out/coefficients.csv")
    assert list(table) == ["method", "term", "estimate", "std_error", "z", "p_value", "ci_low", "ci_high"]
    assert table["estimate"].tolist()[3:] == pytest.approx(list(model["methods"]["mixture"]["coefficients"].values()))
    again = linkspark.fit(pd.read_parquet(tmp_path / "in.parquet"), **model["settings"] | {"output": None})
    assert_same_fits(again, linkspark.load(tmp_path / "out"), 1e-12)


def test_status_3_writes_the_results(job, tmp_path):
    assert cli.run([*job, "--max-passes=2"]) == 3
    assert names(tmp_path / "out") == RESULTS


def test_check_fits_and_writes_nothing(job, tmp_path, capsys):
    assert cli.run(["check", *job[1:]]) == 0
    shown = capsys.readouterr().out
    assert "3,000 of 3,000 rows" in shown
    assert "it needs mismatch_rate" in shown
    assert not (tmp_path / "out").exists()


def test_an_existing_result_is_refused_before_any_work(job, capsys):
    assert cli.run(job) == 0
    capsys.readouterr()
    assert cli.run(job) == 2
    assert "check" not in capsys.readouterr().err.replace("test_an", "")


def test_overwrite_deletes_only_what_linkspark_wrote(job, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/model.json").write_text("someone else's")
    assert cli.run([*job, "--overwrite"]) == 2
    assert names(tmp_path / "out") == {"model.json"}
    assert cli.run([*job, "--overwrite", f"--output={tmp_path}"]) == 2

    (tmp_path / "out/model.json").unlink()
    assert cli.run(job) == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    assert cli.run([*job, "--overwrite", "--no-records"]) == 0
    assert names(tmp_path / "out") == RESULTS - {"records"} | {"notes.txt"}
    assert cli.run(["fit", f"{tmp_path}/out/rejected", *job[2:], "--overwrite"]) == 2


def test_two_runs_do_not_share_a_folder(job, tmp_path, capsys):
    with output_folder(f"{tmp_path}/out", False) as first:
        assert cli.run([*job, "--overwrite"]) == 2
        first.write("model.json", "the first run's")
    assert "Another run" in capsys.readouterr().err
    assert (tmp_path / "out/model.json").read_text() == "the first run's"


KILL_EVERYWHERE = """
import itertools, json, os, shutil, signal, sys
from linkspark.publish.folder import output_folder
from linkspark.storage import LocalStorage

def publish(word, die_at=None):
    calls = itertools.count()
    def mortal(method):
        def run(*arguments):
            if next(calls) == die_at:
                os.kill(os.getpid(), signal.SIGKILL)
            return method(*arguments)
        return run
    if die_at is not None:
        for name in ("write", "move", "delete"):
            setattr(LocalStorage, name, mortal(getattr(LocalStorage, name)))
    with output_folder("out", True) as folder:
        for name in ("records/part-0.parquet", "model.json", "report.html"):
            folder.write(name, word)

def state():
    files = [f"out/{name}" for name in ("records/part-0.parquet", "model.json", "report.html")]
    words = {open(file).read() if os.path.exists(file) else "absent" for file in files}
    return "+".join(sorted(words)) if os.path.exists("out/_SUCCESS") else "unmarked"

for step in itertools.count():
    publish("old")
    if not os.fork():
        publish("new", step)
        os._exit(0)
    killed, after_kill = os.wait()[1], state()
    try:
        with output_folder("out", False):
            pass
    except ValueError:
        print(after_kill, state())
    if not killed:
        break
"""


def test_killed_at_any_point_the_folder_is_whole_or_unmarked(tmp_path):
    lines = subprocess.run(
        [sys.executable, "-c", KILL_EVERYWHERE], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    outcomes = lines.stdout.splitlines()
    assert len(outcomes) > 15
    # What the kill left, and what the next run makes of it: never a mixture, and never nothing.
    assert set(outcomes) == {"old old", "old new", "unmarked new", "new new"}


def test_sigterm_keeps_the_earlier_result(job, tmp_path):
    assert cli.run(job) == 0
    earlier = (tmp_path / "out/model.json").read_text()
    slow = ["--overwrite", "--methods=penalized,constrained", "--solver=alternating", "--prefactor=0.001"]
    with subprocess.Popen([sys.executable, "-m", "linkspark", *job, *slow], stderr=subprocess.PIPE, text=True) as run:
        next(line for line in run.stderr if "estimate" in line)
        run.send_signal(signal.SIGTERM)
        assert "Stopped by a signal" in run.stderr.read()
    assert run.returncode == 1
    assert names(tmp_path / "out") == RESULTS
    assert (tmp_path / "out/model.json").read_text() == earlier


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    try:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400k", "none", disk], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", disk], check=True)


def test_a_full_disk_keeps_the_earlier_result(job, small_disk, capsys):
    job = [*job, f"--output={small_disk}/out", "--overwrite"]
    assert cli.run(job) == 0
    earlier = (small_disk / "out/model.json").read_text()
    assert cli.run(job) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert names(small_disk / "out") == RESULTS
    assert (small_disk / "out/model.json").read_text() == earlier


def test_a_failed_write_leaves_no_folder(job, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    run = subprocess.run(
        [sys.executable, "-m", "linkspark", *job], preexec_fn=limit_files, capture_output=True, text=True
    )
    assert (run.returncode, "Traceback" in run.stderr) == (1, False)
    assert not (tmp_path / "out").exists()


def test_scratch_is_private_and_the_next_run_sweeps_it(tmp_path):
    dying = "import os, sys, linkspark.engine.scratch as s\nwith s.scratch_folder(sys.argv[1]): os.kill(os.getpid(), 9)"
    subprocess.run([sys.executable, "-c", dying, tmp_path], check=False)
    assert len(names(tmp_path)) == 1
    with scratch_folder(tmp_path) as first, scratch_folder(tmp_path) as second:
        assert {str(path) for path in tmp_path.iterdir()} == {first, second}
        assert os.stat(first).st_mode & 0o777 == 0o700
    assert not names(tmp_path)
