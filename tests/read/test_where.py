"""`where` in process keeps the rows that Spark keeps. Spark's answers are stored, and one test asks it again."""

import datetime
import json
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import linkspark
from linkspark import InputError
from linkspark.engine.local import LocalEngine
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source

ANSWERS = Path(__file__).with_name("where_on_spark.json")
MOMENTS = ["1969-12-31 23:00", "2020-03-15 00:00", None, "2020-03-15 10:30", "2021-01-01 00:00", "2019-12-31 23:59"] * 2
TABLE = pa.table(
    {
        "id": range(12),
        "k": [-7, 0, 1, 2, 3, None, 3, 10, None, 2**53 + 1, -1, 1],
        "x": [0.1, -0.0, 2.5, None, np.nan, -2.5, 3.0, np.inf, None, 0.3, 2.675, 1.0],
        "single": pa.array([0.1, 0.5, None] * 4, pa.float32()),
        "money": [Decimal("0.10"), Decimal("2.50"), None, Decimal("-9.99")] * 3,
        "g": ["a", "B", None, "ab", "a_b", " a ", "Süd", "", "a%", "it's", "b\n", "ß"],
        "code": ["01", "1", " 2", None] * 3,
        "s": [True, False, None] * 4,
        "t": [moment and datetime.datetime.fromisoformat(moment) for moment in MOMENTS],
        "d": [moment and datetime.date.fromisoformat(moment[:10]) for moment in MOMENTS[::-1]],
        "a b": [1, None] * 6,
    }
)
TYPES = "id long, k long, x double, single float, money decimal(3,2), g string, code string, s boolean, t timestamp_ntz, d date, `a b` long"  # noqa: E501
CONDITIONS = list(json.loads(ANSWERS.read_text()))


def kept(given, where, **options):
    source = open_source(given, LocalEngine(), ReadOptions(where=where, **options))
    return [row for table in source.rows(source.schema.names[:1], "row").collect() for row in table["row"].to_pylist()]


def test_the_rows_that_spark_keeps():
    answers = json.loads(ANSWERS.read_text())
    assert {where: " ".join(map(str, kept(TABLE, where))) for where in CONDITIONS} == answers


def test_the_stored_answers_are_sparks(spark):
    """With LINKSPARK_STORE_ANSWERS set, it writes them, as for a condition that was just added to the file."""
    frame = spark.createDataFrame([tuple(row.values()) for row in TABLE.to_pylist()], TYPES).coalesce(1)
    rows = frame.selectExpr(*(f"cast(({where}\n) as boolean)" for where in CONDITIONS)).collect()
    found = {where: " ".join(str(n) for n, row in enumerate(rows) if row[k]) for k, where in enumerate(CONDITIONS)}
    if os.environ.get("LINKSPARK_STORE_ANSWERS"):
        ANSWERS.write_text(json.dumps(found, indent=0, ensure_ascii=False) + "\n")
    assert found == json.loads(ANSWERS.read_text())


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("k", "flag = 1"),
        ("k > 1 & s", "write AND"),
        ("k >", "ends too soon"),
        ("g = 'a", "not understood"),
        ("g = north", "no column 'north'"),
        ("rand() < 0.5", r"rand\(\) is not among"),
        ("k in (select 1)", "no column|not understood"),
        ("d > current_date() - interval 1 day", "not understood"),
        ("abs(k, 1) > 0", "cannot take 2"),
        ("g > 1", "takes for a number is not that.*'g'"),
        ("d > '15/03/2020'", "takes for a date"),
        ("d > 5", "a date against a number"),
        ("k * k * k > 0", "cannot be computed"),
        ("g rlike '(?=a)'", "cannot be computed"),
        ("g like code", "fixed value"),
        ("g like 1", "which is text"),
        ("(" * 99 + "s" + ")" * 99, "too deeply"),
    ],
)
def test_what_cannot_be_honoured_is_refused(where, message):
    with pytest.raises(InputError, match=message) as refusal:
        kept(TABLE, where)
    assert "Süd" not in str(refusal.value)


def test_nan_in_pandas_is_null():
    frame = pd.DataFrame({"x": [1.0, np.nan, -1.0], "g": pd.Categorical(["a", None, "b"])})
    assert [kept(frame, where) for where in ("x > 0", "not x > 0", "x is null", "g != 'a'")] == [[0], [2], [1], [2]]


def test_the_columns_of_a_text_file(tmp_path):
    path = str(tmp_path / "a.csv")
    Path(path).write_text("n;zip;s;day;iso\n9,5;01234;True;31/01/2020;2020-01-31\n10;1234;False;01/02/2021;NA\n")
    for where in ("n < 10", "zip = '01234'", "left(zip, 2) = '01'", "s", "day < '2020-06-01'", "iso = '2020-01-31'"):
        assert kept(path, where, date_format="%d/%m/%Y") == [0], where
    with pytest.raises(InputError, match="compared as text"):
        kept(path, "day < '2020-06-01'")
    numbered = pd.DataFrame({"day": [20200131, 20210201]})
    for where in ("day < '2020-06-01'", "day < 20200601", "year(day) = 2020"):
        assert kept(numbered, where, date_format="%Y%m%d") == [0], where


def test_folders_that_are_ruled_out_are_not_read(tmp_path):
    pd.DataFrame({"x": range(4), "year": [2019, 2020] * 2}).to_parquet(tmp_path, partition_cols=["year"])
    source = open_source(str(tmp_path), LocalEngine(), ReadOptions(where="year >= 2020 and x > 1"))
    next((tmp_path / "year=2019").iterdir()).unlink()
    assert pa.concat_tables(source.rows(["x"]).collect())["x"].to_pylist() == [3]


def test_a_fit_equals_that_of_the_filtered_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "block": np.arange(300) // 3})
    frame = frame.assign(
        y=frame["x"] + rng.normal(size=300), g=pd.Categorical(np.array(list("abc"))[frame["block"] % 3])
    )
    settings = {"block_by": "block", "mismatch_rate": 0.1, "methods": "naive,unmixed", "sensitivity": False}
    found = linkspark.fit(frame, "y ~ x + g", where="g != 'a'", **settings)
    meant = linkspark.fit(frame[frame["g"] != "a"], "y ~ x + g", **settings)
    pd.testing.assert_series_equal(found["unmixed"].params, meant["unmixed"].params)
    assert sorted(found.records()["row_id"]) == list(frame.index[frame["g"] != "a"])
    with pytest.raises(InputError, match="no rows"):
        linkspark.fit(frame, "y ~ x", where="x > 99")
