"""Behind a real linker: each route's distance from the fit with every link right, and its coverage.

python scripts/studies/linker_study.py seven [--audits 5]
python scripts/studies/linker_study.py repeated [--runs 40] [--keep FOLDER]

It prints the tables of docs/accuracy.md. `repeated` makes new linkages with Splink, and stores them in FOLDER.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from real_files import distance, generator
from real_linkages import SEVEN, RealLinkage, harmed, real_linkage
from splink_linkages import POPULATIONS, population, splink_linkage

import linkspark

_PLAIN = "plain"
_FITS_PLAINLY = {
    _PLAIN: "index >= 0",
    "links over 0.9, plain": "match_probability > 0.9",
    "right links only": "not wrong",
}
"""With the rows that each keeps."""
ROUTES = [
    *(_PLAIN, "links over 0.9, plain", "rate", "rate, linked_on", "audit, linked_on", "rate, pairs", "audit, pairs"),
    *("pairs", "link_probability", "link_probability, linked_on", "right links only"),
]


def _fitted(real: RealLinkage, audited: pd.DataFrame, route: str) -> linkspark.Result:
    if route in _FITS_PLAINLY:
        return real.fit(audited.query(_FITS_PLAINLY[route]), methods="naive")
    told = {
        "rate": {"mismatch_rate": real.rate},
        "audit": {"audit": "checked"},
        "link_probability": {"link_probability": "match_probability"},
        "linked_on": {"linked_on": real.linked_on},
        "pairs": real.with_pairs,
    }
    settings = {name: value for part in route.split(", ") for name, value in told[part].items()}
    # λ is fixed only to save time: the ℓ1 methods are never recommended when the others are fitted.
    return real.fit(audited, prefactor=0.3, **settings)


def _measured(real: RealLinkage, run: int, routes: list[str], everyone: pd.Series | None = None) -> list[dict]:
    """`everyone` are the population's coefficients."""
    file, target, found = real.audited(generator(real.name, "audit", run)), real.target(), []
    for route in routes:
        result = _fitted(real, file, route)
        fit = result[result.recommended]
        found.append({"route": route, "run": run, "corrected": result.corrected, "distance": distance(fit, target)})
        if everyone is not None:
            low, high = fit.conf_int().to_numpy().T
            found[-1] |= {"covered": np.mean((low < everyone) & (everyone < high))}
            found[-1] |= {"least_covered": (low < everyone) & (everyone < high)}
    return found


def seven(audits: int, one_to_one: bool) -> pd.DataFrame:
    """Of several audits, each linkage's median distance counts."""
    audited, rows = [route for route in ROUTES if "audit" in route], []
    for name in SEVEN:
        for run in range(audits):
            found = _measured(real_linkage(name, one_to_one), run, audited if run else ROUTES)
            rows += [{"linkage": name, **one} for one in found]
    table = pd.DataFrame(rows).pivot_table("distance", "route", "linkage", "median", sort=False)
    return table.assign(
        median=table.median(axis=1), worst=table.max(axis=1), harmed=harmed(table, table.loc[_PLAIN]).sum(axis=1)
    )


def repeated(runs: int, keep: Path, one_to_one: bool) -> pd.DataFrame:
    rows = []
    for name, differ in POPULATIONS:
        model = population(name, differ)
        everyone = linkspark.fit(model.people, f"y ~ {model.terms}", family=model.family, methods="naive")["naive"]
        for run in range(runs):
            real = splink_linkage(name, differ, run, keep, one_to_one)
            found = _measured(real, run, ROUTES, everyone.params)
            case = {"file": name + ", differing" * differ, "rate": real.rate}
            rows += [case | one | {"harmed": harmed(one["distance"], found[0]["distance"])} for one in found]
    return pd.DataFrame(rows)


def _print_repeated(results: pd.DataFrame) -> None:
    groups = results.groupby(["route", "file"], sort=False)
    tables = {
        "Median distance": groups["distance"].median(),
        "Coverage": groups["covered"].mean(),
        "Coverage of the worst term": groups["least_covered"].apply(lambda runs: np.mean([*runs], axis=0).min()),
        "Share harmed": groups["harmed"].mean(),
        "Share corrected": groups["corrected"].mean(),
    }
    print("Wrong links:", results.groupby("file", sort=False)["rate"].mean().round(3).to_dict())
    for title, figures in tables.items():
        table = figures.unstack().loc[ROUTES]
        print(f"\n{title}\n{table.to_string(float_format='{:.2f}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["seven", "repeated"])
    parser.add_argument("--audits", type=int, default=5)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--one-to-one", action="store_true", help="as from_splink takes it")
    options = parser.parse_args()
    if options.part == "seven":
        print(seven(options.audits, options.one_to_one).to_string(float_format="{:.2f}".format))
        return
    with tempfile.TemporaryDirectory() as scratch:
        _print_repeated(repeated(options.runs, options.keep or Path(scratch), options.one_to_one))


if __name__ == "__main__":
    main()
