"""On every route a table is the saturated fit, in estimates and standard errors."""

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark.simulate import shuffle_within

ROWS = 1_200


def linked(block_size=4, rate=0.25, seed=0):
    """`before` and `y` came by the link."""
    rng, ids = np.random.default_rng(seed), np.arange(ROWS)
    df = pd.DataFrame({"id": ids, "g": rng.choice(list("abc"), ROWS), "block": ids // block_size, "age": ids % 37})
    level = df["g"].map({"a": 0, "b": 1, "c": 2}).to_numpy()
    before, source = rng.random(ROWS) < 0.3 + 0.2 * level, shuffle_within(rng, df["block"].to_numpy(), rate)
    true_y, is_right = level + before + 2 * rng.normal(size=ROWS), source == ids
    return df.assign(
        y=true_y[source],
        before=before[source].astype(int),
        true_y=true_y,
        true_before=before.astype(int),
        t=rng.uniform(1, 3, ROWS),
        events=rng.poisson(1 + level)[source],
        checked=np.where(rng.random(ROWS) < 0.3, is_right, np.nan),
        p=np.where(is_right, rng.beta(9, 1, ROWS), rng.beta(3, 3, ROWS)),
        w=rng.uniform(1, 4, ROWS),
        unit=rng.integers(0, 150, ROWS),
        **{f"rep{k}": rng.exponential(2.5, ROWS) for k in range(12)},
    )


def other_files(df, route):
    if "register" in route:
        return df.sample(frac=0.8, random_state=0), {"register": df[["id", "g", "t", "block", "w"]]}
    if "pairs" in route:
        mate = df["id"] // 4 * 4 + (df["id"] + 1) % 4
        pairs = pd.DataFrame({"linked_id": np.tile(df["id"], 2), "register_id": np.append(df["id"], mate)})
        return df, {"pairs": pairs.assign(probability=np.append(df["p"], 1 - df["p"])), "id": "id"}
    if "placebo" in route:
        false = df.assign(**df[["y", "before"]].sample(frac=1, random_state=0).reset_index(drop=True))
        return df, {"placebo": false[:400], "placebo_runs": 2}
    if "missed" in route:
        return df.assign(y=df["y"].mask(df["id"] % 7 == 0)), {}
    return df, {}


BLOCKS, DESIGN = {"block_by": "block"}, {"survey_weights": "w", "cluster": "unit"}
RATE, AUDIT, WHOLE = {"mismatch_rate": 0.15}, {"audit": "checked"}, {"linked_columns": ["y", "before"], "id": "id"}
ROUTES = {
    "strangers": RATE | {"audit_size": 200},
    "strays": BLOCKS | AUDIT | {"stray_share": 0.3},
    "large blocks": BLOCKS | AUDIT,
    "probabilities": {"link_probability": "p"},
    "probabilities, calibrated": {"link_probability": "p"} | AUDIT,
    "probabilities in blocks": BLOCKS | {"link_probability": "p"},
    "ties": BLOCKS | {"mismatch_rate": "ties"},
    "ties, design": BLOCKS | DESIGN | {"mismatch_rate": "ties"},
    "ties, missed": BLOCKS | {"mismatch_rate": "ties", "reweight_by": "age"},
    "neighbours": AUDIT | {"linked_on": ["age"]},
    "register": BLOCKS | AUDIT,
    "register, no blocks": AUDIT,
    "register, weights": BLOCKS | RATE | {"survey_weights": "w"},
    "pairs": {},
    "pairs, rate": RATE,
    "placebo": {},
    "placebo, design": DESIGN | AUDIT,
    "design": BLOCKS | AUDIT | DESIGN,
    "design, strangers": AUDIT | DESIGN,
    "design, missed": BLOCKS | AUDIT | DESIGN | {"reweight_by": "age"},
    "linked subpopulation": BLOCKS | RATE | {"subpopulation": "y > 0"},
    "whole records": BLOCKS | AUDIT | WHOLE,
    "whole records, strangers": RATE | WHOLE | DESIGN,
    "whole records, probabilities": {"link_probability": "p"} | WHOLE,
    "whole records, two linkages": {
        "id": "id",
        "linkages": {"a": RATE | {"columns": ["y"]}, "b": AUDIT | {"columns": ["before"]}},
    },
    "whole records, pairs": WHOLE,
    "whole records, placebo": WHOLE,
}


def file_for(route):
    sizes = {"ties": 2, "large": 20}
    df = linked(
        next((size for word, size in sizes.items() if word in route), 4), 1.0 if route.startswith("ties") else 0.25
    )
    df, files = other_files(df, route)
    return df, files | ROUTES[route]


def saturated(df, formula, **settings):
    return linkspark.fit(df, formula, methods="unmixed", records=False, sensitivity=False, **settings)["unmixed"]


def inner(df, response, by, **settings):
    table = linkspark.table(df, response, by, **settings)
    assert table.corrected, table.reason
    found = table.to_frame()
    return found[(found[by] != "(all)").all(axis=1)]


@pytest.mark.parametrize("route", ROUTES)
def test_cell_means(route):
    df, settings = file_for(route)
    by, terms = (["before", "g"], "g:C(before)") if "whole" in route else (["g"], "g")
    fitted, found = saturated(df, f"y ~ 0 + {terms}", **settings), inner(df, "y", by, **settings)
    np.testing.assert_allclose(found["corrected"], fitted.params, rtol=1e-7)
    # With no design a table has the factor n/(n − 1) of a sample variance, which a fit's sandwich has not.
    np.testing.assert_allclose(found["corrected_se"], fitted.bse, rtol=1e-5 if "cluster" in settings else 0.012)


@pytest.mark.parametrize("route", ["design", "register"])
def test_rates_are_the_poisson_fit(route):
    df, settings = file_for(route)
    fitted = saturated(df, "events ~ 0 + g + offset(log(t))", family="poisson", **settings)
    found = inner(df, "events", ["g"], exposure="t", **settings)
    np.testing.assert_allclose(found["corrected"], np.exp(fitted.params), rtol=1e-6)
    np.testing.assert_allclose(found["corrected_se"], np.exp(fitted.params) * fitted.bse, rtol=0.012)


def test_the_rows_of_one_link():
    df = linked()[:400]
    df = pd.concat([df, df.assign(y=df["y"] + np.sin(df["id"]))[::2]]).rename(columns={"id": "person"})
    settings = RATE | {"link_id": "person"}
    found, fitted = inner(df, "y", ["g"], **settings), saturated(df, "y ~ 0 + g", **settings)
    np.testing.assert_allclose(found[["corrected", "corrected_se"]].T, [fitted.params, fitted.bse], rtol=1e-6)


def test_replicates():
    df, settings = linked(), BLOCKS | RATE | {"survey_weights": "w", "replicate_weights": "rep*"}
    settings["replicate_method"] = "bootstrap"
    found, fitted = inner(df, "y", ["g"], **settings), saturated(df, "y ~ 0 + g", **settings)
    np.testing.assert_allclose(found[["corrected", "corrected_se"]].T, [fitted.params, fitted.bse], rtol=0.01)


def test_when_links_lose_weight_counts_keep_their_size_and_margins_their_mix():
    df = linked().assign(high=lambda df: df["y"] > 1)
    df["p"] = np.where(df["g"] == "a", df["p"] ** 3, df["p"])
    counts = linkspark.table(df, "high", "g", statistic="count", link_probability="p").to_frame()
    counts = counts.pivot(index="g", columns="high", values="corrected")
    np.testing.assert_allclose(counts.loc[list("abc")].sum(), counts.loc["(all)"])
    np.testing.assert_allclose(counts.loc[list("abc"), "(all)"], df.groupby("g").size())
    means = linkspark.table(df, "y", "g", link_probability="p").to_frame()
    assert means["corrected"].iloc[-1] == pytest.approx(np.average(means["corrected"][:3], weights=means["rows"][:3]))


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_errors_under_lost_weight_are_the_derivatives_in_each_clusters_weight(statistic):
    """By brute force. Blocks are whole within clusters, so a cluster's weight scales its sums and nothing else."""
    df = linked(block_size=40)[:240].assign(unit=lambda df: df["block"], w=1.0)
    df["p"] = np.where(df["g"] == "a", df["p"] ** 2, df["p"])
    settings = BLOCKS | DESIGN | {"link_probability": "p", "statistic": statistic}

    def table(weight):
        return linkspark.table(df.assign(w=weight), "y", "g", **settings).to_frame()

    found = table(1.0)
    moves = [(table(1 + 1e-6 * (df["unit"] == k))["corrected"] - found["corrected"]) / 1e-6 for k in range(6)]
    np.testing.assert_allclose(found["corrected_se"], np.sqrt(6 * np.var(moves, axis=0, ddof=1)), rtol=1e-4)


def test_a_transition_table_is_nearer_the_truth():
    df = linked(block_size=ROWS, rate=0.3)
    df["now"] = np.where(df["id"] % 10 == 0, 1 - df["true_before"], df["true_before"])
    found = inner(df, "now", ["before"], mismatch_rate=0.3, linked_columns=["before"], statistic="mean")
    truth = df.groupby("true_before")["now"].mean().to_numpy()
    assert (abs(found["corrected"] - truth) < 2.5 * found["corrected_se"]).all()
    assert (abs(found["plain"] - truth) > 4 * found["plain_se"]).all()
