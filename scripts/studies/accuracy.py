"""The accuracy study: error and coverage of the recommended method, against the fit without mismatches.

python scripts/studies/accuracy.py [--group main|other|large] [--scale 0.1] [--jobs 2]

It prints the tables of docs/accuracy.md. --scale multiplies the replications.
"""

import argparse
import os
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

os.environ["LINKSPARK_THREADS"] = "1"

import numpy as np
import pandas as pd

import linkspark
from linkspark.families.table import family_named
from linkspark.simulate import chance_for_rate, shuffle_within

DISPERSION = {"gaussian": 0.25, "gamma": 0.05, "negative_binomial": 0.1}
SHORT = {"block_likelihood": "block", "lahiri_larsen": "LL"}


@dataclass(frozen=True)
class Cell:
    family: str = "poisson"
    rate: float | str = 0.1
    """Or "shuffled"."""
    blocks: int | str = 4
    """Or "none", or "mixed"."""
    twist: str = ""
    rows: int = 10_000
    features: int = 5
    replications: int = 80

    def labels(self) -> dict[str, str]:
        rate = self.rate if isinstance(self.rate, str) else f"{self.rate:.0%}"
        return {"family": self.family, "rate": rate, "blocks": str(self.blocks), "twist": self.twist or "–"}


def main_cell(*arguments):
    return Cell(*arguments, rows=5_000, replications=500)


def large_cell(*arguments):
    return Cell(*arguments, rows=200_000, features=10, replications=20)


WRONG = [
    ("poisson", "overdispersion"),
    ("poisson", "zero inflation"),
    ("gaussian", "heavy tails"),
    ("gaussian", "unequal variances"),
]
GROUPS = {
    "main": [
        *(main_cell("poisson", rate) for rate in (0.0, 0.02, 0.1, 0.3, "shuffled")),
        main_cell("gaussian", 0.1),
        main_cell("gaussian", "shuffled"),
        main_cell("gamma", 0.1, 2),
        main_cell("binomial", 0.1),
        main_cell("negative_binomial", 0.1),
        main_cell("poisson", 0.1, "mixed"),
        main_cell("poisson", 0.1, "none"),
    ],
    "other": [
        *(Cell("binary", rate, blocks) for rate, blocks in ((0.1, 4), (0.3, 4), (0.1, "none"))),
        *(Cell("gaussian", rate, "none") for rate in (0.0, 0.1, 0.3)),
        *(Cell("poisson", rate, blocks) for blocks in (50, 1000) for rate in (0.1, "shuffled")),
        *(Cell("poisson", 0.1, blocks, twist) for twist in ("correlated", "uneven rates") for blocks in (4, 1000)),
        *(Cell(family, rate, 4, twist) for family, twist in WRONG for rate in (0.0, 0.1)),
        *(Cell(family, 0.1, blocks, twist) for family, twist in WRONG for blocks in (50, "none")),
        Cell("poisson", 0.0, "none", "overdispersion"),
    ],
    "large": [
        *(large_cell(family, rate) for family in ("poisson", "gaussian") for rate in (0.11, "shuffled")),
        *(large_cell(family, 0.11, "none") for family in ("poisson", "gaussian")),
    ],
}


def block_numbers(cell, rng):
    if cell.blocks == "mixed":  # A fifth of the rows are alone, and the largest block has hundreds.
        sizes = np.minimum(rng.zipf(2.2, cell.rows), 500)
        return np.searchsorted(np.cumsum(sizes), np.arange(cell.rows), side="right")
    return np.arange(cell.rows) // (cell.rows if cell.blocks == "none" else cell.blocks)


def responses(cell, rng, mu, x, trials):
    n = len(mu)
    match cell.twist:
        case "overdispersion":
            return rng.negative_binomial(mu / 5, 1 / 6)
        case "zero inflation":
            return rng.poisson(mu / 0.85) * (rng.random(n) > 0.15)
        case "heavy tails":
            return mu + 0.5 * rng.standard_t(3, n) / np.sqrt(3)
        case "unequal variances":
            return mu + 0.4 * np.exp(0.5 * x[:, 0]) * rng.normal(size=n)
    family = family_named(family_name(cell)).with_dispersion(DISPERSION.get(cell.family, 1))
    y = family.sample(rng, mu, np.full(n, trials)) * trials
    return y.round() if trials > 1 else y


def family_name(cell):
    return "binomial" if cell.family == "binary" else cell.family


def simulate(cell, rng):
    block, trials = block_numbers(cell, rng), 25 if cell.family == "binomial" else 1
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), (cell.rows, cell.features))
    if cell.twist == "correlated":
        x = (x + rng.uniform(-np.sqrt(3), np.sqrt(3), (block.max() + 1, cell.features))[block]) / np.sqrt(2)
    slopes = rng.normal(size=cell.features)
    beta = np.append(
        0.0 if cell.family == "binary" else 2.0, slopes / np.linalg.norm(slopes) * (3 if cell.family == "binary" else 1)
    )
    y = responses(cell, rng, family_named(family_name(cell)).mean(beta[0] + x @ beta[1:]), x, trials)
    chance = 1.0
    if cell.rate != "shuffled":
        sizes, position = np.unique(np.bincount(block), return_inverse=True)
        chance = np.array([chance_for_rate(cell.rate, size) for size in sizes])[position][block]
    if cell.twist == "uneven rates":  # Mismatches gather in the blocks whose first covariate is high.
        level = pd.Series(x[:, 0]).groupby(block).transform("mean").rank(pct=True).to_numpy()
        chance = chance * 2 * level
    source = shuffle_within(rng, block, chance)
    frame = (
        pd.DataFrame(x).add_prefix("x").assign(id=range(cell.rows), block=block, y=y[source], true_y=y, source=source)
    )
    settings = {"family": family_name(cell), "trials": trials if trials > 1 else None, "id": "id"}
    return frame, beta, settings


def replicate(cell, number):
    frame, beta, settings = simulate(cell, np.random.default_rng([zlib.crc32(repr(cell.labels()).encode()), number]))
    terms = " + ".join(f"x{j}" for j in range(cell.features))
    oracle = linkspark.fit(frame, f"true_y ~ {terms}", **settings, methods="naive", records=False, sensitivity=False)[
        "naive"
    ]
    blocks = None if cell.blocks == "none" else "block"
    # λ is fixed only to save time: the ℓ1 methods are never recommended when the others are fitted.
    options = {"prefactor": 0.2, "repair": "posterior", "sensitivity": False, "records": cell.rows > 1e5}
    result = linkspark.fit(frame, f"y ~ {terms}", **settings, block_by=blocks, **options)
    best, wrong = result[result.recommended], frame["source"] != frame["id"]
    limits = best.conf_int()
    found = {
        "recommended": result.recommended,
        "oracle": np.linalg.norm(oracle.params - beta),
        "error": np.linalg.norm(best.params - beta),
        **{name: np.linalg.norm(method.params - beta) for name, method in result.items()},
        "coverage": ((limits[0] <= beta) & (beta <= limits[1])).mean(),
        "from_plain": ((best.params - result["naive"].params) / result["naive"].bse).abs().max(),
        "corrected": result.corrected,
        "passes": max(result[name].passes for name in ("blue", "mixture", "block_likelihood") if name in result),
        "rate_error": abs(result.mismatch_rate["estimate"] - wrong.mean()) if result.mismatch_rate else np.nan,
    }
    return found | (
        link_quality(frame, result.records().sort_values("id", ignore_index=True), wrong) if cell.rows > 1e5 else {}
    )


def link_quality(frame, records, wrong):
    probability = records["mismatch_probability"]
    bins = (wrong - probability).groupby((10 * probability).clip(0, 9).astype(int))
    return {
        "calibration": bins.agg(["sum", "size"]).reindex(range(10), fill_value=0).to_numpy(),
        "false_discoveries": (~wrong[records["flagged"]]).mean(),
        "wrong_before": (frame["y"] != frame["true_y"]).mean(),
        "wrong_after": (records["repaired_response"] != frame["true_y"]).mean(),
    }


def summarise(cell, runs):
    oracle, picks = runs["oracle"].mean(), Counter(runs["recommended"]).most_common(2)
    row = cell.labels() | {
        "runs": len(runs),
        "recommended": ", ".join(f"{SHORT.get(n, n)} {k / len(runs):.0%}" for n, k in picks if k >= 0.05 * len(runs)),
        "error": f"{runs['error'].mean() / oracle:.2f}",
        "coverage": f"{runs['coverage'].mean():.1%}",
    }
    for name in ("naive", "unmixed", "blue", "mixture"):
        row[SHORT.get(name, name)] = (
            f"{runs[name].mean() / oracle:.2f}" if name in runs and runs[name].notna().all() else "–"
        )
    row["passes"] = f"{runs['passes'].median():.0f} / {runs['passes'].max()}"
    row["from plain"] = f"{runs['from_plain'].mean():.2f}" if cell.rate == 0 else "–"
    row["declined"] = f"{(~runs['corrected']).mean():.0%}" if cell.rate else "–"
    if "calibration" in runs:
        excess, rows = runs["calibration"].sum().T
        row |= {
            "rate error": f"{100 * runs['rate_error'].max():.2f}",
            "calibration": f"{np.abs(excess[rows > 0] / rows[rows > 0]).max():.3f}",
            "FDR": f"{runs['false_discoveries'].mean():.1%}",
            "wrong responses": f"{runs['wrong_before'].mean():.1%} → {runs['wrong_after'].mean():.1%}",
        }
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=GROUPS, action="append")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        for group in options.group or GROUPS:
            for position, cell in enumerate(GROUPS[group]):
                count = max(2, round(cell.replications * options.scale))
                row = summarise(cell, pd.DataFrame(pool.map(replicate, [cell] * count, range(count), chunksize=2)))
                if not position:
                    print(f"\n| {' | '.join(row)} |\n|{' --- |' * len(row)}")
                print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


if __name__ == "__main__":
    main()
