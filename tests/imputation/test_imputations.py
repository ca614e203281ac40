import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linked import FORMULA, linked_file, truth

import linkspark
from linkspark import InputError, cli
from linkspark.records.imputation import batches
from linkspark.results.stored.imputation import posterior_of

QUICK = {"methods": ["block_likelihood", "unmixed"], "sensitivity": False}


@cache
def fitted(case="gaussian", **design):
    frame, settings = linked_file(case, rows=900, **design)
    return frame, linkspark.fit(frame, **settings, **QUICK)


def by_id(frame):
    return frame.sort_values(["imputation", "id"], ignore_index=True)


def test_pooled_fits_find_the_truth_where_the_plain_fit_does_not():
    _, result = fitted()
    pooled = linkspark.pool([smf.ols(FORMULA, one).fit() for one in result.imputations(10)])
    assert (np.abs(pooled["estimate"] - truth("gaussian")) < 3 * pooled["std_error"]).all()
    np.testing.assert_allclose(pooled["std_error"], result["block_likelihood"].bse, rtol=0.15)
    plain = smf.ols(FORMULA, fitted()[0]).fit()
    assert abs(plain.params["x0"] - 1) > 3 * plain.bse["x0"]


def test_rows_move_as_often_as_the_records_say():
    _, result = fitted()
    stacked = result.imputations(40).stacked()
    moved = (stacked["id"] != stacked["source_id"]).groupby(stacked["id"]).mean()
    gap = moved - result.records().set_index("id")["mismatch_probability"]
    assert abs(gap.mean()) < 0.01
    assert gap.std() < 0.06


def test_the_parameters_are_drawn_with_the_fits_covariance():
    _, result = fitted()
    posterior, rng, fit = posterior_of(result._model), np.random.default_rng(0), result["block_likelihood"]
    draws = [posterior.draw(rng) for _ in range(600)]
    np.testing.assert_allclose(np.std([draw.beta for draw in draws], axis=0), fit.bse, rtol=0.1)
    assert np.std([np.log(draw.family.dispersion) for draw in draws]) == pytest.approx(np.sqrt(2 / 900), rel=0.3)
    rows = np.array([2, 3, 4, 6]) / 16
    rates = np.array([draw.rate.values for draw in draws]) @ rows
    assert rates.mean() == pytest.approx(fit.details["mismatch_rate"], rel=0.03)
    assert rates.std() == pytest.approx(fit.details["mismatch_rate_se"], rel=0.15)


def test_trials_travel_with_the_response_within_blocks():
    frame, result = fitted("binomial")
    one = result.imputations(1)[0]
    assert set(one) == {"imputation", "id", "block", "y", "trials", "x0", "x1", "source_id"}
    pd.testing.assert_frame_equal(one[["id", "block", "x0"]], frame[["id", "block", "x0"]])
    moving = ["y", "trials", "block"]
    assert (one[moving].to_numpy() == frame.loc[one["source_id"], moving].to_numpy()).all()
    assert one["source_id"].is_unique
    assert (one["trials"] != frame["trials"]).any()


def test_without_an_id_the_index_and_the_types_are_kept_and_rejected_rows_counted():
    frame, _ = linked_file("gaussian", rows=600)
    kinds = pd.Categorical(np.resize(["b", "a"], 600), ["b", "a"])
    frame = frame.assign(wage=np.exp(frame["y"]), kind=kinds).set_axis([f"r{n}" for n in range(600)])
    frame.loc["r0", "x0"] = np.nan
    result = linkspark.fit(frame, "log(wage) ~ x0 + x1 + kind", block_by="block", **QUICK)
    kept, frame["x1"] = frame.iloc[1:].copy(), 0.0
    imputations = result.imputations(2)
    pd.testing.assert_frame_equal(imputations[-1][["x1", "kind"]], kept[["x1", "kind"]])
    assert sorted(imputations[0]["wage"]) == sorted(kept["wage"])
    assert "only to the variables of the model (x0, x1, kind)" in repr(imputations)
    assert "1 of 600 rows were rejected" in imputations.warnings[-1]


def test_the_seed_decides_and_the_layout_does_not(monkeypatch):
    monkeypatch.setattr(batches, "GROUP_ROWS", 1_000)
    frame, settings = linked_file("poisson", rows=2_600, sizes=(2_400, 3, 40, 157), chance=0.2)
    result = linkspark.fit(frame, **settings | QUICK | {"methods": "mixture"}, mismatch_rate=0.2, audit_size=500)
    first = result.imputations(2, seed=1)
    split = result.imputations(1, frame.sample(frac=1, random_state=0), seed=1, shard_rows=500)
    assert split._file.prepared.facts.split_blocks
    pd.testing.assert_frame_equal(by_id(split[0]), first[0])
    assert not first[0]["y"].equals(first[1]["y"])
    assert not first[0]["y"].equals(result.imputations(1, seed=2)[0]["y"])


def test_a_stored_model_imputes_a_file_as_the_result_does(tmp_path):
    frame, result = fitted()
    result.save(tmp_path / "model")
    frame.to_parquet(tmp_path / "linked.parquet")
    stored, expected = linkspark.load(tmp_path / "model"), by_id(result.imputations(3, seed=5).stacked())
    pd.testing.assert_frame_equal(by_id(stored.imputations(3, frame, seed=5).stacked()), expected)
    paths = [str(tmp_path / name) for name in ("model", "linked.parquet", "out")]
    assert cli.run(["impute", *paths[:2], "-m", "3", "--seed", "5", "--engine", "pandas", "--output", paths[2]]) == 0
    pd.testing.assert_frame_equal(by_id(pd.read_parquet(paths[2])), expected)
    assert "other rows than the fitted one" in stored.imputations(1, frame[:160]).warnings[1]
    with pytest.raises(InputError, match="does not hold the file"):
        stored.imputations(3)

    content = result.to_dict()
    content["imputation"]["posterior"]["covariance"].pop()
    older = {key: value for key, value in content.items() if key != "imputation"}
    for model, message in ((content, "damaged"), (older, "Fit it again")):
        (tmp_path / "model" / "model.json").write_text(json.dumps(model))
        with pytest.raises(InputError, match=message):
            linkspark.load(tmp_path / "model").imputations(3, frame)


def test_audited_and_safe_links_are_respected():
    frame, settings = linked_file("gaussian", rows=900)
    right = frame["true_source"] == frame["id"]
    frame = frame.assign(checked=right.where(frame["id"] % 3 == 0).astype(float), safe=right & (frame["id"] % 7 == 0))
    one = linkspark.fit(frame, **settings, **QUICK, audit="checked", safe_match="safe").imputations(1)[0]
    moved = one["id"] != one["source_id"]
    assert not moved[frame["safe"] | (frame["checked"] == 1)].any()
    assert moved[frame["checked"] == 0].mean() > 0.95


def test_a_clean_file_is_left_alone():
    frame, result = fitted(chance=0.0)
    imputations = result.imputations(2)
    assert all(one["y"].equals(frame["y"]) for one in imputations)
    assert "the file as it is" in imputations.warnings[1]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda frame: frame.assign(y=np.exp(frame["y"])), {}, "The checks rejected block_likelihood: the"),
        (lambda frame: frame, {"family": "cox", "formula": "Surv(exp(y), w) ~ x0", "methods": "naive"}, "with mixture"),
        (lambda frame: frame, {"methods": "naive"}, "No likelihood was fitted"),
        (lambda frame: frame, {"mismatch_rate": 0.2, "stray_share": 0.5}, "With strays"),
        (lambda frame: frame, {"survey_weights": "w", "mismatch_rate": 0.2, "methods": "unmixed"}, "survey design"),
        (lambda frame: frame.assign(x0=frame["x0"].where(frame["id"] % 2 == 0)), {}, "Some blocks lack rows"),
    ],
)
def test_refusals_say_why(change, settings, message):
    frame, usual = linked_file("gaussian", rows=900, sizes=(3, 4))
    result = linkspark.fit(change(frame), **usual | QUICK | settings, records=False)
    with pytest.raises(InputError, match=message):
        result.imputations(2)


def test_doubtful_links_that_are_alone_are_named_and_stay_in_place():
    frame, settings = linked_file("gaussian", rows=900, sizes=(3, 4))

    def imputations(lone_rows):
        alone = linked_file("gaussian", rows=lone_rows, sizes=(1,), seed=1)[0]
        alone["id"] = alone["block"] = -1 - alone["id"]
        return linkspark.fit(pd.concat([frame, alone]).assign(p=0.85), link_probability="p", **settings | QUICK)

    few = imputations(40).imputations(2)
    assert any("alone in their block" in warning and "0.7% too weak" in warning for warning in few.warnings)
    stacked = few.stacked()
    moved = stacked["id"] != stacked["source_id"]
    assert moved.any() and not moved[stacked["id"] < 0].any()
    with pytest.raises(InputError, match=r"By link_probability, 3\.8% of the links are wrong and alone"):
        imputations(300).imputations(2)


@pytest.mark.parametrize("arguments", [{"m": 0}, {"m": 2.5}, {"seed": -1}, {"fdr": 0.1}, {"output": "out"}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        fitted()[1].imputations(**arguments)


def test_spark_draws_the_same_after_the_fit_has_returned(spark):
    frame, settings = linked_file("poisson", rows=2_600, sizes=(2_400, 3, 40, 157), chance=0.2)
    settings |= {"methods": "mixture", "sensitivity": False, "records": False, "mismatch_rate": 0.2}
    on_spark = linkspark.fit(spark.createDataFrame(frame).repartition(3), **settings)
    found = on_spark.imputations(2, shard_rows=500)[1].toPandas()
    pd.testing.assert_frame_equal(by_id(found), linkspark.fit(frame, **settings).imputations(2)[1], check_dtype=False)
