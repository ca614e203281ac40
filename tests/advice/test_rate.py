"""Every way of knowing the rate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linked import linked_file, z_scores
from scipy import special

import linkspark
from linkspark import InputError, pipeline
from linkspark.engine.local import LocalEngine
from linkspark.settings import make_settings
from linkspark.simulate import shuffle_within

QUICK = {"methods": "naive,unmixed", "sensitivity": False}


def weak_file(rows=8000, sizes=(1, 5, 20), chance=0.3, seed=0):
    """Its responses cannot tell the rate: the noise is large and skewed, and block-mates are alike."""
    frame, settings = linked_file("gaussian", rows, sizes, chance, seed)
    rng = np.random.default_rng(seed)
    shared = rng.normal(0, 0.5, rows)[frame["block"]]
    true_y = frame["mu"] + rng.exponential(size=rows) - 1 + shared - shared.mean()
    frame["y"], frame["wrong"] = true_y.to_numpy()[frame["true_source"]], frame["true_source"] != frame["id"]
    return frame, settings | QUICK


def assert_corrected(result, frame, source):
    rate = result.mismatch_rate
    assert (result.recommended, result.corrected, rate["source"]) == ("unmixed", True, source)
    assert abs(rate["estimate"] - frame["wrong"].mean()) < 3 * rate["std_error"] + 0.005
    assert (
        np.abs(z_scores(result["unmixed"], "gaussian")).max() < 3 < np.abs(z_scores(result["naive"], "gaussian")).max()
    )
    assert result.records()["mismatch_probability"].mean() == pytest.approx(rate["estimate"], abs=0.02)


def test_with_nothing_known_no_rate_is_claimed():
    frame, settings = weak_file()
    result = linkspark.fit(frame, **settings | {"methods": None}, prefactor=0.3)
    assert (result.recommended, result.corrected, result.mismatch_rate) == ("naive", False, None)
    assert "unmixed" not in result
    assert all(word in result.summary()[:900] for word in ("mismatch_rate", "audit", "agree_on"))
    records = result.records()
    assert not records["flagged"].any()
    assert records["repaired_response"].equals(records["response"])


def test_an_audit_at_random():
    frame, settings = weak_file()
    frame["checked"] = (~frame["wrong"]).astype(object).where(frame["id"] % 11 == 0, None)
    result = linkspark.fit(frame, **settings, audit="checked")
    assert_corrected(result, frame, "audit")
    at_risk = frame.groupby("block")["id"].transform("size") > 1
    found = frame.loc[at_risk & frame["checked"].notna(), "wrong"].mean()
    stated = linkspark.fit(frame, **settings, mismatch_rate=found)["unmixed"]
    np.testing.assert_allclose(result["unmixed"].params, stated.params)
    assert result["unmixed"].bse["x0"] > 1.2 * stated.bse["x0"]
    records = result.records().set_index("id").loc[frame["id"][frame["checked"].notna()]]
    assert records["mismatch_probability"].tolist() == frame.loc[records.index, "wrong"].astype(float).tolist()


@pytest.mark.parametrize("score", [{"link_probability": "p"}, {"match_formula": "score"}])
def test_an_audit_by_score_band_calibrates_the_score(score):
    rng, (frame, settings) = np.random.default_rng(1), weak_file(sizes=[8000], chance=0)
    frame["score"] = rng.normal(2.5, 1.5, len(frame))
    frame["p"] = special.expit(2 * frame["score"] + 1)  # Far too sure of itself.
    source = shuffle_within(rng, frame["block"].to_numpy(), special.expit(-frame["score"]))
    frame["y"], frame["wrong"] = frame["y"].to_numpy()[source], source != frame["id"]
    checked = rng.random(len(frame)) < np.where(frame["score"] < 1, 0.5, 0.08)
    frame["checked"] = np.where(checked, ~frame["wrong"], np.nan)
    result = linkspark.fit(frame, **settings | score | {"block_by": None}, audit="checked")
    assert_corrected(result, frame, "audit")
    model = sm.Logit(frame["wrong"][checked], sm.add_constant(frame["score"][checked])).fit(disp=0)
    expected = model.predict(sm.add_constant(frame["score"])).mean()
    assert result.mismatch_rate["estimate"] == pytest.approx(expected, abs=0.01)
    assert frame["wrong"][checked].mean() > expected + 0.1
    assert not any("strangers" in warning for warning in result.warnings)  # The audit shows that they are.


@pytest.mark.parametrize("band", [0.6, 0.999])
def test_an_audit_of_one_band_leaves_the_others_to_the_linker(band):
    frame, settings = weak_file(6000, [6000], chance=0)
    frame["p"] = np.where(frame["id"] % 4, 0.999, 0.6)
    source = shuffle_within(np.random.default_rng(3), frame["block"].to_numpy(), 1 - frame["p"])
    frame["y"], frame["wrong"] = frame["y"].to_numpy()[source], source != frame["id"]
    frame["checked"] = (~frame["wrong"]).where((frame["p"] == band) & (frame["id"] < 400))
    result = linkspark.fit(frame, **settings | {"block_by": None}, link_probability="p", audit="checked")
    assert result.mismatch_rate["estimate"] == pytest.approx(0.1, abs=0.04)
    assert any("extrapolated" in warning for warning in result.warnings)


def test_an_audit_that_finds_nothing_wrong_leaves_the_file_alone():
    frame, settings = weak_file(2000, chance=0)
    result = linkspark.fit(frame.assign(checked=np.where(frame["id"] < 500, 1, np.nan)), **settings, audit="checked")
    assert (result.recommended, result.corrected, result.mismatch_rate["estimate"]) == ("naive", False, 0)


def with_birth_months(frame, errors=0.0):
    rng = np.random.default_rng(2)
    month = rng.integers(1, 13, len(frame))
    recorded = np.where(rng.random(len(frame)) < errors, rng.integers(1, 13, len(frame)), month)
    written = pd.Series(recorded[frame["true_source"]]).map("{:02d}".format)
    return frame.assign(born_a=month * 1.0, born_b=written.mask(frame["id"] % 9 == 0))


def test_a_variable_in_both_files():
    frame, settings = weak_file()
    result = linkspark.fit(with_birth_months(frame), **settings, agree_on=["born_a=born_b"])
    assert_corrected(result, frame, "agree_on")
    assert any("recording errors" in warning for warning in result.warnings)


def test_a_shared_variable_in_blocks_that_are_partly_seen():
    register, settings = weak_file(12_000, [4], chance=0.4)
    linked = with_birth_months(register).sample(frac=0.3, random_state=0)
    result = linkspark.fit(linked, **settings, register=register, agree_on="born_a=born_b")
    assert result.mismatch_rate["estimate"] == pytest.approx(linked["wrong"].mean(), abs=0.015)


def test_safe_matches_measure_the_recording_errors():
    frame, settings = weak_file()
    frame = with_birth_months(frame, errors=0.1).assign(safe=~frame["wrong"] & (frame["block"] % 4 == 0))
    frame = frame[frame["safe"] | (frame["block"] % 4 > 0)]
    inflated = linkspark.fit(frame, **settings, agree_on="born_a=born_b").mismatch_rate["estimate"]
    assert inflated > frame["wrong"].mean() + 0.05
    assert_corrected(linkspark.fit(frame, **settings, agree_on="born_a=born_b", safe_match="safe"), frame, "agree_on")


def test_safe_matches_are_compared_like_with_like():
    frame, settings = weak_file(20_000, [20_000], chance=0)
    frame["y"] += 0.4 * frame["x0"] ** 2
    frame["safe"] = np.random.default_rng(7).random(len(frame)) < special.expit(1.5 * frame["x0"] - 1)
    settings |= {"block_by": None, "safe_match": "safe"}
    assert not linkspark.fit(frame, **settings).corrected  # Though their slope is far steeper.
    source = shuffle_within(np.random.default_rng(1), frame["block"].to_numpy(), 0.2 * ~frame["safe"])
    rate = linkspark.fit(frame.assign(y=frame["y"].to_numpy()[source]), **settings).mismatch_rate
    assert rate["source"] == "safe_match"
    assert abs(rate["estimate"] - np.mean(source != frame["id"])) < 3 * rate["std_error"] < 0.08


def test_a_match_formula_is_no_knowledge_of_the_rate():
    frame, settings = weak_file(3000, [3000])
    frame["score"] = np.random.default_rng(0).normal(size=len(frame)) - frame["wrong"]
    result = linkspark.fit(frame, **settings | {"methods": "naive,mixture", "block_by": None}, match_formula="score")
    assert (result.corrected, result.mismatch_rate) == (False, None)


def test_a_rate_that_the_corners_refute_is_not_recommended():
    frame, settings = linked_file("gaussian", rows=3000, chance=0)
    result = linkspark.fit(frame, **settings | QUICK, mismatch_rate=0.15)
    assert (result.recommended, result.mismatch_rate) == ("naive", None)
    assert "That rate cannot be trusted" in result.warnings[0]
    assert result["unmixed"].params["x0"] > 1.1 * result["naive"].params["x0"]  # It keeps its definition.


def test_without_block_mates_every_wrong_partner_is_a_stray():
    frame, settings = weak_file(2000, [2000])
    alone = linkspark.fit(frame, **settings | {"block_by": "id"}, mismatch_rate=0.3, stray_share=0.5)
    as_strangers = linkspark.fit(frame, **settings | {"block_by": None}, mismatch_rate=0.3)
    np.testing.assert_allclose(alone["unmixed"].params, as_strangers["unmixed"].params, rtol=1e-3)
    assert "Every block has one row" in alone.warnings[0]


def test_a_column_named_ties_is_still_the_rate(tmp_path):
    frame, settings = weak_file(1000)
    frame.assign(ties=0.2).to_parquet(path := tmp_path / "linked.parquet")
    checked = pipeline.check(make_settings(settings | {"input": str(path), "mismatch_rate": "ties"}), LocalEngine())
    assert any("column named ties" in warning for warning in checked["warnings"])
    by_column = linkspark.fit(frame.assign(ties=0.2), **settings, mismatch_rate="ties")
    np.testing.assert_allclose(
        by_column["unmixed"].params, linkspark.fit(frame, **settings, mismatch_rate=0.2)["unmixed"].params
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"audit": "empty"}, "'empty' .audit. marks no link"),
        ({"audit": "x0"}, "'x0' must be true, false or empty"),
        ({"link_probability": "x0"}, "'x0' must be from 0 to 1"),
        ({"agree_on": "block=copy"}, "Block-mates agree on 'block=copy'"),
        ({"agree_on": "month=name"}, "coded differently"),
        ({"agree_on": "month=empty"}, "both values"),
        ({"agree_on": "month"}, "pairs of different columns"),
        ({"mismatch_rate": 0.1, "audit": "empty"}, "Give only one of"),
        ({"mismatch_rate": "ties", "block_by": None}, "needs the blocks"),
    ],
)
def test_bad_knowledge_is_refused(options, message):
    frame, settings = weak_file(300)
    frame = frame.assign(
        empty=np.nan, copy=frame["block"], month=frame["id"] % 3, name=(frame["id"] % 3).map("m{}".format)
    )
    with pytest.raises(InputError, match=message):
        linkspark.fit(frame, **settings | options)
