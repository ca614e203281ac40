"""Binomial and Poisson regression where the link is the event."""

import numpy as np
import pandas as pd
import pytest
from cohort import RATES, audit_variance, cluster_variance, cohort, false_chances, linearised, true_events_and_time
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import linkspark
from linkspark import InputError
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Outcomes, StatedEvents

FRAME = cohort(240)
MODELS = {
    "binary": ("died ~ x", {"family": "binomial"}),
    "rate": ("died ~ x + offset(log(time))", {"family": "poisson", "follow_up_end": "end"}),
    "counts": ("visits ~ x", {"family": "poisson", "offset": "log(end)"}),
}


def fit(model="binary", frame=FRAME, **more):
    formula, usual = MODELS[model]
    return linkspark.fit(frame, formula, **({"sensitivity": False, "quiet": True} | RATES | usual | more))


def by_hand(model, weight=1.0):
    x, (visits, end, group) = (
        np.column_stack([np.ones(len(FRAME)), FRAME["x"]]),
        FRAME[["visits", "end", "group"]].T.values,
    )

    def figures(copies, m, f):
        y, time = true_events_and_time(FRAME, copies, m, f)
        if model == "counts":
            y, time = (visits - false_chances(FRAME, copies, m, f, True) * end) / (1 - m[group.astype(int)]), end
        beta, w = np.array([-1.0, 0.5]), copies * weight
        for _ in range(8):
            mu = special.expit(x @ beta) if model == "binary" else time * np.exp(x @ beta)
            slope = mu * (1 - mu) if model == "binary" else mu
            beta = beta + np.linalg.solve(x.T * (w * slope) @ x, x.T @ (w * (y - mu)))
        return beta

    return figures


@pytest.mark.parametrize("model", MODELS)
def test_estimates_and_errors_are_those_of_the_long_way(model):
    figures = by_hand(model)
    beta, moves = linearised(figures, len(FRAME))
    result = fit(model, audit_size=100)
    assert (result.recommended, result.corrected, list(result)) == ("unmixed", True, ["naive", "unmixed"])
    assert result["unmixed"].params.to_numpy() == pytest.approx(beta, rel=1e-8)
    variance = np.sum(moves**2, axis=0) + audit_variance(figures, len(FRAME), 100)
    assert result["unmixed"].bse.to_numpy() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_a_design_weights_the_fit_and_not_the_groups_totals():
    beta, moves = linearised(by_hand("rate", FRAME["w"].to_numpy()), len(FRAME))
    found = fit("rate", survey_weights="w", cluster="psu")["unmixed"]
    assert found.params.to_numpy() == pytest.approx(beta, rel=1e-8)
    assert found.bse.to_numpy() == pytest.approx(np.sqrt(cluster_variance(moves, FRAME["psu"])), rel=1e-4)


def test_replicates_are_close_to_a_jackknife_by_hand():
    copies = [(FRAME["psu"] != left_out).to_numpy() * 40 / 39 for left_out in range(40)]
    frame = FRAME.assign(**{f"rep{n}": FRAME["w"] * one for n, one in enumerate(copies)})
    found = fit(frame=frame, survey_weights="w", replicate_weights="rep*", replicate_method="jackknife")["unmixed"]
    rates = FRAME.groupby("group")[["m", "f"]].first().T.values
    betas = [by_hand("binary", FRAME["w"].to_numpy())(one, *rates) for one in copies]
    assert found.bse.to_numpy() == pytest.approx(np.sqrt(39 * np.var(betas, axis=0)), rel=0.005)


def test_trials_are_so_many_people():
    people = FRAME.assign(x=FRAME["x"].round())
    cells = people.groupby(["x", "m", "f"], as_index=False).agg(died=("died", "sum"), n=("died", "size"))
    assert fit(frame=cells, trials="n")["unmixed"].params.values == pytest.approx(fit(frame=people)["unmixed"].params)


def test_rates_of_zero_leave_the_fit_alone():
    result = fit("rate", missed_rate=0, false_link_rate=0)
    pd.testing.assert_frame_equal(result["unmixed"].table(), result["naive"].table(), rtol=1e-6)


@given(st.floats(0, 0.5), st.floats(0, 0.4), st.floats(0.01, 0.45))
def test_the_three_outcomes_have_the_true_one_as_their_mean(m, f, p):
    group = [np.array([value]) for value in (m + f * 1j, m, f, p, 1.0)]
    rates = EventRates(StatedEvents(m, f), None, *group, are_counts=False)
    linked, unlinked = np.array(rates.shares(range(2), Outcomes(np.array([1.0, 0.0]), np.ones(2)))).T
    q, risk = rates.false_chance[0], rates.true_events[0]
    assert (1 - m) * linked + m * unlinked == pytest.approx([1, 0, 0], abs=1e-9)
    event, none, false = q * linked + (1 - q) * unlinked
    assert (event + false, none) == pytest.approx((0, 1), abs=1e-9)
    assert (q * (1 - risk), (1 - m) * risk) == pytest.approx((f * p, (1 - f) * p))


def test_the_grid_holds_the_fits_at_its_rates_and_is_stored(tmp_path):
    result = fit(missed_rate=0.35, false_link_rate=0.04, sensitivity=True, output=tmp_path / "out")
    grid = result.sensitivity().set_index(["missed_rate", "false_link_rate"])
    assert grid.loc[(0, 0), "estimate"].to_numpy() == pytest.approx(result["naive"].params)
    other = fit(missed_rate=0.175, false_link_rate=0.08)["unmixed"]
    assert grid.loc[(0.175, 0.08), ["estimate", "std_error"]].T.values == pytest.approx(
        np.array([other.params, other.bse])
    )
    assert (0.7, 0) not in grid.index
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "sensitivity.csv"), result.sensitivity())
    loaded = linkspark.load(tmp_path / "out")
    assert loaded.summary() == result.summary()
    for text in (loaded.summary(), (tmp_path / "out" / "report.html").read_text()):
        assert all(words in " ".join(text.split()) for words in ("8.0% false", "contradict the data", "fall at random"))
    assert "wrong partners" in result.to_dict()["left_out"]["mixture"]
    for ask in (loaded.records, lambda: loaded.assess(FRAME)):
        with pytest.raises(InputError, match="no records"):
            ask()


def test_a_level_with_too_few_links_for_the_rates_is_not_corrected():
    frame = FRAME.assign(rare=(FRAME["died"] == 0) & (FRAME["x"] < 0) | (FRAME.index == FRAME["died"].idxmax()))
    result = linkspark.fit(frame, "died ~ rare", family="binomial", false_link_rate=0.2, sensitivity=False)
    assert (result.corrected, result["unmixed"].converged) == (False, False)
    assert "no finite estimate of rare" in result.reason


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("binary", {"missed_rate": 0.9, "false_link_rate": 0.0}, "more true events than people"),
        ("binary", {"missed_rate": 0.8, "false_link_rate": 0.6}, "at least as likely to be linked"),
        ("binary", {"frame": FRAME.assign(m=np.where(FRAME["group"], 0.1, 0.987))}, "in 1 of the 3 groups"),
        ("binary", {"frame": FRAME.assign(m=1.0)}, "Column 'm' must be at least 0 and below 1"),
        ("binary", {"frame": cohort(600).assign(m=np.linspace(0, 0.1, 600))}, "over 500 distinct pairs"),
        ("binary", {"false_link_rate": 3}, "false_link_rate is a share"),
        ("binary", {"mismatch_rate": 0.1}, "mismatch_rate cannot be used with missed_rate"),
        ("binary", {"top_k": 5}, "no records"),
        ("binary", {"family": "gaussian"}, "not for the gaussian family"),
        ("binary", {"methods": "mixture"}, "the link is the event"),
        ("binary", {"follow_up_end": 6}, "needs a survival model"),
        ("counts", {"follow_up_end": "end"}, "not a count"),
        ("rate", {"follow_up_end": 3}, "runs past follow_up_end"),
        ("rate", {"frame": FRAME.assign(end=FRAME["end"].where(FRAME["x"] < 1))}, "follow_up_end is empty"),
    ],
)
def test_refusals(model, changes, message):
    with pytest.raises(InputError, match=message) as refusal:
        fit(model, **changes)
    assert "987" not in str(refusal.value)


def test_doubts_about_the_time_at_risk_are_said():
    assert any("give follow_up_end" in warning for warning in fit("rate", follow_up_end=None).warnings)
    assert any("leave before their follow_up_end" in warning for warning in fit("rate", follow_up_end=6).warnings)
    assert not fit("rate", frame=FRAME.assign(end=FRAME["end"].where(FRAME["died"] == 1))).warnings


@pytest.mark.spark
def test_spark_agrees(spark):
    more = {"audit_size": 200, "survey_weights": "w", "cluster": "psu", "shard_rows": 100, "driver_rows": 0}
    on_spark = fit("rate", spark.createDataFrame(FRAME), **more)
    pd.testing.assert_frame_equal(on_spark.coefficients(), fit("rate", **more).coefficients(), rtol=1e-5)
    tables = [linkspark.table(df, "died", "sex", **RATES, **more) for df in (spark.createDataFrame(FRAME), FRAME)]
    pd.testing.assert_frame_equal(*(table.to_frame() for table in tables), rtol=1e-5)
