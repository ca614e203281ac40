"""Exact-key linkages of real files, corrected by a placebo linkage. Usage: exact_keys.py [FILES] [RUNS]

Two overlapping samples of a file are joined where their keys match uniquely. The keys are the file's fine blocking
columns and, where those are too coarse to single anyone out, a birthday drawn at random.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from real_files import RealFile, distance, files_named, generator, real_file

SHIFTS = (-3, -2, -1, 1, 2, 3)
QUICK = {"records": False, "sensitivity": False, "quiet": True}
_NESTED = ("puma", "state")
"""Shifting an area's code within another's names no area."""
_IN_BOTH, _MOST_ROWS, _UNIQUE_SHARE = 0.4, 30_000, 0.4


def unique_matches(people: pd.DataFrame, responses: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return people.drop_duplicates(keys, keep=False).merge(responses.drop_duplicates(keys, keep=False), on=keys)


@dataclass(frozen=True)
class ExactLinkage:
    linked: pd.DataFrame
    placebo: pd.DataFrame


def exact_linkage(file: RealFile, rng: np.random.Generator) -> ExactLinkage:
    frame, real = file.frame.sample(min(len(file.frame), _MOST_ROWS), random_state=rng), file.keys["fine"]
    keys = [f"key{position}" for position in range(len(real) + 1)]
    codes = {key: pd.factorize(frame[name], sort=True)[0] for key, name in zip(keys, real, strict=False)}
    for days in 2 ** np.arange(12):
        frame = frame.assign(**codes, **{keys[-1]: rng.integers(0, days, len(frame))}, person=np.arange(len(frame)))
        if (~frame.duplicated(keys, keep=False)).mean() >= _UNIQUE_SHARE:
            break
    place = rng.choice(["both", "people", "responses"], len(frame), p=[_IN_BOTH, *[(1 - _IN_BOTH) / 2] * 2])
    people = frame[place != "responses"]
    responses = frame.loc[place != "people", [*keys, "true_y", "person"]].set_axis([*keys, "y", "source"], axis=1)
    linked = unique_matches(people, responses, keys)
    people, responses = (
        people[~people["person"].isin(linked["person"])],
        responses[~responses["source"].isin(linked["source"])],
    )
    # The real key with the most values plays the part of a birth year.
    spread = {key: codes[key].max() for key, name in zip(codes, real, strict=True) if name not in _NESTED}
    shifted = max(spread, key=spread.__getitem__)
    runs = [unique_matches(people, responses.assign(**{shifted: responses[shifted] + by}), keys) for by in SHIFTS]
    return ExactLinkage(linked.assign(wrong=linked["person"] != linked["source"]), pd.concat(runs, ignore_index=True))


def one_run(file: RealFile, rng: np.random.Generator) -> tuple[dict[str, float], pd.DataFrame]:
    """The distances, and each route's estimates."""
    made = exact_linkage(file, rng)
    target, rate = file.target(made.linked), float(made.linked["wrong"].mean())
    routes = {
        "placebo alone": {"placebo": made.placebo, "placebo_runs": len(SHIFTS)},
        "placebo and rate": {"placebo": made.placebo, "mismatch_rate": rate},
        "linked_on and rate": {"linked_on": file.keys["fine"], "mismatch_rate": rate},
    }
    fits = {"plain": file.fit(made.linked, methods="naive", **QUICK)["naive"]}
    for route, settings in routes.items():
        result = file.fit(made.linked, **settings, **QUICK)
        fits[route] = result[result.recommended]
    found = {"links": len(made.linked), "rate": rate, "counted": len(made.placebo) / len(SHIFTS) / len(made.linked)}
    estimates = [
        pd.DataFrame({"route": route, "estimate": fit.params, "error": fit.bse, "right": target.params})
        for route, fit in fits.items()
    ]
    estimates = pd.concat(estimates).rename_axis("term").reset_index()
    return found | {route: distance(fit, target) for route, fit in fits.items()}, estimates.assign(file=file.name)


def main(files: str = "ten", runs: str = "10") -> None:
    names = [(name, run) for name in files_named(files) for run in range(int(runs))]
    found = [one_run(real_file(name), generator("exact keys", name, run)) for name, run in names]
    table = pd.DataFrame([distances for distances, _ in found]).assign(file=[name for name, _ in names])
    print(table.groupby("file").mean().round(2).to_string())
    print(f"The placebo counts {(table['counted'] / table['rate']).median():.0%} of the false links, in the median.")
    # People with unique keys are not like the others, so the truth is the mean of the fits with every link right.
    estimates = pd.concat([one for _, one in found], ignore_index=True)
    truth = estimates.groupby(["file", "term"])["right"].transform("mean")
    covers = ((estimates["estimate"] - truth).abs() <= 1.96 * estimates["error"]).groupby(estimates["route"]).mean()
    for route in covers.index:
        harmed = (table[route] > 1.1 * table["plain"] + 0.5).sum()
        summary = f"median {table[route].median():.2f}, worst {table[route].max():.1f}, {harmed} of {len(table)} harmed"
        print(f"{route}: {summary}, {(table[route] / table['plain']).median():.2f} left, covers {covers[route]:.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
