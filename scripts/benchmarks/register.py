"""The headline: the default job on a file shaped like a register."""

import json
import os
from functools import partial

import pandas as pd
import pyarrow.dataset
import statsmodels.api as sm
from register_file import CATEGORIES, NUMBERS, SETTINGS

import linkspark
from benchmarks.bench import assert_near, assert_same_advice, mllib, report

ROWS = 5_000_000
CSV_ROWS = 16_000_000
"""About 2 GB."""
STATED_RATE = 0.15


def _terms(order):
    """The model's columns, with each category's levels after the first in this order."""
    dummies = [f"{name}[T.{level}]" for name, levels in CATEGORIES.items() for level in order(sorted(levels)[1:])]
    return ["Intercept", *NUMBERS, *dummies]


def against_mllib(bench):
    """5 million register-shaped rows as a Spark DataFrame: from the cache, mapped, and `unmixed` alone."""
    rows = bench.scaled(ROWS)
    path = bench.register(rows)

    def fit(**settings):
        return linkspark.fit(bench.spark.read.parquet(path), **SETTINGS, quiet=True, **settings)

    default = partial(fit, output=bench.output, overwrite=True)
    unmixed = {"storage": "mapped", "methods": "unmixed", "mismatch_rate": STATED_RATE, "records": False}
    seconds, found = bench.race(
        {
            "MLlib": lambda: mllib(bench.spark.read.parquet(path), "visits", NUMBERS, list(CATEGORIES)),
            "cache": partial(default, storage="cache"),
            "mapped": partial(default, storage="mapped"),
            "unmixed": partial(fit, **unmixed),
            "by path": partial(bench.job, path, **SETTINGS, **unmixed),
        }
    )
    for name, work in (
        ("cache", "default job with records, from the cache"),
        ("mapped", "default job with records, mapped"),
        ("unmixed", "`unmixed` with its sensitivity curve, no records, mapped"),
        ("by path", "the same, given the files' path"),
    ):
        report(f"{work}, {rows:,} register-shaped rows", seconds[name], "MLlib", seconds["MLlib"])
    assert_near(found["cache"]["naive"], pd.Series(found["MLlib"], _terms(reversed)))
    assert_same_advice(found["mapped"], found["cache"])
    assert pyarrow.dataset.dataset(f"{bench.output}/records").count_rows() == rows
    curve = found["unmixed"].sensitivity()
    assert_near(found["unmixed"]["unmixed"], found["by path"]["unmixed"].params)
    assert_near(found["cache"]["naive"], curve[curve["rate"] == 0].set_index("term")["estimate"])


def link_weights(bench):
    """Link weights for 10 variables of 5 million register-shaped rows, without replicates and with 50."""
    rows = bench.scaled(ROWS)
    path = bench.register(rows)
    job = {"output": bench.output, "overwrite": True, "quiet": True, "storage": "mapped"}
    known = {"block_by": SETTINGS["block_by"], "id": SETTINGS["id"], "mismatch_rate": STATED_RATE}

    def weights(replicates):
        frame = linkspark.link_weights(bench.spark.read.parquet(path), SETTINGS["formula"], replicates, **known, **job)
        found = json.loads(frame.schema["link_weight"].metadata["report"])
        assert found["converged"] and pyarrow.dataset.dataset(f"{bench.output}/weights").count_rows() == rows
        assert all(abs(one["weighted"] - one["target"]) < 0.002 for one in found["associations"])

    seconds, _ = bench.race(
        {
            "fit": lambda: linkspark.fit(bench.spark.read.parquet(path), **SETTINGS, **job),
            "none": partial(weights, 0),
            "50": partial(weights, 50),
        }
    )
    for name, work in (("none", "link weights"), ("50", "link weights with 50 replicates")):
        report(f"{work}, {rows:,} register-shaped rows, mapped", seconds[name], "default job", seconds["fit"])


def in_process(bench):
    """1 million register-shaped rows as a pandas DataFrame, against statsmodels."""
    rows = bench.scaled(1_000_000)
    frame = pd.read_parquet(bench.register(rows))
    seconds, found = bench.race(
        {
            "statsmodels": lambda: sm.GLM.from_formula(SETTINGS["formula"], frame, family=sm.families.Poisson()).fit(),
            "default": partial(linkspark.fit, frame, **SETTINGS, quiet=True),
        },
        on_spark=False,
    )
    work = f"default job in process, {rows:,} register-shaped rows"
    report(work, seconds["default"], "statsmodels", seconds["statsmodels"])
    assert_near(found["default"]["naive"], found["statsmodels"].params)


def from_one_csv(bench):
    """The default job on one CSV file of 2 GB, against the same rows in Parquet."""
    rows = bench.scaled(CSV_ROWS)
    paths = {"Parquet": bench.register(rows), "CSV": bench.register_csv(rows)}
    job = partial(bench.job, **SETTINGS, output=bench.output)
    seconds, found = bench.race({name: partial(job, path) for name, path in paths.items()})
    work = f"default job, one CSV file of {os.path.getsize(paths['CSV']) / 1e9:.2g} GB"
    report(work, seconds["CSV"], "Parquet", seconds["Parquet"])
    assert_same_advice(found["CSV"], found["Parquet"])
