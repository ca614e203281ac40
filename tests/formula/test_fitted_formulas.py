"""Offsets, responses and columns that cannot be fitted, through the whole job."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import linkspark
from linkspark import InputError
from linkspark.cli import run

_RANDOM, _ROWS = np.random.default_rng(5), 240
REGISTER = pd.DataFrame(
    {
        "id": range(_ROWS + 60),
        "block": np.arange(_ROWS + 60) % 60,
        "x": _RANDOM.normal(size=_ROWS + 60),
        "t": _RANDOM.uniform(0.5, 3, _ROWS + 60),
    }
).assign(log_t=lambda rows: np.log(rows.t))
FRAME = REGISTER[:_ROWS].assign(
    y=lambda rows: _RANDOM.poisson(3 * rows.t * np.exp(0.4 * rows.x)),
    n=_RANDOM.integers(4, 15, _ROWS),
    s=lambda rows: _RANDOM.binomial(rows.n, 1 / (1 + np.exp(-rows.x))),
    f=lambda rows: rows.n - rows.s,
    died=lambda rows: _RANDOM.random(_ROWS) < 1 / (1 + np.exp(-rows.x)),
    status=lambda rows: np.where(rows.died, "Dead", "Alive"),
    year=2010 + np.arange(_ROWS) % 12,
    day=pd.date_range("2020-01-01", periods=_ROWS),
)
PAIRS = pd.DataFrame(
    {
        "linked_id": np.repeat(range(_ROWS), 2),
        "register_id": (np.arange(_ROWS)[:, None] + [0, 7]).ravel() % _ROWS,
        "probability": [0.9, 0.1] * _ROWS,
    }
)


def naive(formula, frame=FRAME, **options):
    return linkspark.fit(frame, formula, **{"methods": "naive", "records": False} | options)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def logistic(outcome):
    return sm.GLM(outcome.astype(float), sm.add_constant(FRAME.x), sm.families.Binomial()).fit(tol=1e-12).params


@pytest.mark.parametrize(
    "options",
    [
        {"register": REGISTER, "block_by": "block", "mismatch_rate": 0.1, "methods": "lahiri_larsen"},
        {"register": REGISTER, "pairs": PAIRS, "methods": "lahiri_larsen"},
        {"pairs": PAIRS, "methods": "lahiri_larsen"},
        {"validation": FRAME[::3], "methods": "penalized"},
    ],
    ids=["register", "pairs and register", "pairs", "validation"],
)
def test_an_offset_is_the_same_however_it_is_written(options):
    def fitted(formula, **offset):
        result = naive(formula, family="poisson", id="id", **options, **offset)
        method = options["methods"]
        return [*result[method].params, *result[method].bse, *result.predict(REGISTER[-3:], method).prediction]

    expected = fitted("y ~ x", offset="log_t")
    np.testing.assert_allclose(fitted("y ~ x + offset(log(t))"), expected, rtol=1e-6)
    np.testing.assert_allclose(fitted("y ~ x", offset="log(t)"), expected, rtol=1e-6)
    np.testing.assert_allclose(fitted("y ~ x + offset(log(t) - t)", offset="t"), expected, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + offset(0 * t)"])
def test_a_column_with_the_settings_very_name_wins(formula, tmp_path):
    frame = FRAME.assign(**{"log(t)": FRAME.x**2})
    naive(formula, frame, offset="log(t)").save(tmp_path / "out")
    expected = sm.OLS(frame.y - frame.x**2, sm.add_constant(frame.x)).fit().fittedvalues + frame.x**2
    np.testing.assert_allclose(linkspark.load(tmp_path / "out").predict(frame).prediction, expected)


def test_a_stored_offset_expression_rejects_rows_as_the_fit_did(tmp_path):
    frame = FRAME.assign(t=FRAME.t.mask(FRAME.id == 1, 0).mask(FRAME.id == 2))
    result = naive("y ~ x", frame, family="poisson", offset="log(t)")
    assert result.to_dict()["data"]["drops"] == {"missing: t": 1, "not finite: log(t)": 1}
    result.save(tmp_path / "out")
    found = linkspark.load(tmp_path / "out").predict(frame[:3])
    assert found.reason.dropna().tolist() == ["not finite: log(t)", "missing: t"]
    assert found.prediction[0] == pytest.approx(frame.t[0] * np.exp(result["naive"].params @ [1, frame.x[0]]))


def test_cbind_is_trials():
    frame = FRAME.assign(**{name: FRAME[name].mask(FRAME.id == 3, 0) for name in "snf"})
    options = {"family": "binomial", "id": "id", "block_by": "block", "repair": "all", "validation": frame[::3]}
    options |= {"methods": "naive,penalized,mixture"}
    bound, plain = (
        linkspark.fit(frame, "cbind(s, f) ~ x", **options),
        linkspark.fit(frame, "s ~ x", trials="n", **options),
    )
    pd.testing.assert_frame_equal(bound.coefficients(), plain.coefficients())
    pd.testing.assert_frame_equal(bound.records(), plain.records())
    assert (bound.records().repaired_trials != bound.records().id.map(frame.n)).any()
    assert bound.rejected().reason.tolist() == ["zero: cbind(s, f)"]


@pytest.mark.parametrize(
    ("one", "zero"), [("Dead", "Alive"), ("Dead", "alive"), ("M", "F"), ("Yes", "No"), ("y", "n"), ("pos", "neg")]
)
def test_a_text_response_says_which_level_counts(one, zero):
    result = naive("status ~ x", FRAME.assign(status=np.where(FRAME.died, one, zero)), family="binomial")
    np.testing.assert_allclose(result["naive"].params, logistic(FRAME.died))
    assert said(result, f"{one!r} counts as 1 and {zero!r} as 0")


def test_numbers_held_as_text_are_no_levels():
    result = naive("y ~ x", FRAME.assign(y=np.resize(["1.5", "1.50", "2"], _ROWS)))
    assert result.warnings == naive("y ~ x", FRAME.assign(y=np.resize([1.5, 1.5, 2], _ROWS))).warnings


def test_a_rare_second_level_is_no_stray_word():
    rare = FRAME.id.isin([5, 77])
    result = naive("test ~ x", FRAME.assign(test=np.where(rare, "P", "N")), family="binomial")
    np.testing.assert_allclose(result["naive"].params, logistic(rare))


def test_a_categorical_response_keeps_its_order_and_a_factor_may_be_of_numbers():
    frame = FRAME.assign(status=pd.Categorical(FRAME.status, ["Dead", "unused", "Alive"]), code=2 - FRAME.died)
    for formula in ("status ~ x", "factor(code) ~ x"):
        np.testing.assert_allclose(naive(formula, frame, family="binomial")["naive"].params, logistic(~FRAME.died))


def test_a_text_response_from_a_file_with_gaps_and_a_validation_file(tmp_path):
    FRAME.assign(status=FRAME.status.mask(FRAME.id < 4, "NA")).to_csv(tmp_path / "in.csv", index=False)
    FRAME[FRAME.died].to_csv(tmp_path / "dead.csv", index=False)
    flags = ["--family", "binomial", "--methods", "naive", "--validation", str(tmp_path / "dead.csv"), "--quiet"]
    assert run(["fit", str(tmp_path / "in.csv"), "--formula", "status ~ x", *flags, "--output", f"{tmp_path}/out"]) == 0
    model = json.loads((tmp_path / "out" / "model.json").read_text())
    assert model["design"]["response_levels"] == ["Alive", "Dead"]
    assert model["data"]["drops"] == {"missing: status": 4}
    assert model["data"]["validation"]["rows_used"] == FRAME.died.sum()
    assert pd.read_parquet(tmp_path / "out" / "records").response.sum() == FRAME.died[4:].sum()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("p ~ x", {"trials": "n"}, "looks like proportions"),
        ("p ~ x", {"trials": 20}, "looks like proportions"),
        ("s / n ~ x", {"trials": "n", "weights": "n"}, "looks like proportions"),
        ("cbind(p, n - p) ~ x", {}, "looks like proportions"),
        ("cbind(s, f) ~ x", {"trials": "n"}, "leave out the setting trials"),
        ("cbind(s, f) ~ x", {"family": "gaussian"}, "Set family to binomial"),
        ("cbind(s, s - n) ~ x", {}, "two counts of zero or more"),
        ("status ~ x", {"family": "gaussian"}, "needs the binomial family"),
        ("three ~ x", {}, "three == 'level'"),
        ("twins ~ x", {}, "only in letter case"),
        ("factor(n) ~ x", {}, "more than two levels"),
        ("status ~ x", {"validation": FRAME.assign(status="Lost")}, "one of the two levels"),
        ("died ~ x", {"offset": "log(tt)"}, r"no column 'tt' \(offset\)"),
        ("died ~ x", {"offset": "person years"}, "no column 'person years'"),
        ("died ~ relevel(factor(year), ref=2012)", {}, "write ref='2012'"),
        ("died ~ factor(year, levels=2010:2015)", {}, "6 of the levels in the data are not listed"),
        ("died ~ ns(pmax(x, 0), 4)", {}, "lower df or give knots"),
        ("died ~ cut(scale(x), c(-1, 0, 1))", {}, "outside the breaks"),
    ],
)
def test_refusals(formula, options, message):
    others = {"three": FRAME.status.mask(FRAME.id < 9, "Lost"), "twins": np.where(FRAME.died, "Dead", "dead")}
    with pytest.raises(InputError, match=message):
        naive(formula, FRAME.assign(p=FRAME.s / FRAME.n, **others), **{"family": "binomial"} | options)


def test_proportions_are_fitted_in_the_two_right_ways():
    frame = FRAME.assign(p=FRAME.s / FRAME.n)
    expected = sm.GLM(FRAME[["s", "f"]], sm.add_constant(FRAME.x), sm.families.Binomial()).fit(tol=1e-12).params
    for formula, options in (("round(p * n) ~ x", {"trials": "n"}), ("p ~ x", {"weights": "n"})):
        np.testing.assert_allclose(naive(formula, frame, family="binomial", **options)["naive"].params, expected)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + x^2", {}, "write I(x^2)"),
        ("y ~ x / t", {}, "does not divide"),
        ("y ~ I(status %in% c('Dead', 'Lots') | x > 1)", {}, "compares status with 'Lots', which no row has"),
        ("mixed == 'Dead' ~ x", {}, "differs from the formula's text only in letter case"),
        ("y ~ relevel(factor(n), ref=5)", {}, "ref=5 is a position"),
        ("y ~ x + offset(log(t))", {"offset": "log(t)"}, "counts twice"),
        ("y ~ cut(x, 3)", {}, "Disclosure risk: the breaks"),
        ("100 * s / n ~ x", {"family": "binomial", "trials": 500}, "percentages"),
    ],
)
def test_warnings(formula, options, message):
    frame = FRAME.assign(mixed=FRAME.status.mask(FRAME.id < 9, "DEAD"))
    assert said(naive(formula, frame, **options), message)


def test_an_ordinary_model_draws_no_warning_about_its_formula():
    assert naive("y ~ status / x + I(status == 'Dead' & x > 0)").warnings == naive("y ~ x").warnings


@pytest.mark.parametrize("day", [FRAME.day, FRAME.day.dt.date, FRAME.day.astype(str)], ids=["time", "date", "text"])
@pytest.mark.parametrize("date", ["'2020-03-15'", "as.Date('2020-03-15')"])
def test_a_date_that_is_compared_stays_a_date(day, date):
    columns = np.column_stack([np.ones(_ROWS), FRAME.id, FRAME.day >= "2020-03-15"])
    found = naive(f"y ~ day + I(day >= {date})", FRAME.assign(day=day))["naive"].params
    np.testing.assert_allclose(found[1:], sm.OLS(FRAME.y, columns).fit().params[1:])


def test_the_cube_of_a_year_is_not_called_aliased_and_the_advice_works():
    model = naive("y ~ year + I(year^2) + I(year^3) + I(2 * year + 1)").to_dict()
    assert (model["ill_conditioned"], model["aliased"]) == (["I(year ^ 3)"], ["I(2 * year + 1)"])
    assert any("I(year ^ 3)" in warning and "Centre" in warning for warning in model["warnings"])
    centred = naive("y ~ year + I(center(year)^2) + I(center(year)^3)")
    assert centred["naive"].params.iloc[-1] == pytest.approx(np.polyfit(FRAME.year - 2015, FRAME.y, 3)[0])


@settings(max_examples=15)
@given(st.sampled_from([0, 50, 2000, 19_000, 10**5]), st.integers(4, 60), st.sampled_from(["1", "0 + status"]))
def test_only_true_combinations_are_called_aliased(origin, span, first):
    frame = FRAME.assign(u=origin + (FRAME.id % span) * 1.1)
    near = naive(f"y ~ {first} + u + I(u^2)" + " + I(u^3)" * (origin < 10**5 and span > 20), frame).to_dict()
    assert not near["aliased"]
    exact = naive(f"y ~ {first} + u + I(u^2) + x + I(x / 3 + u / 7) + I((u - {origin})^2)", frame).to_dict()
    assert len(exact["aliased"]) == 2


def test_spark_gives_the_same(spark):
    formula = "status ~ ns(x, knots=0) + cut(t, 0:3) + I(year %in% 2010:2012 & x > 0) + offset(log(t)) + I(2 * (t > 0))"
    options = {"family": "binomial", "driver_rows": 0}
    on_spark = naive(formula, spark.createDataFrame(FRAME[["status", "x", "t", "year"]]), **options)
    in_process = naive(formula, **options)
    pd.testing.assert_frame_equal(on_spark.coefficients(), in_process.coefficients())
    assert on_spark.warnings == in_process.warnings
