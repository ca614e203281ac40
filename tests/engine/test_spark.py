"""The Spark engine against the in-process one. `driver_rows=0` keeps these small files off the driver."""

import datetime
import decimal
import json
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from linked import assert_same_fits, assert_same_records, linked_file
from pyspark import TaskContext
from test_equations import candidate_pairs

import linkspark
from linkspark import cli, progress
from linkspark.engine import runtime
from linkspark.engine import spark as spark_engine
from linkspark.formula.formula import Formula
from linkspark.methods.catalogue import METHODS
from linkspark.prepare import roles
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.progress import stages
from linkspark.read.columnar import ColumnarSource
from linkspark.read.readers import open_source
from linkspark.settings import make_settings

BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
QUICK = {"methods": "lahiri_larsen", "records": False}


@pytest.fixture
def classic(spark):
    if "connect" in type(spark).__module__:
        pytest.skip("Spark Connect has no JVM on the client's side")
    return spark


def flags(settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


@pytest.mark.parametrize(("storage", "partitions", "batch_rows"), [("auto", 2, 10_000), ("cache", 5, 3)])
def test_both_engines_agree(spark, storage, partitions, batch_rows):
    frame, settings = linked_file(rows=2000, sizes=[1, 2, 3, 4, 9] * 70 + [670])
    frame["region"] = np.where(frame["id"] < 40, "first", np.where(frame["id"] % 2, "odd", "even"))
    frame.loc[frame["id"] % 401 == 400, "x1"] = np.nan
    settings |= {
        "formula": "y ~ center(x0) + x1 + region",
        "lam": 0.05,
        "mismatch_rate": "estimate",
        "methods": list(METHODS),
        "sensitivity": storage == "cache",
    }
    if storage == "cache":
        settings |= {"shard_rows": 300, "repair": "all", "methods": "naive,constrained,blue,block_likelihood"}
    expected = linkspark.fit(frame, **settings)
    before = spark.conf.get(BATCH_ROWS)
    spark.conf.set(BATCH_ROWS, batch_rows)
    try:
        # Ranges of ids put the region "first" in one partition only.
        rows = spark.createDataFrame(frame[::-1]).repartitionByRange(partitions, "id")
        found = linkspark.fit(rows, **settings, storage=storage, driver_rows=0)
        assert_same_fits(expected, found)
        assert_same_records(expected.records(), found.records().toPandas())
        assert sorted(row["id"] for row in found.rejected().collect()) == [400, 801, 1202, 1603]
    finally:
        spark.conf.set(BATCH_ROWS, before)


def test_the_callers_session_is_left_as_it_was(classic, tmp_path):
    frame, settings = linked_file()
    rows, before = classic.createDataFrame(frame), classic.sql("SET").collect()
    result = linkspark.fit(rows, **settings, methods="naive", mismatch_rate=0.1, driver_rows=0, scratch=tmp_path)
    assert classic.sql("SET").collect() == before
    assert classic._jsparkSession.sharedState().cacheManager().isEmpty()
    assert not list(tmp_path.iterdir())
    assert result.records().count() == len(frame)


def test_jobs_are_described_and_counted(spark):
    def description(_):
        context = TaskContext.get()
        labels = [context.getLocalProperty(name) for name in ("spark.job.description", "spark.job.tags")]
        time.sleep(1.5)
        return {"labels": labels}

    has_context = "connect" not in type(spark).__module__
    if has_context:
        spark.sparkContext.setJobDescription("the caller's")
    with runtime.engine_for("spark", spark) as engine, ThreadPoolExecutor(1) as pool:
        with progress.Stopwatch().stage("estimate"), progress.numbered_pass(3):
            jobs, done = stages._OBSERVER.get(), threading.Event()
            totals = pool.submit(lambda: {t.total for _ in iter(lambda: done.wait(0.1), True) if (t := jobs.tally())})
            try:
                labels = engine.spread(range(5)).sum(description)["labels"]
            finally:
                done.set()
        assert totals.result() == {5}
    if has_context:
        assert labels[0] == "linkspark: estimate, pass 3"
        assert spark.sparkContext.getLocalProperty("spark.job.description") == "the caller's"
        assert not spark.sparkContext.getJobTags()
        spark.sparkContext.setJobDescription(None)
    else:
        assert "linkspark: estimate pass 3" in labels[1]
        assert not spark.getTags()


def test_bare_paths_of_the_settings_and_the_status_mean_what_they_mean_to_spark(classic, tmp_path):
    hadoop = classic._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.bare.link./jobs", tmp_path.as_uri())
    (tmp_path / "job.toml").write_text('formula = "y ~ x"\ninput = "/jobs/absent.csv"\noutput = "/jobs/out"')
    before = hadoop.get("fs.defaultFS")
    hadoop.set("fs.defaultFS", "viewfs://bare/")
    try:
        assert cli.run(["fit", "--config=/jobs/job.toml", "--status-file=/jobs/status.json"]) == 2
    finally:
        hadoop.set("fs.defaultFS", before)
    status = json.loads((tmp_path / "status.json").read_text())
    assert "/jobs/absent.csv" in status["message"]
    assert status["application_id"] == classic.sparkContext.applicationId


def test_small_files_predictions_and_stored_records(spark, tmp_path):
    frame, settings = linked_file()
    rows = spark.createDataFrame(frame)
    expected, found = (linkspark.fit(data, **settings) for data in (frame, rows))
    assert_same_fits(expected, found)
    assert_same_records(expected.records(), found.records().toPandas())
    found.save(tmp_path / "model")
    loaded = linkspark.load(tmp_path / "model")
    assert loaded.records().count() == len(frame)
    predicted = loaded.predict(rows).toPandas().sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(predicted, expected.predict(frame))


def test_generated_ids_do_not_depend_on_row_order(spark):
    frame, settings = linked_file("binary")
    frame = frame[["y", "block"]].assign(x0=frame["x0"].round(), x1=frame["x1"].round())
    options = settings | {"id": None, "methods": "naive", "repair": "all"}
    frames = [spark.createDataFrame(data).repartition(parts) for data, parts in ((frame, 1), (frame[::-1], 3))]
    left, right = (
        linkspark.fit(rows, **options).records().toPandas().sort_values("row_id", ignore_index=True) for rows in frames
    )
    assert left["row_id"].is_unique
    pd.testing.assert_frame_equal(left, right)


def test_register_pairs_and_validation_files(spark):
    linked, settings = candidate_pairs(300)
    settings |= {"methods": "lahiri_larsen", "validation": settings["register"][400:], "records": False}
    on_spark = {name: spark.createDataFrame(settings[name]) for name in ("register", "pairs", "validation")}
    assert_same_fits(
        linkspark.fit(linked, **settings), linkspark.fit(spark.createDataFrame(linked), **settings | on_spark)
    )


def test_a_dataframe_is_computed_once_and_narrowed_shards_give_the_same_fit(classic):
    frame, settings = linked_file(rows=5000)
    frame = frame.assign(id="P" + frame["id"].astype(str), region=np.resize(["east", "north", "west"], len(frame)))
    settings |= {"formula": "y ~ x0 + x1 + region", "methods": "lahiri_larsen", "sensitivity": False}
    rows_read = classic.sparkContext.accumulator(0)

    def counted(batches):
        for batch in batches:
            rows_read.add(len(batch))
            yield batch

    rows = classic.createDataFrame(frame).coalesce(1)
    found = linkspark.fit(rows.mapInArrow(counted, rows.schema), **settings, storage="cache", driver_rows=0)
    assert rows_read.value == len(frame)
    assert_same_fits(linkspark.fit(frame, **settings), found)


def test_sums_in_two_levels(spark, monkeypatch):
    monkeypatch.setattr(spark_engine, "FAN_IN", 4)
    with runtime.engine_for("spark", spark) as engine:
        sums = engine.spread(range(9)).sum(lambda k: {"tasks": 1, "long": np.full(50_000, k)})
    assert sums["tasks"] == 9
    assert (sums["long"] == 36).all()


def test_a_large_table_on_the_driver_travels_as_data(spark, monkeypatch):
    monkeypatch.setattr(spark_engine, "UPLOAD_BYTES", 3 << 20)
    table = pa.table({"x": np.arange(900_000)})
    pieces = [table.slice(first, 300_000) for first in (0, 300_000, 600_000)]
    with runtime.engine_for("spark", spark, storage="cache") as engine:
        bag = engine.spread(pieces)
        assert len(pickle.dumps(bag._plan().steps)) < 1000
        back = bag.sum(lambda piece: {"pieces": [piece]})["pieces"]
    assert back == pieces


def test_a_file_that_is_gone_is_a_failure_and_a_damaged_one_is_bad_input(spark, tmp_path):
    pq.write_table(pa.table({"x": range(100)}), path := tmp_path / "in.parquet")
    frame = spark.read.schema("x long").parquet(str(path))
    with runtime.engine_for("spark", spark) as engine:
        rows = engine.tables(frame)
        path.write_bytes(bytes(path.stat().st_size))
        with pytest.raises(linkspark.InputError, match="could not read the input"):
            rows.sum(lambda table: {})
        if "connect" not in type(spark).__module__:
            path.unlink()
            with pytest.raises(linkspark.LinksparkError, match="Trying again may help"):
                rows.sum(lambda table: {})


def test_pyarrow_and_spark_read_the_same_rows(spark, tmp_path):
    columns = {
        "small": pa.array([1, None, 3], pa.int16()),
        "long": [123456789012345678, 2, None],
        "single": pa.array([0.5, None, float("nan")], pa.float32()),
        "money": [decimal.Decimal("1.25"), None, decimal.Decimal("-3.50")],
        "day": [datetime.date(1899, 12, 31), None, datetime.date(2024, 2, 29)],
        "moment": pa.array([0, None, 1_700_000_000_000_000], pa.timestamp("us", "UTC")),
        "truth": [True, None, False],
        "a.b": pa.array([" 01", None, "é"]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), path := str(tmp_path / "types.parquet"), row_group_size=2)
    settings, formula = make_settings({"formula": ""}), Formula.parse("+".join(f"`{name}`" for name in columns), False)
    with runtime.engine_for("spark", spark) as engine:
        direct, through_spark = (open_source(given, engine, settings) for given in (path, spark.read.parquet(path)))
        assert isinstance(direct, ColumnarSource)
        tables = []
        for source in (direct, through_spark):
            requests = roles.covariate_requests(source, formula, None) + roles.key_requests(source, tuple(columns), "")
            parts = decide_types(source, requests, "input").checked().sum(lambda table: {"parts": [table]})["parts"]
            tables.append(pa.concat_tables(parts).drop_columns(roles.ROW_HASH).to_pandas())
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("kind", ["orc", "partitioned", "table", "csv"])
def test_other_inputs_with_a_filter(spark, tmp_path, capsys, kind):
    frame, settings = linked_file()
    frame["zip"] = np.where(frame["block"] % 2, "01234", "1234")
    rows, given = spark.createDataFrame(frame), str(tmp_path / "input")
    if kind == "table":
        rows.createOrReplaceTempView(given := "linked_rows")
    elif kind == "csv":
        frame.to_csv(given, sep=";", decimal=",", index=False)
    else:
        rows.write.orc(given) if kind == "orc" else rows.write.partitionBy("zip").parquet(given)
    settings |= {"block_by": "block,zip", "methods": "lahiri_larsen"}
    assert cli.run(["fit", given, *flags(settings), "--where=x0 > -1.5", f"--output={tmp_path}/out"]) == 0
    found = linkspark.load(tmp_path / "out")
    assert_same_fits(linkspark.fit(frame[frame["x0"] > -1.5], **settings), found)
    assert "Filter on blocking columns only" in capsys.readouterr().out
    assert {row["zip"] for row in found.records().select("zip").distinct().collect()} == {"01234", "1234"}


@pytest.mark.parametrize("kind", ["parquet", "csv", "large csv"])
def test_everything_at_a_uri_that_only_hadoop_can_open(classic, tmp_path, monkeypatch, kind):
    from linkspark.read import spark_files

    mount = f"mount{kind.replace(' ', '')}"
    classic._jsc.hadoopConfiguration().set(f"fs.viewfs.mounttable.{mount}.link./data", tmp_path.as_uri())
    root = f"viewfs://{mount}/data"
    frame, settings = linked_file()
    frame.to_parquet(tmp_path / "in") if kind == "parquet" else frame.to_csv(tmp_path / "in", index=False)
    if kind == "large csv":
        monkeypatch.setattr(spark_files, "WHOLE_FILE_BYTES", 100)
    settings |= {"methods": "lahiri_larsen"}
    stored = settings | {
        "input": f"{root}/in",
        "output": f"{root}/out",
        "driver_rows": 0 if kind == "parquet" else 1000,
    }
    (tmp_path / "job.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in stored.items()))
    assert cli.run(["fit", f"--config={root}/job.toml"]) == 0
    expected, found = linkspark.fit(frame, **settings), linkspark.load(f"{root}/out")
    assert_same_fits(expected, found)
    assert found.records().count() == len(frame)
    if kind == "csv":
        assert cli.run(["fit", f"--config={root}/job.toml"]) == 2
        assert cli.run(["fit", f"--config={root}/job.toml", "--overwrite", "--no-records"]) == 0
        assert {path.name for path in (tmp_path / "out").glob("[!.]*")} == {
            *("_SUCCESS", "_linkspark", "model.json", "coefficients.csv", "sensitivity.csv", "report.html", "rejected")
        }


def test_errors_in_tasks_are_short_and_quote_nothing(spark):
    frame, settings = linked_file(rows=2500)
    rows = spark.createDataFrame(frame.assign(name=[f"person {k}" for k in range(2500)]).iloc[:2500]).coalesce(1)
    with pytest.raises(linkspark.InputError, match=r"^'name' has more than 2,000 levels[^\n]*$"):
        linkspark.fit(rows, **settings | {"formula": "y ~ name"}, driver_rows=0)
    with runtime.engine_for("spark", spark) as engine, pytest.raises(linkspark.LinksparkError) as raised:
        engine.spread(["secret"]).sum(lambda word: {"number": float(word)})
    assert str(raised.value).startswith("A task failed: ValueError at")
    assert "secret" not in str(raised.value)


def test_simulate_gives_the_same_file_on_both_engines(spark, tmp_path):
    for engine in ("spark", "pandas"):
        assert (
            cli.run(
                ["simulate", "--rows=300000", "--features=2", f"--engine={engine}", f"--output={tmp_path}/{engine}"]
            )
            == 0
        )
    left, right = (
        pd.read_parquet(tmp_path / engine).sort_values("id", ignore_index=True) for engine in ("spark", "pandas")
    )
    pd.testing.assert_frame_equal(left, right)
    assert (left["true_source"] != left["id"]).mean() == pytest.approx(0.1, abs=0.003)
    assert (left["y"] == left["true_y"].to_numpy()[left["true_source"]]).all()
