"""The figures of docs/accuracy.md on link weights. Every analysis but those of `splink` is run in R.

python scripts/studies/link_weights_study.py real|cohorts|splink|coverage [--files ten] [--runs 1]

R needs survey, quantreg, nnet, survival and jsonlite.
"""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from real_files import (
    MORE,
    RATE,
    TEN,
    RealFile,
    files_named,
    generator,
    linked_file,
    real_file,
    sources,
    with_knowledge,
)
from real_linkages import SEVEN, harmed, real_linkage
from real_tables import markdown
from scipy import stats
from survival_study import COHORTS, cohort, linked_cohort

import linkspark
from linkspark.report.weights.usage import usage

LINKAGES = {"strangers": ("none", False), "blocks": ("coarse", False), "whole records": ("coarse", True)}
"""The blocks, and whether some covariates travel with the response."""
WORTH_CORRECTING = 1.0
"""A share of the plain error is taken only where that is above this distance."""


class InR:
    """Gathers jobs, and runs them in one R process."""

    def __init__(self) -> None:
        self._folder, self._jobs = tempfile.TemporaryDirectory(prefix="link-weights-"), []

    def add(self, task: str, name: str, frame: pd.DataFrame, **job: object) -> str:
        file = f"{len(self._jobs)}.csv"
        frame.to_csv(Path(self._folder.name, file), index=False, float_format="%.8g")
        self._jobs.append({"task": task, "name": name, "file": file, **job})
        return file

    def estimates(self) -> pd.DataFrame:
        with self._folder as folder:
            Path(folder, "jobs.json").write_text(json.dumps(self._jobs))
            subprocess.run(["Rscript", Path(__file__).with_name("link_weights.R"), folder], check=True)
            return pd.read_csv(Path(folder, "estimates.csv"))


def with_weights(linked: pd.DataFrame, variables: str, replicates: int = 0, **settings: object) -> pd.DataFrame:
    weights = linkspark.link_weights(linked, variables, replicates, **settings)
    joined = pd.concat([linked, weights.iloc[:, 1:]], axis=1, join="inner")
    joined.attrs = weights.attrs
    return joined


def distances(found: pd.DataFrame) -> pd.DataFrame:
    """By name and analysis, of the plain and the weighted estimates."""
    right = found[found.kind == "right"].set_index(["analysis", "term"])
    rest = found[found.kind != "right"].join(right[["estimate", "se"]], on=["analysis", "term"], rsuffix="_right")
    rest["squared"] = ((rest.estimate - rest.estimate_right) / rest.se_right) ** 2
    return rest.pivot_table("squared", ["name", "analysis"], "kind").pow(0.5).reset_index()


def analyses_of(file: RealFile) -> dict:
    """One set of weights serves them all."""
    y, frame = file.frame.true_y, file.frame
    job = {"terms": file.terms, "family": file.settings["family"], "analyses": ["own", "absorbed"]}
    if y.nunique() == 2:
        return job
    numbers = [name for name in re.findall(r"\w+", file.terms) if name in frame and frame[name].nunique() > 12]
    number = max(numbers, key=lambda name: abs(frame[name].corr(y, "spearman")))
    job["analyses"] += ["top_quarter", "quantile", "ranks", "multinomial", "medians"]
    cuts = {"thirds": y.quantile([1 / 3, 2 / 3]), "fifths": frame[number].quantile([0.2, 0.4, 0.6, 0.8])}
    return job | {"top": y.quantile(0.75), "number": number} | {name: sorted(set(cut)) for name, cut in cuts.items()}


def real(arguments: argparse.Namespace) -> pd.DataFrame:
    found = []
    for name in files_named(arguments.files):
        file, r = real_file(name), InR()
        frame, job = file.frame.assign(absorbed=file.blocks("fine", None)), analyses_of(file)
        truth, facts = r.add("estimates", "right", frame.assign(y=frame.true_y), **job), {}
        for run in range(arguments.runs):
            for linkage, (design, is_whole) in LINKAGES.items():
                if not (moved := (TEN | MORE)[name].get("with_response", []) if is_whole else []) and is_whole:
                    continue
                rng = generator(name, linkage, run)
                block = file.blocks(design, rng)
                linked = linked_file(frame, block, source := sources(rng, block, "15%"))
                linked = linked.assign(**{column: frame[column].to_numpy()[source] for column in moved})
                blocks = {} if design == "none" else {"block_by": "block"}
                settings = {"id": "id", "mismatch_rate": RATE, "linked_columns": ["y", *moved], **blocks}
                weighted = with_weights(linked, f"y + {file.terms}", **settings)
                report = weighted.attrs["report"]
                facts[f"{linkage} {run}"] = {
                    "size": report["effective_size"] / len(linked),
                    "missed": report["missed_targets"],
                }
                r.add("estimates", f"{linkage} {run}", weighted, truth=truth, **job)
        found.append(distances(r.estimates()).join(pd.DataFrame(facts).T, on="name").assign(file=name))
        print(found[-1].round(2).to_string(), flush=True)
    return shares_left(pd.concat(found))


def cohorts(arguments: argparse.Namespace) -> pd.DataFrame:
    found = []
    for name, spec in COHORTS.items():
        r, job = InR(), {"terms": spec["terms"], "analyses": ["cox"]}
        truth = r.add(
            "estimates", "right", cohort(name).rename(columns={"true_time": "time", "true_event": "event"}), **job
        )
        variables = "Surv(time, event) ~ " + spec["terms"].replace("strata(", "C(")
        for run in range(arguments.runs):
            for design in ("none", "coarse"):
                linked, blocks, rate = linked_cohort(name, design, "15%", run)
                r.add(
                    "estimates",
                    f"{design} {run}",
                    with_weights(linked, variables, mismatch_rate=rate, **blocks),
                    truth=truth,
                    **job,
                )
        found.append(distances(r.estimates()).assign(file=name))
        print(found[-1].round(2).to_string(), flush=True)
    return shares_left(pd.concat(found))


def shares_left(found: pd.DataFrame) -> pd.DataFrame:
    """Runs of one file and linkage are averaged first. Harm is counted by run."""
    found = found.assign(harmed=harmed(found.weighted, found.plain), linkage=found.name.str.rpartition(" ")[0])
    cases = found.groupby(["analysis", "file", "linkage"])[["plain", "weighted"]].mean()
    share = (cases.weighted / cases.plain)[cases.plain > WORTH_CORRECTING].groupby("analysis")
    columns = {"cases": share.size(), "median share": share.median(), "worst": share.max()}
    by_run = found.groupby("analysis").harmed
    medians = cases.groupby("analysis").median()
    return medians.assign(**columns, runs=by_run.size(), harmed=by_run.sum())


def splink(arguments: argparse.Namespace) -> pd.DataFrame:
    found = []
    for name in SEVEN:
        case = real_linkage(name)
        routes = {
            "rate, neighbours": {"mismatch_rate": case.rate, "linked_on": case.linked_on},
            "probabilities, neighbours": {"link_probability": "match_probability", "linked_on": case.linked_on},
            "audit, neighbours": {"audit": "checked", "linked_on": case.linked_on},
            "pairs": case.with_pairs,
            "rate, pairs": {"mismatch_rate": case.rate, **case.with_pairs},
        }
        r, job = InR(), {"terms": case.terms, "family": case.family, "analyses": ["own"]}
        truth, linked, unmixed = r.add("estimates", "right", case.truth, **job), case.audited(generator(name)), {}
        for route, settings in routes.items():
            unmixed[route] = case.distance(case.fit(linked, methods="unmixed", **settings)["unmixed"])
            try:
                r.add(
                    "estimates",
                    route,
                    with_weights(linked, f"y + {case.terms}", id="unique_id", **settings),
                    truth=truth,
                    **job,
                )
            except linkspark.InputError as refusal:
                print(f"{name}, {route}: {refusal}")
        table = distances(r.estimates())
        found.append(table.assign(file=name, unmixed=table.name.map(unmixed)))
    table = pd.concat(found).set_index(["file", "name"])[["plain", "unmixed", "weighted"]]
    return table.assign(gap=table.weighted - table.unmixed)


def sampled(file: RealFile, known: str, run: int, rows: int) -> tuple[pd.DataFrame, dict]:
    """A survey draws clusters of ten rows that are alike in their response, with unequal chances, in two strata."""
    rng, design, frame = generator(file.name, known, run), ("none", "coarse", "fine")[run % 3], file.frame
    settings: dict = {"id": "id", "seed": run} | ({} if design == "none" else {"block_by": "block"})
    if known == "survey":
        fixed = generator(file.name)
        score = stats.zscore(frame.true_y.to_numpy()) + fixed.normal(0, 3, len(frame))
        clusters = np.argsort(score)[: len(frame) // 10 * 10].reshape(-1, 10)
        parts = []
        for stratum, (some, share) in enumerate(zip(np.array_split(clusters, 2), (0.25, 0.75), strict=True)):
            drawn = some[rng.integers(len(some), size=int(rows / 10 * share))]
            columns = {
                "stratum": stratum,
                "unit": np.arange(drawn.size) // 10,
                "sampling_weight": len(some) / len(drawn),
            }
            parts.append(frame.iloc[drawn.ravel()].assign(**columns))
        sample = pd.concat(parts, ignore_index=True)
        settings |= {"strata": "stratum", "cluster": "unit", "nested": True, "survey_weights": "sampling_weight"}
    else:
        sample = frame.sample(rows, replace=True, random_state=rng, ignore_index=True)
    block = file.blocks(design, rng, sample)
    linked, said = with_knowledge(rng, linked_file(sample, block, sources(rng, block, "15%")), known)
    return linked, settings | (said if known == "audit" else {"mismatch_rate": RATE})


def coverage(arguments: argparse.Namespace) -> pd.DataFrame:
    """Each file is a population. The intervals should cover its coefficients."""
    found = []
    for name in files_named(arguments.files):
        file, r = real_file(name), InR()
        has_median = file.frame.true_y.nunique() > 1_000 and file.settings["family"] == "gaussian"
        job = {"terms": file.terms, "family": file.settings["family"], "median": has_median}
        r.add("population", "right", file.frame.assign(y=file.frame.true_y), **job)
        for known in ("rate", "audit", "survey"):
            for run in range(arguments.runs):
                linked, settings = sampled(file, known, run, arguments.rows)
                try:
                    weighted = with_weights(linked, f"y + {file.terms}", arguments.replicates, **settings)
                except linkspark.InputError as refusal:
                    print(f"{name}, {known}, {run}: {refusal}")
                    continue
                report = weighted.attrs["report"]
                lines = {"replicates": usage(report)["R"], "ignored": usage(report | {"replicates": None})["R"]}
                r.add(
                    "standard_errors",
                    f"{known} {run}",
                    weighted,
                    lines=lines,
                    **job | {"median": has_median and known == "rate"},
                )
        table = r.estimates()
        right = table[table.kind == "right"].set_index(["analysis", "label"]).estimate.rename("right")
        table = table[table.kind != "right"].join(right, on=["analysis", "label"]).dropna(subset="right")
        table["covered"] = (table.estimate - table.right).abs() < stats.t.ppf(0.975, table.df) * table.se
        keys = ["name", "analysis", "label"]
        table["ratio"] = (
            table.se / table.join(table[table.kind == "replicates"].set_index(keys).se.rename("of"), on=keys).of
        )
        table["known"] = table.name.str.partition(" ")[0]
        found.append(table.groupby(["analysis", "known", "kind"])[["covered", "ratio"]].mean().assign(file=name))
        print(found[-1].round(3).to_string(), flush=True)
    by_file = pd.concat(found).groupby(["analysis", "known", "kind"])
    return by_file.agg(
        covered=("covered", "mean"), least=("covered", "min"), ratio=("ratio", "median"), least_ratio=("ratio", "min")
    )


def main() -> None:
    studies = {study.__name__: study for study in (real, cohorts, splink, coverage)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--files", default="ten")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--rows", type=int, default=5_000, help="of each sample, for coverage")
    parser.add_argument("--replicates", type=int, default=50)
    arguments = parser.parse_args()
    table = studies[arguments.study](arguments).round(3).reset_index()
    print(markdown(table.set_index(table.columns[0])))


if __name__ == "__main__":
    main()
