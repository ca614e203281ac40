"""A folder of Parquet, ORC or text gives one table, on every engine and by every route."""

import datetime
import gzip
import uuid
from decimal import Decimal
from itertools import count
from urllib.parse import quote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pyarrow import orc

import linkspark
from linkspark import InputError
from linkspark.engine import runtime
from linkspark.engine.local import LocalEngine
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source

_FAR = [
    datetime.datetime(1, 1, 1),
    datetime.datetime(1500, 3, 1),
    datetime.datetime(2400, 1, 1, 12),
    datetime.datetime(9999, 12, 31),
]
_NEAR = [datetime.datetime(1899, 12, 31, 23, 59, 59), datetime.datetime(2024, 3, 31, 2, 30)]
_WORDS = pa.dictionary(pa.int8(), pa.string())
# For each column: values, and the types in which a file may hold them.
COLUMNS = {
    "count": ([0, 7, 127], [pa.int8(), pa.int32(), pa.int64(), pa.uint8(), pa.uint32(), pa.uint64(), pa.float64()]),
    "huge": ([2**64 - 1, 2**63], [pa.uint64(), pa.decimal128(20)]),
    "size": ([0.5, -2.25], [pa.float32(), pa.float64()]),
    "money": ([Decimal("1.25"), Decimal("-3.50")], [pa.decimal128(4, 2), pa.decimal128(30, 3), pa.decimal256(9, 2)]),
    "a.b": (["é", " 01", ""], [pa.string(), pa.large_string(), pa.binary(), _WORDS]),
    "day": ([moment.date() for moment in _FAR + _NEAR], [pa.date32(), pa.date64()]),
    "far": (_FAR, [pa.timestamp("ms"), pa.timestamp("us"), pa.timestamp("us", "UTC")]),
    "near": (_NEAR, [pa.timestamp("s"), pa.timestamp("ns"), pa.timestamp("ns", "UTC")]),
    "flag": ([True, False], [pa.bool_()]),
}
PARTITIONS = [[2010, -3, None], ["250.1", "250.10", "12D"], ["01", "1"], ["a b/c+%", "é:"], [0.5, 2.0]]
PARTITIONS.append([datetime.date(2020, 1, 2), None])
_numbers = count()


@st.composite
def folders(draw):
    """Files by their relative paths, each with its writer's options; and the rows that they mean."""
    files, rows, codes = {}, [], draw(st.sampled_from(PARTITIONS))
    for number in range(draw(st.integers(2, 4))):
        code = codes[number % len(codes)]
        own = [{"row": len(rows) + row, "code": code} for row in range(draw(st.integers(0 if number else 1, 5)))]
        stored = {"row": pa.array([row["row"] for row in own], pa.int64())}
        for name, (choices, kinds) in COLUMNS.items():
            state = draw(st.sampled_from(["held"] * 6 + ["absent", "empty"])) if number else "held"
            values = [draw(st.sampled_from([*choices, None])) if state == "held" else None for _ in own]
            for row, value in zip(own, values, strict=True):
                row[name] = value
            if state != "absent":
                kind = draw(st.sampled_from(kinds if state == "held" else [pa.null(), pa.float64(), pa.string()]))
                stored[name.upper() if number and draw(st.booleans()) else name] = pa.array(values, kind)
        stored["unused"] = pa.array([[number]] * len(own)) if number % 2 else pa.array(["x"] * len(own), pa.string())
        folder = "__HIVE_DEFAULT_PARTITION__" if code is None else quote(str(code), safe=" +é")
        path = f"{number}{draw(st.sampled_from(['', '/late']))}/{'CODE' if number % 2 else 'code'}={folder}/p.parquet"
        options = {"row_group_size": draw(st.integers(1, 5)), "use_deprecated_int96_timestamps": draw(st.booleans())}
        files[path] = pa.table(stored), options | {"use_dictionary": draw(st.booleans())}
        rows += own
    return files, rows


def write(files, root):
    for path, (table, options) in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table, root / path, **options)
    for hidden in ("_SUCCESS", "_temporary/0/p.parquet", ".hive-staging=1/p"):
        (root / hidden).parent.mkdir(parents=True, exist_ok=True)
        (root / hidden).write_text("no data")
    return root


def read(path, engine=None, columns=None, **options):
    source = open_source(str(path), engine or LocalEngine(), ReadOptions(**options))
    columns = columns or [name for name in source.schema.names if name != "unused"]
    tables = source.rows(columns, "position").sum(lambda table: {"tables": [table]})["tables"]
    return pa.concat_tables(tables).sort_by("position")


def assert_rows(table, rows):
    def clock(value):
        return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value

    found = [{name: clock(value) for name, value in row.items()} for row in table.to_pylist()]
    assert found == [row | {"position": row["row"]} for row in rows]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("folders")


@pytest.fixture
def engine(spark):
    with runtime.engine_for("spark", spark) as engine:
        zone = spark.conf.get("spark.sql.session.timeZone")
        spark.conf.set("spark.sql.session.timeZone", "Europe/Berlin")
        yield engine
        spark.conf.set("spark.sql.session.timeZone", zone)


@pytest.fixture
def remote(spark, root):
    """The URI of a path below `root`, on a file system that only Hadoop can open."""
    if "connect" in type(spark).__module__:
        pytest.skip("Spark Connect has no JVM on the client's side")
    spark._jsc.hadoopConfiguration().set("fs.viewfs.mounttable.folders.link./data", root.as_uri())
    return lambda path: f"viewfs://folders/data/{path.relative_to(root)}"


@given(folders())
def test_a_folder_means_the_rows_that_were_written(root, folder):
    files, rows = folder
    assert_rows(read(write(files, root / str(next(_numbers)))), rows)


@settings(max_examples=2, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(folders().filter(lambda folder: len(folder[1]) > 7))
def test_every_engine_and_route_gives_the_same_table(root, engine, remote, folder):
    path = write(folder[0], root / str(next(_numbers)))
    expected = read(path)
    assert read(path, engine) == expected
    assert read(remote(path), engine) == expected
    assert read(path, engine, where="row > 0") == expected.slice(1)


def test_what_spark_writes_in_the_old_calendar_keeps_its_dates(spark, root, engine, remote):
    days = ["0001-01-01", "0100-03-01", "1000-02-28", "1500-03-01", "1582-10-04", "1582-10-15", "2024-02-29"]
    frame = spark.createDataFrame(list(enumerate(days)), "row long, text string").coalesce(1)
    frame = frame.selectExpr("row", "date(text) as day", "timestamp(text || ' 00:00:00Z') as moment")
    legacy = {f"spark.sql.parquet.{kind}RebaseModeInWrite": "LEGACY" for kind in ("datetime", "int96")}
    for key, value in (legacy | {"spark.sql.session.timeZone": "UTC"}).items():
        spark.conf.set(key, value)
    try:
        frame.write.parquet(str(path := root / "legacy"))
    finally:
        for key in legacy:
            spark.conf.unset(key)
    table = read(path)
    assert [day.isoformat() for day in table["day"].to_pylist()] == days
    assert [moment.date().isoformat() for moment in table["moment"].to_pylist()] == days
    assert read(remote(path), engine) == table


def test_orc_is_the_same_on_both_engines(root, engine):
    for number, (code, kind) in enumerate([("250.1", pa.int32()), ("250.10", pa.float64())]):
        (folder := root / "orc" / f"code={code}").mkdir(parents=True)
        columns = {"row": [2 * number, 2 * number + 1], "n": pa.array([1, None], kind), "g": [b"a", b"b"]}
        orc.write_table(pa.table(columns | {"near": _NEAR, "day": [m.date() for m in _NEAR]}), folder / "p.orc")
    local, on_spark = (read(root / "orc", own).drop_columns("position").sort_by("row") for own in (None, engine))
    assert local == on_spark
    assert local["near"].to_pylist() == _NEAR * 2
    assert local["code"].to_pylist() == ["250.1", "250.1", "250.10", "250.10"]


def test_the_times_that_spark_writes_to_orc(spark, root, engine):
    times = ["timestamp_ntz'2024-03-31 02:30:00' as clock", "date'1899-12-31' as day", "1.25 as money"]
    spark.range(1).selectExpr(*times).write.orc(str(path := root / "by_spark"))
    for own in (None, engine):
        found = read(path, own).drop_columns("position").to_pylist()
        assert found == [{"clock": _NEAR[1], "day": _NEAR[0].date(), "money": Decimal("1.25")}]


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "a.csv"), ("utf-16", "a.csv"), ("utf-8", "a.csv.gz")])
def test_large_remote_text_is_parsed_as_local_text_is(root, engine, remote, monkeypatch, encoding, name):
    monkeypatch.setattr("linkspark.read.spark_files.WHOLE_FILE_BYTES", 10)
    rows = ' 1;"Süd €\nŠ";2,5\r\n2;5" wide;\r\n#3;"a;""b""\\";1\r\n\r\n' * 20 + "Total;;9\r\n4;x;1\r\nThe end\r\n"
    content = f"A title\r\n\r\nid;région;y\r\n{rows}".replace("\\", "\\ ").encode(encoding)
    (path := root / encoding / "year=2020").mkdir(parents=True)
    (path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    expected = read(path.parent)
    assert expected.slice(0, 1).to_pylist() == [
        {"id": " 1", "région": "Süd €\nŠ", "y": "2,5", "year": "2020", "position": 0}
    ]
    assert read(remote(path.parent), engine) == expected


def test_where_skips_the_folders_that_it_rules_out(root, engine):
    files = {f"year={year}/p.parquet": (pa.table({"x": [1, 2]}), {}) for year in (2019, 2020, 2021)}
    path = write(files, root / "pruned")
    source = open_source(str(path), engine, ReadOptions(where="(x > 1 or x < 0) AND year >= 2020"))
    (path / "year=2019" / "p.parquet").unlink()
    assert source.rows(["x", "year"]).sum(lambda table: {"rows": table.to_pylist()})["rows"] == [
        {"x": 2, "year": 2020},
        {"x": 2, "year": 2021},
    ]


def test_where_on_clock_times_and_on_codes(root, engine):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"seen": pd.to_datetime(_NEAR), "icd": ["345.1", "345.10"]})
    frame.to_stata(root / "a.dta", write_index=False)
    frame.to_csv(root / "a.csv", index=False)
    assert read(root / "a.dta", engine, where="seen = '2024-03-31 02:30:00'")["seen"].to_pylist() == _NEAR[1:]
    assert read(root / "a.csv", engine, where="icd = '345.10'")["icd"].to_pylist() == ["345.10"]


def in_parts(root, *columns):
    return write({f"{k}.parquet": (pa.table({"c": column}), {}) for k, column in enumerate(columns)}, root)


def typed(path, kind):
    from linkspark.prepare.columns.conversion import Request, find_column
    from linkspark.prepare.columns.typed_source import decide_types

    source = open_source(str(path), LocalEngine(), ReadOptions())
    checked = decide_types(source, [Request("c", find_column("c", source, "a test"), kind)], "input").checked()
    return checked.sum(lambda table: {"values": table["c"].to_pylist()})["values"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([pa.array([2.0**24 + 2], pa.float32()), [1.0]], "rounded"),
        ([pa.array([0.1], pa.float32()), [0.1]], "rounded"),
        ([[2**53 + 1], [1.0]], "rounded"),
        ([[1234], ["01234"]], "int64 and string in different files"),
        ([[b"\xff"]], "not text in UTF-8"),
    ],
)
def test_keys_that_could_merge_or_split_are_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        typed(in_parts(tmp_path, *columns), "key")


def test_keys_of_unusual_types_stay_distinct(tmp_path):
    assert len(set(typed(in_parts(tmp_path / "ns", pa.array([0, 1, 1000], pa.timestamp("ns"))), "key"))) == 3
    key = uuid.UUID(int=7)
    field = pa.field("c", pa.binary(16), metadata={"ARROW:extension:name": "arrow.uuid"})
    pq.write_table(pa.table([[key.bytes]], schema=pa.schema([field])), tmp_path / "uuid.parquet")
    assert typed(tmp_path / "uuid.parquet", "key") == [str(key)]
    pd.DataFrame({"c": pd.period_range("2020-12", periods=2, freq="M")}).to_parquet(tmp_path / "months.parquet")
    assert typed(tmp_path / "months.parquet", "auto") == ["2020-12", "2021-01"]


def test_an_old_timestamp_that_pyarrow_reads_centuries_late(tmp_path):
    noon_before_1970 = -43_200 * 10**6
    table = pa.table({"c": pa.array([noon_before_1970 + 2**64 // 1000, None], pa.timestamp("us"))})
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert typed(tmp_path / "a.parquet", "number") == [-0.5, None]


def test_an_infinite_date_is_not_a_very_late_one(tmp_path):
    assert typed(in_parts(tmp_path, pa.array([3, 2**31 - 1], pa.date32())), "number") == [3, np.inf]


def test_a_stata_float_that_rounded_its_key_is_refused(tmp_path):
    pytest.importorskip("pyreadstat")
    pd.DataFrame({"c": np.float32([100_000_001, 100_000_002])}).to_stata(tmp_path / "a.dta")
    with pytest.raises(InputError, match="rounded"):
        typed(tmp_path / "a.dta", "key")
    assert typed(tmp_path / "a.dta", "number") == [1e8, 1e8]


def test_a_folders_name_must_agree_with_its_files(tmp_path):
    with pytest.raises(InputError, match="one value in a folder's name"):
        read(write({"c=1/p.parquet": (pa.table({"c": [2]}), {})}, tmp_path))


def test_rows_behind_a_link_to_a_folder_are_read(tmp_path):
    in_parts(tmp_path / "in", [1])
    (tmp_path / "in" / "more").symlink_to(in_parts(tmp_path / "elsewhere", [2]))
    assert read(tmp_path / "in")["c"].to_pylist() == [1, 2]


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
@pytest.mark.parametrize("change", ["lost", "cut"])
def test_a_file_that_is_lost_during_the_job_is_not_bad_input(tmp_path, name, change):
    frame, path = pd.DataFrame({"a": [1, 2], "b": [3, 4]}), tmp_path / name
    frame.to_parquet(path) if name.endswith("parquet") else frame.to_csv(path, index=False)
    rows = open_source(str(path), LocalEngine(), ReadOptions()).rows(["a"])
    path.unlink() if change == "lost" else path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises((OSError, linkspark.LinksparkError)) as raised:
        rows.sum(lambda table: {"rows": len(table)})
    assert not isinstance(raised.value, InputError)
