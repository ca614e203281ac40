"""A column that a row does not need, wherever the formula is computed; and rejections that change the estimand."""

import numpy as np
import pandas as pd
import pytest

import linkspark

RANDOM, ROWS = np.random.default_rng(0), 400
PLAIN = {"methods": "naive", "records": False, "sensitivity": False}
FRAME = pd.DataFrame({"id": range(ROWS), "block": np.arange(ROWS) // 4, "x": RANDOM.normal(size=ROWS)})
FRAME["smoker"] = RANDOM.integers(0, 2, ROWS)
FRAME["Cigs"] = np.where(FRAME.smoker, RANDOM.integers(1, 30, ROWS), np.nan)
FRAME["filled"] = FRAME.Cigs.fillna(0)
FRAME["y"] = FRAME.x + FRAME.filled / 10 + RANDOM.normal(size=ROWS)
FRAME["t"], FRAME["e"] = RANDOM.exponential(np.exp(-FRAME.x)), RANDOM.integers(0, 2, ROWS)
FRAME["flag"] = FRAME.x > 0
CHOICE = "ifelse(smoker == 1, cigs, 0)"
PAIRS = pd.DataFrame({"linked_id": np.repeat(FRAME.id, 2), "probability": [0.9, 0.1] * ROWS})
PAIRS["register_id"] = PAIRS.linked_id ^ np.array([0, 1] * ROWS)


def said(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ x + {}", {"block_by": "block", "mismatch_rate": 0.1}),
        ("y ~ x + {}", {"block_by": "block", "mismatch_rate": 0.1, "register": FRAME}),
        ("y ~ x + {}", {"pairs": PAIRS}),
        ("y ~ x + scale({})", {"mismatch_rate": 0.1}),
        ("y ~ x + offset({} / 10)", {"mismatch_rate": 0.1}),
        ("{} ~ x", {"mismatch_rate": 0.1, "reweight_by": "x", "register": pd.concat([FRAME, FRAME.head(99)])}),
        ("Surv(t, e) ~ {}", {"family": "cox", "mismatch_rate": 0.1}),
    ],
)
def test_a_branch_not_taken_is_as_good_as_filled_in(formula, settings):
    gaps, filled = (
        linkspark.fit(FRAME, formula.format(term), id="id", **PLAIN | {"methods": "unmixed"} | settings)
        for term in (CHOICE, "filled")
    )
    assert gaps.to_dict()["data"]["rows_used"] == ROWS
    np.testing.assert_allclose(gaps["unmixed"].params, filled["unmixed"].params, rtol=1e-6)


def test_a_branch_that_is_taken_blames_its_column_in_fit_and_in_predict():
    frame = FRAME.assign(smoker=np.where(FRAME.id < 20, 1, FRAME.smoker))
    lacking = (frame.smoker == 1) & frame.Cigs.isna()
    result = linkspark.fit(frame, f"y ~ {CHOICE}", **PLAIN)
    assert result.to_dict()["data"]["drops"] == {"missing: Cigs": lacking.sum()}
    assert list(result.predict(frame).prediction.isna()) == list(lacking)
    assert result.predict(pd.DataFrame({"smoker": [0], "cigs": [None]})).prediction[0] == result["naive"].params.iloc[0]


def test_a_gap_that_in_takes_for_false_is_counted():
    result = linkspark.fit(FRAME, "y ~ I(cigs %in% 1:9)", **PLAIN)
    assert said(result, f"In {FRAME.Cigs.isna().sum()} rows cigs is missing")


@pytest.mark.parametrize("spelling", [{True: True, False: False}, {True: "TRUE", False: "FALSE"}])
def test_a_logical_column_is_a_category_in_a_stored_model_too(spelling, tmp_path):
    frame = FRAME.assign(flag=FRAME.flag.map(spelling))
    linkspark.fit(frame, "y ~ flag + flag:filled", **PLAIN).save(tmp_path / "model")
    loaded = linkspark.load(tmp_path / "model")
    assert list(loaded["naive"].params.index) == ["Intercept", "flag", "flag[False]:filled", "flag[True]:filled"]
    by_group = linkspark.fit(FRAME, "y ~ C(flag) * filled", **PLAIN).predict(FRAME).prediction
    np.testing.assert_allclose(loaded.predict(FRAME.assign(flag=FRAME.flag * 1)).prediction, by_group)


def test_an_interaction_that_r_leaves_incomplete_draws_a_warning():
    assert said(linkspark.fit(FRAME, "y ~ x:t + t:C(smoker)", **PLAIN), "leaves out t, which")
    assert not said(linkspark.fit(FRAME, "y ~ x:t + t * C(smoker)", **PLAIN), "leaves out")


@pytest.mark.parametrize(
    ("frame", "formula", "family", "message"),
    [
        (
            FRAME.assign(t=FRAME.t.where(FRAME.e == 1)),
            "Surv(t, e) ~ x",
            "cox",
            "censored rows were rejected .missing: t",
        ),
        (FRAME.assign(t=FRAME.t * FRAME.e), "Surv(t, e) ~ x", "weibull", "censored rows were rejected .zero: t"),
        (FRAME.assign(x=FRAME.x.where(FRAME.e == 0)), "Surv(t, e) ~ x", "cox", "rows with the event were rejected"),
        (FRAME, "smoker ~ x + cigs", "binomial", "rows where smoker counts as 0 were rejected .missing: Cigs"),
    ],
)
def test_losing_one_outcome_stops_the_fit(frame, formula, family, message):
    with pytest.raises(linkspark.InputError, match=message):
        linkspark.fit(frame, formula, family=family, **PLAIN)


@pytest.mark.parametrize(
    ("frame", "formula", "settings", "words"),
    [
        (FRAME.assign(e=FRAME.e.where(FRAME.e == 1)), "Surv(t, e) ~ x", {}, "No row that is used is censored"),
        (FRAME.assign(t=FRAME.t.where(FRAME.e == 1)), "Surv(t, e) ~ x", {"reweight_by": "x"}, "is censored, and"),
        (FRAME.assign(t=FRAME.t.where(FRAME.e + FRAME.smoker > 0)), "Surv(t, e) ~ x", {}, "Of the censored rows, "),
        (FRAME, "log(filled) ~ x", {}, "only the rows with a finite log(filled)"),
        (FRAME, "y ~ smoker + cigs", {}, "values of smoker that no used row has"),
        (FRAME, "y ~ C(smoker) + cigs", {}, "values of C(smoker) that no used row has"),
    ],
)
def test_a_loss_that_changes_what_is_estimated_is_named(frame, formula, settings, words):
    family = "cox" if "Surv" in formula else "gaussian"
    assert said(linkspark.fit(frame, formula, family=family, **PLAIN, **settings), words)


@pytest.mark.parametrize("left", ["Surv(t, e)", "Surv(t)"])
def test_rows_lost_at_random_are_only_counted(left):
    whole, holed = (
        linkspark.fit(frame, f"{left} ~ x + C(smoker)", family="cox", **PLAIN).warnings
        for frame in (FRAME, FRAME.assign(t=FRAME.t.where(FRAME.id % 3 > 0)))
    )
    assert set(holed) - set(whole) == {"134 of 400 rows were rejected: missing: t (134)."}
