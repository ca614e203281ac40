import numpy as np
import pandas as pd
import pytest
from cohorts import real, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from linked import assert_same_fits, suite_for
from scipy import stats

import linkspark
from linkspark.inference.passes import run
from linkspark.methods.survival_mixture import estimator
from linkspark.models.survival.methods import fitting

QUICK = {"sensitivity": False, "records": False}
FORMULA = "Surv(time, event) ~ x + z"
FAMILIES = ["cox", "weibull"]


def cohort(rows=2000, block=4, wrong=0.2, seed=0, censoring_effect=0.0, frailty=0.0):
    """Weibull times of shape 1.5, with log hazard ratios of 1 and −0.5. `wrong` is the share that is shuffled."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.integers(2, size=rows), "b": np.arange(rows) // block})
    risk = np.exp(data.x - 0.5 * data.z + frailty * rng.normal(size=rows)).to_numpy()
    death = (rng.exponential(size=rows) / risk) ** (1 / 1.5)
    end = rng.uniform(0, 4, rows) * np.exp(censoring_effect * data.x.to_numpy())
    partner, chosen = np.arange(rows), np.flatnonzero(rng.random(rows) < wrong)
    partner[chosen] = chosen[np.lexsort((rng.random(len(chosen)), data.b[chosen]))]
    linked = data.assign(time=np.minimum(death, end)[partner], event=(death <= end)[partner])
    return linked, float(np.mean(partner != np.arange(rows)))


def assert_near_the_truth(method, family):
    truth = [1, -0.5] if family == "cox" else [0, -1 / 1.5, 0.5 / 1.5]
    assert method.converged
    assert np.abs((method.params - truth) / method.bse).max() < 3


def mixture_and_shards(data, formula=FORMULA, **given):
    suite = suite_for(data, formula=formula, methods="mixture", **QUICK, **given)
    return suite.fits["mixture"], suite.analysis.prepared.shards


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0.05, 0.25))
def test_the_likelihood_against_scipy(seed, rate):
    data = simulated(100, seed, late=True).eval("w = 1 + time % 3\nz = z - 0.5")  # No column needs centring.
    fit, shards = mixture_and_shards(
        data, family="weibull", entry="start", weights="w", block_by="block", mismatch_rate=rate
    )
    theta = fit.solution.theta
    spell = stats.weibull_min(
        np.exp(-theta[3]), scale=np.exp(theta[0] + data[["x", "z"]].to_numpy() @ theta[1:3])[:, None]
    )
    density = np.where(data.event, spell.pdf(data.time), spell.sf(data.time)) / spell.sf(data.start)
    q = np.kron(np.eye(20), (1 - rate) * np.eye(5) + rate * (1 - np.eye(5)) / 4)
    expected = data.w @ np.log(np.sum(q * density, axis=0))
    assert -run(shards, fit.estimator.evaluate(theta)).objective == pytest.approx(expected, rel=1e-8)

    def pairs(shard):
        row = np.arange(len(shard))
        return {"sum": np.exp(fit.estimator.pair_log_likelihood(theta, shard, row[:, None], shard, row)).sum()}

    assert shards.sum(pairs)["sum"] == pytest.approx(density.sum(), rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "given"),
    [
        (f"{FORMULA} + offset(x / 9)", {"family": "weibull", "block_by": "block", "stray_share": 0.3}),
        (f"{FORMULA} + strata(s)", {"family": "cox", "block_by": "half", "weights": "w"}),
        (f"{FORMULA} + strata(s)", {"family": "cox", "mismatch_rate": 0.2, "shard_rows": 150}),
    ],
)
def test_the_derivatives(formula, given):
    data = simulated(300, late=True).assign(half=np.arange(300) // 150, w=lambda data: 1 + data.time % 3)
    fit, shards = mixture_and_shards(data, formula, entry="start", **given)
    rng = np.random.default_rng(0)
    theta, step = fit.solution.theta + 0.1 * rng.normal(size=len(fit.bread)), 1e-5 * rng.normal(size=len(fit.bread))
    at, after, before = (run(shards, fit.estimator.evaluate(theta + side * step)) for side in (0, 1, -1))
    assert before.objective - after.objective == pytest.approx(2 * at.score @ step, rel=1e-5)
    np.testing.assert_allclose(before.score - after.score, 2 * at.jacobian @ step, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_recommended_under_its_model_and_predicts(family):
    data, rate = cohort(block=2000)
    result = linkspark.fit(data, FORMULA, family=family, mismatch_rate=rate, **QUICK)
    assert result.recommended == "mixture"
    assert_near_the_truth(result["mixture"], family)
    predicted = result.predict_survival(pd.DataFrame({"x": [0.5], "z": [1]}), [0.3, 1.0])
    assert np.abs((predicted.survival - np.exp(-(predicted.time**1.5))) / predicted.std_error).max() < 3
    assert predicted.std_error.max() < 0.03


@pytest.mark.parametrize("family", FAMILIES)
def test_it_takes_over_under_ties(family):
    data = cohort(block=3, wrong=1)[0]
    result = linkspark.fit(data, FORMULA, family=family, block_by="b", mismatch_rate="ties", **QUICK)
    assert result.recommended == "mixture"
    assert_near_the_truth(result["mixture"], family)


def test_with_nothing_known_it_finds_the_rate():
    data, rate = cohort(4000, block=4000)
    result = linkspark.fit(data, FORMULA, family="cox", **QUICK)
    details = result["mixture"].details
    assert result.recommended == "mixture"
    assert abs(details["mismatch_rate"] - rate) < 3 * details["mismatch_rate_se"] < 0.1


def test_splitting_a_block_changes_nothing():
    data, given = cohort(600, block=300)[0], {"block_by": "b", "mismatch_rate": 0.2, "stray_share": 0.3}
    one, other = (
        linkspark.fit(data, FORMULA, family="cox", methods="mixture", shard_rows=rows, **given, **QUICK)["mixture"]
        for rows in (100, 10_000)
    )
    np.testing.assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-5)


def test_an_audit_adds_the_error_of_the_rate():
    data, given = cohort(600)[0], {"family": "weibull", "block_by": "b", "methods": "mixture"} | QUICK
    low, exact, high, audited = (
        linkspark.fit(data, FORMULA, mismatch_rate=rate, audit_size=size, **given)["mixture"]
        for rate, size in [(0.099, None), (0.1, None), (0.101, None), (0.1, 50)]
    )
    added = ((high.params - low.params) / 0.002) ** 2 * 0.1 * 0.9 / 50
    np.testing.assert_allclose(audited.bse**2 - exact.bse**2, added, rtol=0.01)


@pytest.mark.parametrize(
    ("fault", "words"), [({"censoring_effect": 0.3}, "censoring depends"), ({"frailty": 1.5}, "does not hold")]
)
def test_a_broken_assumption_leaves_the_choice_to_unmixing(fault, words):
    data, rate = cohort(4000, **fault)
    result = linkspark.fit(data, FORMULA, family="weibull", block_by="b", mismatch_rate=rate, **QUICK)
    assert result.recommended == "unmixed"
    assert words in " ".join(result["mixture"].warnings)


def test_age_as_the_time_scale_is_objected_to():
    data = real("flchain").iloc[::4]
    result = linkspark.fit(data, "Surv(age, exit, death) ~ kappa", family="weibull", mismatch_rate=0.02, **QUICK)
    assert result.recommended == "unmixed"
    assert "depends on the covariates" in " ".join(result["mixture"].warnings)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_clean_cohort_is_left_alone(family):
    result = linkspark.fit(real("rotterdam"), "Surv(dtime, death) ~ age + nodes + size", family=family, **QUICK)
    assert not result.corrected


def test_it_says_when_there_are_too_many_strata():
    data = cohort(600, block=20)[0]
    given = {"family": "cox", "mismatch_rate": 0.1, "methods": ["naive", "mixture"]} | QUICK
    assert "at most 10 strata" in linkspark.fit(data, f"{FORMULA} + strata(b)", **given)["mixture"].warnings[0]


@pytest.mark.spark
def test_on_spark(spark):
    data, given = cohort(600, block=300)[0], {"block_by": "b", "mismatch_rate": 0.2, "stray_share": 0.3} | QUICK
    local = linkspark.fit(data, FORMULA, family="weibull", **given)
    spread = linkspark.fit(spark.createDataFrame(data), FORMULA, family="weibull", driver_rows=0, **given)
    assert_same_fits(local, spread, 1e-6)


def test_a_large_files_first_step_with_the_samples_jacobian_ends_at_the_exact_fit(monkeypatch):
    data, rate = cohort(50_000)
    given = {"family": "cox", "block_by": "b", "mismatch_rate": rate}
    exact = mixture_and_shards(data, **given)[0]
    monkeypatch.setattr(fitting, "MANY_ROWS", 0)
    monkeypatch.setattr(estimator, "_MANY_ROWS", 0)
    quick, errors = mixture_and_shards(data, **given)[0], np.sqrt(np.diag(exact.covariance))
    assert exact.estimator.rough_jacobian is None and quick.estimator.rough_jacobian is not None
    assert np.abs((quick.solution.theta - exact.solution.theta) / errors).max() < 0.01
    np.testing.assert_allclose(np.sqrt(np.diag(quick.covariance)), errors, rtol=0.01)
