"""`spark-submit` against each store, as a nightly job would meet it. Run by scripts/platforms/test-real-storage."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyspark
import pytest
from linked import assert_same_fits, assert_same_records, linked_file
from stores import BLOCK_BYTES, HOST, S3, Hdfs, kill

import linkspark

ROOT, SPARK = Path(__file__).parents[3], Path(pyspark.__file__).parent
FRAME, SETTINGS = linked_file(rows=120_000)
SETTINGS |= {"methods": "naive,constrained", "prefactor": 0.2}
HOLD_THE_FOLDER = """
import sys, time
from linkspark.engine.session import spark_session
from linkspark.publish.folder import output_folder
with spark_session() as session, output_folder(sys.argv[1], True, session):
    print("holding", flush=True)
    time.sleep(600)
"""


@pytest.fixture(params=[Hdfs, S3])
def store(request, tmp_path):
    if request.param is S3 and not pyspark.__version__.startswith("3."):
        pytest.skip("hadoop-aws 3.3.1 does not run on Spark 4")
    (tmp_path / "store").mkdir()
    store = request.param(tmp_path / "store")
    try:
        store.start()
        yield store
    finally:
        store.stop()


class Job:
    """Its settings, input, output and status all lie in the store, in a folder with an @ in its name."""

    HOME = "/user/alice@corp.example"

    def __init__(self, store, scratch):
        self.store, self.scratch, self.copies = store, scratch, 0
        self.uri = store.root + self.HOME
        (scratch / "files/in").mkdir(parents=True)
        FRAME.to_parquet(scratch / "files/in/part-0.parquet", row_group_size=30_000)
        settings = SETTINGS | {"input": f"{self.uri}/in", "output": f"{self.uri}/out", "log_format": "json"}
        (scratch / "files/job.toml").write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items()))
        store.put(scratch / "files", self.HOME)

    @contextmanager
    def submitted(self, *arguments, cores=2):
        conf = [part for key, value in self.store.spark_conf.items() for part in ("--conf", f"{key}={value}")]
        command = [SPARK / "bin/spark-submit", f"--master=local[{cores}]", *conf, *arguments]
        own = {"SPARK_HOME": str(SPARK), "SPARK_LOCAL_IP": HOST, "PYSPARK_PYTHON": sys.executable}
        own |= {"TMPDIR": str(self.scratch), "SPARK_LOCAL_DIRS": str(self.scratch)}
        own["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # Short runs spend most on compiling.
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(command, cwd=self.scratch, env=os.environ | own, **streams)
        try:
            yield process
        finally:
            kill(process)

    def fit(self, *flags, cores=2):
        home = self.HOME if isinstance(self.store, Hdfs) else self.uri  # HDFS is Spark's default file system here.
        files = [f"--config={home}/job.toml", f"--status-file={home}/status.json"]
        return self.submitted(ROOT / "jobs/fit.py", *files, "--log-format=json", *flags, cores=cores)

    def run(self, *flags, cores=2):
        with self.fit(*flags, cores=cores) as process:
            log = list(events(process))
            return process.wait(), log

    def copy(self):
        """The folder as it is now, and the status in it."""
        self.copies += 1
        self.store.get(self.HOME, folder := self.scratch / f"copy{self.copies}")
        return folder, json.loads((folder / "status.json").read_text())


def events(process):
    for line in process.stdout:
        print(line, end="")
        if line.startswith('{"time"'):
            yield json.loads(line)


def assert_holds_result(folder, **settings):
    expected = linkspark.fit(FRAME, **SETTINGS | settings)
    assert_same_fits(expected, linkspark.load(folder / "out"))
    assert_same_records(expected.records(), pd.read_parquet(folder / "out/records"))
    assert (folder / "out/_SUCCESS").exists()


def test_fit_overwrite_kill_and_resume(store, tmp_path):
    job = Job(store, tmp_path)
    assert job.run()[0] == 0
    folder, status = job.copy()
    assert_holds_result(folder)
    assert (status["state"], status["exit_status"]) == ("succeeded", 0)

    another = ["--overwrite", "--prefactor=0.3"]
    with job.fit(*another) as doomed:
        next(event for event in events(doomed) if event.get("pass") == 2)
    folder, status = job.copy()
    assert_holds_result(folder)
    assert status["state"] == "running"

    # At once, as YARN's second attempt comes, and with other cores.
    exit_status, log = job.run(*another, "--resume", cores=3)
    assert exit_status == 0
    assert any("Waiting" in event["message"] for event in log)
    replayed = [event["replayed"] for event in log if event.get("event") == "pass"]
    assert (replayed[:2], replayed[-1]) == ([True, True], False)
    folder, status = job.copy()
    assert_holds_result(folder, prefactor=0.3)
    assert {path.name for path in folder.glob("out/_*")} == {"_SUCCESS", "_linkspark"}
    assert status["state"] == "succeeded"


def test_a_held_folder_and_one_inside_the_input_are_refused(store, tmp_path):
    job = Job(store, tmp_path)
    exit_status, log = job.run(f"--output={job.uri}/in/out")
    assert (exit_status, "inside one another" in log[-1]["message"]) == (2, True)

    (tmp_path / "hold.py").write_text(HOLD_THE_FOLDER)
    with job.submitted("hold.py", f"{job.uri}/out") as holder:
        next(line for line in holder.stdout if line.startswith("holding"))
        exit_status, log = job.run()
    assert (exit_status, "Another run is writing" in log[-1]["message"]) == (2, True)


@pytest.mark.parametrize("store", [Hdfs], indirect=True)
def test_a_lost_block_or_server_is_worth_a_retry(store, tmp_path):
    job = Job(store, tmp_path)
    content = (tmp_path / "files/in/part-0.parquet").read_bytes()
    blocks = [content[start : start + BLOCK_BYTES] for start in range(0, len(content), BLOCK_BYTES)]
    assert len(blocks) > 2
    # A task meets the loss of a middle block. The last holds the footer, which is read before any rows.
    for block in (blocks[1], blocks[-1]):
        store.lose_block(block)
        assert job.run()[0] == 1
        file = tmp_path / f"status-{len(block)}.json"
        store.get(f"{job.HOME}/status.json", file)
        status = json.loads(file.read_text())
        assert (status["exit_status"], status["message"].startswith("The storage")) == (1, True)

    store.stop()
    exit_status, log = job.run()
    assert (exit_status, "Trying again may help" in log[-1]["message"]) == (1, True)
