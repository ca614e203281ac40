"""The benchmark behind docs/performance.md. Run it with nothing else on the machine.

python scripts/benchmark.py [PART ...] [--repeats 3] [--scale 0.1] [--folder DIR]

Parts: jobs, skew, wide, process, bike, spill, growth. Peers share one Spark session, and so its settings.
Times run from the start of reading to the result, without starting the JVM. Every answer is checked.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from pyspark.ml.feature import OneHotEncoder, VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import functions as sql

import linkspark
from linkspark import pipeline
from linkspark.cli import commands
from linkspark.engine import runtime
from linkspark.engine.session import spark_session
from linkspark.settings import make_settings

FIVE = "naive,penalized,constrained,lahiri_larsen,chambers"
FIT_ALONE = {"records": False, "sensitivity": False}
LEVELS = (150, 80, 50, 20, 4)


def timed(work):
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, answer


def race(contestants, repeats):
    """Median seconds and the last answer of each, taking turns so that drift hits all alike."""
    seconds, answers = {name: [] for name in contestants}, {}
    for _ in range(repeats):
        for name, work in contestants.items():
            elapsed, answers[name] = timed(work)
            seconds[name].append(elapsed)
    for name, answer in answers.items():
        stages = answer.to_dict()["timings"] if isinstance(answer, linkspark.Result) and answer._session else ""
        print(f"  {name}: {[round(s, 2) for s in seconds[name]]} {stages}", file=sys.stderr, flush=True)
    return {name: statistics.median(values) for name, values in seconds.items()}, answers


def report(work, seconds, peer, peer_seconds):
    print(f"| {work} | {seconds:.3g} s | {peer} | {peer_seconds:.3g} s | {seconds / peer_seconds:.2f} |", flush=True)


def assert_near_truth(method, truth):
    z = (method.params - pd.Series(truth["coefficients"])) / method.bse
    assert method.converged
    assert z.abs().max() < 4.5, f"{method.name} is {z.abs().max():.1f} standard errors from the truth"


class Bench:
    def __init__(self, spark, options):
        self.spark, self.repeats, self.scale = spark, options.repeats, options.scale
        self.folder, self.reference_data = Path(options.folder), options.reference_data

    def simulated(self, rows, features):
        rows = int(rows * self.scale)
        path = self.folder / f"linked-{rows}-{features}"
        if not (path / "_SUCCESS").exists():
            flags = [f"--rows={rows}", f"--features={features}", "--mismatch-rate=0.11", f"--output={path}", "--quiet"]
            with redirect_stdout(sys.stderr):
                commands.linkspark.main(["simulate", *flags], standalone_mode=False)
        return str(path), json.loads((path / "_truth.json").read_text())

    def job(self, path, formula, **options):
        settings = make_settings({"input": path, "formula": formula, "family": "poisson", "overwrite": True} | options)
        with runtime.engine_for("spark", self.spark, settings.storage) as engine:
            return pipeline.run(settings, engine, {})

    def default_job(self, path, formula):
        return self.job(path, formula, block_by="block", id="id", output=str(self.folder / "model"))

    def mllib(self, path, features, categories=()):
        rows = self.spark.read.parquet(path)
        if categories:
            encoded = [f"{name}_coded" for name in categories]
            rows = OneHotEncoder(inputCols=list(categories), outputCols=encoded).fit(rows).transform(rows)
            features = [*features, *encoded]
        rows = VectorAssembler(inputCols=features, outputCol="features").transform(rows).select("features", "y")
        rows.cache()
        model = GeneralizedLinearRegression(family="poisson", labelCol="y").fit(rows)
        rows.unpersist(blocking=True)
        return np.append(model.intercept, model.coefficients.toArray())

    def warm_up(self):
        path, truth = self.simulated(200_000 / self.scale, 2)
        self.job(path, truth["formula"], methods="naive", records=False)
        self.mllib(path, ["x0", "x1"])

    def jobs(self):
        path, truth = self.simulated(10_000_000, 20)
        job = partial(self.job, path, truth["formula"], **FIT_ALONE)
        contestants = {
            "mllib": partial(self.mllib, path, list(truth["coefficients"])[1:]),
            "naive": partial(job, methods="naive"),
            "five": partial(job, methods=FIVE, block_by="block", prefactor=0.3),
            "default": partial(self.default_job, path, truth["formula"]),
        }
        seconds, found = race(contestants, self.repeats)
        for name in ("naive", "five", "default"):
            np.testing.assert_allclose(found[name]["naive"].params, found["mllib"], atol=1e-6)
        assert_near_truth(found["five"]["lahiri_larsen"], truth)
        assert_near_truth(found["default"][found["default"].recommended], truth)
        report("`naive`, no blocks", seconds["naive"], "MLlib", seconds["mllib"])
        report("the paper's five, fixed λ, no records", seconds["five"], "MLlib", seconds["mllib"])
        report("the default job, records written", seconds["default"], "MLlib", seconds["mllib"])

    def skew(self):
        """Coarser blocks hold the simulated ones, so the mismatches stay inside them."""
        path, truth = self.simulated(10_000_000, 20)
        block, paths = sql.col("block"), {"even": path}
        for name, key in (("40%", sql.when(block % 5 < 2, -1).otherwise(block)), ("sex", block % 2)):
            paths[name] = str(self.folder / f"skew-{truth['rows']}-{name[:2]}")
            self.spark.read.parquet(path).withColumn("block", key).write.mode("ignore").parquet(paths[name])
        contestants = {name: partial(self.default_job, where, truth["formula"]) for name, where in paths.items()}
        seconds, found = race(contestants, self.repeats)
        for name, work in (("40%", "one block with 40% of the rows"), ("sex", "two blocks")):
            assert_near_truth(found[name][found[name].recommended], truth)
            report(f"default job, {work}", seconds[name], "blocks of 4", seconds["even"])

    def wide(self):
        names, rows = [f"c{k}" for k in range(len(LEVELS))], int(5_000_000 * self.scale)
        rng, path = np.random.default_rng(1), self.folder / f"wide-{rows}.parquet"
        frame = pd.DataFrame({name: rng.integers(0, levels, rows) for name, levels in zip(names, LEVELS, strict=True)})
        eta = 1 + sum(rng.normal(0, 0.3, levels)[frame[name]] for name, levels in zip(names, LEVELS, strict=True))
        frame.assign(y=rng.poisson(np.exp(eta)).astype(float)).to_parquet(path, row_group_size=250_000)
        # MLlib leaves out the last level of each category.
        formula = "y ~ " + " + ".join(f"C({name}, contr.SAS)" for name in names)
        contestants = {
            "mllib": partial(self.mllib, str(path), [], names),
            "naive": partial(self.job, str(path), formula, methods="naive", **FIT_ALONE),
        }
        seconds, found = race(contestants, self.repeats)
        np.testing.assert_allclose(found["naive"]["naive"].params, found["mllib"], atol=1e-5)
        report("`naive`, 5 million rows × 300 columns", seconds["naive"], "MLlib", seconds["mllib"])

    def process(self):
        path, truth = self.simulated(10_000_000, 20)
        frame, features = pd.read_parquet(path), list(truth["coefficients"])[1:]
        contestants = {
            "glum": lambda: GeneralizedLinearRegressor(family="poisson", alpha=0).fit(frame[features], frame["y"]),
            "naive": lambda: linkspark.fit(frame, truth["formula"], family="poisson", methods="naive", **FIT_ALONE),
        }
        seconds, found = race(contestants, self.repeats)
        np.testing.assert_allclose(found["naive"]["naive"].params[1:], found["glum"].coef_, atol=1e-4)
        report("`naive` in process", seconds["naive"], "glum", seconds["glum"])

        path, truth = self.simulated(200_000 / self.scale, 10)
        frame, features = pd.read_parquet(path), list(truth["coefficients"])[1:]
        fit = partial(linkspark.fit, frame, truth["formula"], family="poisson", **FIT_ALONE)
        contestants = {
            "statsmodels": lambda: sm.GLM(frame["y"], sm.add_constant(frame[features]), sm.families.Poisson()).fit(),
            "`lahiri_larsen`": partial(fit, methods="lahiri_larsen", block_by="block"),
            "`mixture`": partial(fit, methods="mixture", block_by="block"),
            "`mixture`, no blocks": partial(fit, methods="mixture"),
        }
        seconds, found = race(contestants, 3 * self.repeats)
        for name in list(contestants)[1:]:
            assert_near_truth(found[name][found[name].recommended], truth)
            report(f"{name}, in process, 200,000 × 10", seconds[name], "statsmodels", seconds["statsmodels"])

    def bike(self):
        if not (self.reference_data / "expected.json").exists():
            print("| the bike file | skipped: pass --reference-data | | | |")
            return
        case = json.loads((self.reference_data / "expected.json").read_text())["bike_linked.csv"]
        command = [sys.executable, "-m", "linkspark", "fit", self.reference_data / "bike_linked.csv", "--overwrite"]
        command += ["--formula", case["formula"], "--family=poisson", "--block-by", ",".join(case["block_by"])]
        command += [f"--output={self.folder}/model"]
        launch = partial(subprocess.run, check=True, capture_output=True)
        contestants = {engine: partial(launch, [*command, f"--engine={engine}"]) for engine in ("auto", "spark")}
        seconds, _ = race(contestants, self.repeats)
        expected = pd.Series(case["methods"]["lahiri_larsen"]["coefficients"])
        np.testing.assert_allclose(linkspark.load(self.folder / "model")["lahiri_larsen"].params, expected, atol=1e-6)
        for engine, elapsed in seconds.items():
            print(f"| the bike file, start to exit, `--engine {engine}` | {elapsed:.3g} s | | | |", flush=True)

    def spill(self):
        """As on a cluster, with no mapped files. Each run has a JVM of its own; the small heap is half the shards."""
        path, truth = self.simulated(10_000_000, 20)
        command = [sys.executable, "-m", "linkspark", "fit", path, "--formula", truth["formula"], "--family=poisson"]
        command += ["--block-by=block", "--id=id", "--storage=cache", "--overwrite", f"--output={self.folder}/model"]
        seconds = {}
        for heap in ("8g", "1g"):
            submit = {"PYSPARK_SUBMIT_ARGS": f"--master local[*] --driver-memory {heap} pyspark-shell"}
            subprocess.run(command, env=os.environ | submit, check=True, capture_output=True)
            result = linkspark.load(self.folder / "model")
            assert_near_truth(result[result.recommended], truth)
            stages = result.to_dict()["timings"]
            seconds[heap] = sum(stages.values())
            print(f"  {heap}: {stages}", file=sys.stderr, flush=True)
        report("default job from Spark's cache, 1 GB heap", seconds["1g"], "8 GB heap", seconds["8g"])

    def growth(self):
        files, peak, done = (
            {"5": self.simulated(5_000_000, 5), "50": self.simulated(50_000_000, 5)},
            [0],
            threading.Event(),
        )

        def watch_memory():
            while not done.wait(0.5):
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                peak.append(
                    sum(
                        process.as_dict(["memory_info"])["memory_info"].rss
                        for process in family
                        if process.is_running()
                    )
                )

        watcher = threading.Thread(target=watch_memory)
        watcher.start()
        contestants = {name: partial(self.default_job, path, truth["formula"]) for name, (path, truth) in files.items()}
        try:
            seconds, found = race(contestants, self.repeats)
        finally:
            done.set()
            watcher.join()
        assert_near_truth(found["50"][found["50"].recommended], files["50"][1])
        work = f"default job, 50 million × 5; peak memory {max(peak) / 2**30:.1f} GiB"
        report(work, seconds["50"], "5 million", seconds["5"])


def main():
    parts = ["growth", "jobs", "skew", "wide", "process", "bike", "spill"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows of the large files")
    parser.add_argument("--folder", help="keeps the simulated files (10 GB) for the next run")
    parser.add_argument("--reference-data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    options = parser.parse_args()
    temporary = None if options.folder else tempfile.mkdtemp(prefix="linkspark-benchmark-")
    options.folder = options.folder or temporary
    print("| work | time | against | its time | ratio |\n| --- | --- | --- | --- | --- |")
    try:
        with spark_session() as spark:
            bench = Bench(spark, options)
            bench.warm_up()
            for part in options.parts:
                getattr(bench, part)()
    finally:
        if temporary:
            shutil.rmtree(temporary)


if __name__ == "__main__":
    main()
