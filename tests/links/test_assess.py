"""A fitted model applied to a linked file: its own, and others."""

import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linked import CASES, assert_same_records, design, linked_file
from scipy import stats

import linkspark
from linkspark import InputError, cli
from linkspark.linkage.mismatch import Mismatch, Rate
from linkspark.records.link_model import LinkModel
from linkspark.results.stored.links import RATES
from linkspark.results.stored.model_records import LinkModelRecord, MismatchRecord

QUICK = {"methods": "unmixed", "sensitivity": False}


def stored(result, folder):
    result.save(folder / "model")
    return linkspark.load(folder / "model")


def with_knowledge(frame):
    rng, right = np.random.default_rng(1), frame["true_source"] == frame["id"]
    score = rng.normal(2.0 * right)
    return frame.assign(
        score=score,
        kind=rng.choice(["01", "02"], len(frame)),
        chance=stats.logistic.cdf(2 * score - 0.6),
        checked=right.astype(float).where(rng.random(len(frame)) < 0.5),
        rate=0.15 + 0.1 * (frame["block"] % 2),
        safe=right & (rng.random(len(frame)) < 0.2),
    )


def pairs_of(frame):
    pairs = frame[["block", "id", "chance"]].merge(frame[["block", "id"]], on="block", suffixes=("", "_other"))
    others = pairs.groupby("id")["id"].transform("size") - 1
    probability = np.where(pairs["id"] == pairs["id_other"], pairs["chance"], (1 - pairs["chance"]) / others.clip(1))
    return pd.DataFrame({"linked_id": pairs["id"], "register_id": pairs["id_other"], "probability": probability})


@pytest.fixture(scope="module")
def fitted():
    frame, options = linked_file(rows=1200)
    frame = with_knowledge(frame).assign(g=np.resize(["a", "b", "c"], len(frame)))
    options |= QUICK | {"formula": "y ~ x0 + x1 + g", "audit": "checked", "report_by": "kind", "repair": "flagged"}
    return frame, linkspark.fit(frame, **options)


@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_gives_the_fits_own_records_in_every_family(case, tmp_path):
    frame, options = linked_file(case, weights=case == "gamma", offset=case == "poisson")
    frame["x1"] += 2020  # So that it is centred.
    options |= {"methods": "constrained,mixture", "prefactor": 0.5, "penalty": "per-row", "sensitivity": False}
    result = linkspark.fit(frame, **options, mismatch_rate=0.2, repair="posterior")
    assert_same_records(stored(result, tmp_path).assess(frame), result.records())


@pytest.mark.parametrize(
    ("knowledge", "kind"),
    [
        ({"mismatch_rate": 0.2, "stray_share": 0.3, "safe_match": "safe"}, "uniform"),
        ({"mismatch_rate": "rate"}, "rate_column"),
        ({"link_probability": "chance"}, "link_probability"),
        ({"link_probability": "chance", "audit": "checked"}, "calibrated"),
        ({"audit": "checked", "match_formula": "scale(score) + kind"}, "scored"),
        ({"methods": "block_likelihood", "mismatch_rate": "estimate"}, None),
        ({"methods": "penalized", "validation": "safe", "id": None, "top_k": 9}, None),
    ],
)
def test_a_stored_model_gives_the_fits_own_records_whatever_is_known(knowledge, kind, tmp_path):
    frame, options = linked_file(rows=1000)
    frame = with_knowledge(frame)
    frame.loc[3, "score"] = frame.loc[5, "x0"] = np.nan
    result = linkspark.fit(frame, **options | QUICK | knowledge)
    assert kind is None or result.to_dict()["link_model"]["mismatch"]["kind"] == kind
    records, rejected = stored(result, tmp_path).assess(frame, return_rejected=True)
    assert_same_records(*(table.rename(columns={"row_id": "id"}) for table in (records, result.records())))
    pd.testing.assert_frame_equal(rejected, result.rejected(), check_like=True)
    assert records.attrs["assessment"]["links"]["flagged"] == result.to_dict()["links"]["flagged"]


def test_split_blocks_find_their_own_multipliers(tmp_path):
    frame, options = linked_file(rows=1500, sizes=(600, 4, 500))
    options |= {"methods": "constrained", "prefactor": 0.5, "sensitivity": False, "mismatch_rate": 0.3}
    result = linkspark.fit(frame, **options, repair="all", shard_rows=150)
    assert_same_records(stored(result, tmp_path).assess(frame), result.records())
    other = result.assess(linked_file(rows=1500, sizes=(700, 800), seed=5)[0])
    assert other.attrs["assessment"]["data"]["split_blocks"] == 2
    assert other["mismatch_offset"].abs().sum() > 100
    np.testing.assert_allclose(other.groupby("block")["mismatch_offset"].sum(), 0, atol=1e-6)


@pytest.mark.parametrize("name", ["register", "pairs"])
def test_a_register_or_pairs_are_asked_for(name, tmp_path):
    frame, options = linked_file(rows=800)
    frame = with_knowledge(frame)
    given = {"pairs": pairs_of(frame)} if name == "pairs" else {"register": frame}
    linked = frame if name == "pairs" else frame[frame["id"] % 9 > 0]
    result = linkspark.fit(linked, **options | QUICK | given, mismatch_rate=None if name == "pairs" else 0.2)
    assert_same_records(stored(result, tmp_path).assess(linked, **given), result.records())
    with pytest.raises(InputError, match=f"give this file's as {name}"):
        result.assess(linked)


def test_another_file_is_judged_by_the_fitted_coefficients():
    frame, options = linked_file(rows=6000, sizes=[4])
    result = linkspark.fit(frame, **options | QUICK, mismatch_rate=(frame["true_source"] != frame["id"]).mean())
    other = linked_file(rows=6000, sizes=[4], seed=9)[0]
    records = other.merge(result.assess(other, fdr=0.1).drop(columns="block"), on="id")
    mu = np.exp(design(records) @ result["unmixed"].params)
    np.testing.assert_allclose(records["fitted"], mu)
    assert result.to_dict()["links"]["dispersion"] == 1
    tail = np.where(records["y"] >= mu, stats.poisson.sf(records["y"] - 1, mu), stats.poisson.cdf(records["y"], mu))
    np.testing.assert_allclose(records["p_value"], np.minimum(2 * tail, 1), rtol=1e-6)
    wrong = records["true_source"] != records["id"]
    assert records["flagged"].sum() > 0.4 * wrong.sum()
    assert (~wrong[records["flagged"]]).mean() < 0.12
    assert (records["repaired_response"] != records["true_y"]).sum() < (records["y"] != records["true_y"]).sum()


@settings(max_examples=10)
@given(first=st.integers(0, 1190), rows=st.integers(1, 9))
def test_a_file_too_small_to_fit_can_be_assessed(fitted, first, rows):
    frame, result = fitted
    few = frame[first : first + rows]
    np.testing.assert_allclose(result.assess(few).sort_values("id")["fitted"], result.predict(few)["prediction"])


def test_a_file_that_the_model_does_not_fit_gets_a_warning():
    frame, options = linked_file("gaussian", rows=1000)
    result = linkspark.fit(frame, **options, methods="mixture", sensitivity=False, mismatch_rate=0.2)
    other = linked_file("gaussian", rows=1000, seed=3)[0]
    for shift, warned in ((0, False), (2, True)):
        warnings = result.assess(other.assign(y=other["y"] + shift)).attrs["assessment"]["warnings"]
        assert any("cannot be trusted" in warning for warning in warnings) == warned


def test_the_new_file_may_have_an_audit_of_its_own():
    frame, options = linked_file()
    frame = with_knowledge(frame)
    records = linkspark.fit(frame, **options | QUICK, mismatch_rate=0.2).assess(frame, audit="checked")
    checked = records.merge(frame.dropna(subset="checked"), on="id")
    assert (checked["mismatch_probability"] == 1 - checked["checked"]).all()


def test_a_model_without_records_can_assess():
    frame, options = linked_file("gaussian")
    without, whole = (linkspark.fit(frame, **options | QUICK, mismatch_rate=0.2, records=on) for on in (False, True))
    assert_same_records(without.assess(frame), whole.records())


def test_a_response_of_words_keeps_its_levels():
    frame, options = linked_file("binary")
    frame["y"] = np.where(frame["y"] == 1, "ill", "well")
    frame.loc[0, "y"] = "NA"
    result = linkspark.fit(frame, **options, methods="naive", sensitivity=False)
    assert_same_records(result.assess(frame), result.records())
    assert (result.assess(frame[frame["y"] == "well"])["response"] == 1).all()


def test_columns_that_the_model_can_do_without(fitted):
    frame, result = fitted
    records = result.assess(frame.drop(columns=["checked", "kind", "id"]))
    assert records["mismatch_probability"].max() < 1  # No link is known to be wrong now.
    assert sorted(records["row_id"]) == frame["id"].tolist()
    assert sum("has no column" in warning for warning in records.attrs["assessment"]["warnings"]) == 2


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda frame: frame.drop(columns="x1"), {}, "no column 'x1'"),
        (lambda frame: frame.drop(columns="y"), {}, "no column 'y'"),
        (lambda frame: frame.drop(columns="block"), {}, r"no column 'block' \(block_by"),
        (lambda frame: frame.assign(g="secret"), {}, "'g' has a category that the model does not know"),
        (lambda frame: frame.assign(y=-1), {}, "response 'y' must be"),
        (lambda frame: frame, {"audit": "seen"}, "no column 'seen'"),
        (lambda frame: frame, {"family": "gamma"}, "only a new fit can change it"),
        (lambda frame: frame, {"repiar": "all"}, "Did you mean 'repair'"),
        (lambda frame: frame, {"pairs": "pairs.csv"}, "fitted without pairs"),
    ],
)
def test_what_is_refused(fitted, change, keywords, message):
    frame, result = fitted
    with pytest.raises(InputError, match=message) as caught:
        result.assess(change(frame), **keywords)
    assert "secret" not in str(caught.value)


def test_the_command_line(fitted, tmp_path, capsys):
    frame, result = fitted
    result.save(tmp_path / "model")
    frame = frame.assign(x0=frame["x0"].mask(frame["id"] == 0))
    frame.to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    command = ["assess", str(tmp_path / "model"), str(tmp_path / "new.csv"), "--engine=pandas", "--overwrite"]
    for _ in range(2):
        assert cli.run([*command, "--top-k=7", f"--output={tmp_path / 'out'}"]) == 0
    assert "Assessed 1,199 of 1,200 rows with unmixed: 7 links flagged" in capsys.readouterr().out
    assert pd.read_parquet(tmp_path / "out/records")["flagged"].sum() == 7
    assert pd.read_parquet(tmp_path / "out/rejected")["reason"].tolist() == ["missing: x0"]
    assert json.loads((tmp_path / "out/assessment.json").read_text())["data"]["drops"] == {"missing: x0": 1}
    assert cli.run([*command, f"--output={tmp_path / 'model'}"]) == 2
    assert (tmp_path / "model/model.json").exists()


def test_every_part_of_a_link_model_is_stored():
    def kinds(parent):
        return {kind for child in parent.__subclasses__() for kind in (child, *kinds(child))}

    assert kinds(Rate) == set(RATES.values())
    assert {field.name for field in fields(LinkModel)} - {"beta"} <= LinkModelRecord.model_fields.keys()
    assert {field.name for field in fields(Mismatch)} <= MismatchRecord.model_fields.keys()


def plan_of(frame, capsys):
    frame.explain()
    return capsys.readouterr().out


def test_a_spark_frame_is_assessed_in_pandas_udfs(spark, fitted, capsys):
    frame, result = fitted
    frame = frame.assign(
        block=pd.Timestamp("2020-01-01").date() + pd.to_timedelta(frame["block"], "D").to_numpy(object)
    )
    frame["id"] += 2**60
    records = result.assess(spark.createDataFrame(frame), storage="cache")
    assert "MapInPandas mismatch_p_values_and_recover_blocks" in plan_of(records, capsys)
    assert_same_records(records.toPandas(), result.assess(frame))


def test_scalar_udfs_in_select_and_sql(spark, fitted):
    frame, result = fitted
    frame = frame.assign(x0=frame["x0"].mask(frame["id"] == 0))
    mean, p_value = result.mean_udf(), result.p_value_udf()
    assert (mean.columns, p_value.columns) == (["x0", "x1", "g"], ["y", "x0", "x1", "g"])
    spark.udf.register("link_p_value", p_value)
    rows = spark.createDataFrame(frame).withColumn("mean", mean(*mean.columns))
    found = spark.sql("select id, mean, link_p_value(struct(*)) as p from {rows} order by id", rows=rows)
    assert found.where("mean is null and p is null").count() == 1
    found, expected = found.toPandas()[1:], result.records().sort_values("id")[1:]
    np.testing.assert_allclose(found[["mean", "p"]], expected[["fitted", "p_value"]], rtol=1e-9)
