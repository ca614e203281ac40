"""Experiments in which each run is a new process, without Spark, so that imports and peak memory count."""

import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass

import pandas as pd
from register_file import SETTINGS, STATED_RATE

import linkspark
from benchmarks.bench import BY_CHANCE, assert_near, note, report

_TIMED = """
import json, time, pandas
frame = pandas.read_parquet({path!r})
before_import = time.perf_counter()
{imports}
before_call = time.perf_counter()
fit = {call}
end = time.perf_counter()
print(json.dumps(dict(call=end - before_call, with_import=end - before_import, params=dict(fit.params))))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    processor_seconds: float
    memory: int
    """The peak, in the system's own unit."""
    printed: str


def _run(*arguments):
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        printed = process.stdout.read()
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0
    return Run(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss, printed)


def _race(bench, contestants):
    """Each one's runs."""
    runs = {name: [] for name in contestants}
    for _ in bench.turns():
        for name, arguments in contestants.items():
            runs[name].append(run := _run(*arguments))
            note(f"{name}: {run.seconds:.2f} s")
    return runs


def _timed(path, imports, call):
    return ["-c", _TIMED.format(path=path, imports=imports, call=call)]


def _median(runs, key):
    return statistics.median(json.loads(run.printed)[key] for run in runs)


def one_method(bench):
    """`lahiri_larsen` on 400,000 × 10, with its curve and records, against statsmodels' plain fit."""
    path, truth = bench.simulated(400_000, 10)
    ours = f"linkspark.fit(frame, {truth['formula']!r}, family='poisson', block_by='block', methods=['lahiri_larsen']"
    theirs = f"sm.GLM(frame.y, sm.add_constant(frame[{list(truth['coefficients'])[1:]}]), sm.families.Poisson()).fit()"
    runs = _race(
        bench,
        {
            "statsmodels": _timed(path, "import statsmodels.api as sm", theirs),
            "default": _timed(path, "import linkspark", f"{ours}, quiet=True)['lahiri_larsen']"),
            "alone": _timed(path, "import linkspark", f"{ours}, quiet=True, sensitivity=False)['lahiri_larsen']"),
        },
    )
    for name, key, work in (
        ("default", "call", "the call, in which linkspark loads"),
        ("default", "with_import", "each with its imports"),
        ("alone", "call", "the call, without the curve"),
    ):
        seconds, peer = _median(runs[name], key), _median(runs["statsmodels"], key)
        report(f"`lahiri_larsen` in a new process: {work}", seconds, "statsmodels", peer)
    found = json.loads(runs["default"][-1].printed)["params"]
    assert max(abs(found[term] - value) for term, value in truth["coefficients"].items()) < 0.01


def small_command(bench):
    """A Cox fit of 300 rows from the command line, in processor time, against importing the libraries."""
    path, truth = bench.simulated(300, 3, "cox")
    command = ["-m", "linkspark", "fit", path, "--formula", truth["formula"], "--family=cox", "--block-by=block"]
    command += [f"--mismatch-rate={truth['mismatch_rate']}", f"--output={bench.output}", "--overwrite", "--quiet"]
    libraries = "import numpy, scipy, pandas, pyarrow"
    needed = f"{libraries}, scipy.linalg, scipy.sparse, scipy.special, pyarrow.parquet, formulaic, pydantic.main"
    needed += ", click, jinja2, rich.table"
    runs = _race(bench, {"fit": command, "four": ["-c", libraries], "all": ["-c", needed]})
    seconds = {name: statistics.median(run.processor_seconds for run in own) for name, own in runs.items()}
    for name, peer in (("four", "importing NumPy, SciPy, pandas and PyArrow"), ("all", "importing all that it uses")):
        report("a Cox fit of 300 rows from the command line, processor time", seconds["fit"], peer, seconds[name])
    assert_near(linkspark.load(bench.output)["unmixed"], truth["coefficients"], BY_CHANCE)


def whole_records(bench):
    """The default job on 1 million register-shaped rows with two linked covariates, against the response alone."""
    rows = bench.scaled(1_000_000)
    settings = SETTINGS | {"mismatch_rate": STATED_RATE, "quiet": True}

    def job(**more):
        return _timed(bench.register(rows), "import linkspark", f"linkspark.fit(frame, **{settings | more})['naive']")

    runs = _race(bench, {"response": job(), "records": job(linked_columns="visits,income,bmi")})
    work = f"default job in process with two linked covariates, {rows:,} register-shaped rows"
    report(work, _median(runs["records"], "call"), "the response alone", _median(runs["response"], "call"))
    more, less = (statistics.median(run.memory for run in runs[name]) for name in ("records", "response"))
    print(f"| its peak memory | | the response alone | | {more / less:.2f} |", flush=True)
    plain = [pd.Series(json.loads(own[-1].printed)["params"]) for own in runs.values()]
    assert (plain[0] - plain[1]).abs().max() < 1e-4
