import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linkspark
from linkspark import InputError, cli
from linkspark.simulate import shuffle_within


def linked(rows=3_000, block_size=5, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"g": rng.choice(list("abc"), rows), "h": rng.integers(0, 2, rows), "id": np.arange(rows)})
    level = df["g"].map({"a": 0, "b": 1, "c": 2}).to_numpy()
    df["block"], df["t"] = df["id"] // block_size, rng.uniform(1, 3, rows) + level
    df["true_y"] = 2 * level + df["h"] + rng.normal(size=rows)
    source = shuffle_within(rng, df["block"].to_numpy(), 0.25)
    df["y"], df["wrong"] = df["true_y"].to_numpy()[source], source != df["id"]
    df["kind"] = pd.cut(df["y"], [-np.inf, 1.5, 3.5, np.inf], labels=["low", "mid", "high"])
    df["events"] = rng.poisson(df["t"] * (1 + level))[source]
    month = rng.integers(1, 13, rows)
    return df.assign(
        checked=np.where(rng.random(rows) < 0.2, ~df["wrong"], np.nan),
        safe=~df["wrong"] & (rng.random(rows) < 0.3),
        p=1 - df["wrong"].mean(),
        month_a=month,
        month_b=month[source],
        source=source,
    )


def cells(df, response, by, **settings):
    return linkspark.table(df, response, by, **settings).to_frame().set_index(by if isinstance(by, list) else [by])


def test_the_plain_table_is_the_usual_one_and_says_that_it_is_not_corrected():
    df = linked()
    table = linkspark.table(df, "y", ["g", "h"])
    found, usual = table.to_frame().set_index(["g", "h"]), df.groupby(["g", df["h"].astype(str)])["y"]
    np.testing.assert_allclose(found.loc[usual.mean().index, ["plain", "plain_se"]], usual.agg(["mean", "sem"]))
    np.testing.assert_allclose(found.loc[("(all)", "1"), "plain"], df["y"][df["h"] == 1].mean())
    assert not table.corrected and "not corrected" in table.summary() and found["corrected"].isna().all()


@pytest.mark.parametrize("block_size", [5, 1_000])
def test_corrected_means_invert_the_expected_linkage(block_size):
    df, redrawn = linked(block_size=block_size), 0.2 * block_size / (block_size - 1)
    mean = df.groupby("block")["y"].transform("mean")
    unmixed = mean + (df["y"] - mean) / (1 - redrawn)
    found = cells(df, "y", "g", block_by="block", mismatch_rate=0.2)
    np.testing.assert_allclose(found["corrected"][:3], unmixed.groupby(df["g"]).mean())


def test_a_rate_that_the_responses_contradict_draws_a_warning_or_stops_the_correction():
    somewhat, far = (linkspark.table(linked(), "y", "g", block_by="block", mismatch_rate=rate) for rate in (0.2, 0.5))
    assert somewhat.corrected and "responses allow at most" in somewhat.warnings[0]
    assert not far.corrected and "responses allow at most" in far.reason


def test_strangers_are_mentioned_only_where_they_matter():
    slight, strong = (linkspark.table(linked(), "y", "g", mismatch_rate=rate).warnings for rate in (0.005, 0.1))
    assert not slight and "tend to share g with" in strong[0]


@pytest.mark.parametrize(
    "known",
    [
        {"link_probability": "p"},
        {"audit": "checked"},
        {"agree_on": "month_a=month_b"},
        {"safe_match": "safe"},
        {"mismatch_rate": "estimate"},
        {"mismatch_rate": 0.1, "audit_size": 300},
    ],
)
def test_every_way_of_knowing_the_rate_finds_the_true_means(known):
    df = linked(6_000)
    found, truth = cells(df, "y", "g", block_by="block", **known)[:3], df.groupby("g")["true_y"].mean()
    assert (abs(found["corrected"] - truth) < 2.5 * found["corrected_se"]).all()
    assert abs(found["corrected"] - truth).max() < abs(found["plain"] - truth).max() / 2


def test_a_contingency_table_adds_up_and_its_plain_test_is_near_pearsons():
    df = linked().assign(noise=np.random.default_rng(1).integers(0, 4, 3_000))
    table = linkspark.table(df, "kind", "noise")
    pearson = stats.chi2_contingency(pd.crosstab(df["noise"], df["kind"]))
    assert table.independence["degrees_of_freedom"] == pearson.dof
    assert table.independence["statistic"] == pytest.approx(pearson.statistic, rel=0.01)
    counts = linkspark.table(df, "kind", "g", statistic="count", block_by="block", mismatch_rate=0.1, min_cell=1)
    wide = counts.to_frame().pivot(index="g", columns="kind", values="corrected")
    np.testing.assert_allclose(wide[["low", "mid", "high"]].sum(axis=1), wide["(all)"])
    np.testing.assert_allclose(wide.loc[list("abc"), "(all)"], df["g"].value_counts().sort_index())
    assert list(counts.to_frame()["kind"][:4]) == ["low", "mid", "high", "(all)"]


def test_the_errors_of_plain_counts_are_binomial():
    found = cells(linked(), "kind", "h", statistic="count")
    np.testing.assert_allclose(found["plain_se"], np.sqrt(found["plain"] * (3_000 - found["plain"]) / 2_999), atol=1e-4)
    np.testing.assert_allclose(found["ci_high"] - found["plain"], found["plain"] - found["ci_low"], atol=1e-6)


def test_the_test_of_independence_allows_for_the_correction():
    rng, rows = np.random.default_rng(0), 9_000
    df = pd.DataFrame({"g": np.tile(["a", "b", "b"], rows // 3), "block": np.arange(rows) // 3})
    truth = rng.random(rows) < 0.3
    df["y"] = np.where(truth[shuffle_within(rng, df["block"].to_numpy(), 0.5)], "yes", "no")
    slight, strong = (linkspark.table(df, "y", "g", block_by="block", mismatch_rate=rate) for rate in (0.01, 0.3))
    # Unmixing stretches the gap and its error alike, so it must not make the test more significant.
    assert strong.independence["statistic"] == pytest.approx(slight.independence["statistic"], rel=1e-3)


def test_rates_keep_exposure_with_the_groupings_and_trials_with_the_response():
    df, settings = linked(), {"block_by": "block", "mismatch_rate": 0.16}
    df["n"] = df["events"] + np.random.default_rng(0).integers(1, 9, len(df))

    def unmixed(name):
        mean = df.groupby("block")[name].transform("mean")
        return (mean + (df[name] - mean) / 0.8).groupby(df["g"]).sum()

    by_time, by_trials = (cells(df, "events", "g", **settings, **one) for one in ({"exposure": "t"}, {"trials": "n"}))
    np.testing.assert_allclose(by_time["corrected"][:3], unmixed("events") / df.groupby("g")["t"].sum())
    np.testing.assert_allclose(by_trials["corrected"][:3], unmixed("events") / unmixed("n"))


def test_shares_beyond_the_range_are_bounded_and_marked():
    df = pd.DataFrame({"g": np.repeat(["a", "b"], 200), "y": np.repeat([0, 1, 0, 1], [185, 15, 100, 100])})
    found = cells(df, "y", "g", mismatch_rate=0.3).loc["a"]
    assert (found["corrected"], found["ci_low"], found["note"]) == (0, 0, "bounded") and found["unbounded"] < 0
    shares = cells(df, "y", "g", mismatch_rate=0.3, statistic="share").loc["a"]
    assert list(shares["corrected"]) == pytest.approx([1, 0, 1]) and list(shares["note"]) == ["bounded", "bounded", ""]


def test_ties_within_cells_change_nothing():
    df = linked().assign(region=lambda df: df["block"] % 4)
    table = linkspark.table(df, "y", "region", block_by=["region", "block"], mismatch_rate="ties")
    assert table.corrected and table.to_frame()["corrected"].equals(table.to_frame()["plain"])


def test_ties_across_cells_are_corrected_from_block_totals():
    df = linked(block_size=2)
    df["y"] = df["true_y"].to_numpy()[shuffle_within(np.random.default_rng(0), df["block"].to_numpy(), 1.0)]
    settings = {"block_by": "block", "mismatch_rate": "ties"}
    fitted = linkspark.fit(df, "y ~ 0 + g", methods="unmixed", records=False, sensitivity=False, **settings)["unmixed"]
    found = cells(df, "y", "g", **settings)
    np.testing.assert_allclose(found["corrected"][:3], fitted.params)
    np.testing.assert_allclose(found["corrected_se"][:3], fitted.bse, rtol=0.01)
    assert found["corrected"].iloc[-1] == pytest.approx(df["y"].mean())
    too_few = linkspark.table(df.assign(block=df["id"] // 500), "y", "g", **settings)
    assert not too_few.corrected and "not corrected" in too_few.reason


@pytest.mark.parametrize("by_register", [False, True])
def test_a_design_with_missed_links_agrees_with_the_regression(by_register):
    df, rng = linked(block_size=1_000), np.random.default_rng(2)
    df = df.assign(w=rng.uniform(1, 4, len(df)), unit=df["id"] % 60, stratum=df["id"] % 3)
    is_linked = rng.random(len(df)) < 0.6 + 0.3 * df["h"]
    settings = {"survey_weights": "w", "cluster": "unit", "strata": "stratum", "reweight_by": "h"}
    settings |= {"block_by": "block", "mismatch_rate": 0.2, "id": "id"}
    if by_register:
        settings["register"] = df[["id", "w", "unit", "stratum", "h"]]
    df = df[is_linked] if by_register else df.assign(y=df["y"].where(is_linked))
    fitted = linkspark.fit(df, "y ~ 0 + g", methods="unmixed", records=False, sensitivity=False, **settings)["unmixed"]
    found = cells(df, "y", "g", **settings)[:3]
    np.testing.assert_allclose(found[["corrected", "corrected_se"]].T, [fitted.params, fitted.bse], rtol=1e-6)


def test_a_subpopulation_counts_only_its_own_rows_against_min_cell():
    df = linked().assign(chosen=lambda df: (df["g"] != "a") | (df["id"] < 12))
    assert cells(df, "y", "g", subpopulation="chosen")["note"]["a"] == "suppressed"


def test_a_cell_within_one_block_has_its_rows_error_and_one_within_one_cluster_has_none():
    df = linked(block_size=20)
    found = cells(df, "y", "block", block_by="block", link_probability="p")[:-1]
    np.testing.assert_allclose(found[["plain_se", "corrected_se"]].T, [df.groupby("block")["y"].sem()] * 2)
    clustered = cells(df, "y", "block", cluster="block")["plain_se"]
    assert clustered[:-1].isna().all() and clustered.iloc[-1] > 0


def test_split_blocks_give_the_same_table():
    df, settings = linked(block_size=1_000), {"block_by": "block", "audit": "checked", "stray_share": 0.1}
    whole, split = (linkspark.table(df, "kind", ["g", "h"], shard_rows=n, **settings) for n in (250_000, 300))
    pd.testing.assert_frame_equal(whole.to_frame(), split.to_frame(), rtol=1e-4)


def test_the_files_hide_small_cells_and_keep_text_as_text(tmp_path, capsys):
    df = linked(600).replace({"g": {"a": "=1+1", "b": "<script>x</script>"}})
    df.loc[:2, "g"], df.loc[:2, "y"] = None, 12_345.0
    df.to_csv(tmp_path / "linked.csv")
    flags = ["--response", "y", "--by", "g", "--mismatch-rate", "0.1", "--output", str(tmp_path / "out")]
    assert cli.run(["table", str(tmp_path / "linked.csv"), *flags]) == 0
    written, page = pd.read_csv(tmp_path / "out/table.csv", index_col="g"), (tmp_path / "out/table.html").read_text()
    assert "'=1+1" in written.index and list(written["note"]).count("suppressed") == 2
    assert written.loc["(missing)"].drop("note").isna().all()
    assert "<script" not in page and "<svg" in page and "12,345" not in page + capsys.readouterr().out


@pytest.mark.parametrize(
    ("response", "by", "settings", "message"),
    [
        ("y", "nope", {}, "no column 'nope'"),
        ("y", ["g", "y"], {}, "different"),
        ("y", [], {}, "1 to 4"),
        ("y", "g", {"statistic": "median"}, "statistic must"),
        ("y", "g", {"statistic": "rate"}, "exposure or trials"),
        ("y", "g", {"statistic": "share"}, "too many"),
        ("g", "h", {"statistic": "mean"}, "'g' must hold numbers"),
        ("y", "g", {"weights": "t"}, "survey_weights"),
        ("events", "g", {"exposure": "y"}, "'y' must be zero or more"),
    ],
)
def test_bad_input_is_named(response, by, settings, message):
    with pytest.raises(InputError, match=message):
        linkspark.table(linked(300), response, by, **settings)


def test_spark_gives_the_same_table(spark):
    df = linked()[["g", "h", "kind", "block", "checked"]].astype({"kind": str})
    settings = {"block_by": "block", "audit": "checked", "driver_rows": 0}
    local, remote = (linkspark.table(one, "kind", ["g", "h"], **settings) for one in (df, spark.createDataFrame(df)))
    pd.testing.assert_frame_equal(local.to_frame(), remote.to_frame())
