"""`linked_columns`: any columns may have come by the link."""

import numpy as np
import pandas as pd
import pytest
from two_files import distance, fit, people, plain, relinked

import linkspark
from linkspark import InputError
from linkspark.linkage.splink.origins import Origins
from linkspark.read.source import LINK_NOTE

FORMULA = "y ~ x * z"


@pytest.fixture(scope="module")
def files():
    right = people(2_000)
    return right, *relinked(right, ["y", "z"], 0.2)


@pytest.mark.parametrize("columns", [["y", "z"], ["z"]])
def test_the_error_goes_only_if_all_the_linked_columns_are_named(columns):
    right = people(4_000)
    (linked, rate), target = relinked(right, columns, 0.2, block="block"), plain(right, FORMULA)
    given = {"mismatch_rate": rate, "block_by": "block", "methods": "naive,unmixed"}
    result = fit(linked, FORMULA, linked_columns=columns, **given)
    assert distance(result["unmixed"], target) < 0.25 * distance(result["naive"], target)
    assert distance(fit(linked, FORMULA, **given)["unmixed"], target) > 0.5 * distance(result["naive"], target)


def test_the_response_alone_is_the_default_and_a_rate_of_zero_the_plain_fit(files):
    _, linked, _ = files
    given = {"mismatch_rate": 0.1, "weights": "w", "methods": "unmixed"}
    usual, named = fit(linked, FORMULA, **given), fit(linked, FORMULA, linked_columns="Y", **given)
    assert named.to_dict()["methods"] == usual.to_dict()["methods"]
    assert "Taken to have come by the link: y, w. If other columns" in usual.summary()
    zero = fit(linked, FORMULA, linked_columns="y,z", mismatch_rate=0)
    pd.testing.assert_series_equal(zero["unmixed"].params, zero["naive"].params)
    pd.testing.assert_series_equal(zero["unmixed"].bse, zero["naive"].bse)


def test_the_result_says_what_it_took_and_what_it_left_out(files, tmp_path):
    _, linked, rate = files
    given = {"linked_columns": "y,z", "mismatch_rate": rate, "id": "id", "records": True, "output": tmp_path / "fit"}
    result = fit(linked, FORMULA, **given)
    assert list(result) == ["naive", "unmixed"]
    assert result.to_dict()["left_out"]["mixture"] == "it takes a link to bring one response and nothing else"
    for text in (result.summary(), (tmp_path / "fit" / "report.html").read_text()):
        assert "Taken to have come by the link: y, z." in text
    records = result.records().set_index("id").sort_index()
    assert (records["source_id"] == records.index).all()
    by_truth = records["mismatch_probability"].groupby(linked["wrong"]).mean()
    assert by_truth[True] > 1.5 * by_truth[False]
    again = linkspark.load(tmp_path / "fit").assess(linked).set_index("id").sort_index()
    pd.testing.assert_frame_equal(again, records)
    with pytest.raises(InputError, match="other columns came by the link"):
        result.imputations(2)


@pytest.mark.parametrize(("most_rows", "stray_shares"), [(200_000, 3), (100, 0)])
@pytest.mark.parametrize("partners", ["block_by", "linked_on"])
def test_only_a_small_file_draws_strays_for_the_curve_alone(most_rows, stray_shares, partners, monkeypatch):
    monkeypatch.setattr("linkspark.prepare.decoys.steps._STRAYS_FOR_SENSITIVITY_UP_TO", most_rows)
    linked, rate = relinked(people(300), ["y", "z"], 0.1, block="block")
    result = fit(linked, FORMULA, linked_columns="y,z", mismatch_rate=rate, sensitivity=True, **{partners: "block"})
    assert len(result.to_dict()["sensitivity"]["over_stray_share"]) == stray_shares


def test_from_splinks_note_is_the_default(files):
    _, linked, rate = files
    noted = linked.assign(**{LINK_NOTE: Origins(("id", "y", "z"), ("x", "w")).note()})
    given = {"mismatch_rate": rate, "methods": "unmixed"}
    result = fit(noted, FORMULA, **given)
    expected = fit(linked, FORMULA, linked_columns="y,z", **given)
    pd.testing.assert_series_equal(result["unmixed"].params, expected["unmixed"].params)
    assert "y, z. That is as from_splink noted." in result.summary()
    assert fit(noted, FORMULA, linked_columns="y", **given).to_dict()["sides"]["linked"] == ["y"]

    derived = fit(noted.assign(twice=2 * noted["y"], square=noted["x"] ** 2), "twice ~ z + square", **given)
    assert derived.to_dict()["sides"]["linked"] == ["twice", "z"]
    assert sum("from_splink did not make" in warning for warning in derived.warnings) == 2

    sampled = linked.assign(**{LINK_NOTE: Origins(("y", "z", "w"), ("x",)).note()})
    assert fit(sampled, FORMULA, survey_weights="w", **given).to_dict()["sides"]["linked"] == ["x"]


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_time_may_be_made_of_both_files_and_impossible_decoys_are_counted(family):
    right, rng = people(2_500), np.random.default_rng(4)
    right["entered"] = rng.uniform(0, 0.3, len(right))
    time = rng.exponential(np.exp(-right["x"] - 0.5 * right["z"]))
    right = right.assign(left=right["entered"] + np.minimum(time, 3), died=time < 3)
    linked, _ = relinked(right, ["left", "died", "z"], 0.25)
    linked, formula = linked[linked["left"] > linked["entered"]], "Surv(left - entered, died) ~ x + z"
    given = {"linked_columns": "left,died,z", "mismatch_rate": linked["wrong"].mean(), "family": family, "id": "id"}
    result, target = fit(linked, formula, records=True, **given), plain(right, formula, family=family)
    assert distance(result["unmixed"], target) < 0.4 * distance(result["naive"], target)
    assert any("The model is undefined on" in warning for warning in result.warnings)
    doubt = result.records().set_index("id")["mismatch_probability"].groupby(linked["wrong"]).mean()
    assert doubt[True] > 1.3 * doubt[False]


def test_a_register_needs_only_the_base_columns_and_pairs_give_the_other_base_record():
    right = people(2_400, sizes=(2,))
    (linked, rate), target = relinked(right, ["y", "z"], 0.2, block="block"), plain(right, FORMULA)
    given = {"linked_columns": "y,z", "register": right[["id", "block", "x"]], "id": "id"}
    pairs = pd.DataFrame({"linked_id": np.repeat(right["id"], 2)}).reset_index(drop=True)
    pairs["register_id"] = pairs["linked_id"] ^ (pairs.index % 2)
    pairs["probability"] = np.where(pairs.index % 2, rate, 1 - rate)
    closed = fit(linked, FORMULA, linked_columns="y,z", block_by="block", mismatch_rate=rate)
    for known in ({"pairs": pairs}, {"block_by": "block", "mismatch_rate": rate}):
        assert distance(fit(linked, FORMULA, **given, **known)["unmixed"], closed["unmixed"]) < 1e-6
    assert distance(closed["unmixed"], target) < 0.25 * distance(closed["naive"], target)


def test_near_copies_in_the_two_files_are_named(files):
    right, linked, rate = files
    copied = right.assign(again=right["x"] + 0.1 * right["z"])
    linked_copy, _ = relinked(copied, ["y", "again"], 0.2)
    result = fit(linked_copy, "y ~ x + again + w", linked_columns="y,again", mismatch_rate=rate)
    assert any("nearly singular in x, again:" in warning for warning in result.warnings)
    assert not any("singular" in w for w in fit(linked, FORMULA, linked_columns="y,z", mismatch_rate=rate).warnings)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"linked_columns": "y,zz"}, r"There is no column 'zz' \(linked_columns\)"),
        ({"linked_columns": "y,w", "survey_weights": "w"}, r"'w' \(survey_weights\) cannot be in linked_columns"),
        ({"linked_columns": "y,block", "cluster": "block"}, r"'block' \(cluster\) cannot be in linked_columns"),
        ({"repair": "all", "records": True}, "Links are repaired only where the response alone came"),
        ({"mismatch_rate": "ties", "block_by": "block"}, "leaves only block totals"),
        ({"methods": "mixture"}, "mixture cannot be fitted: it takes a link to bring one response"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        fit(people(100), FORMULA, **{"linked_columns": "y,z", "mismatch_rate": 0.1} | given)


@pytest.mark.spark
def test_spark_draws_the_same_decoys(spark):
    right = people(1_200).round(0)
    linked, rate = relinked(right.assign(half=right["id"] % 2), ["y", "z"], 0.1, block="half")
    given = {
        "linked_columns": "y,z",
        "mismatch_rate": rate,
        "block_by": "half",
        "stray_share": 0.2,
        "methods": "unmixed",
    }
    here = fit(linked, FORMULA, **given)["unmixed"]
    there = fit(spark.createDataFrame(linked).repartition(3), FORMULA, driver_rows=0, shard_rows=500, **given)[
        "unmixed"
    ]
    pd.testing.assert_series_equal(there.params, here.params, atol=1e-9, rtol=0)
    pd.testing.assert_series_equal(there.bse, here.bse, atol=1e-7, rtol=0)
