"""A service that refuses Spark's cache. The platform check `managed` runs this against a server that does."""

import pytest
from linked import assert_same_fits, assert_same_records, linked_file

import linkspark
from linkspark.engine import uncached
from linkspark.errors import LinksparkError


def test_without_the_cache_results_are_the_same_and_changing_rows_are_refused(spark, monkeypatch):
    if uncached.has_cache(spark):
        monkeypatch.setattr(uncached, "has_cache", lambda session: False)
        monkeypatch.delattr(type(spark.range(0)), "persist")
    frame, settings = linked_file("gaussian")
    settings |= {"methods": "unmixed", "mismatch_rate": 0.2, "sensitivity": False}
    rows = spark.createDataFrame(frame).coalesce(1)
    expected, found = linkspark.fit(frame, **settings), linkspark.fit(rows, **settings, driver_rows=0)
    assert_same_fits(expected, found)
    assert_same_records(expected.records(), found.records().toPandas())

    changing = rows.selectExpr("id", "block", "x0", "x1", "y + unix_micros(current_timestamp()) % 1000003 as y")
    with pytest.raises(LinksparkError, match="other rows when it was read again"):
        linkspark.fit(changing, **settings)
