"""Files and frames as people save them give the result of a clean one, or a message that names the cause."""

import bz2
import csv
import gzip
import json
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import InputError
from linkspark.cli import run

FORMULA = "y ~ income + region + smoker + visit"
_RANDOM, ROWS = np.random.default_rng(1), 60
CLEAN = pd.DataFrame(
    {
        "id": [str(10**17 + row) for row in range(ROWS)],
        # 01230 and 1230 are different blocks.
        "zip": [f"{'0' * (row // 2 % 2)}{1230 + row // 4} AB" for row in range(ROWS)],
        "region": _RANDOM.choice(["Nord", "Süd", "West End"], ROWS),
        "income": _RANDOM.uniform(500, 9000, ROWS).round(2),
        "visit": pd.date_range("2020-01-05", periods=ROWS, freq="9D").date,
        "smoker": _RANDOM.random(ROWS) < 0.5,
        "y": _RANDOM.normal(0, 2, ROWS).round(2),
    }
)


def fit_frame(frame, formula=FORMULA, **settings):
    return linkspark.fit(frame, formula, **{"methods": "naive", "block_by": "zip", "id": "id"} | settings)


def text(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False} | options)


def changed(column, row, value):
    frame = CLEAN.astype({column: object})
    frame.loc[row, column] = value
    return frame


def written(pattern, **marks):
    return CLEAN.assign(income=[pattern.format(v).translate(str.maketrans(marks)) for v in CLEAN.income])


@pytest.fixture(scope="module")
def expected():
    return fit_frame(CLEAN)["naive"].params.to_dict()


@pytest.fixture
def fit_file(tmp_path, capsys, monkeypatch):
    """The model file, or the message if the input is refused."""
    monkeypatch.setattr("linkspark.report.page.report_page", lambda *_: "")

    def fit(content, *flags, formula=FORMULA, name="linked.csv"):
        path, output = tmp_path / name, tmp_path / "out"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        fixed = ["--methods", "naive", "--block-by", "zip", "--id", "id", "--no-records", "--quiet", "--overwrite"]
        status = run(["fit", str(path), "--formula", formula, "--output", str(output), *fixed, *flags])
        assert status in (0, 2), capsys.readouterr().err
        return capsys.readouterr().err if status else json.loads((output / "model.json").read_text())

    return fit


def assert_clean(model, expected, drops=None):
    assert isinstance(model, dict), model
    assert (model["data"]["rows_used"], model["data"]["blocks"]) == (ROWS, ROWS // 2)
    assert model["data"]["drops"] == (drops or {})
    assert model["methods"]["naive"]["coefficients"] == pytest.approx(expected, rel=1e-7)


_R = {"quoting": csv.QUOTE_NONNUMERIC, "index": True}
_NUMBERED = CLEAN.set_axis([str(row + 1) for row in range(ROWS)])
SAME = {
    "byte-order mark": text().encode("utf-8-sig"),
    "Excel's Unicode text": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "decimal commas": text(sep=";", decimal=","),
    "pipes and CR": text(sep="|", lineterminator="\r"),
    "thousands commas": text(written("{:,.2f}")),
    "thousands points": text(written("{:,.2f}", **{",": ".", ".": ","}), sep=";", decimal=","),
    "thousands spaces": text(written("{:,.2f}", **{",": "\u00a0"})),
    "quoted line breaks": text(CLEAN.assign(note='two\n"lines"')),
    "break in a level": text(CLEAN.replace("West End", "West\r\nEnd")),
    "blank rows": text().replace("\n", "\n\n,,,,,,\n  \n", 5) + "\n,,\n\x1a",
    "title": "Linked file, 2024\nExported:,today\n\n" + text(),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode(), 1),
    "header case and spaces": text(CLEAN.rename(columns=lambda name: f" {name.upper()} ")),
    "TRUE": text().replace("True", "TRUE").replace("False", "FALSE"),
    "stray spaces in a key": text(changed("zip", 0, " 1230\u00a0 AB ")),
    "one decomposed accent": text().replace("Süd", unicodedata.normalize("NFD", "Süd"), 1),
    "spaces before quotes": text(quoting=csv.QUOTE_NONNUMERIC).replace(",", ", "),
    "times of day": text(CLEAN.assign(visit=[f"{day:%Y/%m/%d} 00:00:00" for day in CLEAN.visit])),
    "day first": text(CLEAN.assign(visit=[f"{day:%d/%m/%Y}" for day in CLEAN.visit])),
    "month names": text(CLEAN.assign(visit=[f"{day:%d%b%Y}" for day in CLEAN.visit])),
    "write.csv": text(_NUMBERED, **_R),
    "write.table": text(_NUMBERED.assign(q='a "b" c'), sep=" ", doublequote=False, escapechar="\\", **_R)[3:],
    "write.table with tabs": text(_NUMBERED, sep="\t", index=True)[1:],
    "delimiter after every line": text().replace("\n", ",\n"),
    "delimiter after records": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "delimiter after header": text().replace("\n", ",\n", 1),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_clean(form, fit_file, expected):
    assert_clean(fit_file(SAME[form]), expected)


@pytest.mark.parametrize(
    ("footer", "rows"),
    [("\n(60 rows affected)\nSource: a register, 2024\n", 2), ("Total,all,all,9,2020-01-01,True,1\nA note,,,,,,\n", 2)],
)
def test_footers_are_counted_and_rejected(footer, rows, fit_file, expected):
    model = fit_file(text().replace("\n", "\n\n \n", 3) + footer)
    assert_clean(model, expected, {"a note or a total below the data": rows})


@pytest.mark.parametrize(
    ("word", "fault"),
    [*((word, "missing") for word in ("", "NA", "NULL", ".")), ("n", "not a number"), ("-Inf", "not finite")],
)
def test_one_bad_cell_costs_one_row(word, fault, fit_file):
    model = fit_file(text(changed("income", 3, word)))
    assert model["data"]["drops"] == {f"{fault}: income": 1}
    assert "income" in model["terms"]


_WHOLE = CLEAN.assign(income=[f"{round(v) + 1000:,}" for v in CLEAN.income], y=(CLEAN.y * 100).round().astype(int))
REFUSED = {
    "ambiguous comma": (text(_WHOLE), "Set decimal"),
    "ambiguous point": (text(_WHOLE, sep=";").replace(",", "."), "Set decimal"),
    "many words": (text(changed("income", slice(0, 9), "refused")), "na_values"),
    "mostly words": (text(changed("income", slice(0, 44), "refused")), "na_values"),
    "currency": (text(written("${:.0f}")), "currency"),
    "brackets": (text(written("({:.0f})")), "brackets"),
    "short years": (text(CLEAN.assign(visit=[f"{day:%d/%m/%y}" for day in CLEAN.visit])), "date_format"),
    "level in another case": (text(changed("region", 0, "NORD")), "C(region)"),
    "key rounded by Excel": (text(changed("zip", 0, "1.23457E+17")), "rounded"),
    "cut gzip": (gzip.compress(text().encode())[:-20], "cut short"),
    "cut bzip2": (bz2.compress(text().encode())[:-20], "cut short"),
    "two columns of a name": (text(CLEAN.assign(z=1).rename(columns={"z": "y"})), "2 columns are named"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refused_with_the_cause(form, fit_file):
    content, cause = REFUSED[form]
    assert cause in fit_file(content)


def test_settings_resolve_what_is_ambiguous(fit_file):
    grouped, decimal = (fit_file(text(_WHOLE), "--decimal", mark)["methods"]["naive"] for mark in ".,")
    assert decimal["coefficients"]["income"] == pytest.approx(1000 * grouped["coefficients"]["income"])
    model = fit_file(text(CLEAN.replace("Süd", "Москва")).encode("cp1251"), "--encoding", "cp1251")
    assert "region[T.Москва]" in model["terms"]
    assert "thousands must be" in fit_file(text(), "--thousands", "e")


@pytest.mark.parametrize("words", [("yes", "no"), ("TRUE", "FALSE"), ("Y", "N")])
def test_responses_in_words(words, fit_file):
    frame = CLEAN.assign(smoker=np.where(CLEAN.smoker, *words))
    model = fit_file(text(frame), "--family", "binomial", formula="smoker ~ y")
    clean = fit_frame(CLEAN, "smoker ~ y", family="binomial")["naive"].params.to_dict()
    assert_clean(model, clean)


def test_keys_keep_their_zeros_and_digits(fit_file, tmp_path):
    frame = CLEAN.assign(zip=CLEAN.zip.str.removesuffix(" AB"))
    fit_file(text(frame), "--records")
    records = pd.read_parquet(tmp_path / "out" / "records").sort_values("id")
    assert records[["id", "zip"]].to_numpy().tolist() == frame[["id", "zip"]].to_numpy().tolist()


def test_parquet_decimals_dates_and_booleans(fit_file, expected):
    frame = CLEAN.assign(income=[Decimal(f"{v:.2f}") for v in CLEAN.income], id=CLEAN.id.map(Decimal))
    assert_clean(fit_file(frame.to_parquet, name="linked.parquet"), expected)


@pytest.mark.parametrize(("writer", "suffix"), [("write_dta", "dta"), ("write_sav", "sav"), ("write_xport", "xpt")])
def test_statistical_packages(writer, suffix, fit_file, expected):
    write = getattr(pytest.importorskip("pyreadstat"), writer)
    frame = CLEAN.astype({"smoker": float})
    assert_clean(fit_file(lambda path: write(frame, str(path)), name=f"linked.{suffix}"), expected)
    assert "damaged" in fit_file(b"nonsense" * 99, name=f"linked.{suffix}")


def test_excel(fit_file, expected):
    pytest.importorskip("openpyxl")

    def write(path):
        with pd.ExcelWriter(path) as book:
            CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
            book.sheets["data"]["A1"] = "A title"
            book.sheets["data"].append([None, "Total", None, None, 5])
            CLEAN.head(2).to_excel(book, sheet_name="notes")

    assert "Set sheet" in fit_file(write, name="linked.xlsx")
    model = fit_file(write, "--sheet", "data", name="linked.xlsx")
    assert_clean(model, expected, {"a note or a total below the data": 1})


FRAMES = {
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": CLEAN.astype(object),
    "categorical": CLEAN.astype({"region": "category", "zip": "category"}),
    "sparse": CLEAN.astype({"income": pd.SparseDtype(float)}),
    "timestamps": CLEAN.assign(visit=pd.to_datetime(CLEAN.visit).dt.tz_localize("UTC")),
    "index": CLEAN.set_index("id"),
    "a number as text": changed("income", 0, str(CLEAN.income[0])),
    "keys of mixed types": CLEAN.assign(
        zip=[(row // 2, str(row // 2), float(row // 2))[row % 3] for row in range(ROWS)]
    ),
    "odd unused columns": CLEAN.assign(
        a=1j, b=[{1: 2}, [3]] * 30, c=pd.Series(["\ud800"] * 60, dtype=object), d=pd.Period("2020"), e=None
    ),
}


@pytest.mark.parametrize("form", FRAMES)
def test_pandas_types(form, expected):
    assert_clean(fit_frame(FRAMES[form], records=False).to_dict(), expected)


def test_categories_keep_their_order():
    frame = CLEAN.assign(band=pd.cut(CLEAN.income, [0, 3000, 6000, 10000]).cat.reorder_categories(
        pd.IntervalIndex.from_breaks([0, 3000, 6000, 10000])[::-1]
    ), size=[Decimal(v) for v in (2, 10, 1) * 20])  # fmt: skip
    terms = ["band[T.(3000, 6000]]", "band[T.(0, 3000]]", "C(size)[T.2]", "C(size)[T.10]"]
    assert list(fit_frame(frame, "y ~ band + C(size)")["naive"].params.index[1:]) == terms


def test_whole_numbers_of_mixed_types_are_not_codes():
    assert "n" in fit_frame(CLEAN.assign(n=[1, "2", 3.0] * 20), "y ~ n")["naive"].params


@pytest.mark.parametrize("frame", [changed("income", 0, pd.NA).convert_dtypes(), changed("income", 0, -99.0)])
def test_missing_values_and_codes_in_typed_columns(frame):
    assert fit_frame(frame, na_values="-99").rejected().reason.tolist() == ["missing: income"]


def test_a_key_that_floats_have_rounded_is_refused():
    with pytest.raises(InputError, match="rounded"):
        fit_frame(CLEAN.assign(zip=CLEAN.id.astype(float)))
