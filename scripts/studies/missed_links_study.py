"""Real files with selective missed links and 10% false links together. docs/accuracy.md gives the results.

Each run draws a sample from the file, misses links by a logistic model of the covariates and of one variable that is
related to the response, and shuffles the links that are left. `distance` is to the fit on the same sample with every
row rightly linked, and `coverage` is of the fit to the whole file.
"""

import argparse
import re

import numpy as np
import pandas as pd
from real_files import RealFile, distance, files_named, generator, real_file, sources_at_rate
from scipy import special

from linkspark import MethodResult

FALSE_LINKS = 0.1
FAR_OFF = 3
"""The distance of the plain fit from which a correction is asked to help."""
QUICK = {"records": False, "sensitivity": False}


def standardised(values: np.ndarray) -> np.ndarray:
    """By rank, so that no outlier gets a hopeless chance of being linked."""
    ranks = pd.Series(values).rank().to_numpy()
    return (ranks - ranks.mean()) / ranks.std()


def linked_sample(file: RealFile, rng: np.random.Generator, rows: int, blocks: str) -> tuple[pd.DataFrame, float]:
    """With the share of wrong links among those that can be wrong."""
    sample = file.frame.sample(rows, replace=True, random_state=rng, ignore_index=True)
    covariate = next(name for name in re.findall(r"\w+", file.terms) if name in sample)
    sample["first"], response = standardised(sample[covariate].to_numpy()), standardised(sample["true_y"].to_numpy())
    sample["related"] = standardised(response + rng.normal(size=rows))
    linked = rng.random(rows) < special.expit(1.3 - 0.8 * sample["related"] + 0.4 * sample["first"])
    sample["block"], sample["y"] = file.blocks(blocks, rng, sample), np.nan
    block = pd.factorize(sample["block"][linked])[0]
    source = sources_at_rate(rng, block, FALSE_LINKS)
    sample.loc[linked, "y"] = sample["true_y"][linked].to_numpy()[source]
    return sample, float((source != np.arange(len(source)))[np.bincount(block)[block] > 1].mean())


def run(file: RealFile, whole: pd.Series, rows: int, number: int) -> dict[str, float]:
    blocks = ("none", "coarse")[number % 2]
    sample, rate = linked_sample(file, generator("missed links", file.name, number), rows, blocks)
    target, plain = file.target(sample), file.fit(sample, methods="naive", **QUICK)["naive"]
    known = {"mismatch_rate": rate, "block_by": None if blocks == "none" else "block"}
    result = file.fit(sample, reweight_by="related,first", **known, **QUICK)
    best = result[result.recommended]
    return {"plain": distance(plain, target), "corrected": distance(best, target), "coverage": coverage(best, whole)}


def coverage(fitted: MethodResult, whole: pd.Series) -> float:
    if not fitted.params.index.equals(whole.index):  # The sample lacks a rare level.
        return np.nan
    limits = fitted.conf_int()
    return float(np.mean((limits[0] < whole) & (whole < limits[1])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", default="ten")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--rows", type=int, default=20_000)
    arguments = parser.parse_args()
    by_file = {}
    for name in files_named(arguments.files):
        file = real_file(name)
        whole = file.target().params
        by_file[name] = pd.DataFrame([run(file, whole, arguments.rows, number) for number in range(arguments.runs)])
        print(name, by_file[name].mean().round(3).to_dict(), flush=True)
    runs = pd.concat(by_file)
    far = runs[runs["plain"] > FAR_OFF]
    print(f"The plain fit is over {FAR_OFF} standard errors off in {len(far)} of {len(runs)} runs.")
    print(f"There the median distance is {np.median(far['corrected'] / far['plain']):.2f} of it,")
    print(f"and intervals cover {far['coverage'].mean():.1%}. Over all runs they cover {runs['coverage'].mean():.1%}.")


if __name__ == "__main__":
    main()
