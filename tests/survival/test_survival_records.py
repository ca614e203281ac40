"""The records of survival models, against direct formulas and known wrong links."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cohorts import real, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import linkspark
from linkspark import InputError
from linkspark.models.survival.spells import PowerCurve, SpellModel

QUICK = {"methods": "unmixed", "sensitivity": False}
CASES = {
    "cox": ("Surv(start, time, event) ~ x + z + strata(s)", "cox"),
    "weibull": ("Surv(start, time, event) ~ x + z + offset(0.1 * x)", "weibull"),
}


@cache
def fitted(case, block=5):
    data = simulated(1500, block=block, late=True).assign(id=np.arange(1500), z=lambda d: d.z + 20)
    formula, family = CASES[case]
    return data, linkspark.fit(data, formula, family=family, id="id", block_by="block", mismatch_rate=0.15, **QUICK)


def in_order(records):
    return records.sort_values(records.columns[0]).reset_index(drop=True)


def strong(rows, wrong, frailty=0.0):
    rng = np.random.default_rng(1)
    x, source, chosen = rng.normal(size=rows), np.arange(rows), np.flatnonzero(rng.random(rows) < wrong)
    source[chosen] = rng.permutation(chosen)
    death, end = rng.exponential(size=rows) / np.exp(2 * x + rng.normal(0, frailty, rows)), rng.uniform(0, 50, rows)
    follow_up = {"time": np.minimum(death, end)[source], "event": (death <= end)[source]}
    return pd.DataFrame({"x": x, **follow_up, "wrong": source != np.arange(rows)})


@pytest.mark.parametrize("case", CASES)
def test_the_hazard_is_that_of_predicted_survival(case):
    data, result = fitted(case)
    records = in_order(result.records())
    for row in data.index[data.time < 100][:4]:
        at_entry, at_exit = result.predict_survival(data.loc[[row]], [data.start[row], data.time[row]]).survival
        spared = at_exit / at_entry
        assert records.fitted[row] == pytest.approx(-np.log(spared))
        assert records.p_value[row] == pytest.approx(min(2 * spared, 2 - 2 * spared if data.event[row] else 1, 1))
    assert records[["entry", "time", "event"]].to_numpy().tolist() == data[["start", "time", "event"]].values.tolist()


@pytest.mark.parametrize(("block", "tolerance"), [(5, 1e-9), (100, 0.02)])
def test_the_probability_is_bayes_rule_over_the_block_mates(block, tolerance):
    data, result = fitted("weibull", block)
    law, rows = result.to_dict()["survival"]["baselines"]["unmixed"]["power_law"], data[:block]
    scale, shape = result.predict(rows).prediction.to_numpy()[:, None], law["shape"]
    time, start, event = (rows[name].to_numpy() for name in ("time", "start", "event"))
    likelihood = scale ** (-shape * event) * np.exp((start / scale) ** shape - (time / scale) ** shape)
    own = np.diag(likelihood)
    others = 0.15 * (likelihood.sum(axis=0) - own) / (block - 1)
    found = in_order(result.records()).mismatch_probability[:block]
    np.testing.assert_allclose(found, others / (others + 0.85 * own), atol=tolerance)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.3, 3), st.floats(0.1, 10), st.floats(0.01, 0.5))
def test_p_values_of_right_links_are_valid_under_any_censoring(shape, longest, level):
    rng, rows = np.random.default_rng(0), 20_000
    log_risk, entry = rng.normal(size=rows), rng.random(rows)
    death = (entry**shape + rng.exponential(size=rows) / np.exp(log_risk)) ** (1 / shape)
    end, model = entry + longest * rng.random(rows), SpellModel(np.ones(1), 0.0, 1.0, (PowerCurve(0.0, shape),))
    p = model.judge(log_risk, np.zeros(rows, int), np.minimum(death, end), death <= end, entry)[1]
    assert 0 < np.mean(p <= level) <= level + 4 * np.sqrt(level / rows)


def test_flags_hold_their_rate_under_a_false_model_and_spare_a_clean_file():
    data = strong(50_000, 0.15, frailty=0.7)
    result = linkspark.fit(data, "Surv(time, event) ~ x", family="cox", mismatch_rate=0.15, **QUICK)
    flagged = in_order(result.records()).flagged
    assert flagged.sum() > 300 and data.wrong[flagged].mean() > 0.93
    assert not result.assess(strong(20_000, 0.0, frailty=0.7)).flagged.any()
    pd.testing.assert_frame_equal(in_order(result.assess(data, shard_rows=5_000)), in_order(result.records()))


@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_gives_the_fits_records(case, tmp_path):
    data, result = fitted(case)
    result.save(tmp_path / "model")
    stored, records = linkspark.load(tmp_path / "model"), in_order(result.records())
    pd.testing.assert_frame_equal(in_order(stored.assess(data[::-1])), records)
    some = in_order(stored.assess(data[(data.s == "b") & ~data.event], top_k=3))
    np.testing.assert_allclose(some.p_value, records.p_value[some.id])
    assert set(some.id[some.flagged]) == set(some[some.block_size > 1].nsmallest(3, "p_value").id)
    assert "Nothing is repaired" in (tmp_path / "model" / "report.html").read_text()


def test_what_cannot_be_done_is_refused():
    data, result = fitted("cox")
    with pytest.raises(InputError, match="never repaired"):
        result.assess(data, repair="all")
    with pytest.raises(InputError, match="stratum of 's' that the model does not know"):
        result.assess(data.assign(s="other"))
    many = linkspark.fit(data, "Surv(time, event) ~ x + strata(block)", family="cox", **QUICK | {"methods": "naive"})
    assert any("There are no records" in warning for warning in many.warnings)
    with pytest.raises(InputError, match="over 100 strata"):
        many.assess(data)


def test_a_stratum_without_a_baseline_keeps_the_prior():
    data = simulated(600).assign(s=lambda d: np.where(d.index < 6, "rare", "common"))
    result = linkspark.fit(data, "Surv(time, event) ~ x + strata(s)", family="cox", mismatch_rate=0.1, **QUICK)
    records = in_order(result.records())
    assert records.p_value.isna().tolist() == (data.s == "rare").tolist()
    np.testing.assert_allclose(records.mismatch_probability[:6], 0.1)
    assert any(warning.startswith("6 rows have no p-value") for warning in result.warnings)


def test_a_clean_cohort_without_a_rate_has_p_values_and_no_flags():
    result = linkspark.fit(real("rotterdam"), "Surv(dtime, death) ~ age + nodes", family="cox", **QUICK)
    records = result.records()
    assert records.p_value.between(0, 1).all() and not records.flagged.any()
    assert records.mismatch_probability.isna().all()
    assert records.fitted.sum() == pytest.approx(records.event.sum(), rel=0.02)


@pytest.mark.spark
def test_spark_gives_the_same_records_and_p_values(spark):
    from pyspark.sql.functions import struct

    (data, result), (formula, family) = fitted("cox"), CASES["cox"]
    frame, expected = spark.createDataFrame(data), in_order(result.records())
    given = {"id": "id", "block_by": "block", "mismatch_rate": 0.15, "driver_rows": 0, **QUICK}
    records = linkspark.fit(frame, formula, family=family, **given).records()
    if hasattr(records, "_jdf"):  # Over Spark Connect the client has no JVM to ask for the plan.
        assert "mismatch_p_values" in records._jdf.queryExecution().toString()
    pd.testing.assert_frame_equal(in_order(records.toPandas()), expected)
    by_udf = frame.select("id", result.p_value_udf()(struct("*")).alias("p")).toPandas()
    np.testing.assert_allclose(in_order(by_udf).p, expected.p_value)
