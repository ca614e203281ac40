import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from alike import TERMS, alike_file, gaps
from hypothesis import given
from hypothesis import strategies as st

import linkspark
from linkspark.engine.segments import Segments
from linkspark.prepare.partners import neighbourhoods
from linkspark.prepare.partners.neighbourhoods import FEWEST_NEIGHBOURS, first_rows

QUICK = {"mismatch_rate": 0.2, "id": "id", "methods": "unmixed", "sensitivity": False, "records": False}


def fitted(file, **settings):
    return linkspark.fit(file, f"y ~ {TERMS}", **QUICK | settings)


def test_neighbours_correct_only_what_wrong_links_weakened():
    file = alike_file(1, 8000)
    result = fitted(file, linked_on=["sex", "age"], methods=None, records=True)
    assert result.recommended == "unmixed" and gaps(result["unmixed"]).abs().max() < 2.5
    assert gaps(result["naive"])["income"] < -10 and gaps(fitted(file)["unmixed"])["female"] > 8
    assert set(result) <= {"naive", "unmixed", "trimmed"} and "neighbours" in result.to_dict()["left_out"]["mixture"]
    records = result.records()
    assert records["block_size"].min() >= FEWEST_NEIGHBOURS
    assert records["repaired_response"].equals(records["response"])


def test_it_equals_least_squares_on_responses_less_the_other_neighbours_mean():
    file = alike_file(2, 600)
    groups = file.groupby(["sex", "area"])["y"]
    others = (groups.transform("sum") - file["y"]) / (groups.transform("size") - 1)
    expected = sm.OLS((file["y"] - 0.2 * others) / 0.8, sm.add_constant(file[TERMS.split(" + ")])).fit().params
    for settings in ({"linked_on": ["sex", "area"]}, {"linked_on": ["sex"], "block_by": ["area"]}):
        np.testing.assert_allclose(fitted(file, **settings)["unmixed"].params, expected, rtol=1e-7)


def test_rows_that_are_alone_in_their_block_have_neighbours_in_other_blocks():
    file = alike_file(3, 6000)
    result = fitted(file, linked_on=["sex", "age"], block_by=["id"])
    assert result.mismatch_rate["estimate"] == pytest.approx(0.2) and gaps(result["unmixed"]).abs().max() < 3


def test_dates_text_and_missing_values_cost_no_row_and_keep_their_order(tmp_path):
    file = alike_file(4, 1500)
    file.loc[::17, "area"] = np.nan
    born = pd.Timestamp("2020-06-15") - pd.to_timedelta(365 * file["age"], "D")
    by_numbers = fitted(file.assign(born=-file["age"]), linked_on=["sex", "born", "area"])
    as_text = file.assign(born=born.dt.strftime("%d/%m/%Y"), sex=file["sex"].map({0: "männlich", 1: "weiblich"}))
    as_text["area"] = (file["area"] + 7).map("{:.0f}".format).replace("nan", None)
    for other in (file.assign(born=born), file.assign(born=born.dt.date), as_text):
        result = fitted(other, linked_on=["sex", "born", "area"])
        assert result.to_dict()["data"]["rows_used"] == len(file)
        pd.testing.assert_series_equal(result["unmixed"].params, by_numbers["unmixed"].params)


@pytest.mark.parametrize("settings", [{"linked_on": ["sex", "mostly"]}, {"linked_on": ["age"], "block_by": ["mostly"]}])
def test_zones_and_split_neighbourhoods_do_not_depend_on_order_or_task_size(monkeypatch, settings):
    monkeypatch.setattr(neighbourhoods, "_SAMPLE_ROWS", 500)
    monkeypatch.setattr(neighbourhoods, "_ZONE_ROWS", 200)
    file = alike_file(5, 3000)
    file["mostly"] = np.where(file["area"] < 4, 0, file["id"] // 3)
    file.loc[::50, "income"] = np.nan
    whole, cut = fitted(file, **settings), fitted(file.sample(frac=1, random_state=1), shard_rows=300, **settings)
    assert cut.to_dict()["data"]["split_blocks"] == (0 if "block_by" in settings else 2)
    np.testing.assert_allclose(cut["unmixed"].params, whole["unmixed"].params, rtol=1e-8)
    np.testing.assert_allclose(cut["unmixed"].bse, whole["unmixed"].bse, rtol=1e-6)


@given(st.lists(st.lists(st.integers(0, 40), min_size=1, max_size=80), min_size=1, max_size=4))
def test_neighbourhoods_are_large_enough_never_part_equals_and_cannot_be_cut_further(blocks):
    position = np.concatenate([np.sort(block) for block in blocks])
    segments = Segments.of_sizes(np.array([len(block) for block in blocks]))
    begins = first_rows(position, segments)
    assert begins[segments.starts].all()
    starts = np.flatnonzero(begins)
    for start, rows in zip(starts, np.split(position, starts[1:]), strict=True):
        assert len(rows) >= min(FEWEST_NEIGHBOURS, len(blocks[segments.index[start]]))
        assert start in segments.starts or position[start] != position[start - 1]
        assert len(rows) < 2 * FEWEST_NEIGHBOURS or rows[FEWEST_NEIGHBOURS - 1] == rows[-FEWEST_NEIGHBOURS]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"linked_on": "sexx"}, r"no column 'sexx' \(linked_on\)"),
        ({"linked_on": "sex", "repair": "all", "records": True}, "nothing is repaired"),
        ({"linked_on": "sex", "block_by": "area", "mismatch_rate": "ties"}, "linked_on denies"),
        ({"linked_on": "sex", "methods": "block_likelihood"}, "wrong partners are neighbours"),
    ],
)
def test_what_needs_closed_blocks_is_refused_with_the_reason(settings, message):
    with pytest.raises(linkspark.InputError, match=message):
        fitted(alike_file(6, 100), **settings)


def test_a_column_that_cannot_serve_is_named():
    first, second = fitted(alike_file(6, 100).assign(empty=None), linked_on=["sex", "empty", "y"]).warnings
    assert "'empty' (linked_on) is empty or constant" in first and "'y' (linked_on) is the response" in second


def test_spark_finds_the_same_neighbours(spark):
    file = alike_file(7, 40_000)
    settings = {"linked_on": ["sex", "age", "income"], "driver_rows": 0}
    on_spark = fitted(spark.createDataFrame(file).repartition(3), shard_rows=15_000, **settings)
    np.testing.assert_allclose(on_spark["unmixed"].params, fitted(file, **settings)["unmixed"].params, rtol=1e-7)
