"""Dates, hashes and the cutting of a large text file, against Python's own libraries."""

import csv
import datetime
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError
from linkspark.engine.local import LocalEngine
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.read import dates, text
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


@given(
    st.datetimes(datetime.datetime(1969, 1, 2), datetime.datetime(2068, 12, 30)),
    st.integers(-719, 719),
    st.sampled_from(["%d/%m/%y", "%Y%m%d%H%M", "%b %Y", "%a %d %B %Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S.%f%z"]),
)
def test_a_date_format_reads_what_strptime_reads(moment, minutes, form):
    written = moment.replace(tzinfo=datetime.timezone(datetime.timedelta(minutes=minutes))).strftime(form)
    meant = datetime.datetime.strptime(written, form)
    days = (meant.replace(tzinfo=meant.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(days=1)
    assert dates.days(pa.array([written]), [dates.date_pattern(form)])[0].as_py() == pytest.approx(days, abs=1e-9)


def test_dates_count_days_and_must_exist():
    days = {"1970/1/3": 2, "1970-01-01 12:00": 0.5, "1970-01-01T06:00:00.0Z": 0.25, "1970-01-01 00:00-06": 0.25}
    days |= {
        "2. März 1970": 60,
        "Feb 1st, 1970 12:00 AM": 31,
        "2021-02-30": None,
        "2021-13-01": None,
        "1 jui 1970": None,
    }
    assert dates.days(pa.array(list(days)), dates.UNAMBIGUOUS).to_pylist() == list(days.values())


def hashes(column):
    return row_hashes(pa.table({"key": column}), ["key"]).tolist()


@given(st.lists(st.text("a0-7\0é", max_size=20), min_size=1), st.integers(1, 3))
def test_a_texts_hash_is_its_own_whatever_stands_beside_it(words, repeats):
    together = hashes(pa.array(["before", *words * repeats]).slice(1))
    assert together == [hashes([word])[0] for word in words] * repeats
    assert len(set(together)) == len(set(words))


@given(st.lists(st.integers(-(10**18) + 1, 10**18 - 1), min_size=1))
def test_a_number_hashes_as_its_digits_do(numbers):
    assert hashes(numbers) == hashes(list(map(str, numbers)))


def test_similar_ids_spread_evenly():
    found = np.array(hashes([f"P{k % 400:07}{k // 400:08}" for k in range(160_000)]), np.uint64)
    assert len(np.unique(found)) == len(found)
    assert np.abs(np.bincount((found % 16).astype(int)) - 10_000).max() < 400


def read_in_stretches(path, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "STRETCH_BYTES", size)
        rows = open_source(str(path), LocalEngine(), ReadOptions(delimiter=",")).rows(["a", "b", "c"], "position")
    tables = rows.sum(lambda table: {"tables": [table]})["tables"]
    return [list(row.values()) for table in tables for row in table.to_pylist()], len(tables)


# The last two hold what looks like many records.
_CELLS = ["x", "", "é", '"a,b"', '"two\nlines"', '"say ""hi"""', '5" wide', '"\n\n"', '"' + "\n1,2,3" * 30 + ',,"']
_CELLS.append('"' + "\n1,2,3" * 30 + '\n,,,,"')


@given(
    st.lists(st.tuples(*[st.sampled_from(_CELLS)] * 2, st.sampled_from(["", "", "", "\n", ",,\n"])), min_size=5),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(15, 150),
)
def test_a_cut_file_gives_the_records_and_positions_of_the_whole(tmp_path_factory, rows, end, size):
    content = "a,b,c\n" + "1,x,x\n" * 9 + "".join(f"{k},{b},{c}{end}{gap}" for k, (b, c, gap) in enumerate(rows))
    (path := tmp_path_factory.getbasetemp() / "cut.csv").write_bytes(content.encode())
    records = [record for record in csv.reader(io.StringIO(content, newline="")) if any(record)][1:]
    assert read_in_stretches(path, size)[0] == [[*record, position] for position, record in enumerate(records)]


@pytest.mark.parametrize("cell", ["x", '"two\nlines"'])
def test_a_large_file_is_shared_out_and_a_fault_keeps_its_place(tmp_path, cell):
    content = "Title\na,b,c\n" + f"1,{cell},3\n" * 1000
    (path := tmp_path / "a.csv").write_text(content + "The end\n")
    rows, tasks = read_in_stretches(path, len(content) // 4)
    assert ([row[-1] for row in rows], tasks >= 4) == (list(range(1001)), True)
    path.write_text(content + "1,2,3,4\n" + "1,2,3\n" * 500)
    with pytest.raises(InputError, match="record 1001 has 4 fields"):
        read_in_stretches(path, len(content) // 4)


def test_totals_and_blank_rows_are_found_in_any_stretch(tmp_path):
    records = '"1",x,3\n' * 300
    (path := tmp_path / "a.csv").write_text("a,b,c\n" + records.join(["", "Total,,9\n", '"","",""\n', "\n", ""]))
    whole = read_in_stretches(path, 10**9)[0]
    assert [row[2] for row in whole].count("3") == len(whole) - 1 == 1200
    assert read_in_stretches(path, 1000)[0] == whole
