"""What a scheduler sees: the status file, the exit of `main`, and conf/nightly.sh."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from linked import linked_file

from linkspark import cli, pipeline


@pytest.fixture
def job(tmp_path):
    linked_file(rows=500)[0].to_parquet(tmp_path / "in.parquet")
    options = ["--formula=y ~ x0", "--family=poisson", "--engine=pandas", "--methods=naive", "--no-records"]
    return ["fit", str(tmp_path / "in.parquet"), *options, f"--output={tmp_path}/out", "--overwrite"]


@pytest.mark.parametrize("place", ["status.json", "out/status.json"])
def test_the_status_file_tells_how_each_run_ended(job, tmp_path, monkeypatch, place):
    def status():
        return json.loads((tmp_path / place).read_text())

    def ended(*more):
        exit_status = cli.run([*job, f"--status-file={tmp_path / place}", *more])
        assert status()["exit_status"] == exit_status
        return status()["state"], exit_status

    assert ended() == ("succeeded", 0)
    assert ended("--config=absent.toml") == ("failed", 2)
    assert status()["message"] == "There is no settings file absent.toml."
    assert ended("--max-passes=1") == ("failed", 3)

    seen = []

    def crash(*_):
        seen.append(status())
        raise ValueError("a record's value")

    monkeypatch.setattr(pipeline, "run", crash)
    assert ended() == ("failed", 1)
    assert "a record's value" not in status()["message"]
    assert (seen[0]["state"], seen[0]["exit_status"], seen[0]["finished"]) == ("running", None, None)


@pytest.mark.parametrize("place", ["in.parquet", ".", "out/_SUCCESS", "out/model.json"])
def test_the_status_file_replaces_nothing_else(job, tmp_path, place):
    before = (tmp_path / "in.parquet").read_bytes()
    assert cli.run([*job, f"--status-file={tmp_path / place}"]) == 2
    assert os.listdir(tmp_path) == ["in.parquet"]
    assert (tmp_path / "in.parquet").read_bytes() == before


def test_a_status_file_that_fails_is_logged_in_the_format_asked_for(job, tmp_path, capsys):
    assert cli.run([*job, f"--status-file={tmp_path}/in.parquet", "--log-format=json"]) == 2
    assert json.loads(capsys.readouterr().err)["level"] == "error"


def test_main_exits_only_on_failure(job):
    handler = signal.getsignal(signal.SIGTERM)
    cli.main(job)
    assert signal.getsignal(signal.SIGTERM) == handler
    with pytest.raises(SystemExit, match="2"):
        cli.main([*job, "--formula=y ~ absent"])


@pytest.mark.parametrize(
    ("statuses", "words"),
    [([0], ""), ([2], "statistician"), ([3], "converge"), ([1, 0], ""), ([137, 0], ""), ([143, 1], "failed twice")],
)
def test_the_nightly_job_retries_failures_and_kills(tmp_path, statuses, words):
    shutil.copytree(Path(__file__).parents[2] / "conf", tmp_path / "conf")
    submit = tmp_path / ".venv/bin/spark-submit"
    submit.parent.mkdir(parents=True)
    submit.write_text(f"""#!/bin/bash
echo "$@" >>calls
statuses=(first {" ".join(map(str, statuses))})
exit ${{statuses[$(wc -l <calls)]}}
""")
    submit.chmod(0o755)
    crons = {"PATH": "/usr/bin:/bin", "RETRY_SECONDS": "0"}
    run = subprocess.run([tmp_path / "conf/nightly.sh"], env=crons, capture_output=True, text=True)
    assert run.returncode == statuses[-1]
    assert words in run.stdout
    calls = (tmp_path / "calls").read_text().splitlines()
    assert ["--resume" in call for call in calls] == [False, True][: len(statuses)]
