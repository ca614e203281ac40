import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from linked import CASES, design, linked_file

import linkspark

links = sm.families.links
STATSMODELS = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "sparse counts": sm.families.Poisson,
    "quasipoisson": sm.families.Poisson,
    "binary": sm.families.Binomial,
    "binomial": sm.families.Binomial,
    "gamma": lambda: sm.families.Gamma(links.Log()),
    "gamma reciprocal": sm.families.Gamma,
}


@pytest.mark.parametrize("case", [case for case in CASES if case in STATSMODELS])
@pytest.mark.parametrize("blocks", [False, True])
def test_agrees_with_statsmodels(case, blocks):
    frame, settings = linked_file(case, weights=True, offset=True)
    ours = linkspark.fit(frame, **settings | {"block_by": "block" if blocks else None}, methods="naive")["naive"]
    with warnings.catch_warnings(action="ignore"):
        model = sm.GLM(
            frame["y"] / frame["trials"],
            design(frame),
            STATSMODELS[case](),
            offset=frame["exposure"],
            var_weights=frame["w"] * frame["trials"],
        )
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame["block"], "use_correction": False}}
        theirs = model.fit(tol=1e-13, **clustered if blocks else {"cov_type": "HC0"})
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-5)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-2, atol=1e-100)


def test_negative_binomial_agrees_with_statsmodels():
    frame, settings = linked_file("negative_binomial", offset=True)
    ours = linkspark.fit(frame, **settings | {"block_by": None}, methods="naive")["naive"]
    model = sm.NegativeBinomial(frame["y"], design(frame), offset=frame["exposure"])
    theirs = model.fit(model.fit(disp=0).params, method="newton", disp=0, cov_type="HC0")
    np.testing.assert_allclose([*ours.params, ours.details["dispersion"]], theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse[:-1], rtol=1e-5)


def test_negative_binomial_converges_on_poisson_counts():
    frame, settings = linked_file("poisson", rows=2000, chance=0, seed=3)
    result = linkspark.fit(frame, **settings | {"family": "negative_binomial"})
    assert all(method.converged for method in result.values())
    assert result["naive"].details["dispersion"] < 0.005


def test_years_and_incomes_lose_no_accuracy():
    frame, _ = linked_file("poisson")
    frame = frame.assign(year=2000 + (5 * frame["x0"]).round(), income=5e4 + 1e4 * frame["x1"])
    far = linkspark.fit(frame, "y ~ year + I(year**2) + income", family="poisson", methods="naive")
    near = linkspark.fit(frame, "y ~ I(year - 2000) + I((year - 2000)**2) + x1", family="poisson", methods="naive")
    np.testing.assert_allclose(far.predict(frame)["prediction"], near.predict(frame)["prediction"], rtol=1e-7)


def test_wald_tests_agree_with_statsmodels():
    frame, _ = linked_file("gaussian")
    frame["g"] = frame["id"] % 3
    ours = linkspark.fit(frame, "y ~ x0 * C(g)", methods="naive")["naive"]
    theirs = sm.GLM.from_formula("y ~ x0 * C(g)", frame).fit(cov_type="HC0")
    hypothesis = "C(g)[T.1] = C(g)[T.2], 2 * x0 + x0:C(g)[T.1] = -1.5e-1"
    expected, found = theirs.wald_test(hypothesis, scalar=True), ours.wald_test(hypothesis)
    np.testing.assert_allclose(
        [found.statistic, found.pvalue, found.df], [expected.statistic, expected.pvalue, 2], 1e-6
    )
    assert ours.wald_test([[0, 1, 0, 0, 0, 0]], 0.5).statistic == pytest.approx(ours.wald_test("x0 = 0.5").statistic)
    for bad in ("x9 = 0", "x0 * x0 = 1", "x0 = 1 = 2", "x0 = 0, 2 * x0 = 1", [[1, 0]]):
        with pytest.raises(linkspark.InputError):
            ours.wald_test(bad)
