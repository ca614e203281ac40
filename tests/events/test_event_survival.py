"""Survival models where the link is the event."""

import numpy as np
import pandas as pd
import pytest
from cohort import FALSE, MISSED, RATES, audit_variance, cluster_variance, cohort, false_chances, linearised
from scipy import optimize

import linkspark
from linkspark import InputError
from linkspark.models.survival.cox import estimator
from linkspark.models.survival.methods import fitting

FRAME = cohort(240, seed=2)
FRAME = FRAME.assign(time=np.ceil(FRAME["time"]).clip(upper=4), end=np.ceil(FRAME["end"]).clip(upper=4))
FRAME["start"] = 1.0 * ((FRAME["time"] > 1) & (FRAME["psu"] < 10))
YEARS = np.arange(1, 5)


@pytest.fixture
def no_horizons(monkeypatch):
    monkeypatch.setattr("linkspark.models.survival.events.horizons._SMALL_FILE", 1e-9)


def fit(formula="Surv(time, died) ~ x", frame=FRAME, **more):
    usual = {"family": "cox", "follow_up_end": "end", "sensitivity": False, "quiet": True}
    return linkspark.fit(frame, formula, **(usual | RATES | more))


def yearly_stand_ins(copies, m, f, entry=0.0):
    """By person and year: unbiased stand-ins for having the event then, and for being at risk."""
    q, m = false_chances(FRAME, copies, m, f)[:, None], m[FRAME["group"], None]
    died, time, end = (FRAME[[name]].to_numpy() for name in ("died", "time", "end"))
    entered = entry < YEARS
    planned = entered & (end >= YEARS)
    if_false = planned / (end - entry)

    def stand_in(observed, if_none, if_false):
        unlinked = ((1 - m) * if_none - q * if_false) / (1 - m - q)
        return np.where(died, (observed - m * unlinked) / (1 - m), unlinked)

    at_risk = stand_in(entered & (time >= YEARS), planned, entered * if_false[:, ::-1].cumsum(axis=1)[:, ::-1])
    return stand_in(time == YEARS, 0, if_false), at_risk


def breslow_by_hand(weight=1.0, entry=0.0, strata=(True,)):
    x = FRAME["x"].to_numpy()

    def figures(copies, m, f):
        (events, at_risk), beta = yearly_stand_ins(copies, m, f, entry), 0.6
        for _ in range(5):
            score = slope = 0
            for w in (copies * weight * stratum for stratum in strata):
                s0, s1, s2 = ((w * np.exp(beta * x) * x**power) @ at_risk for power in range(3))
                score += np.sum((w * x) @ events - w @ events * s1 / s0)
                slope += np.sum(w @ events * (s2 / s0 - (s1 / s0) ** 2))
            beta += score / slope
        return np.array([beta])

    return figures


def test_cox_is_that_of_the_long_way(no_horizons):
    figures = breslow_by_hand()
    beta, moves = linearised(figures, len(FRAME))
    result = fit(ties="breslow", audit_size=100)
    assert (result.recommended, result.corrected) == ("unmixed", True)
    assert result["unmixed"].params.to_numpy() == pytest.approx(beta, rel=1e-7)
    variance = np.sum(moves**2, axis=0) + audit_variance(figures, len(FRAME), 100)
    assert result["unmixed"].bse.to_numpy() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_cox_with_strata_entry_and_a_design(monkeypatch, no_horizons):
    monkeypatch.setattr("linkspark.models.survival.cox.risk_sets.CLEAR_OF_NOISE", 0.0)  # These risk sets are small.
    strata = [(FRAME["sex"] == sex).to_numpy() for sex in "fm"]
    beta, moves = linearised(breslow_by_hand(FRAME["w"].to_numpy(), FRAME[["start"]].to_numpy(), strata), len(FRAME))
    more = {"ties": "breslow", "entry": "start", "survey_weights": "w", "cluster": "psu"}
    found = fit("Surv(time, died) ~ x + strata(sex)", **more)["unmixed"]
    assert found.params.to_numpy() == pytest.approx(beta, rel=1e-7)
    assert found.bse.to_numpy() == pytest.approx(np.sqrt(cluster_variance(moves, FRAME["psu"])), rel=1e-4)


def test_the_curves_are_those_of_the_long_way():
    def figures(copies, m, f):
        events, at_risk = (copies @ one for one in yearly_stand_ins(copies, m, f))
        return np.cumprod(1 - events / at_risk)

    survival, moves = linearised(figures, len(FRAME))
    curve = fit(audit_size=30, min_cell=1).kaplan_meier().set_index("time").reindex(1.0 * YEARS, method="ffill")
    assert curve["survival"].to_numpy() == pytest.approx(survival)
    variance = np.sum(moves**2, axis=0) + audit_variance(figures, len(FRAME), 30)
    assert curve["std_error"].to_numpy() == pytest.approx(np.sqrt(variance), rel=0.1)


def test_weibull_is_the_maximum_of_the_unmixed_likelihood(no_horizons):
    x, died, time, start, end = FRAME[["x", "died", "time", "start", "end"]].to_numpy().T
    q, m = false_chances(FRAME, np.ones(len(FRAME)), MISSED, FALSE), FRAME["m"].to_numpy()
    false_times = start + (end - start) * (np.arange(2000)[:, None] + 0.5) / 2000

    def minus_log_likelihood(theta):
        eta, shape = theta[0] + theta[1] * x, np.exp(-theta[2])

        def log_density(t, event):
            return event * (np.log(shape) + shape * (np.log(t) - eta)) - (t**shape - start**shape) * np.exp(
                -shape * eta
            )

        unlinked = ((1 - m) * log_density(end, 0) - q * log_density(false_times, 1).mean(axis=0)) / (1 - m - q)
        return -np.where(died, (log_density(time, 1) - m * unlinked) / (1 - m), unlinked).sum()

    found = fit(family="weibull", entry="start")["unmixed"]
    theta = np.append(found.params, np.log(found.details["scale"]))
    assert optimize.approx_fprime(theta, minus_log_likelihood) == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_horizons_keep_a_fit_in_reach_where_most_have_the_event(family):
    rng, rows = np.random.default_rng(3), 3000
    x = rng.normal(size=rows)
    death = rng.exponential(np.exp(1 - x))
    died = (death < 8) & (rng.random(rows) > 0.2)
    frame = pd.DataFrame({"x": x, "died": died, "time": np.where(died, death, 8)})
    result = fit(frame=frame, family=family, missed_rate=0.2, false_link_rate=None, follow_up_end=8)
    assert abs(result["naive"].params["x"]) < 0.8
    assert abs(result["unmixed"].params["x"]) == pytest.approx(1, abs=0.12)
    assert result["unmixed"].bse["x"] < 0.08


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_rates_of_zero_leave_the_fit_alone(family):
    result = fit(family=family, missed_rate=0, false_link_rate=0)
    pd.testing.assert_frame_equal(result["unmixed"].table(), result["naive"].table(), rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"follow_up_end": None}, "needs follow_up_end"),
        ({"follow_up_end": 3}, "runs past follow_up_end"),
        ({"follow_up_end": "time"}, "equals the time of every linked event"),
        ({"follow_up_end": 1461}, "far beyond the longest follow-up"),
        ({"missed_rate": 0.9}, "more true events than people"),
        ({"frame": FRAME[FRAME["died"] == 1]}, "People with no link need a row too"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**changes)


@pytest.mark.spark
def test_spark_agrees(spark):
    more = {"audit_size": 200, "entry": "start", "shard_rows": 100, "driver_rows": 0}
    on_spark, here = fit(frame=spark.createDataFrame(FRAME), **more), fit(**more)
    pd.testing.assert_frame_equal(on_spark.coefficients(), here.coefficients(), rtol=1e-5)
    pd.testing.assert_frame_equal(on_spark.kaplan_meier(), here.kaplan_meier(), rtol=1e-5)


def test_a_large_files_grid_is_the_exact_one_with_the_samples_standard_errors(monkeypatch):
    frame = cohort(50_000)
    exact = fit(frame=frame, sensitivity=True, records=False).sensitivity()
    for module in (fitting, estimator):
        monkeypatch.setattr(module, "MANY_ROWS", 0)
    quick = fit(frame=frame, sensitivity=True, records=False).sensitivity()
    assert len(quick) == len(exact) > 3
    assert (abs(quick.estimate - exact.estimate) / exact.std_error).max() < 0.01
    assert 1e-4 < abs(quick.std_error / exact.std_error - 1).max() < 0.05
