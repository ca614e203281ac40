"""Dialect detection and number parsing, by example and by fuzzing."""

import csv
import io

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError
from linkspark.engine.local import LocalEngine
from linkspark.prepare.columns.conversion import Request, decide
from linkspark.prepare.columns.text_tally import tally_text
from linkspark.read import values
from linkspark.read.compression import damage_named, unpacked
from linkspark.read.delimited import Stretch, TextFile, blocks_of, read_stretch
from linkspark.read.dialect import HEAD_BYTES, MAX_FIELDS, detect
from linkspark.read.files import InputFile
from linkspark.read.frames import TableSource
from linkspark.read.source import TextStyle
from linkspark.read.values import Notation


def records(content, **settings):
    with damage_named("f.csv"):
        dialect = detect(unpacked(io.BytesIO(content)).read(HEAD_BYTES), **settings)
    names = [name for name in dict.fromkeys(dialect.names) if name]
    stretch = Stretch(TextFile(0, InputFile("f.csv", len(content), {}), dialect))
    tables = read_stretch(stretch, blocks_of(io.BytesIO(content), None), names, None)
    return [list(row.values()) for table in tables for row in table.to_pylist()]


@pytest.mark.parametrize(
    ("text", "delimiter", "names", "skip_lines"),
    [
        ("a;b\n1,5;2\n3,5;4\n", ";", ("a", "b"), 1),
        ("Export, 2024\na;b;c\n" + "1,5;2;3\n" * 40, ";", ("a", "b", "c"), 2),
        ("My title\na,b\n" + "x y,2\n" * 40, ",", ("a", "b"), 2),
        ("Title,,\n,,\na,b,c\n1,2,3\n4,5,6\n", ",", ("a", "b", "c"), 3),
        ("sep=|\na|b\n1|2\n", "|", ("a", "b"), 2),
        ('"a" "b"\n"1" 1,5 2\n"7" 2,5 3\n', " ", ("", "a", "b"), 1),
        ("a,b\n1,2,\n3,4,\n", ",", ("a", "b", ""), 1),
        ("a,b,\n1,2\n3,4\n", ",", ("a", "b"), 1),
        ('id;w;x\n1;"é;,";2\n4;",,,""";2\n7;";bé"",";0\n4;",,,""";2\n', ";", ("id", "w", "x"), 1),
        ("y\n1\n2\n", ",", ("y",), 1),
    ],
)
def test_detection(text, delimiter, names, skip_lines):
    dialect = detect(text.encode())
    assert (dialect.delimiter, dialect.names, dialect.skip_lines) == (delimiter, names, skip_lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no header"),
        (b"1,2\n3,4\n", "skip_rows"),
        (b"a,b\n" + b"x" * HEAD_BYTES, "longer than the limit"),
        (b",".join(b"c%d" % i for i in range(MAX_FIELDS + 1)), "The limit is 20,000"),
        ("a,b\nМосква,1\n".encode("cp1251"), "Set encoding"),
        ("a,b\nSüd,1\nSüd,2\n".encode() + b"S\xfcd,3\n", "UTF-8 in parts"),
        (b"a,b\n1,\x002\n", "NUL"),
        (b"a,b,c\n1,2,3\n1,2,3\n1,2,3,4\n1,2,3\n", "record 3 has 4 fields"),
        (b"a,b,c\n1,2,3\n1,2,3\nsome words\n1,2,3\n", "record 3 has 1 fields"),
        (b"a,b,c,d\n1,2,3,4\n1,2,3,4\n1,2,3,4\n1,2", "record 4 has 2 fields"),
        (b"a,b\n5,2,3\n9,2,3\n", "has 3 fields, but the header has 2"),
        (b'a,b,c,d\n1,2,3,4\n1,"5 inch,3,4\n1,6",3,4\n1,2,3,4\n', "quote is never closed"),
        (b'a,b,c\n1,2,3\n1,2,"x\n1,2,3\n', "quote is never closed"),
        (b'a,b\n1,2\n1,"x\n1,2\n', "quote is never closed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=message):
        records(content)


def test_an_address_over_two_lines_is_one_value():
    assert records(b'a,b,c\n1,"Flat 2\nHigh St, Town, UK",3\n4,x,6\n')[0] == ["1", "Flat 2\nHigh St, Town, UK", "3"]


def test_a_category_named_total_is_no_footer():
    assert records(b"a,b\nTotal,1\nPart,2\nTotal,3\n")[-1] == ["Total", "3"]


_PIECES = [*',;\t| "\n\r\\\0é\ufeff', "a", "b", "1", "2.5", "sep=", "Total", "\r\n", '""', "a,b\n", "1,2\n"]


@given(
    st.binary(max_size=60)
    | st.builds(str.encode, st.lists(st.sampled_from(_PIECES)).map("".join), st.sampled_from(["utf-8", "utf-16"])),
    st.sampled_from([b"", b"", b"a,b\n", b"a;b;c\n1;2;3\n", b"\x1f\x8b", b"BZh91AY", b"\xff\xfe"]),
    st.sampled_from([None, None, "latin-1", "utf-16", "utf-32", "rot13", "hex", "idna", "punycode", "utf-7", "\0"]),
    st.none() | st.sampled_from([*',; \\]^a"', "tab", "", "é"]),
    st.none() | st.integers(0, 3),
)
def test_any_bytes_are_read_or_refused(content, start, encoding, delimiter, skip_rows):
    try:
        records(start + content, encoding=encoding, delimiter=delimiter, skip_rows=skip_rows)
    except InputError:
        return


@given(
    st.lists(st.tuples(st.integers(), st.text('ab ,;|\t"é', max_size=6), st.floats(-9, 9)), min_size=3, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_wrote_is_read_back(rows, delimiter, encoding, end, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows([("id", "w", "x"), *rows])
    assert records(text.getvalue().encode(encoding)) == [list(map(str, row)) for row in rows]


@given(st.floats(-1e12, 1e12), st.sampled_from(".,"), st.sampled_from(["", " ", "\u00a0", "'", "other"]))
def test_numbers_are_read_in_each_notation(number, decimal, grouper):
    grouper = ".,".replace(decimal, "") if grouper == "other" else grouper
    text = f"{number:,.4f}".translate({ord(","): grouper, ord("."): decimal, ord("-"): "\u2212"})
    assert Notation(decimal).parse(pa.array([text]))[0].as_py() == float(f"{number:.4f}")


@given(
    st.lists(st.sampled_from([*"019.,+-eE x_d\u2212１", "000", "inf", "999", "0x"]), max_size=7).map("".join),
    st.sampled_from(".,"),
    st.sampled_from([None, "", " ", "]", "\\"]),
)
def test_a_number_does_not_depend_on_its_neighbours(text, decimal, thousands):
    parse = Notation(decimal, thousands).parse
    assert parse(pa.array([text]))[0] == parse(pa.array([text, "word"]))[0]


_CELLS = ["1", "007", "-2.5", "1,234", "1.234", "1,5", "1e999", "9" * 19, "NA", "nan", "TRUE", "no", "x", "\u200b"]
_CELLS += ["2020-02-30", "2020-01-01 10:00", "0000-00-00", "1/2/2020", "$5", "1E+17", " ", "e\u0301", None]


@given(
    st.lists(st.sampled_from(_CELLS), min_size=1, max_size=4),
    st.sampled_from(["number", "category", "auto", "key"]),
    st.builds(TextStyle, st.sampled_from([None, ".", ","]), st.sampled_from([None, "", " "]), untyped=st.booleans()),
)
def test_every_value_is_converted_or_has_a_fault(cells, kind, style):
    table = pa.table({"c": pa.array(cells * 2, pa.string())})
    source = TableSource(LocalEngine(), table)
    source.style = style
    try:
        made, faults = decide(Request("c", "c", kind), source, tally_text(["c"], style, table))(table)
    except InputError:
        return
    faulty = {row for _, rows in faults for row in rows.nonzero()[0]}
    assert {row for row, value in enumerate(made.to_pylist()) if value in (None, "") or value != value} <= faulty


def test_a_footer_is_found_after_many_batches(monkeypatch):
    monkeypatch.setattr("linkspark.read.delimited.BLOCK_BYTES", 256)
    body = b"a,b,c\n" + b'1,"x\ny",3\n\n \n,,\n' * 300
    assert records(body + b"The end\n") == [["1", "x\ny", "3"]] * 300 + [[values.FOOTER] * 3]
    with pytest.raises(InputError, match="has 1 fields"):
        records(body + b"Not the end\n1,2,3\n")
