import numpy as np
import pytest
from cohorts import R_CASES, from_r, real, simulated

import linkspark

PLAIN = {"family": "cox", "methods": "naive", "sensitivity": False, "records": False}


def assert_as_in_r(fitted, case):
    np.testing.assert_allclose(fitted.params, from_r(case).estimate, rtol=1e-6)
    np.testing.assert_allclose(fitted.bse, from_r(case).std_error, rtol=1e-6)


@pytest.mark.parametrize("case", R_CASES)
def test_the_plain_fit_is_coxph(case):
    cohort, formula, settings = R_CASES[case]
    assert_as_in_r(linkspark.fit(real(cohort), formula, **PLAIN, **settings)["naive"], case)


@pytest.mark.parametrize("case", ["everything", "design"])
def test_unmixing_at_a_rate_of_zero_is_too(case):
    cohort, formula, settings = R_CASES[case]
    result = linkspark.fit(real(cohort), formula, **PLAIN | {"methods": "unmixed"}, mismatch_rate=0.0, **settings)
    assert_as_in_r(result["unmixed"], case)


@pytest.mark.parametrize(("weights", "warns"), [([1, 2], True), ([1, 1], False), ([1, 2.5], False)])
def test_whole_weights_are_said_not_to_be_counts(weights, warns):
    data = simulated(200).assign(w=np.resize(weights, 200))
    result = linkspark.fit(data, "Surv(time, event) ~ x", weights="w", **PLAIN)
    assert any("not taken for counts" in warning for warning in result.warnings) == warns


@pytest.mark.spark
@pytest.mark.parametrize("case", ["everything", "design"])
def test_on_spark(spark, case):
    cohort, formula, settings = R_CASES[case]
    frame = spark.createDataFrame(real(cohort).drop(columns=["chapter", "creatinine"]))
    assert_as_in_r(linkspark.fit(frame, formula, **PLAIN, **settings, driver_rows=0)["naive"], case)
