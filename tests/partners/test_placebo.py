"""Links known to be false as the decoys."""

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import InputError

QUICK = {"records": False, "sensitivity": False, "quiet": True}


def people(rng, rows, wrong):
    """A wrong partner shares the sex of the right one, and nothing else."""
    sex, x, other = rng.integers(0, 2, rows), rng.normal(size=rows), rng.normal(size=rows)
    is_wrong = rng.random(rows) < wrong
    eta = sex + np.where(is_wrong, other, x)
    time = rng.exponential(np.exp(-0.5 * eta))
    return pd.DataFrame(
        {
            "sex": sex,
            "x": x,
            "y": eta + rng.normal(size=rows),
            "time": np.minimum(time, 2),
            "died": time < 2,
            "w": rng.uniform(1, 3, rows),
            "area": rng.integers(0, 40, rows),
            "wrong": is_wrong,
        }
    )


@pytest.fixture(scope="module")
def linked():
    return people(np.random.default_rng(1), 4_000, 0.2)


@pytest.fixture(scope="module")
def placebo():
    return people(np.random.default_rng(2), 2_400, 1.0)


def test_it_is_least_squares_with_the_placebo_links_subtracted(linked, placebo):
    result = linkspark.fit(linked, "y ~ x + sex", placebo=placebo, placebo_runs=3, **QUICK)
    both, weight = pd.concat([linked, placebo]), np.repeat([1, -1 / 3], [len(linked), len(placebo)])
    x, y = np.column_stack([np.ones(len(both)), both["x"], both["sex"]]), both["y"].to_numpy()
    bread = np.linalg.inv(x.T @ (x * weight[:, None]))
    beta = bread @ x.T @ (weight * y)
    scores = x * (weight * (y - x @ beta))[:, None]
    assert result.recommended == "unmixed"
    np.testing.assert_allclose(result["unmixed"].params, beta, rtol=1e-9)
    np.testing.assert_allclose(result["unmixed"].bse, np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), rtol=1e-6)
    assert result["unmixed"].details["mismatch_rate"] == pytest.approx(0.2)
    assert any("lower bound" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("formula", "settings", "truth"),
    [
        ("y ~ x + sex", {"survey_weights": "w", "cluster": "area", "placebo_runs": 3}, 1.0),
        ("y ~ x + sex", {"audit": "checked", "subpopulation": "area < 30"}, 1.0),
        ("Surv(time, died) ~ x + sex", {"family": "cox", "mismatch_rate": 0.2, "audit_size": 2_000}, 0.5),
        ("Surv(time, died) ~ x + sex", {"family": "weibull", "placebo_runs": 3}, -0.5),
    ],
)
def test_it_mends_what_wrong_links_weakened_and_leaves_what_they_did_not(linked, placebo, formula, settings, truth):
    result = linkspark.fit(linked.assign(checked=~linked["wrong"]), formula, placebo=placebo, **settings, **QUICK)
    corrected, plain = result["unmixed"], result["naive"]
    assert (np.abs(corrected.params - truth) < 3 * corrected.bse)[["x", "sex"]].all()
    assert abs(plain.params["x"] - truth) > 4 * plain.bse["x"]


def test_an_audits_error_moves_the_fit_as_a_change_of_the_rate_does(linked, placebo):
    def fitted(**settings):
        return linkspark.fit(linked, "y ~ x + sex", placebo=placebo, methods="unmixed", **settings, **QUICK)["unmixed"]

    known, audited = fitted(mismatch_rate=0.2), fitted(mismatch_rate=0.2, audit_size=100)
    slope = (fitted(mismatch_rate=0.2001).params - known.params) / 1e-4
    np.testing.assert_allclose(audited.bse**2, known.bse**2 + slope**2 * 0.16 / 100, rtol=2e-3)


def test_a_table_equals_the_saturated_fit(linked, placebo):
    linked, placebo = (frame.assign(high=frame["x"] > 0) for frame in (linked, placebo))
    given = {"placebo": placebo, "placebo_runs": 3, "quiet": True}
    fit = linkspark.fit(linked, "y ~ 0 + C(high)", **given, records=False, sensitivity=False)["unmixed"]
    cells = linkspark.table(linked, "y", by=["high"], **given).to_frame().iloc[:2]
    np.testing.assert_allclose(cells["corrected"], fit.params, rtol=1e-8)
    np.testing.assert_allclose(cells["corrected_se"], fit.bse, rtol=1e-3)
    assert cells["rows"].sum() == len(linked)


def test_no_placebo_link_leaves_the_file_alone(linked, placebo):
    result = linkspark.fit(linked, "y ~ x + sex", placebo=placebo.iloc[:0], **QUICK)
    np.testing.assert_allclose(result[result.recommended].params, result["naive"].params)
    with pytest.raises(InputError, match="no link that can be used"):
        linkspark.fit(linked, "y ~ x", placebo=placebo.iloc[:0], mismatch_rate=0.1, **QUICK)


def test_the_whole_job_counts_what_it_cannot_use_and_opens_again(linked, placebo, tmp_path):
    odd = placebo.assign(area=placebo["area"].where(placebo.index >= 5, 99), x=placebo["x"].mask(placebo.index == 9))
    odd.to_csv(tmp_path / "placebo.csv", index=False)
    given = {"placebo": tmp_path / "placebo.csv", "placebo_runs": 3, "block_by": "sex", "output": tmp_path / "out"}
    result = linkspark.fit(linked, "y ~ x + C(area)", **given, quiet=True)
    said = " ".join(result.warnings)
    assert "6 rows of the placebo file were rejected" in said and "block_by is overridden by placebo" in said
    assert len(linkspark.load(tmp_path / "out").assess(linked)) == len(linked)
    curve = result.sensitivity()
    at_the_rate = curve[np.isclose(curve["rate"], 2_394 / 3 / 4_000) & (curve["term"] == "x")]
    np.testing.assert_allclose(at_the_rate["estimate"], result["unmixed"].params["x"], rtol=1e-3)


def test_what_cannot_be_meant_is_refused(linked, placebo):
    with pytest.raises(InputError, match="placebo_runs"):
        linkspark.fit(linked.iloc[:2_000], "y ~ x", placebo=placebo, **QUICK)
    with pytest.raises(InputError, match=r"'x'.*placebo"):
        linkspark.fit(linked, "y ~ x", placebo=placebo.drop(columns="x"), **QUICK)


@pytest.mark.spark
def test_spark_agrees(spark, linked, placebo):
    given = {"placebo_runs": 3, "survey_weights": "w", "cluster": "area", **QUICK}
    here = linkspark.fit(linked, "y ~ x + sex", placebo=placebo, **given)["unmixed"]
    frames = [spark.createDataFrame(frame).repartition(3) for frame in (linked, placebo)]
    there = linkspark.fit(frames[0], "y ~ x + sex", placebo=frames[1], **given)["unmixed"]
    np.testing.assert_allclose([there.params, there.bse], [here.params, here.bse], rtol=1e-7)


def test_where_filters_the_placebo_links_too(linked, placebo):
    settings = {"formula": "y ~ x", "placebo_runs": 3, **QUICK}
    found = linkspark.fit(linked, placebo=placebo, where="area < 20", **settings)
    expected = linkspark.fit(linked.query("area < 20"), placebo=placebo.query("area < 20"), **settings)
    np.testing.assert_allclose(found["unmixed"].params, expected["unmixed"].params)
    with pytest.raises(InputError, match=r"placebo: .*area"):
        linkspark.fit(linked, placebo=placebo.drop(columns="area"), where="area < 20", **settings)


def test_link_weights_at_a_rate_of_zero_are_ones(linked, placebo):
    weights = linkspark.link_weights(linked, "y + x", placebo=placebo, mismatch_rate=0, quiet=True)
    assert (weights["link_weight"] == 1).all()


def test_placebo_links_with_a_response_that_no_link_has_are_counted_out(linked, placebo):
    linked, placebo = (one.assign(kind=np.where(one["y"] > 0, "high", "low")) for one in (linked, placebo))
    placebo.loc[:49, "kind"] = "other"
    settings = {"placebo": placebo, "placebo_runs": 3, "quiet": True}
    fitted = linkspark.fit(linked, "kind ~ x", family="multinomial", sensitivity=False, **settings)
    weights = linkspark.link_weights(linked, "kind + x", **settings)
    for warnings in (fitted.warnings, weights.attrs["report"]["warnings"]):
        assert any(warning.startswith("50 rows of the placebo file were rejected") for warning in warnings)


def test_a_placebo_that_is_all_rejected_is_no_rate_of_zero(linked, placebo):
    with pytest.raises(InputError, match="no link that can be used"):
        linkspark.fit(linked, "y ~ x + C(sex)", placebo=placebo.assign(sex=placebo["sex"] + 2), **QUICK)
