"""Flags and probabilities of survival links, on real cohorts and in simulation. See --help."""

import argparse

import numpy as np
import pandas as pd
from real_files import generator, sources
from survival_study import COHORTS, cohort, fit_cohort, linked_cohort

import linkspark

_EDGES = [0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 1]


def judged(result: linkspark.Result, is_wrong: np.ndarray) -> pd.DataFrame:
    return result.records().sort_values("row_id")[["flagged", "mismatch_probability"]].assign(wrong=is_wrong)


def flags(found: pd.DataFrame) -> str:
    right = found.flagged & ~found.wrong
    return f"{found.flagged.sum():6} flags, {right.sum():4} right, of {found.wrong.sum():6} wrong"


def calibration(found: pd.DataFrame) -> pd.DataFrame:
    classes = found.groupby(pd.cut(found.mismatch_probability, _EDGES), observed=True)
    return classes.agg(links=("wrong", "size"), said=("mismatch_probability", "mean"), wrong=("wrong", "mean"))


def real(arguments: argparse.Namespace) -> None:
    everything, settings = [], {"records": True, "family": arguments.family}
    for name in COHORTS:
        if arguments.family != "cox" and "strata" in COHORTS[name]["terms"]:
            continue
        for design in arguments.designs.split(","):
            clean, blocks, _ = linked_cohort(name, design, "clean")
            on_clean = [
                fit_cohort(name, clean, **blocks, **settings, **rate).records().flagged.sum()
                for rate in ({}, {"mismatch_rate": 0.15})
            ]
            runs = []
            for run in range(arguments.runs):
                linked, blocks, rate = linked_cohort(name, design, "15%", run)
                source = sources(generator(name, design, "15%", run), linked.block.to_numpy(), "15%")
                result = fit_cohort(name, linked, mismatch_rate=rate, **blocks, **settings)
                used = result.records().row_id.sort_values().to_numpy()
                runs.append(judged(result, (source != np.arange(len(cohort(name))))[used]))
            everything += runs
            print(f"{name:13} {design:7} clean {on_clean[0]}, and told 15% {on_clean[1]}; {flags(pd.concat(runs))}")
    print(calibration(pd.concat(everything)).round(3))


def simulated(arguments: argparse.Namespace) -> None:
    """With a strong signal. The false models have a hidden frailty, or some rows that never have the event."""
    rows, rng = arguments.rows, np.random.default_rng(0)
    for truth, block, told in [
        *((truth, block, 0.15) for truth in ("true", "frailty", "immune") for block in (4, 50, rows)),
        ("frailty", rows, 0.25),
    ]:
        runs = []
        for _ in range(arguments.runs):
            x, blocks = rng.normal(size=rows), np.arange(rows) // block
            hidden = {"true": 0, "frailty": rng.normal(0, 0.7, rows), "immune": -20 * (rng.random(rows) < 0.01)}[truth]
            death, end = rng.exponential(size=rows) / np.exp(2 * x + hidden), rng.uniform(0, 20, rows)
            source = sources(rng, blocks, "15%")
            is_wrong = source != np.arange(rows)
            follow_up = {"time": np.minimum(death, end)[source], "event": (death <= end)[source]}
            data, rate = pd.DataFrame({"x": x, "block": blocks, **follow_up}), is_wrong.mean() * told / 0.15
            settings = {"family": arguments.family, "block_by": "block", "sensitivity": False}
            runs.append(judged(linkspark.fit(data, "Surv(time, event) ~ x", mismatch_rate=rate, **settings), is_wrong))
        print(f"{truth:8} blocks of {block:6}, told {told}: {flags(pd.concat(runs))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "simulated"])
    parser.add_argument("--family", default="cox")
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--designs", default="none,fine")
    parser.add_argument("--rows", type=int, default=40_000)
    given = parser.parse_args()
    {"real": real, "simulated": simulated}[given.study](given)
