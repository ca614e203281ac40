"""A cell with few events, or none, has an interval that says how little it knows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import linkspark


def two_areas(events, rows=30):
    died = np.concatenate([np.arange(rows) < events, np.arange(200) < 80]).astype(int)
    return pd.DataFrame({"area": np.repeat(["a", "b"], [rows, 200]), "died": died, "years": 2.5, "at_risk": 4})


def first_cell(df, response="died", **given):
    found = linkspark.table(df, response, "area", min_cell=1, **given).to_frame()
    return found[found[response] == "1"].iloc[0] if response in found else found.iloc[0]


@pytest.mark.parametrize("statistic", ["mean", "share", "total", "count"])
@pytest.mark.parametrize("events", [0, 30])
def test_all_or_none_get_clopper_and_pearsons_interval(statistic, events):
    cell, exact = first_cell(two_areas(events), statistic=statistic), stats.binomtest(events, 30).proportion_ci()
    if statistic in ("mean", "share"):
        assert (cell.ci_low, cell.ci_high) == pytest.approx(exact)
    else:
        assert cell.ci_low <= 30 * exact.low + 1e-9 and cell.ci_high >= 30 * exact.high - 1e-9


def test_rates_with_no_events_get_the_exact_bound():
    df = two_areas(0)
    assert first_cell(df, exposure="years").ci_high == pytest.approx(-np.log(0.025) / 75)
    assert first_cell(df, trials="at_risk").ci_high == pytest.approx(1 - 0.025 ** (1 / 120))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 9), st.integers(20, 400))
def test_few_events_never_get_less_than_the_exact_interval(events, rows):
    cell, exact = first_cell(two_areas(events, rows)), stats.binomtest(events, rows).proportion_ci()
    assert 0 <= cell.ci_low <= exact.low + 1e-9 and cell.ci_high == pytest.approx(exact.high)


def test_uneven_weights_and_few_clusters_widen_the_bound():
    df = two_areas(0).assign(w=np.tile([1.0, 3.0], 115), unit=np.arange(230) % 5)
    assert first_cell(df, survey_weights="w").ci_high == pytest.approx(1 - 0.025 ** (1 / 24))
    size = 30 * (stats.t.ppf(0.975, 29) / stats.t.ppf(0.975, 4)) ** 2
    assert first_cell(df, cluster="unit").ci_high == pytest.approx(1 - 0.025 ** (1 / size))


@pytest.mark.parametrize("known", [{"mismatch_rate": 0.2}, {"missed_rate": 0.2, "false_link_rate": 0.05}])
def test_a_correction_to_below_zero_keeps_a_bound_above_the_plain_one(known):
    cell = first_cell(two_areas(0), **known)
    assert (cell.corrected, cell.ci_low, cell.note) == (0, 0, "bounded")
    assert cell.ci_high == pytest.approx((1 - 0.025 ** (1 / 30)) / 0.8, rel=0.05)


@pytest.mark.parametrize("known", [{}, {"mismatch_rate": 0.02}, {"statistic": "total"}])
def test_an_amount_that_never_varies_has_no_interval(known):
    df = two_areas(0).assign(paid=lambda df: df["died"] * 12.5)
    cell = first_cell(df, "paid", **known)
    assert np.isnan([cell.ci_low, cell.ci_high]).all() and cell.note


@pytest.mark.parametrize("known", [{}, {"mismatch_rate": 0.1}, {"statistic": "share"}, {"trials": "at_risk"}])
def test_a_file_with_no_event_at_all_has_a_table(known):
    found = linkspark.table(two_areas(0).assign(died=0), "died", "area", **known).to_frame().iloc[0]
    assert 0.02 < found.ci_high - found.ci_low < 0.12


def test_a_cell_has_the_degrees_of_freedom_of_its_own_clusters():
    df = two_areas(0).assign(paid=np.sin(np.arange(230)), unit=np.append(np.arange(30) % 4, 4 + np.arange(200) % 50))
    found = linkspark.table(df, "paid", "area", cluster="unit").to_frame()
    np.testing.assert_allclose((found.ci_high - found.plain) / found.plain_se, stats.t.ppf(0.975, [3, 49, 53]))


def test_codes_outside_a_subpopulation_are_not_its_levels():
    df = two_areas(0)
    more = pd.concat([df.assign(asked=True), df.assign(asked=False, died=99)])
    for statistic in ("mean", "share"):
        within, alone = (
            linkspark.table(rows, "died", "area", statistic=statistic, **given).to_frame()
            for rows, given in ((more, {"subpopulation": "asked"}), (df, {}))
        )
        pd.testing.assert_frame_equal(within, alone, rtol=0.03)
