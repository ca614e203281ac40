"""What a survival result gives, as a user meets it."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cohorts import from_r, real, simulated
from survival_study import cohort, fit_cohort, linked_cohort

import linkspark
from linkspark import InputError
from linkspark.cli.commands import run

QUICK = {"family": "cox", "sensitivity": False, "records": False}
PLAIN = QUICK | {"methods": "naive"}
PEOPLE = pd.DataFrame({"age": [55, 80], "sex": ["F", "M"], "kappa": [1, 2]})
TIMES = [1000, 2000, 4000]


@cache
def flchain():
    return linkspark.fit(real("flchain"), "Surv(futime, death) ~ age + sex + kappa", **PLAIN)


def test_predicted_survival_is_survfit():
    predicted, expected = flchain().predict_survival(PEOPLE, TIMES), from_r("predicted", "curves.csv")
    np.testing.assert_allclose(predicted.survival, expected.survival, atol=2e-6)
    # R takes the baseline's own variance from the model, and linkspark from the rows.
    np.testing.assert_allclose(predicted.std_error, expected.std_error, rtol=0.04)
    assert ((predicted.ci_low < predicted.survival) & (predicted.survival < predicted.ci_high)).all()


def test_kaplan_meier_is_survfit():
    curves, expected = flchain().kaplan_meier().query("time in @TIMES"), from_r("kaplan_meier", "curves.csv")
    assert list(curves.group) == ["sex=F"] * 3 + ["sex=M"] * 3
    np.testing.assert_allclose(curves.survival, expected.survival, rtol=1e-9)
    np.testing.assert_allclose(curves.std_error, expected.std_error, rtol=1e-3)


def test_the_check_of_proportional_hazards_is_near_cox_zph():
    assert flchain().proportional_hazards().chi_square["(all terms)"] == pytest.approx(18.566, rel=0.05)
    assert any("not proportional for age" in warning for warning in flchain().warnings)
    true_model = linkspark.fit(simulated(3_000, wrong=0), "Surv(time, event) ~ x + z", **PLAIN)
    assert true_model.proportional_hazards().p_value["(all terms)"] > 0.01


def test_ratios_the_baseline_and_predictions_agree():
    result = flchain()
    np.testing.assert_allclose(result.hazard_ratios().hazard_ratio, np.exp(result["naive"].params))
    baseline = result.baseline_hazard().set_index("time").cumulative_hazard[2000]
    expected = np.exp(-baseline * result.predict(PEOPLE).prediction)
    np.testing.assert_allclose(result.predict_survival(PEOPLE, 2000).survival, expected)
    beyond = result.predict_survival(PEOPLE[:1], [0, 9000])
    assert beyond.survival[0] == 1 and np.isnan(beyond.survival[1]) and "beyond" in beyond.reason[1]


def test_corrected_curves_come_back_to_the_clean_ones():
    clean = cohort("flchain").assign(old=lambda data: data.age > 75)
    linked, _, rate = linked_cohort("flchain", "none", "15%")
    settings = {"curves_by": "old", "methods": "naive,unmixed", "min_cell": 1}
    target = fit_cohort("flchain", clean, "true_", **settings | {"methods": "naive"}).kaplan_meier()
    found = fit_cohort("flchain", linked.assign(old=clean.old), mismatch_rate=rate, **settings).kaplan_meier()
    both = found.merge(target, on=["group", "time"], suffixes=("", "_clean")).query("time in @TIMES")
    assert len(both) == 6 and (abs(both.survival - both.survival_clean) < 1.5 * both.std_error).all()
    assert (abs(both.plain_survival - both.survival_clean) > 4 * both.std_error).any()


@pytest.mark.parametrize("name", ["flchain", "rotterdam"])
def test_a_clean_cohort_is_left_alone(name):
    clean, blocks, _ = linked_cohort(name, "fine", "clean")
    result = fit_cohort(name, clean, **blocks)
    assert result.recommended == "naive" and not result.corrected


def test_the_model_file_holds_no_ones_time():
    data = simulated(400, wrong=0).assign(time=lambda data: data.time + 0.123)
    data.loc[0, ["time", "s"]], data.loc[1, "time"] = [5, "a village"], 999
    result = linkspark.fit(data, "Surv(time, event) ~ x + strata(s)", **PLAIN)
    assert "village" not in json.dumps(result.to_dict()) and result.baseline_hazard().time.max() < 200
    assert ".123" not in json.dumps([curve["times"] for curve in result.to_dict()["survival"]["curves"]])
    for stratum, rows in result.baseline_hazard().groupby("stratum"):
        events = data.time[data.event & ("s=" + data.s == stratum)]
        assert np.histogram(events, [0, *rows.time])[0].min() >= 10


def test_from_simulate_to_predictions_on_the_command_line(tmp_path):
    linked, model, predicted = (str(tmp_path / name) for name in ("linked", "model", "predicted"))
    assert run(["simulate", "--family", "cox", "--rows", "4000", "--features", "2", "--output", linked]) == 0
    truth = json.loads((tmp_path / "linked" / "_truth.json").read_text())
    flags = ["--family", "cox", "--block-by", "block", "--mismatch-rate", "0.1", "--methods", "naive,unmixed"]
    assert run(["fit", linked, "--formula", truth["formula"], *flags, "--output", model]) == 0
    assert run(["predict", model, linked, "--times", "2,5", "--output", predicted]) == 0
    stored = linkspark.load(model)
    assert (abs(stored["unmixed"].params - pd.Series(truth["coefficients"])) < 3 * stored["unmixed"].bse).all()
    assert pd.read_parquet(linked).true_event.mean() == pytest.approx(0.7, abs=0.03)
    rows = pd.read_parquet(predicted).query("time == 5")
    eta = rows[["x0", "x1"]] @ pd.Series(truth["coefficients"])
    assert abs(rows.survival - np.exp(-((5 / np.exp(2)) ** (1 / 0.7)) * np.exp(eta))).max() < 0.06
    assert {"baseline_hazard.csv", "kaplan_meier.csv"} <= {path.name for path in (tmp_path / "model").iterdir()}
    assert "Kaplan-Meier" in (tmp_path / "model" / "report.html").read_text()


def test_each_stratum_predicts_from_its_own_baseline():
    data = simulated(2_000, wrong=0).assign(s=lambda data: data.z + 1)
    result = linkspark.fit(data, "Surv(time, event) ~ x + z + strata(s)", **PLAIN)
    assert list(result["naive"].params.index) == ["x"] and "z" in result.to_dict()["aliased"]
    predicted = result.predict_survival(pd.DataFrame({"x": 0.0, "z": 0, "s": [1.0, 2.0]}), 50)
    assert (abs(predicted.survival - np.exp(-0.5 * np.exp([0, -0.5]))) < 3 * predicted.std_error).all()
    with pytest.raises(InputError, match="stratum of 's' that the model does not know"):
        result.predict_survival(pd.DataFrame({"x": [0.0], "z": 0, "s": 3}), 50)


def test_missed_links_are_reweighted():
    whole = simulated(6_000, wrong=0)
    whole["time"] = np.where(whole.s == "a", np.ceil(whole.time / np.exp(whole.x)), whole.time)
    is_missed = (whole.s == "a") & (np.random.default_rng(0).random(len(whole)) < 0.7)
    data = whole.assign(time=whole.time.mask(is_missed), event=whole.event.astype(float).mask(is_missed))
    target, plain, weighted = (
        linkspark.fit(some, "Surv(time, event) ~ x", **PLAIN, **more)["naive"]
        for some, more in [(whole, {}), (data, {}), (data, {"reweight_by": "s"})]
    )
    assert (
        abs(weighted.params["x"] - target.params["x"])
        < 1.5 * weighted.bse["x"]
        < abs(plain.params - target.params)["x"]
    )


def test_an_entry_at_zero_changes_no_standard_error():
    data, people = simulated(1_500, wrong=0), pd.DataFrame({"x": [0.0], "z": 1})
    without, with_entry = (
        linkspark.fit(data, "Surv(time, event) ~ x + z", **PLAIN, **entry).predict_survival(people, [2, 10, 100])
        for entry in ({}, {"entry": "start"})
    )
    pd.testing.assert_frame_equal(without, with_entry, rtol=1e-6)


def test_numbers_at_risk_count_rows():
    data = simulated(2_000, wrong=0).assign(w=lambda data: 1 + 49 * data.z)
    result = linkspark.fit(data, "Surv(time, event) ~ x", **PLAIN, survey_weights="w", subpopulation="s == 'a'")
    inside, curve = data[data.s == "a"], result.kaplan_meier().set_index("time")
    assert abs(curve.at_risk[20] - (inside.time > 20).sum()) <= 5
    assert f"Events: {inside.event.sum()}," in result.summary()


def test_matched_sets_are_not_corrected_and_say_why():
    data = simulated(1_000).assign(pair=np.arange(1_000) // 4)
    settings = QUICK | {"methods": "naive,unmixed", "mismatch_rate": 0.1}
    result = linkspark.fit(data, "Surv(time, event) ~ x + strata(pair)", **settings)
    assert not result.corrected and "strata are so small" in " ".join(result["unmixed"].warnings)
    assert any("unless cluster is" in warning for warning in result.warnings)


def test_strata_may_differ_by_many_digits():
    data = simulated(600, wrong=0)
    near, far = (linkspark.fit(data, f"Surv(time, event) ~ I(x + {k} * z) + strata(z)", **PLAIN) for k in (0, 60))
    assert far["naive"].params.iloc[0] == pytest.approx(near["naive"].params.iloc[0])


BAD = {
    "The time 'time' must be zero or more": (lambda d: d.assign(time=d.time - 3), {}),
    "The entry 'start' must be before the exit 'time'": (lambda d: d.assign(start=50), {"entry": "start"}),
    "The event 'event' must be 0 or 1": (lambda d: d.assign(event=d.event * 2), {}),
    "'event' is 0 in every row": (lambda d: d.assign(event=0), {}),
    "1 of the 3 levels of 's' have no events": (lambda d: d.assign(event=d.event & (d.s != "a")), {}),
    "not a response for the poisson family": (lambda d: d, {"family": "poisson"}),
    "needs a time and an event on the left": (lambda d: d, {"formula": "time ~ x"}),
    "at least one covariate": (lambda d: d, {"formula": "Surv(time, event) ~ strata(s)"}),
    "needs the cox family": (lambda d: d, {"formula": "time ~ x + strata(s)", "family": "gaussian"}),
    "no form for survival": (lambda d: d, {"methods": "penalized"}),
    "'began'": (lambda d: d, {"entry": "began"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    change, settings = BAD[message]
    with pytest.raises(InputError, match=message):
        linkspark.fit(change(simulated(200)), **{"formula": "Surv(time, event) ~ x + s", **PLAIN, **settings})


def test_what_adds_nothing_is_counted_and_said():
    data = simulated(300, late=True).assign(event=lambda data: data.event & (data.s != "a"))
    data.loc[:4, "time"] = data.start
    result = linkspark.fit(data, "Surv(start, time, event) ~ x + strata(s)", **PLAIN)
    assert list(result.rejected().reason) == ["no time at risk: time equals start"] * 5
    assert any("1 of the 3 strata of 's' have no events" in warning for warning in result.warnings)


def test_a_dummy_with_no_events_is_separation():
    data = simulated(300).assign(event=lambda data: data.event & (data.z == 0))
    fitted = linkspark.fit(data, "Surv(time, event) ~ x + z", **PLAIN)["naive"]
    assert not fitted.converged and "Separation: z" in " ".join(fitted.warnings)
