"""Writes tests/stored/v<format>: what a user of this release has on disk, which later releases must open.

Run it once, when the model's format is released. The fixtures of a released format are never made again.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import linkspark
from linkspark.results.stored.model_records import FORMAT_VERSION
from linkspark.settings import settings_in_toml
from linkspark.simulate import Simulation, shuffle_within

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "stored" / f"v{FORMAT_VERSION}"
ROWS, PREDICTED_ROWS = 400, 12
SETTINGS = """\
format_version = 1

input = "linked.csv"
formula = "y ~ poly(x0, 2) + x1 * year + relevel(factor(region), ref = 'west') + offset(log(exposure))"
family = "poisson"
block_by = ["block"]
id = "id"
audit = "checked"
match_formula = "scale(score)"
methods = ["naive", "unmixed", "constrained", "lahiri_larsen", "mixture"]
penalty = "per-row"
prefactor = 0.5
refit = true
fdr = 0.1
repair = "cautious"
report_by = "region"
engine = "pandas"
quiet = true
"""


def linked_file(seed: int) -> pd.DataFrame:
    """With a column far from zero, an audit, a score, and a row that is rejected."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(ROWS), np.resize([1, 2, 3, 4, 6], ROWS))[:ROWS]
    frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (ROWS, 2)).round(3), columns=["x0", "x1"])
    frame = frame.assign(id=range(ROWS), block=block, year=rng.integers(2015, 2021, ROWS))
    frame = frame.assign(region=rng.choice(["north", "south", "west"], ROWS), exposure=rng.integers(1, 4, ROWS))
    y = rng.poisson(frame["exposure"] * np.exp(2 + 0.8 * frame["x0"] - 0.5 * frame["x1"]))
    source = shuffle_within(rng, block, 0.4)
    right = source == frame["id"]
    frame = frame.assign(y=y[source], score=rng.normal(right * 1.5).round(2))
    frame["checked"] = right.astype("Int64").where(rng.random(ROWS) < 0.5)
    return frame.assign(x1=frame["x1"].mask(frame["id"] == 7))


def survival_models() -> None:
    """In a folder of their own: a Cox model with strata, a Weibull model, and one in which the link is the event."""
    Path("survival").mkdir()
    cohort = Simulation(1_000, 2, "cox", mismatch_rate=0.15, seed=3).chunk(0).to_pandas().round(3)
    cohort = cohort.assign(time=cohort["time"] + 0.001, centre=np.where(cohort["block"] % 2, "east", "west"))
    cohort = cohort.assign(end=cohort["time"].where(cohort["event"] == 0, cohort["time"].max()))
    cohort[["id", "block", "centre", "x0", "x1", "time", "event", "end"]].to_csv("survival/cohort.csv", index=False)
    cohort, formula = pd.read_csv("survival/cohort.csv"), "Surv(time, event) ~ x0 + x1"
    partners = {"block_by": "block", "id": "id", "mismatch_rate": 0.15}
    for name, terms, settings in (
        ("cox", " + strata(centre)", {"family": "cox", **partners}),
        ("weibull", "", {"family": "weibull", **partners}),
        ("events", "", {"family": "cox", "missed_rate": 0.05, "false_link_rate": 0.02, "follow_up_end": "end"}),
    ):
        linkspark.fit(cohort, formula + terms, **settings, quiet=True).save(f"survival/{name}")
        predictions = linkspark.load(f"survival/{name}").predict_survival(cohort[:PREDICTED_ROWS], [2, 5.55])
        predictions[["time", "survival", "std_error", "ci_low", "ci_high"]].to_csv(f"survival/{name}.csv", index=False)


def other_linkages() -> None:
    """A model for each way of saying who the wrong partners are, and what came by the link."""
    Path("linkages").mkdir()
    rng, rows = np.random.default_rng(4), linked_file(seed=3).dropna(subset="x1").drop(columns=["checked", "score"])
    rows = rows.assign(band=pd.qcut(rows["y"], 3, labels=["low", "middle", "high"]), person=rows["id"] // 2)
    rows["born"] = rng.integers(1950, 2000, ROWS)[rows["person"]]
    rows.to_csv("linkages/linked.csv", index=False)
    rows = pd.read_csv("linkages/linked.csv")
    false_links = rows.assign(y=rng.permutation(rows["y"]))[:120]
    files = {"tax": {"columns": ["y"], "mismatch_rate": 0.1}, "health": {"columns": ["x1"], "mismatch_rate": 0.05}}
    formula, rate = "y ~ x0 + x1 + I(year > 2017):x0", {"family": "poisson", "mismatch_rate": 0.1}
    for name, terms, settings in (
        ("neighbours", formula, rate | {"linked_on": ["region", "year"]}),
        ("placebo", formula, {"family": "poisson", "placebo": false_links, "placebo_runs": 3}),
        ("whole_records", formula, rate | {"block_by": "block", "linked_columns": ["y", "x1"]}),
        ("several", formula, {"family": "poisson", "linkages": files}),
        ("histories", "y ~ born + x0", rate | {"link_id": "person", "linked_columns": ["y", "x0"]}),
        ("multinomial", "band ~ x0 + x1", rate | {"family": "multinomial", "block_by": "block"}),
    ):
        linkspark.fit(rows, terms, id="id", **settings, quiet=True).save(f"linkages/{name}")
        predictions = linkspark.load(f"linkages/{name}").predict(rows[:PREDICTED_ROWS])
        predictions.drop(columns=[*rows.columns, "reason"], errors="ignore").to_csv(f"linkages/{name}.csv", index=False)


def main() -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    os.chdir(FOLDER)
    survival_models()
    other_linkages()
    linked_file(seed=1).to_csv("linked.csv", index=False)
    linked_file(seed=2).drop(columns="checked").to_csv("next.csv", index=False)
    Path("settings.toml").write_text(SETTINGS)
    # Fitted from a DataFrame, the model holds no path of this machine.
    settings = settings_in_toml(SETTINGS.encode())
    linkspark.fit(pd.read_csv(settings.pop("input")), **settings).save("model")
    model = linkspark.load("model")
    predictions = model.predict(pd.read_csv("linked.csv")[:PREDICTED_ROWS])
    predictions[["prediction", "std_error", "ci_low", "ci_high"]].to_csv("predictions.csv", index=False)
    model.assess(pd.read_csv("next.csv")).sort_values("id").to_csv("assessed.csv", index=False)


if __name__ == "__main__":
    main()
