"""A subpopulation is the sample being described, whatever the rows outside it hold."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surveyed import DESIGN, assert_same, fit, surveyed

import linkspark
from linkspark import InputError
from linkspark.formula.formula import Formula
from linkspark.prepare.study.subpopulation import SUBPOPULATION, Subpopulation
from linkspark.simulate import shuffle_within

RNG = np.random.default_rng(0)
FRAME = surveyed(rows=900, blocks=150).assign(y=lambda rows: rows["true_y"], id=np.arange(900))
FRAME = FRAME.assign(group=RNG.choice(list("bcd"), 900), t=RNG.exponential(size=900), k=RNG.poisson(2, 900))
FRAME = FRAME.assign(ill=np.where(FRAME["y"] > 1, "Yes", "No"), died=1 * (FRAME["k"] > 1))
OUTSIDE = FRAME["age"] < -0.5
INSIDE = {"subpopulation": "age >= -0.5"}
PLAIN = DESIGN | {"methods": "naive", "block_by": "block", "id": "id"}


def holding(frame=FRAME, **values):
    def changed(column, value):
        return (column.astype(str) if isinstance(value, str) else column).mask(OUTSIDE, value)

    return frame.assign(**{name: changed(frame[name], value) for name, value in values.items()})


CASES = {
    "the reference level": ("y ~ group", {"group": "a"}, {}),
    "what is learned": ("y ~ bs(age, df=4) + scale(x) + cut(t, 3)", {"x": np.nan}, {}),
    "undefined terms": ("log(y + 20) ~ log(t)", {"y": -99, "t": 0}, {}),
    "a code that overflows": ("k ~ x", {"x": 9999999}, {"family": "poisson"}),
    "an impossible response": ("k ~ x", {"k": -9}, {"family": "poisson"}),
    "no design": ("y ~ x", {"w": np.nan, "psu": np.nan, "stratum": np.nan}, {}),
    "blanks": ("y ~ x + group", {"y": np.nan, "group": np.nan}, {"missing": "error"}),
    "words among numbers": ("y ~ x", {"y": "NIU", "x": "Not asked"}, {}),
    "a third word": ("ill ~ x", {"ill": "Not in universe"}, {"family": "binomial"}),
    "a stratum": ("Surv(t, died) ~ x + strata(group)", {"group": "a"}, {"family": "cox"}),
    "a category": ("group ~ x", {"group": "a"}, {"family": "multinomial"}),
    "not asked to link": ("y ~ x", {"y": np.nan, "t": np.nan}, {"reweight_by": "t"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_what_the_filtered_file_does(case):
    """Every cluster has rows inside, so that the design is the same too."""
    formula, values, settings = CASES[case]
    found = fit(holding(**values), formula, **PLAIN, **INSIDE, **settings)
    expected = fit(FRAME[~OUTSIDE], formula, **PLAIN, **settings)
    assert list(found["naive"].params.index) == list(expected["naive"].params.index)
    assert_same(found["naive"], expected["naive"], rtol=1e-5)


def test_rows_of_weight_zero_are_outside_too():
    found = fit(holding(group="a", w=0), "y ~ group", **PLAIN)
    assert_same(found["naive"], fit(FRAME[~OUTSIDE], "y ~ group", **PLAIN)["naive"])
    with pytest.raises(InputError, match="does not know"):
        found.predict(pd.DataFrame({"group": ["a"]}))


def test_rare_levels_and_a_constant_response_are_asked_of_it():
    frame = holding(group="a").assign(group=lambda rows: rows["group"].mask(rows.index == (~OUTSIDE).idxmax(), "a"))
    assert any("Disclosure risk: 1 of" in warning for warning in fit(frame, "y ~ group", **PLAIN, **INSIDE).warnings)
    with pytest.raises(InputError, match="the same in every row"):
        fit(FRAME.assign(y=FRAME["y"].where(OUTSIDE, 1)), "y ~ x", **PLAIN, **INSIDE)


def test_a_level_that_lies_in_one_cluster_inside_draws_a_warning():
    frame = FRAME.assign(group=FRAME["group"].mask(OUTSIDE | (FRAME["psu"] == 3), "a"))
    for settings, is_lone in ((INSIDE, True), ({}, False)):
        warnings = fit(frame, "y ~ group", **PLAIN, **settings).warnings
        assert any(warning.startswith("1 of the levels of group lie in one cluster") for warning in warnings) == is_lone


def test_a_row_that_cannot_be_placed_is_outside_and_counted():
    found = fit(FRAME.assign(age=FRAME["age"].mask(OUTSIDE)), "y ~ x", **PLAIN, **INSIDE, missing="error")
    assert_same(found["naive"], fit(FRAME, "y ~ x", **PLAIN, **INSIDE)["naive"])
    assert any(warning.startswith(f"{OUTSIDE.sum()} rows lack a value") for warning in found.warnings)


CORRECTED = PLAIN | {"methods": "unmixed", "mismatch_rate": 0.1}


def test_rows_without_covariates_still_lend_their_responses_and_are_not_judged():
    frame = FRAME.assign(y=FRAME["y"].to_numpy()[shuffle_within(np.random.default_rng(1), FRAME["block"], 0.1)])
    blank = holding(frame, x=np.nan, sex="not asked")
    found = fit(blank, **CORRECTED, **INSIDE, records=True)
    assert_same(found["unmixed"], fit(frame, **CORRECTED, **INSIDE)["unmixed"])
    records = found.records().sort_values("id", ignore_index=True)
    assert (records["p_value"].isna() == OUTSIDE).all() and (records["response"] == frame["y"]).all()
    assert not records["flagged"][OUTSIDE].any() and (records["source_id"] == records["id"])[OUTSIDE].all()


def test_a_code_that_no_row_inside_has_is_no_wrong_partner():
    found = fit(holding(y=9999999), **CORRECTED, **INSIDE)
    assert_same(found["unmixed"], fit(FRAME[~OUTSIDE], **CORRECTED)["unmixed"])


def linked_at_random(rows, size, rate, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(rows), "block": np.arange(rows) // size, "x": rng.normal(size=rows)})
    frame["old"] = rng.random(rows) < 0.7
    frame["true_y"] = 0.5 + np.where(frame["old"], 1, 2) * frame["x"] + rng.normal(size=rows) / 2
    at_random = np.lexsort((rng.random(rows), frame["block"]))
    source = at_random if rate == "ties" else shuffle_within(rng, frame["block"], rate)
    return frame.assign(y=frame["true_y"].to_numpy()[source])


@pytest.mark.parametrize("condition", ["{y} > 0", "{y} > 0 & old", "{y} > x"])
def test_a_condition_on_the_response_travels_with_the_link(condition):
    frame = linked_at_random(6000, 6000, 0.2)
    clean = frame.query(condition.format(y="true_y"))
    found = fit(frame, "y ~ x", mismatch_rate=0.2, subpopulation=condition.format(y="y"))
    target = np.polyfit(clean["x"], clean["true_y"], 1)[::-1]
    assert np.abs((found["unmixed"].params - target) / found["unmixed"].bse).max() < 2.5
    assert np.abs((found["naive"].params - target) / found["naive"].bse).max() > 4


def test_a_permutation_leaves_the_mean_of_the_positive_and_shows_no_stand_in():
    frame = linked_at_random(1500, 5, 0.2).assign(y=lambda rows: rows["y"].clip(lower=0))
    settings = {"block_by": "block", "id": "id", "mismatch_rate": 0.2, "subpopulation": "y > 0", "records": True}
    found = fit(frame, "log(y) ~ 1", **settings)
    assert found["unmixed"].params.item() == pytest.approx(np.log(frame["y"][frame["y"] > 0]).mean())
    assert (found.records().sort_values("id")["response"].isna().to_numpy() == (frame["y"] == 0)).all()


def test_responses_that_give_the_condition_away_draw_a_warning():
    frame = linked_at_random(600, 600, 0.2).assign(earns=lambda rows: rows["y"] > 0)
    warnings = fit(frame, "y ~ x", mismatch_rate=0.2, subpopulation="earns").warnings
    assert any("name that in linked_columns" in warning for warning in warnings)


def test_ties_rest_on_the_blocks_that_lie_inside():
    frame, settings = linked_at_random(6000, 3, "ties"), {"block_by": "block", "mismatch_rate": "ties"}
    found = fit(frame, "y ~ x", **settings, subpopulation="old")
    whole = frame[frame.groupby("block")["old"].transform("all")]
    np.testing.assert_allclose(found["unmixed"].params, fit(whole, "y ~ x", **settings)["unmixed"].params)
    assert found.corrected and abs(found["unmixed"].params["x"] - 1) < 3 * found["unmixed"].bse["x"]
    assert not fit(linked_at_random(1500, 15, "ties"), "y ~ x", **settings, subpopulation="old").corrected


@pytest.mark.parametrize("source", ["register", "pairs"])
def test_a_pools_rows_bring_their_own_weights(source):
    """By hand, for blocks of two. Half of the register is linked, and rows outside have no covariate."""
    register = linked_at_random(1200, 2, 0.2).assign(w=lambda rows: np.exp(rows["x"] / 2))
    own, mate = register.iloc[::2], register.iloc[1::2]
    register = register.assign(x=register["x"].where(register["old"])).drop(columns="y")
    settings = {"block_by": "block", "mismatch_rate": 0.2}
    if source == "pairs":
        sides = [
            pd.DataFrame({"linked_id": own["id"], "register_id": own["id"] + k, "probability": p})
            for k, p in enumerate([0.8, 0.2])
        ]
        register, settings = register.assign(x=linked_at_random(1200, 2, 0.2)["x"]), {"pairs": pd.concat(sides)}
    found = fit(own, "y ~ x", id="id", register=register, survey_weights="w", subpopulation="old", **settings)

    signed = np.concatenate([0.8 * own["w"] * own["old"], -0.2 * mate["w"] * mate["old"]])
    x, y = np.column_stack([np.ones(1200), pd.concat([own, mate])["x"]]), np.tile(own["y"], 2)
    np.testing.assert_allclose(
        found["unmixed"].params, np.linalg.solve(x.T * signed @ x, x.T @ (signed * y)), rtol=1e-6
    )


TRUTHS = st.sampled_from([0.0, 1.0, np.nan])


@given(
    st.lists(st.tuples(TRUTHS, TRUTHS, TRUTHS), min_size=1),
    st.sampled_from(["a & y", "a & (y | b)", "!a & y & b", "a | y"]),
)
def test_a_record_that_is_outside_by_itself_is_so_in_every_pair(rows, text):
    condition = Subpopulation(Formula.parse("1", with_response=False).with_offset(text).offsets[0], frozenset("y"))
    pairs = pd.DataFrame(rows, columns=list("aby")).add_prefix(SUBPOPULATION)
    table = pa.Table.from_pandas(pairs.iloc[:, :2].merge(pairs.iloc[:, 2:], how="cross"))
    is_outside = condition.base_is_outside(table) | condition.linked_is_outside(table)
    assert not (condition.truth(table)[is_outside] == 1).any()


def test_a_census_leaves_the_noise_of_wrong_links():
    census = fit(FRAME, **CORRECTED | {"methods": "naive,unmixed"}, fpc=1)
    assert (census["naive"].bse < 1e-9).all()
    assert_same(census["unmixed"], fit(FRAME, **CORRECTED)["unmixed"])
    assert any("fpc narrows" in warning for warning in census.warnings)


def test_spark_gives_the_same(spark):
    frame, settings = holding(x=np.nan, group="a", w=np.nan), CORRECTED | INSIDE | {"fpc": 40, "reweight_by": "t"}
    frame = frame.assign(y=frame["y"].mask(frame["k"] == 0))
    on_spark = linkspark.fit(
        spark.createDataFrame(frame).repartition(2), "y ~ x + group", **settings, driver_rows=0, sensitivity=False
    )
    assert_same(on_spark["unmixed"], fit(frame, "y ~ x + group", **settings)["unmixed"])
