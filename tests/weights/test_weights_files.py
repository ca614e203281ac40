import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from weighted import KNOWN, least_squares, linked_file, with_errors

from linkspark import cli, link_weights
from linkspark.publish.folder import OutputFolder
from linkspark.report.weights.usage import usage

FLAGS = ["--id=id", "--block-by=block", "--mismatch-rate=0.15"]
PAGE = (Path(__file__).parents[2] / "docs" / "using-link-weights.md").read_text()
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def test_the_folder_holds_no_records_values_outside_its_rows(tmp_path, capfd):
    frame = linked_file(rows=600)
    frame["id"] = ["=MARKER()", *(f"MARKER-{row}" for row in range(1, 600))]
    frame.loc[:3, "g"], frame.loc[frame.g == "c", "g"], frame.loc[5, "x"], frame.loc[6, "x"] = (
        "zMARKER",
        "x<i>",
        7.654321,
        None,
    )
    frame.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "job.toml").write_text('variables = "y + x + g"\nreplicates = 2\nalso_write = ["csv", "stata"]')
    out = tmp_path / "out"
    job = ["link-weights", str(tmp_path / "in.csv"), *FLAGS, f"--config={tmp_path}/job.toml", f"--output={out}"]
    assert cli.run(job) == 0
    page, stored = ((out / name).read_text() for name in ("weights.html", "weights.json"))
    assert not re.search("MARKER|7.654", "".join([*capfd.readouterr(), page, stored]))
    assert "x&lt;i&gt;" in page and "<i>" not in page
    assert json.loads(stored)["columns_not_shown"] == 1

    weights = pd.read_parquet(out / "weights").sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_stata(out / "weights.dta"), weights)
    text = pd.read_csv(out / "weights.csv")
    assert text.id[0] == "'=MARKER()" and "1 ids have an apostrophe" in stored
    assert np.allclose(text.iloc[:, 1:], weights.iloc[:, 1:])
    assert pd.read_parquet(out / "rejected").id.tolist() == ["MARKER-6"]

    assert cli.run(job) == 2
    assert cli.run([*job, "--overwrite", "--also-write=csv"]) == 0
    assert not (out / "weights.dta").exists()


def test_stata_gets_long_ids_whole(tmp_path):
    frame = linked_file(rows=200).assign(id=lambda frame: frame.id + 2**60)
    link_weights(frame, "y + x", **KNOWN, output=tmp_path / "out", also_write="stata")
    assert pd.read_stata(tmp_path / "out" / "weights.dta").id.map(int).tolist() == frame.id.tolist()


def test_the_analysts_page_has_the_reports_lines():
    report = link_weights(linked_file(), "y + x", 50, **KNOWN).attrs["report"]
    assert [program for program, lines in usage(report).items() if lines not in PAGE] == []


@needs_r
def test_the_analysts_r_runs_and_so_do_the_other_lines(tmp_path):
    frame = linked_file(rows=600).rename(columns={"x": "x0", "z": "x1", "g": "group"})
    frame = frame.join(pd.DataFrame({f"r{k}": frame.w * 10 / 9 * (frame.unit % 10 != k) for k in range(10)}))
    frame.to_csv(tmp_path / "linked.csv", index=False)
    known = KNOWN | {"linked_columns": "y,x1", "also_write": "csv"}
    jackknife = {"replicate_weights": "r[0-9]*", "replicate_method": "jackknife", "replicate_centre": "estimate"}
    made = {
        "weights": {"replicates": 50},
        "jackknife": {"survey_weights": "w", **jackknife},
        "clustered": {"strata": "stratum", "cluster": "unit", "nested": True},
    }
    made = {name: link_weights(frame, "y + x0 + x1", **known, **s, output=tmp_path / name) for name, s in made.items()}
    script = re.findall(r"(?s)```r\n(.*?)```", PAGE)
    for name, weights in made.items():
        script += [f'linked <- merge(read.csv("linked.csv"), read.csv("{name}/weights.csv"))']
        script += [usage(weights.attrs["report"])["R"], "fit <- svyglm(y ~ x0 + x1, design)"]
        script += [f'write.csv(data.frame(estimate = coef(fit), se = SE(fit)), "{name}.csv")']
    (tmp_path / "page.R").write_text("\n".join(script))
    run = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, capture_output=True, text=True)
    if "there is no package" in run.stderr:
        pytest.skip("R lacks survey or quantreg")
    assert run.returncode == 0, run.stderr
    for name, weights in made.items():
        in_r = pd.read_csv(tmp_path / f"{name}.csv")
        assert list(in_r.estimate) == pytest.approx(least_squares(frame, weights.link_weight, ("x0", "x1")))
        if weights.attrs["report"]["replicates"]:
            assert list(in_r.se) == pytest.approx(with_errors(frame, weights, ("x0", "x1"))[1], rel=1e-4)


def test_spark_gives_the_same_weights_and_resumes(spark, tmp_path, monkeypatch, capsys):
    frame = linked_file(rows=2_000, block_size=1_000)
    known = KNOWN | {"cluster": "unit", "shard_rows": 600, "driver_rows": 0}
    expected = link_weights(frame, "y + x + g", 3, **known)
    found = link_weights(spark.createDataFrame(frame).repartition(3), "y + x + g", 3, **known)
    assert "2,000 rows" in found.schema["link_weight"].metadata["summary"]
    found = found.toPandas().sort_values("id", ignore_index=True)
    assert np.abs(found.link_weight - expected.link_weight).max() < 1e-6
    assert np.abs(found - expected).max().max() < 1e-3

    frame.to_parquet(path := tmp_path / "in.parquet")
    job = ["link-weights", str(path), "--variables=y + x + g", *FLAGS, "--driver-rows=0", f"--output={tmp_path}/out"]
    with monkeypatch.context() as failing:
        failing.setattr(OutputFolder, "_publish", lambda *_: 1 / 0)
        assert cli.run(job) == 1
    assert cli.run([*job, "--resume", "--replicates=2"]) == 2
    capsys.readouterr()
    assert cli.run([*job, "--resume"]) == 0
    passes = re.findall(r"pass \d+: (.*)", capsys.readouterr().err)
    assert passes[-2:] == ["replayed"] * 2
    stored = pd.read_parquet(tmp_path / "out" / "weights").sort_values("id", ignore_index=True)
    assert np.abs(stored.link_weight - expected.link_weight).max() < 1e-6
