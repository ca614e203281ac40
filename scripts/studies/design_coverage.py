"""How often 95% intervals cover, with blocks of two under a survey design. docs/accuracy.md gives the results.

A fifth of the blocks are swapped. Weights follow a covariate whose effect is not linear, and clusters have effects of
their own and cut across the blocks. The target is the weighted plain fit to a very large sample with every link right.
"""

import argparse
import logging

import numpy as np
import pandas as pd
from scipy import special

import linkspark

ROWS, CLUSTER_ROWS, STRATA, REPLICATES, RATE = 1200, 15, 4, 100, 0.2
RESPONSES = {"gaussian": "y", "binomial": "ill", "cox": "Surv(time, died)", "weibull": "Surv(time, died)"}
LINKED = ["y", "ill", "time", "died"]
CLUSTERED = {"survey_weights": "w", "strata": "stratum", "cluster": "psu"}
DESIGNS = {
    "weights": {"survey_weights": "w"},
    "clusters": CLUSTERED,
    "replicates": {"survey_weights": "w", "replicate_weights": "rep*", "replicate_method": "bootstrap"},
    "subpopulation": CLUSTERED | {"subpopulation": "z > -0.5"},
    "reweighted": CLUSTERED | {"reweight_by": "z"},
}
QUICK = {"records": False, "sensitivity": False, "quiet": True}


def sample(rng: np.random.Generator, rows: int, has_clusters: bool) -> pd.DataFrame:
    psu = rng.permutation(rows) // CLUSTER_ROWS
    x, z, group = rng.normal(size=rows), rng.normal(size=rows), rng.integers(0, 2, rows)
    eta = x + 0.15 * x**2 + group + 0.3 * z + 0.3 * has_clusters * rng.normal(size=rows)[psu]
    time = rng.exponential(np.exp(-eta / 2))
    responses = {"y": eta + 0.7 * rng.normal(size=rows), "ill": 1 * (rng.random(rows) < special.expit(eta - 0.5))}
    responses |= {"time": np.minimum(time, 1.5), "died": 1 * (time < 1.5)}
    design = {"w": np.exp(0.3 * x), "psu": psu, "stratum": psu % STRATA, "block": np.arange(rows) // 2}
    return pd.DataFrame({"x": x, "z": z, "group": group, **responses, **design})


def linked(rng: np.random.Generator, design: str) -> pd.DataFrame:
    frame = sample(rng, ROWS, design != "weights")
    source = np.arange(ROWS) ^ (rng.random(ROWS) < RATE)[frame["block"]]
    frame[LINKED] = frame[LINKED].to_numpy()[source]
    if design == "reweighted":
        frame.loc[rng.random(ROWS) > special.expit(1.5 + 0.5 * frame["z"]), LINKED] = np.nan
    if design != "replicates":
        return frame
    units = ROWS // CLUSTER_ROWS
    draws = rng.multinomial(units - 1, np.full(units, 1 / units), REPLICATES).T * units / (units - 1)
    return frame.join(pd.DataFrame(draws[frame["psu"]] * frame[["w"]].to_numpy()).add_prefix("rep"))


def study(family: str, design: str, runs: int) -> str:
    formula, settings = f"{RESPONSES[family]} ~ x + group", QUICK | {"family": family}
    chosen = {name: value for name, value in DESIGNS[design].items() if name in ("survey_weights", "subpopulation")}
    large = sample(np.random.default_rng(0), 600_000, design != "weights")
    target = linkspark.fit(large, formula, methods="naive", **settings, **chosen)["naive"].params
    settings |= DESIGNS[design] | {"methods": "unmixed", "block_by": "block", "mismatch_rate": RATE}
    covered, estimates, variances = [], [], []
    for run in range(runs):
        fit = linkspark.fit(linked(np.random.default_rng([1, run]), design), formula, **settings)["unmixed"]
        limits = fit.conf_int()
        covered.append((limits[0] < target) & (target < limits[1]))
        estimates.append(fit.params)
        variances.append(fit.bse**2)
    by_term, errors = np.mean(covered, axis=0), np.sqrt(np.mean(variances, axis=0)) / np.std(estimates, axis=0, ddof=1)
    return (
        f"{family}, {design}: {by_term.mean():.1%} ({by_term.min():.1%} to {by_term.max():.1%} by term); "
        f"standard errors {errors.min():.2f} to {errors.max():.2f} of the spread; {runs} runs"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", default=",".join(RESPONSES))
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--runs", type=int, default=500)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for family in arguments.families.split(","):
        for design in arguments.designs.split(","):
            print(study(family, design, arguments.runs), flush=True)


if __name__ == "__main__":
    main()
