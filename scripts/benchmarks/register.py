"""The headline: the default job on a file shaped like a register."""

import json
import os
from functools import partial

import pandas as pd
import pyarrow.dataset
import statsmodels.api as sm
from register_file import CATEGORIES, NUMBERS, SETTINGS, STATED_RATE

import linkspark
from benchmarks.bench import assert_near, assert_same_advice, mllib, report

ROWS = 5_000_000
CSV_ROWS = 16_000_000
"""About 2 GB."""
_RATE_OF_ALL_ROWS = 0.05
"""With `linked_on` a row alone in its block counts too."""


def _terms(order):
    """The model's columns, with each category's levels after the first in this order."""
    dummies = [f"{name}[T.{level}]" for name, levels in CATEGORIES.items() for level in order(sorted(levels)[1:])]
    return ["Intercept", *NUMBERS, *dummies]


def _against_mllib(bench, rows, jobs):
    """`jobs` has the settings of each kind of work, beside the default job's. Gives their results."""
    path = bench.register(rows)

    def fit(settings):
        every = SETTINGS | {"output": bench.output, "overwrite": True, "quiet": True} | settings
        if every.pop("by_path", False):
            return bench.job(path, **every)
        return linkspark.fit(bench.spark.read.parquet(path), **every)

    seconds, found = bench.race(
        {"MLlib": lambda: mllib(bench.spark.read.parquet(path), "visits", NUMBERS, list(CATEGORIES))}
        | {work: partial(fit, settings) for work, settings in jobs.items()}
    )
    for work in jobs:
        report(f"{work}, {rows:,} register-shaped rows", seconds[work], "MLlib", seconds["MLlib"])
        assert_near(found[work]["naive"], pd.Series(found["MLlib"], _terms(reversed)))
        assert found[work][found[work].recommended].converged
    assert pyarrow.dataset.dataset(f"{bench.output}/records").count_rows() == rows
    return [found[work] for work in jobs]


def against_mllib(bench):
    """5 million register-shaped rows as a Spark DataFrame: from the cache, mapped, by path, and with `linked_on`."""
    alike = {"block_by": None, "linked_on": SETTINGS["block_by"], "mismatch_rate": _RATE_OF_ALL_ROWS}
    jobs = {
        "default job from the cache": {"storage": "cache"},
        "default job, mapped": {"storage": "mapped"},
        "default job, mapped, by path": {"storage": "mapped", "by_path": True},
        "default job from the cache, with `linked_on` and a rate": {"storage": "cache"} | alike,
    }
    cached, mapped, by_path, with_neighbours = _against_mllib(bench, bench.scaled(ROWS), jobs)
    assert_same_advice(mapped, cached)
    assert_same_advice(by_path, cached)
    assert with_neighbours.corrected


def with_pairs(bench):
    """The same file from the cache, with a runner-up in `pairs` for each row that has a block-mate."""
    rows = bench.scaled(ROWS)
    settings = {"storage": "cache", "pairs": bench.register_pairs(rows)}
    (result,) = _against_mllib(bench, rows, {"default job from the cache, with `pairs`": settings})
    assert result.corrected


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
