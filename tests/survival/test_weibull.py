import numpy as np
import pandas as pd
import pytest
from cohorts import from_r, real, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import linkspark

QUICK = {"family": "weibull", "sensitivity": False, "records": False}
FORMULA, ON_FLCHAIN = "Surv(time, event) ~ x + z", "Surv(futime, death) ~ age + sex + kappa"
WITH_OFFSET = "Surv(dtime, death) ~ age + hormon + offset(log1p(nodes))"
R_CASES = {
    "plain": ("flchain", ON_FLCHAIN, {}),
    "offset": ("rotterdam", WITH_OFFSET, {}),
    "no_intercept": ("rotterdam", "Surv(dtime, death) ~ 0 + age + nodes", {}),
    "weights": ("flchain", ON_FLCHAIN, {"weights": "w"}),
    "design": ("flchain", ON_FLCHAIN, {"survey_weights": "w", "cluster": "unit", "strata": "area"}),
}


def fitted(data, method, formula=FORMULA, **given):
    return linkspark.fit(data, formula, **QUICK, methods=method, **given)[method]


def theta_and_errors(method):
    scale = method.details["scale"]
    return np.append(method.params, np.log(scale)), np.append(method.bse, method.details["scale_se"] / scale)


def assert_as_in_r(method, case):
    expected = from_r(case, "weibull.csv")
    theta, errors = theta_and_errors(method)
    if case == "weights":  # R's figures are those of a design, and so have its factor n/(n − 1).
        errors = errors * np.sqrt(1 + 1 / ((real("flchain")["futime"] > 0).sum() - 1))
    np.testing.assert_allclose([theta, errors], [expected.estimate, expected.std_error], rtol=1e-6)


def pair_logs(theta, data):
    """The log-likelihood of each covariate row, down, with each follow-up, across."""
    eta, shape = (theta[0] + data[["x", "z"]].to_numpy() @ theta[1:3])[:, None], np.exp(-theta[3])
    time, start, event = (data[name].to_numpy(float) for name in ("time", "start", "event"))
    return event * (shape * (np.log(time) - eta) - theta[3]) - (time**shape - start**shape) * np.exp(-shape * eta)


def slopes(function, theta, step=1e-4):
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))])


@pytest.mark.parametrize("case", R_CASES)
def test_the_plain_fit_is_survreg(case):
    cohort, formula, given = R_CASES[case]
    assert_as_in_r(fitted(real(cohort), "naive", formula, **given), case)


def test_unmixing_at_a_rate_of_zero_is_too():
    cohort, formula, given = R_CASES["design"]
    assert_as_in_r(fitted(real(cohort), "unmixed", formula, mismatch_rate=0.0, **given), "design")


@pytest.mark.spark
def test_on_spark(spark):
    frame = spark.createDataFrame(real("flchain").drop(columns=["chapter", "creatinine"]))
    assert_as_in_r(fitted(frame, "naive", ON_FLCHAIN, weights="w", driver_rows=0), "weights")


def test_delayed_entry_against_a_direct_maximisation():
    data = simulated(150, wrong=0, late=True)

    def by_row(theta):
        return np.diag(pair_logs(theta, data))

    def score(theta):
        return slopes(by_row, theta).sum(axis=1)

    best = optimize.minimize(
        lambda theta: -by_row(theta).sum(), [4, 0, 0, 0], jac=lambda theta: -score(theta), tol=1e-9
    )
    influence = np.linalg.solve(slopes(score, best.x), slopes(by_row, best.x))
    found = theta_and_errors(fitted(data, "naive", entry="start"))
    np.testing.assert_allclose(found, [best.x, np.linalg.norm(influence, axis=1)], rtol=2e-6)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0.01, 0.15), st.booleans())
def test_the_unmixed_fit_solves_the_score_under_the_inverse_of_q(seed, rate, late):
    data, size = simulated(300, seed, late=late), 5
    data = data.assign(x=data.x.clip(-1, 1))  # No row is of so high a risk as to lose weight.
    q = np.kron(np.eye(60), (1 - rate) * np.eye(size) + rate * (1 - np.eye(size)) / (size - 1))
    found = fitted(data, "unmixed", entry="start", block_by="block", mismatch_rate=rate)
    score = slopes(lambda theta: np.sum(np.linalg.inv(q) * pair_logs(theta, data)), theta_and_errors(found)[0])
    np.testing.assert_allclose(score, 0, atol=0.05)


@pytest.mark.parametrize("given", [{}, {"block_by": "half", "stray_share": 0.4, "audit_size": 100}, {"register": 1}])
def test_splitting_a_block_changes_nothing(given):
    whole = simulated(900, block=450).rename(columns={"block": "half"})
    data = whole.iloc[::2] if "register" in given else whole
    given = {"register": whole[["x", "z"]], "audit_size": 100} if "register" in given else given
    one, other = (fitted(data, "unmixed", mismatch_rate=0.2, shard_rows=rows, **given) for rows in (100, 10_000))
    assert one.converged
    np.testing.assert_allclose(theta_and_errors(one), theta_and_errors(other), rtol=1e-5)


def test_an_audit_adds_the_error_of_the_rate():
    data, given = simulated(1000), {"block_by": "block"}
    low, exact, high = (fitted(data, "unmixed", mismatch_rate=rate, **given) for rate in (0.149, 0.15, 0.151))
    audited = fitted(data, "unmixed", mismatch_rate=0.15, audit_size=50, **given)
    added = ((high.params - low.params) / 0.002) ** 2 * 0.15 * 0.85 / 50
    np.testing.assert_allclose(audited.bse**2 - exact.bse**2, added, rtol=0.02)


def test_rows_of_very_high_risk_do_not_leave_it_without_a_root():
    notes = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=1000)
        time = rng.exponential(size=1000) / np.exp(1.6 * x)
        time[:150] = rng.permutation(time[:150])
        data = pd.DataFrame({"x": x, "time": time, "event": 1})
        found = fitted(data, "unmixed", "Surv(time, event) ~ x", mismatch_rate=0.15)
        assert found.converged
        assert abs(found.params["x"] + 1.6) < 3 * found.bse["x"]
        notes += "lost weight" in found.details.get("note", "")
    assert notes


def test_a_stored_model_predicts_exactly_at_any_time(tmp_path):
    data, times = real("rotterdam"), np.array([0, 33.3, 4000, 50_000])
    linkspark.fit(data, WITH_OFFSET, **QUICK, methods="naive", output=str(tmp_path / "fit"))
    result, person = linkspark.load(str(tmp_path / "fit")), data.iloc[[2000]]
    theta = theta_and_errors(result["naive"])[0]
    eta = theta[:3] @ [1, person.age.item(), person.hormon.item()] + np.log1p(person.nodes.item())
    predicted = result.predict_survival(person, times)
    np.testing.assert_allclose(predicted.survival, np.exp(-((times / np.exp(eta)) ** np.exp(-theta[3]))), rtol=1e-9)
    np.testing.assert_allclose(result.hazard_ratios().hazard_ratio, np.exp(-theta[1:3] / np.exp(theta[3])))


def test_the_errors_of_predictions_are_the_delta_methods():
    data = simulated(150, wrong=0).assign(x=lambda data: data.x + 50)
    result = linkspark.fit(data, FORMULA, **QUICK, methods="naive")
    theta = theta_and_errors(result["naive"])[0]

    def row_scores(theta):
        return slopes(lambda theta: np.diag(pair_logs(theta, data)), theta, 1e-5)

    def survival(theta):
        return np.exp(-((60 / np.exp(theta[:3] @ [1, 51, 1])) ** np.exp(-theta[3])))

    influence = np.linalg.solve(slopes(lambda theta: row_scores(theta).sum(axis=1), theta, 1e-5), row_scores(theta))
    predicted = result.predict_survival(pd.DataFrame({"x": [51.0], "z": [1]}), 60)
    assert predicted.std_error.item() == pytest.approx(np.linalg.norm(slopes(survival, theta, 1e-6) @ influence), 2e-3)
