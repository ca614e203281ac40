"""The paper's studies, in process, with plots. It prints the tables of docs/paper.md.

python scripts/studies/paper.py [STUDY ...] [--day-csv PATH] [--scale 0.2] [--plots docs]

Studies: estimation, recovery, bike. The bike study needs day.csv of the UCI Bike Sharing data set
(Fanaee-T and Gama, 2013). --scale multiplies the replications.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

os.environ["LINKSPARK_THREADS"] = "1"

import formulaic
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import linkspark
from linkspark.families.glm import Poisson
from linkspark.families.table import family_named
from linkspark.records.recovery import by_sorting
from linkspark.simulate import shuffle_within

ROWS, FEATURES = 1000, 50
PREFACTORS = [0.025, 0.05, 0.1, 0.2, 0.5, 1, 2]
SHARES = [0.05, 0.2, 0.4]
# name: family, trials, the two lengths of β
DESIGNS = {
    "Poisson": ("poisson", 1, (1, 2)),
    "binomial": ("binomial", 25, (1, 2)),
    "Gamma": ("gamma", 1, (1, 2)),
    "Bernoulli": ("binomial", 1, (4, 8)),
}
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000"]


def show(table, digits=2):
    table = table.reset_index()
    rows = [
        [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in table.itertuples(index=False)
    ]
    print(
        "",
        *(f"| {' | '.join(row)} |" for row in [map(str, table.columns), ["---"] * table.shape[1], *rows]),
        sep="\n",
        flush=True,
    )


def save(figure, path):
    figure.tight_layout()
    figure.savefig(path, dpi=80)


def estimation_run(job):
    name, signal, share, seed = job
    rng, (family_name, trials, _) = np.random.default_rng(seed), DESIGNS[name]
    family = family_named(family_name).with_dispersion(1 / 50 if name == "Gamma" else 1)
    x, slopes = rng.uniform(-np.sqrt(3), np.sqrt(3), (ROWS, FEATURES)), rng.normal(size=FEATURES)
    beta = np.append(2, signal * slopes / np.linalg.norm(slopes))
    mu = family.mean(beta[0] + x @ beta[1:])
    true_y = family.sample(rng, mu, np.full(ROWS, float(trials))) * trials
    moved, y = rng.permutation(ROWS)[: int(share * ROWS)], true_y.copy()
    while ((order := rng.permutation(moved)) == moved).any():
        pass
    y[moved] = true_y[order]
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y, true_y=true_y)
    terms = " + ".join(frame.columns[:FEATURES])

    def error(method, response="y", **options):
        settings = {
            "family": family_name,
            "trials": trials if trials > 1 else None,
            "methods": method,
            "max_passes": 200,
            "records": False,
            "sensitivity": False,
        }
        fit = linkspark.fit(frame, f"{response} ~ {terms}", **settings, **options)[method]
        if not fit.converged:
            return np.nan
        if name == "Bernoulli":  # As in the paper: β itself is barely identified.
            return family.deviance(mu, family.mean(fit.params.iloc[0] + x @ fit.params.iloc[1:])).mean()
        return np.linalg.norm(fit.params - beta)

    found = {
        "design": name,
        "signal": signal,
        "share": share,
        "naive": error("naive"),
        "oracle": error("naive", "true_y"),
    }
    found |= {c: error("penalized", prefactor=c) for c in PREFACTORS}
    if name == "Poisson" and share == 0.2:
        found |= {f"per-row {c}": error("penalized", prefactor=c, penalty="per-row") for c in PREFACTORS}
    return found


def estimation(pool, options):
    runs = max(2, round(20 * options.scale))
    jobs = [
        (n, s, share, seed)
        for n, design in DESIGNS.items()
        for s, share, seed in product(design[2], SHARES, range(runs))
    ]
    groups = pd.DataFrame(pool.map(estimation_run, jobs, chunksize=4)).groupby(
        ["design", "signal", "share"], sort=False
    )
    errors = groups.mean().where(groups.count() >= 0.9 * runs)
    errors["best"] = errors[PREFACTORS].min(axis=1)
    at_fifth = errors.xs(0.2, level="share")
    table = at_fifth[["oracle", "naive", "best"]].assign(
        **{
            "best C": at_fifth[PREFACTORS].idxmin(axis=1).astype(str),
            "naive / best": at_fifth["naive"] / at_fifth["best"],
        },
        **{"best per-row": at_fifth.filter(like="per-row").min(axis=1)},
    )
    show(table, 3)

    figure, axes = plt.subplots(2, len(DESIGNS), figsize=(13, 6.5))
    for (name, design), top, bottom in zip(DESIGNS.items(), *axes, strict=True):
        for signal, colour in zip(design[2], COLOURS, strict=False):
            own, by_share = at_fifth.loc[name, signal], errors.loc[name].loc[signal]
            top.semilogx(PREFACTORS, own[PREFACTORS] / own["naive"], "o-", color=colour, label=f"‖β‖ = {signal}")
            for method, style in (("naive", "^--"), ("best", "o-"), ("oracle", ":")):
                bottom.semilogy(SHARES, by_share[method], style, color=colour, label=f"{method}, ‖β‖ = {signal}")
        top.set(title=name, xlabel="C", ylabel="error / naive error, 20% mismatched", ylim=(0, 1.3))
        bottom.set(xlabel="share mismatched", ylabel="deviance" if name == "Bernoulli" else "error")
        top.legend()
        bottom.legend(fontsize=7)
    save(figure, options.plots / "paper-estimation.png")


COVARIATES = {
    "normal": stats.norm(),
    "uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)),
    "t5": stats.t(5, scale=np.sqrt(0.6)),
}
RECOVERIES = {
    "Gaussian": ("gaussian", 1.0, 0.5, np.geomspace(1, 1e5, 11)),
    "Poisson, β₀ = ‖β‖/2": ("poisson", 1.0, 0.5, np.geomspace(0.25, 8, 11)),
    "Poisson, β₀ = 5‖β‖": ("poisson", 1.0, 5, np.geomspace(0.25, 8, 11)),
    "Gamma, shape 50": ("gamma", 1 / 50, 0.5, np.geomspace(0.5, 64, 11)),
}


def hamming(rng, name, covariates, signal, runs, rows=200, features=5):
    """Of sorting with the true β, each run being one block."""
    family_name, dispersion, intercept, _ = RECOVERIES[name]
    family, slopes = family_named(family_name).with_dispersion(dispersion), rng.normal(size=(runs, features, 1))
    x = COVARIATES[covariates].rvs((runs, rows, features), random_state=rng)
    eta = signal * (intercept + x @ (slopes / np.linalg.norm(slopes, axis=1, keepdims=True))).ravel()
    mu = family.mean(eta if family_name == "gaussian" else np.clip(eta, -700, 700))
    huge = (mu > 1e15) & (family_name == "poisson")  # Beyond NumPy's Poisson, where the normal is as good.
    y = np.where(huge, rng.normal(mu, np.sqrt(np.abs(mu))), family.sample(rng, np.where(huge, 1, mu), np.ones(len(mu))))
    block = np.arange(runs * rows) // rows
    linked = shuffle_within(rng, block, 1.0)
    return np.mean(linked[by_sorting(block, mu, y[linked], rng.random(len(y)))] != np.arange(len(y)))


def recovery(pool, options):
    rng, runs, rows = np.random.default_rng(0), max(2, round(200 * options.scale)), []
    figure, axes = plt.subplots(1, len(RECOVERIES), figsize=(13, 3.3))
    for axis, (name, (*_, signals)) in zip(axes, RECOVERIES.items(), strict=True):
        for covariates, colour, marker in zip(COVARIATES, COLOURS, "o^s", strict=False):
            distances = np.array([hamming(rng, name, covariates, signal, runs) for signal in signals])
            axis.loglog(signals, distances + 1e-3, marker + "-", color=colour, label=covariates)
        rows.append(
            {"response": name} | {k: f"{distances[i]:.3f} at {signals[i]:g}" for k, i in (("weak", 0), ("strong", -1))}
        )
        axis.tick_params(which="minor", labelbottom=False)
        axis.set(title=name, xlabel="‖β‖", ylabel="Hamming distance + 0.001", ylim=(8e-4, 1.3))
        axis.legend()
    save(figure, options.plots / "paper-recovery.png")
    show(pd.DataFrame(rows).set_index("response"))


BIKE_TERMS = "C(season)*atemp + yr*atemp + workingday + hum + windspeed + late_week + C(weathersit)"
BLOCKINGS = {"full": "mnth,holiday,weekday,workingday,celsius", "month, °C": "mnth,celsius", "°C": "celsius"}
STORMS_AND_FEASTS = {
    2011: ["01-01", "01-02", "01-27", "03-06", "03-10", "08-27", "12-24", "12-25"],
    2012: ["05-14", "10-29", "10-30", "11-23", "11-24", "11-25", "12-24"],
}
BIKE_LAMBDAS = np.geomspace(0.01, 0.32, 6)


def bike_days(path):
    days = pd.read_csv(path)
    celsius, unusual = (
        days["temp"] * 47 - 8,
        [f"{year}-{day}" for year, own in STORMS_AND_FEASTS.items() for day in own],
    )
    days = days.assign(
        celsius=celsius.round(), late_week=(days["weekday"] >= 4).astype(int), true_y=np.sqrt(days["cnt"])
    )
    return days[(days["holiday"] == 0) & (celsius <= 31.8) & ~days["dteday"].isin(unusual)].reset_index(drop=True)


def bike_run(job):
    days, seed = job
    block = days.groupby(BLOCKINGS["full"].split(",")).ngroup().to_numpy()
    source = shuffle_within(np.random.default_rng(seed), block, 1.0)
    days = days.assign(y=days["true_y"].to_numpy()[source])
    x = formulaic.model_matrix(BIKE_TERMS, days)

    def deviances(methods, response="y", **options):
        options |= {"records": False, "sensitivity": False}
        result = linkspark.fit(days, f"{response} ~ {BIKE_TERMS}", family="poisson", methods=methods, **options)
        means = {name: np.exp(x[fit.params.index] @ fit.params) for name, fit in result.items()}
        failed = {name for name, fit in result.items() if not fit.converged}
        return {
            name: np.nan if name in failed else Poisson().deviance(days["true_y"], mu).sum()
            for name, mu in means.items()
        }

    found = {("share mismatched", "full"): np.mean(source != np.arange(len(days)))}
    found["no mismatches", "full"] = deviances("naive", "true_y")["naive"]
    for label, block_by in BLOCKINGS.items():
        everything = "naive,penalized,constrained,lahiri_larsen,chambers,block_likelihood"
        chosen = deviances(everything if label == "full" else "constrained,lahiri_larsen,chambers", block_by=block_by)
        found |= {(name, label): value for name, value in chosen.items()}
        for lam in BIKE_LAMBDAS:
            fixed = deviances("penalized,constrained" if label == "full" else "constrained", block_by=block_by, lam=lam)
            found |= {(f"{name}, best λ", label, lam): value for name, value in fixed.items()}
    return found


def bike(pool, options):
    if not options.day_csv:
        print("\nThe bike study needs --day-csv.")
        return
    days, runs = bike_days(options.day_csv), max(2, round(100 * options.scale))
    found = list(pool.map(bike_run, [(days, seed) for seed in range(runs)]))
    cells = {}
    for key in found[0]:
        cells.setdefault(key[:2], []).append([run[key] for run in found])
    table = {}
    for (name, label), by_lambda in cells.items():
        values = pd.Series(np.min(by_lambda, axis=0))
        text = f"{values.mean():.{3 if 'share' in name else 2}f} ± {values.sem():.2f}" if values.count() > 1 else ""
        failures = f"failed in {values.isna().sum()} of {runs}" if values.isna().any() else ""
        table.setdefault(name, {})[label] = "; ".join(filter(None, [text, failures]))
    show(pd.DataFrame(table).T.fillna("").rename_axis(f"{len(days)} days"))

    figure, axis = plt.subplots(figsize=(6, 3.6))
    curves = [key for key in cells if "best" in key[0]]
    for (name, label), colour, marker in zip(curves, COLOURS, "o^sd", strict=True):
        axis.semilogx(
            BIKE_LAMBDAS,
            np.mean(cells[name, label], axis=1),
            marker + "-",
            color=colour,
            label=f"{name.split(',')[0]}, {label}",
        )
    for name in ("naive", "no mismatches"):
        axis.axhline(level := np.mean(cells[name, "full"]), color="grey", linestyle=":")
        axis.annotate(name, (BIKE_LAMBDAS[0], level), va="bottom", color="grey")
    axis.set(xlabel="λ", ylabel="deviance on the true responses")
    axis.legend(fontsize=8)
    save(figure, options.plots / "paper-bike.png")


def main():
    studies = {"estimation": estimation, "recovery": recovery, "bike": bike}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--day-csv", type=Path)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--plots", type=Path, default=Path("docs"))
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for name in options.studies:
            studies[name](pool, options)


if __name__ == "__main__":
    main()
