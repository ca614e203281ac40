"""Unmixing against dense algebra: every row paired with every response, under the weights of Q⁻¹."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import linkspark
from linkspark.methods import suite
from linkspark.models.survival import follow_up
from linkspark.models.survival.cox import estimator, horizon, risk_sets
from linkspark.models.survival.cox.efron import tied_means
from linkspark.models.survival.methods import fitting

ONLY = {"family": "cox", "methods": "unmixed", "ties": "breslow", "sensitivity": False, "records": False}
RATE = 0.1


@pytest.fixture
def whole_tail(monkeypatch):
    monkeypatch.setattr(risk_sets, "CLEAR_OF_NOISE", 0.0)
    monkeypatch.setattr(horizon, "_LIMIT", np.inf)


def expected_linkage(block, rate, stray_share=0.0):
    same = np.equal.outer(block, block)
    size, stray = same.sum(axis=1, keepdims=True), rate * stray_share * len(block) / (len(block) - 1)
    redrawn = rate * (1 - stray_share) / (1 - stray) * size / (size - 1)
    return (1 - stray) * ((1 - redrawn) * np.eye(len(block)) + redrawn * same / size) + stray / len(block)


def dense_score(beta, data, pairs, strata):
    """`pairs` weights row i with the follow-up of row j."""
    x, total = data[["x", "z"]].to_numpy(), 0.0
    r, times = np.exp(x @ beta), np.unique(data.time[data.event])
    start, time, event = (data[name].to_numpy()[:, None] for name in ("start", "time", "event"))
    at_risk, dying = pairs @ ((start < times) & (times <= time)), pairs @ (event & (time == times))
    for rows in (strata == stratum for stratum in np.unique(strata)):
        mean = (x[rows].T * r[rows]) @ at_risk[rows] / (r[rows] @ at_risk[rows])
        total += x[rows].T @ dying[rows].sum(axis=1) - mean @ dying[rows].sum(axis=0)
    return total


def coarse(rows, block, late=False):
    """So that every stratum has events at every time, and many at risk."""
    data = simulated(rows, block=block, late=late)
    data["start"], data["time"] = data.start // 15, np.ceil(data.time / 15)
    return data.assign(event=data.event & (data.time <= 4), time=data.time.clip(upper=4))


CASES = {
    "small blocks": (5, False, False, {"block_by": "block"}),
    "strata and entry": (5, True, True, {"block_by": "block"}),
    "large blocks": (200, True, True, {"block_by": "block"}),
    "split blocks": (200, True, True, {"block_by": "block", "shard_rows": 100}),
    "no blocks": (600, True, False, {}),
    "strays": (5, True, True, {"block_by": "block", "stray_share": 0.4}),
    "strays and split blocks": (200, True, False, {"block_by": "block", "stray_share": 0.4, "shard_rows": 100}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_solves_the_dense_equations(case, whole_tail):
    block, stratified, late, linkage = CASES[case]
    data = coarse(600, block, late)
    pairs = np.linalg.inv(expected_linkage(data.block.to_numpy(), RATE, linkage.get("stray_share", 0.0)))
    strata = data.s.to_numpy() if stratified else np.zeros(len(data))
    expected = optimize.root(dense_score, [0.5, -0.5], (data, pairs, strata), tol=1e-12).x
    formula = f"Surv(start, time, event) ~ x + z{' + strata(s)' * stratified}"
    fitted = linkspark.fit(data, formula, mismatch_rate=RATE, **ONLY, **linkage)["unmixed"]
    np.testing.assert_allclose(fitted.params, expected, atol=2e-4 if "strays" in case else 1e-7)


@pytest.mark.parametrize("case", ["strata and entry", "large blocks", "no blocks"])
def test_the_sandwich_holds_each_rows_part_in_risk_sets_and_pools(case, whole_tail):
    """Against the infinitesimal jackknife, with the weight of a unit nudged in everything that it touches."""
    block, _, late, linkage = CASES[case]
    data = coarse(400, min(block, 400), late)
    fitted = linkspark.fit(data, "Surv(start, time, event) ~ x + z + strata(s)", mismatch_rate=RATE, **ONLY, **linkage)
    beta, same = fitted["unmixed"].params.to_numpy(), np.equal.outer(*[data.block.to_numpy()] * 2)
    redrawn = RATE * same[0].sum() / (same[0].sum() - 1)

    def score(beta, weight):
        pool = same * weight / (same @ weight)[:, None]
        pairs = weight[:, None] * (np.eye(len(data)) - redrawn * pool) / (1 - redrawn)
        return dense_score(beta, data, pairs, data.s.to_numpy())

    ones, step = np.ones(len(data)), 1e-6
    units = np.unique(same, axis=0) if block == 5 else np.eye(len(data))
    jacobian = np.array([score(beta + step * move, ones) for move in np.eye(2)]).T / step
    influence = np.linalg.solve(jacobian, np.array([score(beta, ones + step * unit) for unit in units]).T / step)
    np.testing.assert_allclose(fitted["unmixed"].cov_params(), influence @ influence.T, rtol=1e-3)


@pytest.mark.parametrize("late", [False, True])
def test_splitting_and_row_order_change_nothing(late, monkeypatch):
    monkeypatch.setattr(horizon, "_LIMIT", 2.0)
    data, formula = simulated(900, block=300, late=late), f"Surv({'start, ' * late}time, event) ~ x + z + strata(s)"
    known = ONLY | {"ties": "efron", "block_by": "block", "mismatch_rate": RATE, "stray_share": 0.3}
    whole = linkspark.fit(data, formula, **known)
    split = linkspark.fit(data.sample(frac=1, random_state=0), formula, **known, shard_rows=100)
    assert ("events_past_horizon" in whole["unmixed"].details) != late
    pd.testing.assert_frame_equal(whole.coefficients(), split.coefficients(), rtol=1e-6)
    pd.testing.assert_frame_equal(whole.kaplan_meier(), split.kaplan_meier(), rtol=1e-3)


def test_the_rates_error_reaches_the_standard_errors():
    data, size = simulated(3_000, block=50), 100

    def at(rate, **more):
        return linkspark.fit(data, "Surv(time, event) ~ x + z", block_by="block", mismatch_rate=rate, **ONLY, **more)

    exact, audited, higher = (one["unmixed"] for one in (at(0.15), at(0.15, audit_size=size), at(0.1501)))
    moved = (higher.params - exact.params) / 1e-4 * np.sqrt(0.15 * 0.85 / size)
    np.testing.assert_allclose(audited.bse, np.hypot(exact.bse, moved), rtol=5e-3)


@pytest.mark.parametrize("known", ["link_probability", "audit", "agree_on", "register", "pairs", "survey"])
def test_every_way_of_knowing_the_rate_finds_the_clean_fit(known):
    clean, rng = simulated(6_000, wrong=0, block=4).assign(id=np.arange(6_000)), np.random.default_rng(1)
    doubtful = clean.block % 2 == 0
    wrong = doubtful & (rng.random(3_000) < 0.4).repeat(2)
    partner = np.where(wrong, clean.id ^ 1, clean.id)
    month = rng.integers(12, size=len(clean))
    data = clean.assign(time=clean.time.to_numpy()[partner], event=clean.event.to_numpy()[partner])
    data = data.assign(chance=1 - 0.4 * doubtful, checked=np.where(clean.id % 3, np.nan, ~wrong))
    data = data.assign(a=month, b=month[partner], w=1 + clean.z, pair=clean.id // 2, rate=0.4 * doubtful)
    ids = np.column_stack([clean.id, clean.id ^ 1]).ravel()
    chances = np.column_stack([data.chance, 1 - data.chance]).ravel()
    pairs = pd.DataFrame({"linked_id": clean.id.repeat(2).to_numpy(), "register_id": ids, "probability": chances})
    blocked = {"block_by": "block", "mismatch_rate": 0.2}
    linkage = {
        "link_probability": {"link_probability": "chance", "block_by": "block"},
        "audit": {"audit": "checked", "block_by": "block"},
        "agree_on": {"agree_on": "a=b", "block_by": "block"},
        "register": blocked | {"register": clean[["block", "x", "z", "s"]]},
        "pairs": {"pairs": pairs, "id": "id"},
        "survey": blocked | {"survey_weights": "w", "cluster": "block"},
    }[known]
    formula, quick = "Surv(time, event) ~ x + z + strata(s)", {"family": "cox", "sensitivity": False, "records": False}
    target = linkspark.fit(clean, formula, methods="naive", **quick)["naive"]
    result = linkspark.fit(data, formula, methods="naive,unmixed", **quick, **linkage)
    assert abs(result["naive"].params["x"] - target.params["x"]) > 5 * target.bse["x"]
    assert result.recommended == "unmixed"
    assert (abs(result["unmixed"].params - target.params) < 2 * result["unmixed"].bse).all()


@pytest.mark.parametrize("seed", range(3))
def test_no_fit_fails_when_everyone_dies(seed):
    data = simulated(1_000, seed, block=1_000, wrong=0).assign(event=True)
    rng = np.random.default_rng(seed)
    time = rng.exponential(size=len(data)) / np.exp(data.x.to_numpy() - 0.5 * data.z.to_numpy())
    time[:150] = rng.permutation(time[:150])
    fitted = linkspark.fit(data.assign(time=time), "Surv(time, event) ~ x + z", mismatch_rate=0.15, **ONLY)["unmixed"]
    assert fitted.converged
    assert (abs(fitted.params - [1.0, -0.5]) < 3 * fitted.bse).all()


def test_a_sampled_grid_is_close_to_the_exact_times(monkeypatch):
    data = simulated(20_000, late=True)
    data["time"] += np.random.default_rng(0).random(len(data))
    plain = ONLY | {"methods": "naive"}
    exact = linkspark.fit(data, "Surv(start, time, event) ~ x + z", **plain)
    monkeypatch.setattr(follow_up, "_EXACT_PERIODS", 1_000)
    sampled = linkspark.fit(data, "Surv(start, time, event) ~ x + z", **plain)
    assert "grouped into" in sampled.summary() and "grouped into" not in exact.summary()
    assert (abs(sampled["naive"].params - exact["naive"].params) < 0.05 * exact["naive"].bse).all()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 3_000), st.floats(0, 1))
def test_efrons_means_are_those_of_a_loop(count, share):
    f = np.arange(count) / count
    u = 1 / (1 - f * share)
    expected = [term.mean() for term in (u, f * u, u**2, f * u**2, (f * u) ** 2, np.log(u))]
    found = np.ravel(tied_means(np.array([count]), np.array([share])))
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_large_files_sensitivity_curve_is_the_full_fits_with_the_samples_standard_errors(monkeypatch):
    for module in (fitting, estimator):
        monkeypatch.setattr(module, "MANY_ROWS", 0)
    monkeypatch.setattr(suite, "_BAND_FROM_SAMPLE", 0.05)  # This sample is small.
    fit = partial(linkspark.fit, simulated(50_000), "Surv(time, event) ~ x + z", block_by="block")
    curve = fit(**ONLY | {"mismatch_rate": RATE, "sensitivity": True}).sensitivity()
    rate = curve.rate[curve.rate > RATE].min()
    point, full = curve[curve.rate == rate].set_index("term"), fit(**ONLY, mismatch_rate=float(rate))["unmixed"]
    assert (abs(point.estimate - full.params) / full.bse).max() < 0.01
    assert 1e-4 < abs(point.std_error / full.bse - 1).max() < 0.05


@pytest.mark.parametrize("terms", ["x + rare:x", "x + level", "I(exp(0.35 * x) - 1) + z"])
def test_a_large_files_short_cuts_leave_rare_levels_and_long_tails_their_standard_errors(monkeypatch, terms):
    data = simulated(50_000)
    rare = np.arange(len(data)) % 1_000 == 0
    data = data.assign(rare=1.0 * rare, level=np.where(rare, "a rare reference", np.where(data.z > 0, "b", "c")))
    known = ONLY | {"block_by": "block", "mismatch_rate": RATE}
    exact = linkspark.fit(data, f"Surv(time, event) ~ {terms}", **known)["unmixed"]
    monkeypatch.setattr(estimator, "MANY_ROWS", 0)
    quick = linkspark.fit(data, f"Surv(time, event) ~ {terms}", **known)["unmixed"]
    np.testing.assert_allclose(quick.bse, exact.bse, rtol=0.01)
    assert (abs(quick.params - exact.params) / exact.bse).max() < 0.01
