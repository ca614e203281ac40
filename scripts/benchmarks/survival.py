"""Cox regression, against R's coxph, lifelines and MLlib's Weibull model."""

import shutil
import subprocess
from functools import partial

import numpy as np
import pandas as pd
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import AFTSurvivalRegression

import linkspark
from benchmarks.bench import BY_CHANCE, assert_near, note, report

FEATURES, RATE = 10, 0.11
_GRID_ERROR = 0.1
"""In standard errors."""
_COXPH = """
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
values <- matrix(readBin(arguments[1], "double", as.numeric(arguments[2]) * 12), ncol = 12, byrow = TRUE)
rows <- setNames(data.frame(values), c("time", "event", paste0("x", 0:9)))
seconds <- system.time(fit <- coxph(Surv(time, event) ~ ., rows))[["elapsed"]]
cat(format(c(seconds, coef(fit)), digits = 15))
"""


def _coxph(bench, frame):
    """Its own seconds, without starting R or reading the rows, and its coefficients."""
    path = bench.folder / "for-coxph"
    frame.to_numpy(float).tofile(path)
    printed = subprocess.check_output(["Rscript", "-e", _COXPH, str(path), str(len(frame))], text=True)
    seconds, *coefficients = map(float, printed.split())
    return seconds, pd.Series(coefficients, frame.columns[2:])


def in_process(bench):
    """The plain Cox fit on 1 million × 10, with continuous times and with days, against coxph and lifelines."""
    from lifelines import CoxPHFitter

    path, truth = bench.simulated(bench.scaled(1_000_000), FEATURES, "cox")
    continuous = pd.read_parquet(path, columns=["time", "event", *truth["coefficients"]])
    plain = {"family": "cox", "methods": "naive", "records": False, "sensitivity": False, "quiet": True}
    for kind, frame in {
        "days": continuous.assign(time=np.ceil(365 * continuous.time)),
        "continuous": continuous,
    }.items():
        contestants = {"linkspark": partial(linkspark.fit, frame, truth["formula"], **plain)}
        if kind == "days":  # lifelines loops over the distinct times, and takes minutes on a million.
            contestants["lifelines"] = lambda frame=frame: CoxPHFitter().fit(frame, "time", "event").params_
        seconds, found = bench.race(contestants, on_spark=False)
        if shutil.which("Rscript"):
            runs = [_coxph(bench, frame) for _ in bench.turns()]
            seconds["coxph"], found["coxph"] = np.median([run[0] for run in runs]), runs[0][1]
        fitted = found.pop("linkspark")["naive"]
        for peer, coefficients in found.items():
            report(f"plain Cox in process, {len(frame):,} × 10, {kind}", seconds["linkspark"], peer, seconds[peer])
            note(f"{((fitted.params - coefficients) / fitted.bse).abs().max():.2g} standard errors from {peer}")
            assert_near(fitted, coefficients, _GRID_ERROR)


def _weibull(rows, terms):
    rows = VectorAssembler(inputCols=terms, outputCol="features").transform(rows).select("features", "time", "event")
    rows = rows.cache()
    model = AFTSurvivalRegression(labelCol="time", censorCol="event").fit(rows)
    rows.unpersist(blocking=True)
    return pd.Series(-model.coefficients.toArray() / model.scale, terms)


def against_mllib(bench):
    """The corrected Cox fit on 10 million × 10, against MLlib's AFTSurvivalRegression."""
    path, truth = bench.simulated(bench.scaled(10_000_000), FEATURES, "cox")
    known = {"formula": truth["formula"], "family": "cox", "block_by": "block", "mismatch_rate": RATE}
    alone = {"methods": "unmixed", "records": False, "sensitivity": False}
    seconds, found = bench.race(
        {
            "MLlib": lambda: _weibull(bench.spark.read.parquet(path), list(truth["coefficients"])),
            "unmixed": partial(bench.job, path, **known, **alone),
        }
    )
    report(f"`unmixed` Cox with its curves, {truth['rows']:,} × 10", seconds["unmixed"], "MLlib", seconds["MLlib"])
    assert_near(found["unmixed"]["unmixed"], truth["coefficients"], BY_CHANCE)
    assert np.corrcoef(found["MLlib"], found["unmixed"]["unmixed"].params)[0, 1] > 0.99


def default_job(bench):
    """The default Cox job on the same file, with the mixture, the sensitivity curve and records."""
    path, truth = bench.simulated(bench.scaled(10_000_000), FEATURES, "cox")
    known = {"formula": truth["formula"], "family": "cox", "block_by": "block", "mismatch_rate": RATE, "id": "id"}
    seconds, found = bench.race(
        {
            "MLlib": lambda: _weibull(bench.spark.read.parquet(path), list(truth["coefficients"])),
            "default": partial(bench.job, path, **known, output=bench.output),
        }
    )
    report(f"default Cox job with records, {truth['rows']:,} × 10", seconds["default"], "MLlib", seconds["MLlib"])
    assert_near(found["default"][found["default"].recommended], truth["coefficients"], BY_CHANCE)


def missed_events(bench):
    """A Cox model with missed events on 400,000 × 10 in process, with its sensitivity grid and without."""
    path, truth = bench.simulated(bench.scaled(400_000), FEATURES, "cox", "missed-rate")
    fit = partial(linkspark.fit, pd.read_parquet(path), truth["formula"], family="cox", quiet=True, **truth["settings"])
    seconds, found = bench.race({"grid": fit, "none": partial(fit, sensitivity=False)}, on_spark=False)
    report(f"Cox with missed events and its grid, {truth['rows']:,} × 10", seconds["grid"], "no grid", seconds["none"])
    assert_near(found["grid"]["unmixed"], truth["coefficients"], BY_CHANCE)
    assert_near(found["grid"]["unmixed"], found["none"]["unmixed"].params)
