"""A kept bag's first sum is taken while its items are made."""

import os
import uuid

import numpy as np
import pytest
from pyspark import TaskContext

from linkspark.engine import batch_limit, runtime
from linkspark.engine import spark as spark_engine
from linkspark.errors import InputError


@pytest.mark.parametrize(("storage", "fan_in"), [("cache", 2), ("mapped", 64)])
def test_items_are_made_once_and_the_first_sum_is_not_among_them(spark, tmp_path, monkeypatch, storage, fan_in):
    monkeypatch.setattr(spark_engine, "FAN_IN", fan_in)
    (marks := tmp_path / "marks").mkdir()

    def made(number):
        (marks / uuid.uuid4().hex).touch()
        return np.full(5_000, number + 0.5)

    with runtime.engine_for("spark", spark, storage, str(tmp_path)) as engine:
        kept = engine.spread(range(4)).map(made).keep()
        first = kept.sum(lambda item: item)
        first += 1  # It is the driver's own, and no view of a mapped file.
        assert (first == 9).all()
        assert [item[0] for item in kept.collect()] == [0.5, 1.5, 2.5, 3.5]
        assert (kept.sum(lambda item: item) == 8).all()
        assert not [file for file in tmp_path.glob("linkspark-*/*") if file.is_file() and file.name != "lock"]
        assert len(os.listdir(marks)) == 4 or not engine.has_cache


def test_a_first_sum_that_fails_leaves_the_items_usable(spark):
    def refuse(item):
        raise InputError("Refused.")

    with runtime.engine_for("spark", spark, "cache") as engine:
        kept = engine.spread(range(2)).keep()
        with pytest.raises(InputError, match="Refused"):
            kept.sum(refuse)
        assert kept.collect() == [0, 1]


def test_the_limit_on_a_batch_is_lifted_only_for_plain_rows(spark):
    if spark.version.startswith("3.") or not spark.conf.get(batch_limit.PERMISSION, None):
        pytest.skip("this session does not have linkspark's limit")
    setting, plain = batch_limit.SETTING, spark.range(0, 10, 1, 1)

    def limit_while_reading(frame):
        with runtime.engine_for("spark", spark, "cache") as engine:
            return engine.tables(frame).keep().sum(lambda _: TaskContext.get().getLocalProperty(setting))

    assert int(limit_while_reading(plain)) == 2**31 - 1
    assert limit_while_reading(plain.mapInArrow(lambda batches: batches, plain.schema)) == batch_limit.FOR_PARCELS
    assert spark.conf.get(setting) == batch_limit.FOR_PARCELS
    spark.conf.set(batch_limit.PERMISSION, "false")
    try:
        assert limit_while_reading(plain) == batch_limit.FOR_PARCELS
    finally:
        spark.conf.set(batch_limit.PERMISSION, "true")
