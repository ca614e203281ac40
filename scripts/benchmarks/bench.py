"""What all experiments share: the files, the Spark session, and the timing of contestants."""

import json
import shutil
import statistics
import sys
import time
from contextlib import redirect_stdout
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import register_file
from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression

import linkspark
from linkspark import pipeline
from linkspark.cli import commands
from linkspark.engine import runtime
from linkspark.engine.session import spark_session
from linkspark.settings import make_settings

_WARM_UP_ROWS, _WARM_UP_GROUP_ROWS = 270_000, 30_000
"""Enough for several tasks in every step, so that every executor and Python worker has started."""
SAME_FIT = 0.01
"""In standard errors."""
BY_CHANCE = 4.5
"""Standard errors by which the worst of 21 coefficients may miss the truth."""


class FilesWritten(Exception):
    """Ends an experiment where it would begin to time things, under --files-only."""


class Bench:
    def __init__(self, options, folder, stack):
        self.options, self.folder, self._stack = options, folder, stack
        self.output = str(folder / "model")
        folder.mkdir(parents=True, exist_ok=True)

    def scaled(self, rows):
        return int(rows * self.options.scale)

    def kept(self, name, write):
        """The path of a generated file. It gets its name only once it is whole."""
        path, unfinished = self.folder / name, self.folder / f"unfinished-{name}"
        if not path.exists():
            note(f"writing {name}")
            shutil.rmtree(unfinished, ignore_errors=True)
            write(unfinished)
            unfinished.rename(path)
        return str(path)

    def register(self, rows):
        return self.kept(f"register-{rows}", lambda path: register_file.write(rows, path))

    def warm_up_file(self):
        def write(path):
            pyarrow.parquet.write_table(register_file.part(_WARM_UP_ROWS), path, row_group_size=_WARM_UP_GROUP_ROWS)

        return self.kept("warm-up.parquet", write)

    def register_csv(self, rows):
        def write(path):
            plainly = pyarrow.csv.WriteOptions(quoting_style="none")
            with pyarrow.csv.CSVWriter(str(path), register_file.part(1).schema, write_options=plainly) as writer:
                for table in register_file.parts(rows):
                    writer.write_table(table)

        return self.kept(f"register-{rows}.csv", write)

    def register_pairs(self, rows):
        def write(path):
            path.mkdir()
            for number, table in enumerate(register_file.parts(rows)):
                pyarrow.parquet.write_table(register_file.pairs_of(table), path / f"part-{number:04}.parquet")

        return self.kept(f"pairs-{rows}", write)

    def simulated(self, rows, features, family="poisson", error="mismatch-rate"):
        """A file from the fitted model, in blocks of 4, and the truth about it."""

        def write(path):
            flags = [f"--rows={rows}", f"--features={features}", f"--{error}=0.11", f"--output={path}", "--quiet"]
            with redirect_stdout(sys.stderr):
                commands.linkspark.main(["simulate", f"--family={family}", *flags], standalone_mode=False)

        path = self.kept(f"{family}-{rows}-{features}-{error}", write)
        with open(f"{path}/_truth.json") as truth:
            return path, json.load(truth)

    @cached_property
    def spark(self):
        """A session in which both linkspark and MLlib have run once."""
        session, path = self._stack.enter_context(spark_session()), self.warm_up_file()
        if not self.options.files_only:
            note("warming Spark up")
            warm_up(session, path, "cache", self.output)
            mllib(session.read.parquet(path), "visits", register_file.NUMBERS, list(register_file.CATEGORIES))
        return session

    def job(self, path, **options):
        """A job that reads the files itself, as the command line's does."""
        settings = make_settings({"input": path, "overwrite": True, "quiet": True} | options)
        with runtime.engine_for("spark", self.spark, settings.storage) as engine:
            return pipeline.run(settings, engine, {})

    def turns(self, times=1):
        if self.options.files_only:
            raise FilesWritten
        return range(times * self.options.repeats)

    def race(self, contestants, on_spark=True, times=1):
        """Median seconds and the last answer of each, taking turns so that drift hits all alike."""
        seconds, answers, turns = {name: [] for name in contestants}, {}, self.turns(times)
        if on_spark:
            assert self.spark  # Starting it is not timed.
        for _ in turns:
            for name, work in contestants.items():
                began = time.perf_counter()
                answers[name] = work()
                seconds[name].append(time.perf_counter() - began)
                note(f"{name}: {seconds[name][-1]:.2f} s {stage_times(answers[name])}")
        return {name: statistics.median(values) for name, values in seconds.items()}, answers


def warm_up(session, path, storage, output):
    settings = register_file.SETTINGS | {"methods": "naive", "storage": storage, "output": output}
    linkspark.fit(session.read.parquet(path), **settings, overwrite=True, quiet=True)


def mllib(rows, response, numbers, texts=(), codes=()):
    """The plain Poisson fit, from Spark's cache. It leaves out the first level of a text, and the last of a code."""
    indexed = [f"{name}_index" for name in texts]
    if texts:
        indexer = StringIndexer(inputCols=list(texts), outputCols=indexed, stringOrderType="alphabetDesc")
        rows = indexer.fit(rows).transform(rows)
    encoded = [f"{name}_coded" for name in (*texts, *codes)]
    if encoded:
        rows = OneHotEncoder(inputCols=[*indexed, *codes], outputCols=encoded).fit(rows).transform(rows)
    rows = VectorAssembler(inputCols=[*numbers, *encoded], outputCol="features").transform(rows)
    rows = rows.select("features", response).cache()
    model = GeneralizedLinearRegression(family="poisson", labelCol=response).fit(rows)
    rows.unpersist(blocking=True)
    return np.append(model.intercept, model.coefficients.toArray())


def stage_times(answer):
    if not isinstance(answer, linkspark.Result):
        return ""
    return f"({', '.join(f'{stage} {seconds:.1f}' for stage, seconds in answer.to_dict()['timings'].items())})"


def note(text):
    print(f"  {text}", file=sys.stderr, flush=True)


def report(work, seconds, peer, peer_seconds):
    print(f"| {work} | {seconds:.3g} s | {peer} | {peer_seconds:.3g} s | {seconds / peer_seconds:.2f} |", flush=True)


def assert_near(method, coefficients, standard_errors=SAME_FIT):
    gap = ((method.params - pd.Series(coefficients)) / method.bse).abs().max(skipna=False)
    assert method.converged, f"{method.name} did not converge"
    assert gap < standard_errors, f"{method.name} is {gap:.2g} standard errors from where it should be"


def assert_same_advice(result, other):
    assert result.recommended == other.recommended
    for name in {"naive", result.recommended}:
        assert_near(result[name], other[name].params)
