"""The coverage of plain survival fits, pooled over imputations. See --help."""

import argparse
import logging
from collections import Counter

import numpy as np
import pandas as pd
from real_files import sources_at_rate

import linkspark

_LOG_RATIOS, _SHAPE = np.array([1.0, -0.5, 0.5]), 1.5
_QUICK = {"records": False, "sensitivity": False}


def cohort(rng: np.random.Generator, arguments: argparse.Namespace) -> pd.DataFrame:
    rows = arguments.rows
    x, block = np.column_stack([rng.normal(size=(rows, 2)), rng.random(rows) < 0.5]), np.arange(rows) // arguments.block
    entry = rng.uniform(0, 0.5, rows) * arguments.late
    death = (entry**_SHAPE + rng.exponential(size=rows) / np.exp(x @ _LOG_RATIOS)) ** (1 / _SHAPE)
    end, source = entry + rng.uniform(0, arguments.longest, rows), sources_at_rate(rng, block, 0.15)
    follow_up = {"entry": entry[source], "time": np.minimum(death, end)[source], "event": (death <= end)[source]}
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(block=block, **follow_up)


def study(arguments: argparse.Namespace) -> None:
    formula = f"Surv({'entry, ' * arguments.late}time, event) ~ a + b + c"
    rate = {} if arguments.estimate else {"mismatch_rate": 0.15}
    errors, spreads, covered, refused = [], [], [], Counter()
    for run in range(arguments.runs):
        data = cohort(np.random.default_rng([run, arguments.block]), arguments)
        result = linkspark.fit(data, formula, family=arguments.family, block_by="block", **rate, **_QUICK)
        try:
            copies = result.imputations(arguments.m)
        except linkspark.InputError as refusal:
            refused[str(refusal)[:110]] += 1
            continue
        pooled = linkspark.pool(
            [linkspark.fit(one, formula, family="cox", methods="naive", **_QUICK) for one in copies]
        )
        errors.append(pooled.estimate - _LOG_RATIOS)
        spreads.append(pooled.std_error)
        covered.append((pooled.ci_low < _LOG_RATIOS) & (pooled.ci_high > _LOG_RATIOS))
    print(f"{len(covered)} files imputed; refused: {dict(refused)}")
    if covered:
        spread = np.mean(spreads, axis=0)
        print(
            f"coverage {np.mean(covered):.1%}, by term {np.mean(covered, axis=0).round(3)}; in standard errors: "
            f"bias {(np.mean(errors, axis=0) / spread).round(2)}, spread {(np.std(errors, axis=0) / spread).round(2)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", default="cox", help="Of the model that imputes.")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=2_000)
    parser.add_argument("--block", type=int, default=4)
    parser.add_argument("--longest", type=float, default=3.0, help="Censoring is uniform up to this time.")
    parser.add_argument("--late", action="store_true", help="With delayed entry.")
    parser.add_argument("--estimate", action="store_true", help="The rate is not given.")
    parser.add_argument("-m", type=int, default=5)
    logging.disable(logging.WARNING)
    study(parser.parse_args())
