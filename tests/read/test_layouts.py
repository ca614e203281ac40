"""Comments, columns lined up with spaces, other ways to write a number, and folders inside a table."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError
from linkspark.engine.local import LocalEngine
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.read import delimited
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.read.values import Notation

FRAME = pd.DataFrame({"id": range(95, 107), "x": np.linspace(-12.5, 110, 12).round(2), "g": list("ab") * 6})
CSV, TSV = (FRAME.to_csv(index=False, sep=mark) for mark in ",\t")
TOWNS = FRAME.assign(town=["New York", "Rome", "Den Haag"] * 4, seen="2024-01-31 12:00", z=["1", "", "22"] * 4)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "in.txt").write_bytes(text.encode())
        source = open_source(str(tmp_path / "in.txt"), LocalEngine(), ReadOptions(**options))
        return source, pa.concat_tables(source.rows(list(filter(None, source.schema.names))).collect()).to_pandas()

    return read


def saved_by_numpy():
    np.savetxt(text := io.StringIO(), FRAME.astype(str), "%s", header="Made today\nid x g")
    return text.getvalue()


def left_aligned(frame):
    rows = [list(frame), *frame.astype(str).to_numpy()]
    return "".join("".join(cell.ljust(18) for cell in row).rstrip() + "\r\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("#Id\tScore\tGroup\n#NUMBER\tNUMBER\tSTRING\n#1\t1\t1\n" + TSV, FRAME),
        ("#Id\tScore\tGroup\n" + TSV, FRAME),
        ('# 5" nails, by shop, by day\n\n' + CSV, FRAME),
        ("# a, b, c\n" * 400 + CSV, FRAME),
        ("##version=4\n##source=a,b\n#" + TSV, FRAME),
        ("# " + CSV, FRAME),
        ("# of kids,x\n1,2\n3,4\n5,6\n", pd.DataFrame({"# of kids": [1, 3, 5], "x": [2, 4, 6]})),
        ("#,x\n#1,2\n#2,4\n#3,6\n", pd.DataFrame({"#": ["#1", "#2", "#3"], "x": [2, 4, 6]})),
        (
            TOWNS[["id", "seen", "x"]].assign(id=range(12)).to_string(index=False),
            TOWNS[["id", "seen", "x"]].assign(id=range(12)),
        ),
        (saved_by_numpy(), FRAME),
        (FRAME.to_string(index=False), FRAME),
        (FRAME.to_string(), FRAME),
        ("# Printed\nA title\n\n" + FRAME.to_string(index=False).replace("\n", "\n--- ----- -\n", 1), FRAME),
        (left_aligned(FRAME), FRAME),
        ('a   b\n1   "x  y"\n22  "z"\n3   "z"\n', pd.DataFrame({"a": [1, 22, 3], "b": ["x  y", "z", "z"]})),
        (" a  b\n" + " 1 10\n10  1\n" * 3, pd.DataFrame({"a": [1, 10] * 3, "b": [10, 1] * 3})),
        ("a b c\n1  3\n4 5 6\n7 8 9\n", pd.DataFrame({"a": [1, 4, 7], "b": ["", 5, 8], "c": [3, 6, 9]})),
        (TOWNS.to_string(index=False), TOWNS),
        (TOWNS.to_string(), TOWNS),
        (TOWNS.astype(str).to_string(), TOWNS),
        (TOWNS.astype(str).set_axis(list(TOWNS["town"])).to_string(), TOWNS),
        (TOWNS[["seen", "town", "x"]].to_string(index=False), TOWNS[["seen", "town", "x"]]),
        ("#Id\tGroup\nid\ta\n1\ta\n2\tb\n", pd.DataFrame({"id": [1, 2], "a": ["a", "b"]})),
        (left_aligned(TOWNS), TOWNS),
    ],
)
def test_layouts(read, text, meant):
    source, found = read(text)
    names = [find_column(name, source, "a test") for name in meant]
    assert len(names) == found.shape[1]
    for name, own in zip(meant, names, strict=True):
        assert list(found[own].astype(float) if name == "x" else found[own]) == [
            cell if name == "x" else str(cell) for cell in meant[name]
        ]


def test_a_line_that_leaves_its_columns_is_refused(read):
    header, *rows = TOWNS.to_string(index=False).splitlines()
    with pytest.raises(InputError, match="lined up with spaces"):
        read("\n".join([header, *rows * 200, "12" + rows[0], *rows]))


def test_a_workbook_with_comments_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["Made today.", "Do not share."]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame([["#Id", "Score", "Group"], list(FRAME), *FRAME.to_numpy()]).to_excel(
            book, header=False, index=False
        )
    source = open_source(str(tmp_path / "a.xlsx"), LocalEngine(), ReadOptions())
    assert (source.schema.names, source.row_count) == (list(FRAME), len(FRAME))
    assert "Notes" in source.warnings[0]


@pytest.mark.parametrize("value", ["a\r\nb", "\r\r\n\r\n"])
def test_line_breaks_in_quotes_at_any_edge_of_a_block(read, monkeypatch, value):
    for size in range(100, 116):
        monkeypatch.setattr(delimited, "BLOCK_BYTES", size)
        assert list(read("id,g,y\r\n" + f'1,"{value}",2\r\n' * 30)[1]["g"]) == [value] * 30


@given(st.integers(1, 10**9), st.sampled_from(["({})", "( {} )", "{}-", "\u2212{}", "-{}"]), st.booleans())
def test_negative_numbers_and_full_width_digits(cents, form, is_wide):
    text = form.format(f"{cents / 100:,.2f}")
    text = text.translate({code: code + 0xFEE0 for code in range(0x21, 0x7F)}) if is_wide else text
    assert Notation().parse(pa.array([text, "5²", "(-5)", "-5-", "(5", "5-9"])).to_pylist() == [
        -cents / 100,
        *[None] * 5,
    ]


def test_what_brackets_and_full_width_digits_make_of_a_column(read):
    def converted(cells, kind="auto"):
        source, _ = read("k;x\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells)))
        typed = decide_types(source, [Request("x", "x", kind)], "input", learns_levels=True)
        return typed.checked().collect()[0]["x"].to_pylist(), " ".join(source.warnings)

    numbers, said = converted(["1,5", "(2,25)", "3-", "\uff14"])
    assert numbers == [1.5, -2.25, -3, 4] and "2 values in brackets or with a final minus" in said
    assert converted(["\uff11\uff19\uff17\uff10/\uff11/\uff13", "1970/1/4"])[0] == [2, 3]
    assert converted(["(1.5)", "2.5"], "category")[0] == ["(1.5)", "2.5"]
    assert converted(["20-", "30-"], "number")[0] == [-20, -30]
    with pytest.raises(InputError, match="could be codes or negative numbers"):
        converted(["20-", "30-"])
    with pytest.raises(InputError, match="decimal mark or a thousands separator"):
        converted(["(1,234)", "5"])


@pytest.mark.parametrize(
    ("log", "inner", "refused"),
    [
        ("_delta_log/1.json", "year=2020/month=1", True),
        ("_delta_log/1.json", "Xy", True),
        (".hoodie/hoodie.properties", "2020/01", True),
        ("_spark_metadata/0", "year=2020", True),
        ("metadata/v2.metadata.json", "data/year=2020", True),
        ("other", "year=2020/delta_0000002_0000002_0000", True),
        ("metadata/about.json", "data", False),
        ("_delta_log/1.json", "_exports/today", False),
    ],
)
def test_a_folder_inside_a_table_with_a_log(tmp_path, log, inner, refused):
    for folder in ((tmp_path / "table" / log).parent, tmp_path / "table" / inner):
        folder.mkdir(parents=True, exist_ok=True)
    (tmp_path / "table" / log).write_text("{}")
    FRAME.to_parquet(tmp_path / "table" / inner / "a.parquet")
    (tmp_path / "link").symlink_to(tmp_path / "table" / inner)
    for path in (str(tmp_path / "table" / inner), str(tmp_path / "link")):
        if refused:
            with pytest.raises(InputError, match="transaction log"):
                open_source(path, LocalEngine(), ReadOptions())
        else:
            assert open_source(path, LocalEngine(), ReadOptions()).row_count == len(FRAME)
