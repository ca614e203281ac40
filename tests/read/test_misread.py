"""Files that are easily misread give the fit that statsmodels gives on the data as meant."""

import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import linkspark
from linkspark.cli import run

_RANDOM, ROWS = np.random.default_rng(5), 120
FRAME = pd.DataFrame({"x": _RANDOM.normal(size=ROWS).round(3), "k": np.arange(ROWS) % 4})
FRAME["y"] = (FRAME.x + FRAME.k**2 + _RANDOM.normal(size=ROWS)).round(3)
CSV = FRAME.to_csv(index=False).encode()
NOT_RECORDS = "a note or a total below the data"


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch):
    """Fits what lies at tmp_path / "in", or the bytes given. The model file, or the message of a refusal."""
    monkeypatch.setattr("linkspark.report.page.report_page", lambda *_: "")

    def fit(formula, *flags, content=None, name="in"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        fixed = ["--methods=naive", "--no-records", "--quiet", "--overwrite", f"--output={tmp_path}/out"]
        status = run(["fit", str(tmp_path / name), f"--formula={formula}", *fixed, *flags])
        assert status in (0, 2), capsys.readouterr().err
        return capsys.readouterr().err if status else json.loads((tmp_path / "out" / "model.json").read_text())

    return fit


def assert_fits(model, formula, meant=FRAME):
    assert isinstance(model, dict), model
    assert model["data"]["rows_used"] == len(meant)
    found = sorted(model["methods"]["naive"]["coefficients"].values())
    assert found == pytest.approx(sorted(smf.ols(formula, meant).fit().params), rel=1e-6)


def in_folders(root, names, frame=FRAME):
    for k, name in enumerate(names):
        (root / "in" / name).mkdir(parents=True, exist_ok=True)
        frame[frame.k == k].to_parquet(root / "in" / name / f"{k}.parquet", index=False)


def test_rows_in_plain_subfolders(fit, tmp_path):
    in_folders(tmp_path, ["", "", "late", "late/later"])
    assert_fits(fit("y ~ x"), "y ~ x")


def test_partition_values_that_are_codes(fit, tmp_path):
    in_folders(tmp_path, [f"code={code}" for code in ("250.1", "250.10", "12D", "12F")])
    assert fit("y ~ x", "--block-by=code")["data"]["blocks"] == 4


def test_each_partition_column_has_its_own_type(fit, tmp_path):
    in_folders(tmp_path, [f"region=0{k % 2}/year={2010 + k}/day=1970-01-0{k + 1}" for k in range(4)])
    assert_fits(fit("y ~ year"), "y ~ I(2010 + k)")
    assert_fits(fit("y ~ day + region"), "y ~ k + C(k % 2)")


def test_a_partition_column_that_the_files_hold_too(fit, tmp_path):
    in_folders(tmp_path, [f"k={k}" for k in range(4)])
    assert_fits(fit("y ~ x + k"), "y ~ x + k")


def test_parts_whose_types_differ(fit, tmp_path):
    (tmp_path / "in").mkdir()
    FRAME[:50].assign(note=1).to_parquet(tmp_path / "in" / "0.parquet")
    FRAME[50:].astype({"k": float}).assign(note="a").rename(columns=str.upper).to_parquet(tmp_path / "in" / "1.parquet")
    assert_fits(fit("y ~ x + k"), "y ~ x + k")
    assert "'note' (in the formula) is int64 and string" in fit("y ~ note")


def test_categoricals_in_parquet(fit, tmp_path):
    dose = pd.Categorical(np.array(["mid", "high", "low"])[np.arange(ROWS) % 3], ["low", "mid", "high"])
    meant = FRAME.assign(k=FRAME.k.astype("category"), dose=dose)
    meant.to_parquet(tmp_path / "in")
    assert_fits(model := fit("y ~ k + dose"), "y ~ k + dose", meant)
    assert model["terms"][-2:] == ["dose[T.mid]", "dose[T.high]"]


def test_text_held_as_bytes(fit, tmp_path):
    table = pa.Table.from_pandas(FRAME).append_column("g", pa.array([b"abcd"[k : k + 1] for k in FRAME.k]))
    pq.write_table(table, tmp_path / "in")
    assert_fits(fit("y ~ g"), "y ~ C(k)")


def test_codes_that_are_one_number_stay_apart(fit, tmp_path):
    coded = FRAME.assign(icd=np.array(["250.0", "250.00", "345.1", "345.10"])[FRAME.k])
    assert_fits(model := fit("y ~ C(icd)", content=coded.to_csv(index=False)), "y ~ C(icd)", coded)
    assert any("kept apart" in warning for warning in model["warnings"])
    assert run(["predict", f"{tmp_path}/out", f"{tmp_path}/in", f"--output={tmp_path}/new", "--quiet"]) == 0
    assert np.allclose(pd.read_parquet(tmp_path / "new").prediction, coded.groupby("icd").y.transform("mean"))


def test_a_model_with_numbers_for_levels_finds_them_however_they_are_written(fit, tmp_path):
    fit("y ~ C(dose)", content=FRAME.assign(dose=FRAME.k + 0.5).to_csv(index=False))
    (tmp_path / "new.csv").write_text("dose,z\n0.5,1\n0.50,1\n3.500,1\n")
    assert run(["predict", f"{tmp_path}/out", f"{tmp_path}/new.csv", f"--output={tmp_path}/new", "--quiet"]) == 0
    assert np.allclose(pd.read_parquet(tmp_path / "new").prediction, FRAME.groupby("k").y.mean()[[0, 0, 3]])


def test_bare_codes_and_labelled_values_draw_a_warning(fit, tmp_path):
    model = fit("y ~ zip", content=FRAME.assign(zip=[f"{k * 4000:05}" for k in FRAME.k]).to_csv(index=False))
    assert any("C(zip)" in warning for warning in model["warnings"])
    pytest.importorskip("pyreadstat")
    labels = {"k": dict(enumerate("abcd")), "n": {99: "refused"}}
    FRAME.assign(n=np.arange(ROWS)).to_stata(tmp_path / "in.dta", value_labels=labels)
    warnings = " ".join(fit("y ~ k + n", name="in.dta")["warnings"])
    assert "C(k)" in warnings and "C(n)" not in warnings
    assert "value labels" not in " ".join(fit("y ~ C(k)", name="in.dta")["warnings"])


@pytest.mark.parametrize("markers", [[":"], ["-", "x", ".a"]])
def test_numbers_that_are_mostly_marked_missing(fit, markers):
    age = np.where(np.arange(ROWS) < 40, (20 + np.arange(ROWS)).astype(str), np.resize(markers, ROWS))
    content = FRAME.assign(age=age).to_csv(index=False)
    assert "na_values" in fit("y ~ age", content=content)
    assert_fits(fit("y ~ age", f"--na-values={','.join(markers)}"), "y ~ age", FRAME[:40].assign(age=range(20, 60)))


def with_totals(label, above=False, first=""):
    """Each group of k, with a row that has its sums. `label` gives that row's first three cells."""
    lines = ["notes,region,year,x,y"]
    for k, group in FRAME.groupby("k"):
        rows = [f"{first},{'NSEW'[k]},{2000 + n},{row.x},{row.y}" for n, row in enumerate(group.itertuples())]
        total = [f"{label.format('NSEW'[k])},{group.x.mean():.3f},{group.y.sum():.3f}"]
        lines += total + rows if above else rows + total
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        with_totals("Total,{},"),
        with_totals("Total,{},2000"),
        with_totals(",{},Total"),
        with_totals(",{} Total,"),
        with_totals("a,Total for {},", above=True, first="a"),
        with_totals("a,Subtotal,2000", first="a"),
        with_totals("a,Total,2000", first="a"),
        with_totals("a,TOTAL,2000", above=True, first="a"),
    ],
    ids=range(8),
)
def test_subtotals_wherever_they_stand(fit, content):
    assert_fits(model := fit("y ~ x", content=content), "y ~ x")
    assert model["data"]["drops"] == {NOT_RECORDS: 4}


def test_subtotals_in_a_workbook(fit, tmp_path):
    pytest.importorskip("openpyxl")
    pd.read_csv(io.StringIO(with_totals(",{} Total,"))).to_excel(tmp_path / "in.xlsx", index=False)
    assert_fits(fit("y ~ x", name="in.xlsx"), "y ~ x")


def test_more_notes_than_records(fit):
    notes = '"---"\n"2019."\n' + "".join(f'"Note {number} on the query."\n' for number in range(150))
    assert_fits(model := fit("y ~ x", content=with_totals("Total,{},") + notes), "y ~ x")
    assert model["data"]["drops"] == {NOT_RECORDS: 4 + 152}


@pytest.mark.parametrize("word", ["Total", "Total hip replacement"])
def test_a_category_with_the_word_total_is_kept(fit, word):
    frame = FRAME.assign(kind=np.where(FRAME.k, "Partial", word), other=np.where(np.arange(ROWS) == 8, "", "a"))
    assert_fits(model := fit("y ~ x", content=frame.to_csv(index=False)), "y ~ x")
    assert any("'kind'" in warning for warning in model["warnings"]) == (word == "Total")


DAYS = pd.Series(pd.date_range("2019-12-20", periods=ROWS, freq="D"))
DATED = FRAME.assign(day=(DAYS - pd.Timestamp(0)).dt.days)


def dated(form, days=DAYS):
    return FRAME.assign(day=days.dt.strftime(form)).to_csv(index=False)


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d%b%Y:00:00:00", "%B %d, %Y", "%Y-%m-%dT05:30:00+05:30"],
)
def test_dates_that_the_column_makes_plain(fit, form):
    assert_fits(fit("y ~ day", content=dated(form)), "y ~ day", DATED)


@pytest.mark.parametrize("form", ["%d/%m/%y", "%Y%m%d", "%d-%b-%y"])
def test_date_format_settles_the_rest(fit, form):
    assert_fits(fit("y ~ day", f"--date-format={form}", content=dated(form)), "y ~ day", DATED)


def test_dates_that_could_be_misread_are_refused(fit):
    months = pd.Series(pd.date_range("2010-01-01", periods=ROWS, freq="MS"))
    assert "date_format" in fit("y ~ day", content=dated("%d/%m/%Y", months))
    meant = FRAME.assign(day=(months - pd.Timestamp(0)).dt.days)
    assert_fits(fit("y ~ day", "--date-format=%d/%m/%Y"), "y ~ day", meant)
    mixed = dated("%d/%m/%Y").replace("25/12/2019", "12/25/2019")
    assert "1 with the month first" in fit("y ~ day", content=mixed)
    assert "date_format needs" in fit("y ~ day", "--date-format=dd/mm/yyyy")


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


PACKED = {
    "a.zip": zipped(**{"data/a.csv": CSV, "README.txt": "About", "__MACOSX/._a.csv": "\0"}),
    "parts.zip": zipped(a=FRAME[:50].to_csv(index=False), b=FRAME[50:].to_csv(index=False)),
    "a.csv.zst": pa.compress(CSV[:999], "zstd", asbytes=True) + pa.compress(CSV[999:], "zstd", asbytes=True),
    "a.csv.xz": lzma.compress(CSV),
    "members.gz": gzip.compress(CSV[:5]) + gzip.compress(CSV[5:]),
}


@pytest.mark.parametrize("name", PACKED)
def test_packed_text(fit, name):
    assert_fits(fit("y ~ x", content=PACKED[name], name=name), "y ~ x")
    assert "cut short" in fit("y ~ x", content=PACKED[name][:-30], name=name)


def test_a_stata_file_in_an_archive(fit):
    pytest.importorskip("pyreadstat")
    FRAME.to_stata(content := io.BytesIO(), version=118)
    assert_fits(fit("y ~ x", content=zipped(a=content.getvalue()), name="a.zip"), "y ~ x")


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (FRAME.to_json(orient="records", lines=True), "JSON"),
        (b"ARROW1\0\0", "Feather"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "R data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls"),
        (b"Obj\x01\x04", "Avro"),
    ],
    ids=range(5),
)
def test_a_format_that_is_not_read_is_named(fit, content, what):
    assert what in fit("y ~ x", content=content)


@pytest.mark.parametrize("library", ["arrow", "polars", "lazy"])
def test_arrow_tables_and_polars_frames(library):
    meant = FRAME.assign(g=pd.Categorical(np.array(list("abcd"))[FRAME.k], list("cabd"), ordered=True), w="text")
    table = pa.Table.from_pandas(meant)
    if library != "arrow":
        polars = pytest.importorskip("polars")
        table = polars.from_arrow(table).cast({"g": polars.Enum(list("cabd")), "k": polars.Int128})
        table = table.lazy() if library == "lazy" else table
    result = linkspark.fit(table, "y ~ x + g", block_by="k", register=table, validation=table, methods="naive")
    expected = smf.ols("y ~ x + g", meant).fit()
    assert result["naive"].params.to_dict() == pytest.approx(expected.params.to_dict())
