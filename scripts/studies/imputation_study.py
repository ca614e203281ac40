"""Coverage of pooled imputations, in simulation and on real files.

python scripts/studies/imputation_study.py [--runs 300] [--rows 1200] [-m 10] [--families gaussian] [--blocks 4,40,0]
python scripts/studies/imputation_study.py --real ten

The later analysis is a least-squares line on one covariate of the two, with robust errors: for no family is that the
model that imputes. Its target is its limit with every link right.
"""

import argparse
import itertools
import logging

import numpy as np
import pandas as pd

import linkspark
from linkspark.families.table import family_named
from linkspark.simulate import chance_for_rate, shuffle_within

RATE, TRIALS = 0.15, 20
MODELS = {"gaussian": ([1.0, 1.0, -0.5], 0.25), "poisson": ([2.0, 0.7, -0.4], 1.0), "binomial": ([0.2, 1.0, -0.5], 1.0)}


def clean_file(rng: np.random.Generator, name: str, rows: int) -> pd.DataFrame:
    (beta, dispersion), trials = MODELS[name], np.full(rows, TRIALS if name == "binomial" else 1.0)
    family, x = family_named(name, None).with_dispersion(dispersion), rng.uniform(-1.7, 1.7, (2, rows))
    y = family.sample(rng, family.mean(beta[0] + beta[1:] @ x), trials) * trials
    return pd.DataFrame({"x0": x[0], "x1": x[1], "y": y.round(9)})


def slope(frame: pd.DataFrame, covariate: str) -> tuple[float, float]:
    x, y = (frame[name].to_numpy() - frame[name].mean() for name in (covariate, "y"))
    estimate = x @ y / (x @ x)
    return estimate, np.linalg.norm(x * (y - estimate * x)) / (x @ x)


def lines(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The slope on each covariate alone, and the standard errors."""
    estimates, errors = np.array([slope(frame, "x0"), slope(frame, "x1")]).T
    return estimates, errors


def cell(name: str, size: int, given: bool, options: argparse.Namespace) -> dict[str, object]:
    rng, rows = np.random.default_rng([options.seed, list(MODELS).index(name), size, given]), options.rows
    target, block = lines(clean_file(rng, name, 2_000_000))[0], np.arange(rows) // (size or rows)
    settings = {"family": name, "records": False, "sensitivity": False}
    settings |= {"trials": TRIALS} if name == "binomial" else {}
    settings |= ({"block_by": "block"} if size else {}) | ({"mismatch_rate": RATE} if given else {})
    settings["methods"] = ["unmixed", "block_likelihood" if 0 < size <= 8 else "mixture"]
    covered, plain, errors = [], [], []
    for run in range(options.runs):
        linked = clean_file(rng, name, rows).assign(block=block)
        linked["y"] = linked["y"].to_numpy()[shuffle_within(rng, block, chance_for_rate(RATE, size or rows))]
        try:
            imputations = linkspark.fit(linked, "y ~ x0 + x1", **settings).imputations(options.m, seed=run)
        except linkspark.InputError:
            continue
        pooled, (estimates, plain_errors) = linkspark.pool(map(lines, imputations)), lines(linked)
        covered.append((pooled["ci_low"] < target) & (target < pooled["ci_high"]))
        errors.append((pooled["estimate"] - target) / pooled["std_error"])
        plain.append(np.abs(estimates - target) < 1.96 * plain_errors)
    return {
        "family": name,
        "block": size or "none",
        "rate given": given,
        "offered": f"{len(covered)}/{options.runs}",
        "coverage": f"{np.mean(covered):.1%}",
        "plain coverage": f"{np.mean(plain):.1%}",
        "bias/se": np.mean(errors, axis=0).round(2).tolist(),
    }


def real(words: str, m: int) -> None:
    import real_files

    for name, design, links in itertools.product(real_files.files_named(words), ("none", "random"), ("clean", "15%")):
        file, rng = real_files.real_file(name), real_files.generator(name, design, links)
        block = file.blocks(design, rng)
        linked = real_files.linked_file(file.frame, block, real_files.sources(rng, block, links))
        settings = {"block_by": "block"} if design != "none" else {}
        settings |= {"mismatch_rate": real_files.RATE} if links != "clean" else {}
        result, plain = file.fit(linked, id="id", records=False, sensitivity=False, **settings), {"methods": "naive"}
        try:
            imputations = list(result.imputations(m))
        except linkspark.InputError as error:
            print(name, design, links, "refused:", str(error).split(". ")[1], flush=True)
            continue
        fits = [file.fit(one, records=False, sensitivity=False, **plain) for one in imputations]
        target, moved = file.target(), np.mean([(one["id"] != one["source_id"]).mean() for one in imputations])
        distance = np.sqrt(np.mean(((linkspark.pool(fits)["estimate"] - target.params) / target.bse) ** 2))
        before = real_files.distance(result["naive"], target)
        print(name, design, links, f"moved {moved:.1%}, distance {distance:.2f}, plain {before:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--runs", 300), ("--rows", 1200), ("-m", 10), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--families", default=",".join(MODELS))
    parser.add_argument("--blocks", default="4,40,0", help="Sizes; 0 for no blocks.")
    parser.add_argument("--real", help="Real files instead: ten, more, or their names.")
    options = parser.parse_args()
    logging.getLogger("linkspark").setLevel(logging.ERROR)
    if options.real:
        real(options.real, options.m)
        return
    for size, name, given in itertools.product(options.blocks.split(","), options.families.split(","), (True, False)):
        print(cell(name, int(size), given, options), flush=True)


if __name__ == "__main__":
    main()
