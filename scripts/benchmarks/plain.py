"""Experiments on a kind file: whole-number ids, one integer key, no text, and a model that is true."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from pyspark.sql import functions as sql

import linkspark
from benchmarks.bench import BY_CHANCE, assert_near, mllib, note, report, stage_times

ROWS, FEATURES = 10_000_000, 20
FIVE = "naive,penalized,constrained,lahiri_larsen,chambers"
FIT_ALONE = {"family": "poisson", "records": False, "sensitivity": False, "quiet": True}
LEVELS = (150, 80, 50, 20, 4)


def _assert_near_truth(result, truth, name=None):
    assert_near(result[name or result.recommended], truth["coefficients"], BY_CHANCE)


def _default_job(bench, path, formula):
    return bench.job(path, formula=formula, family="poisson", block_by="block", id="id", output=bench.output)


def _mllib(bench, path, truth):
    terms = list(truth["coefficients"])
    return pd.Series(mllib(bench.spark.read.parquet(path), "y", terms[1:]), terms)


def default_job(bench):
    """The default job on 10 million × 20, against MLlib."""
    path, truth = bench.simulated(bench.scaled(ROWS), FEATURES)
    job = partial(_default_job, bench, path, truth["formula"])
    seconds, found = bench.race({"MLlib": partial(_mllib, bench, path, truth), "default": job})
    report(f"default job with records, {truth['rows']:,} × {FEATURES}", seconds["default"], "MLlib", seconds["MLlib"])
    assert_near(found["default"]["naive"], found["MLlib"])
    _assert_near_truth(found["default"], truth)


def named_methods(bench):
    """The plain fit and the paper's five methods on the same file, against MLlib."""
    path, truth = bench.simulated(bench.scaled(ROWS), FEATURES)
    job = partial(bench.job, path, formula=truth["formula"], **FIT_ALONE)
    seconds, found = bench.race(
        {
            "MLlib": partial(_mllib, bench, path, truth),
            "naive": partial(job, methods="naive"),
            "five": partial(job, methods=FIVE, block_by="block", prefactor=0.3),
        }
    )
    for name, work in (("naive", "`naive`, no blocks"), ("five", "the paper's five, fixed λ, no records")):
        report(f"{work}, {truth['rows']:,} × {FEATURES}", seconds[name], "MLlib", seconds["MLlib"])
        assert_near(found[name]["naive"], found["MLlib"])
    _assert_near_truth(found["five"], truth, "lahiri_larsen")


def skew(bench):
    """The default job with huge blocks. They hold the simulated ones, so the mismatches stay inside them."""
    path, truth = bench.simulated(bench.scaled(ROWS), FEATURES)
    rows, block, paths = bench.spark.read.parquet(path), sql.col("block"), {"even": path}
    for name, key in (("most", sql.when(block % 5 < 2, -1).otherwise(block)), ("sex", block % 2)):
        writer = rows.withColumn("block", key).write
        paths[name] = bench.kept(f"skew-{truth['rows']}-{name}", lambda to, writer=writer: writer.parquet(str(to)))
    contestants = {name: partial(_default_job, bench, where, truth["formula"]) for name, where in paths.items()}
    seconds, found = bench.race(contestants)
    for name, work in (("most", "one block with 40% of the rows"), ("sex", "two blocks")):
        report(f"default job, {work}", seconds[name], "blocks of 4", seconds["even"])
        _assert_near_truth(found[name], truth)


def wide(bench):
    """The plain fit of 5 million rows with 300 dummies, against MLlib."""
    names, rows = [f"c{k}" for k in range(len(LEVELS))], bench.scaled(5_000_000)

    def write(path):
        rng = np.random.default_rng(1)
        frame = pd.DataFrame({name: rng.integers(0, levels, rows) for name, levels in zip(names, LEVELS, strict=True)})
        eta = 1 + sum(rng.normal(0, 0.3, levels)[frame[name]] for name, levels in zip(names, LEVELS, strict=True))
        frame.assign(y=rng.poisson(np.exp(eta)).astype(float)).to_parquet(path, row_group_size=250_000)

    path = bench.kept(f"wide-{rows}.parquet", write)
    formula = "y ~ " + " + ".join(f"C({name}, contr.SAS)" for name in names)
    seconds, found = bench.race(
        {
            "MLlib": lambda: mllib(bench.spark.read.parquet(path), "y", [], codes=names),
            "naive": partial(bench.job, path, formula=formula, methods="naive", **FIT_ALONE),
        }
    )
    report(f"`naive`, {rows:,} rows × 300 columns", seconds["naive"], "MLlib", seconds["MLlib"])
    np.testing.assert_allclose(found["naive"]["naive"].params, found["MLlib"], atol=1e-5)


def in_process(bench):
    """Single methods in process, against glum and statsmodels."""
    from glum import GeneralizedLinearRegressor

    path, truth = bench.simulated(bench.scaled(ROWS), FEATURES)
    small_path, small_truth = bench.simulated(200_000, 10)
    frame, features = pd.read_parquet(path), list(truth["coefficients"])[1:]
    contestants = {
        "glum": lambda: GeneralizedLinearRegressor(family="poisson", alpha=0).fit(frame[features], frame["y"]),
        "naive": lambda: linkspark.fit(frame, truth["formula"], methods="naive", **FIT_ALONE),
    }
    seconds, found = bench.race(contestants, on_spark=False)
    report("`naive` in process", seconds["naive"], "glum", seconds["glum"])
    np.testing.assert_allclose(found["naive"]["naive"].params[1:], found["glum"].coef_, atol=1e-4)

    frame, features = pd.read_parquet(small_path), list(small_truth["coefficients"])[1:]
    fit = partial(linkspark.fit, frame, small_truth["formula"], **FIT_ALONE)
    contestants = {
        "statsmodels": lambda: sm.GLM(frame["y"], sm.add_constant(frame[features]), sm.families.Poisson()).fit(),
        "`lahiri_larsen`": partial(fit, methods="lahiri_larsen", block_by="block"),
        "`mixture`": partial(fit, methods="mixture", block_by="block"),
        "`mixture`, no blocks": partial(fit, methods="mixture"),
    }
    seconds, found = bench.race(contestants, on_spark=False, times=3)
    for name in list(contestants)[1:]:
        report(f"{name}, in process, 200,000 × 10", seconds[name], "statsmodels", seconds["statsmodels"])
        _assert_near_truth(found[name], small_truth)


def bike(bench):
    """The paper's file from the command line, from start to exit."""
    data = bench.options.reference_data
    if not (data / "expected.json").exists():
        print("| the bike file | skipped: pass --reference-data | | | |")
        return
    case = json.loads((data / "expected.json").read_text())["bike_linked.csv"]
    command = [sys.executable, "-m", "linkspark", "fit", data / "bike_linked.csv", "--overwrite"]
    command += ["--formula", case["formula"], "--family=poisson", "--block-by", ",".join(case["block_by"])]
    command += [f"--output={bench.output}"]
    launch = partial(subprocess.run, check=True, capture_output=True)
    contestants = {engine: partial(launch, [*command, f"--engine={engine}"]) for engine in ("auto", "spark")}
    seconds, _ = bench.race(contestants, on_spark=False)
    for engine, elapsed in seconds.items():
        print(f"| the bike file, start to exit, `--engine {engine}` | {elapsed:.3g} s | | | |", flush=True)
    assert_near(linkspark.load(bench.output)["lahiri_larsen"], case["methods"]["lahiri_larsen"]["coefficients"])


def spill(bench):
    """From Spark's cache, with a heap too small for the shards. Each run has a JVM of its own."""
    path, truth = bench.simulated(bench.scaled(ROWS), FEATURES)
    command = [sys.executable, "-m", "linkspark", "fit", path, "--formula", truth["formula"], "--family=poisson"]
    command += ["--block-by=block", "--id=id", "--storage=cache", "--overwrite", f"--output={bench.output}"]
    seconds = {"8g": [], "1g": []}
    for _ in bench.turns():
        for heap, times in seconds.items():
            submit = {"PYSPARK_SUBMIT_ARGS": f"--master local[*] --driver-memory {heap} pyspark-shell"}
            subprocess.run(command, env=os.environ | submit, check=True, capture_output=True)
            result = linkspark.load(bench.output)
            times.append(sum(result.to_dict()["timings"].values()))
            note(f"{heap}: {times[-1]:.2f} s {stage_times(result)}")
            _assert_near_truth(result, truth)
    report("default job from the cache, 1 GB heap", np.median(seconds["1g"]), "8 GB heap", np.median(seconds["8g"]))
