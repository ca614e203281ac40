import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import linkspark
from linkspark import InputError

ESTIMATES = np.array([[1.10, -0.31], [1.32, -0.28], [0.95, -0.35], [1.21, -0.30], [1.04, -0.27]])
VARIANCES = np.array([[0.040, 0.010], [0.050, 0.012], [0.045, 0.011], [0.038, 0.009], [0.052, 0.010]])
PAIRS = list(zip(ESTIMATES, np.sqrt(VARIANCES), strict=True))


def frames(count=3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    return [pd.DataFrame({"x": x, "y": np.exp(x + rng.normal(size=60))}) for _ in range(count)]


def test_it_agrees_with_mitools():
    """The figures are those of make_pooled_figures.R."""
    from_r = [
        [1.124, -0.302],
        [0.264794259757, 0.107536040470],
        [31.174055716402, 394.793684533722],
        [0.395766683657, 0.105178866467],
    ]
    for fits in (PAIRS, [(estimates, np.diag(errors**2)) for estimates, errors in PAIRS]):
        pooled = linkspark.pool(fits)
        np.testing.assert_allclose(pooled[["estimate", "std_error", "df", "missing_information"]].T, from_r)
    assert pooled["ci_high"][0] == pytest.approx(1.124 + 2.03905 * 0.264794, abs=1e-4)


def test_barnard_and_rubins_degrees_of_freedom():
    """By their formula. mitools leaves the factor 1 + 1/m out of ν₀, and so gives a little more."""
    between = 1.2 * ESTIMATES.var(axis=0, ddof=1)
    share = between / (VARIANCES.mean(axis=0) + between)
    found = linkspark.pool(PAIRS, df_complete=18)["df"]
    np.testing.assert_allclose(1 / found, share**2 / 4 + 21 / ((1 - share) * 18 * 19))
    np.testing.assert_allclose(found, [8.193973015292, 14.354712181454], rtol=0.05)


def test_equal_fits_pool_to_themselves():
    fit = smf.ols("y ~ x", frames()[0]).fit(cov_type="HC0")
    pooled = linkspark.pool([fit] * 3, alpha=0.1)
    np.testing.assert_allclose(pooled[["ci_low", "ci_high"]], fit.conf_int(0.1))
    np.testing.assert_allclose(pooled["p_value"], fit.pvalues)
    assert not pooled["missing_information"].any()
    assert linkspark.pool([smf.ols("y ~ x", frames()[0]).fit()] * 3)["df"]["x"] == pytest.approx(58 * 59 / 61)


def test_it_takes_linkspark_results_and_named_pairs_in_any_order():
    expected = linkspark.pool(smf.ols("y ~ x", frame).fit(cov_type="HC0") for frame in frames())
    first, second, third = (linkspark.fit(frame, "y ~ x", methods="naive", records=False) for frame in frames())
    pooled = linkspark.pool([first, second["naive"], (third["naive"].params[::-1], third["naive"].cov_params())])
    pd.testing.assert_frame_equal(pooled, expected, rtol=1e-6)


def test_it_takes_lifelines_fitters():
    lifelines = pytest.importorskip("lifelines")
    fits = [lifelines.CoxPHFitter().fit(frame, "y") for frame in frames(2)]
    expected = linkspark.pool((fit.summary["coef"], fit.variance_matrix_) for fit in fits)
    pd.testing.assert_frame_equal(linkspark.pool(fits), expected)


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        (PAIRS[:1], "at least two"),
        ([(1.0, 0.1), ([1.0, 2.0], [0.1, 0.1])], "Fit 2 does not have the terms"),
        ([({"a": 1.0}, {"a": 0.1}), ({"a": np.nan}, {"a": 0.1})], "Fit 2 has no usable estimate or variance for 'a'"),
        ([(1.0, -0.1), (1.0, 0.1)], "Fit 1 has no usable"),
        ([([1.0, 2.0], [0.1])] * 2, "do not match"),
        (["a", "b"], "Fit 1 is of type str"),
        (3, "a list of fits"),
    ],
)
def test_bad_fits_are_named(fits, message):
    with pytest.raises(InputError, match=message):
        linkspark.pool(fits)
