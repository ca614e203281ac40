"""Dates and durations are on one scale, however they are stored, and serve as times."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from statsmodels.duration.hazard_regression import PHReg

import linkspark
from linkspark import InputError, cli
from linkspark.engine.local import LocalEngine
from linkspark.prepare.columns.conversion import Request
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.read.time_zones import on_clock, zone_named

DAYS = pd.Series(pd.to_datetime(["1931-07-04", "1969-12-31", None, "2020-02-29"]))
MOMENTS, LENGTHS = DAYS + pd.Timedelta(hours=6), pd.Series(pd.to_timedelta([6, 36, None, 0], "h"))
QUICK = {"methods": "naive", "records": False, "sensitivity": False}


def since(origin, unit, moments):
    return (moments.astype("datetime64[s]") - np.datetime64(origin, "s")) / np.timedelta64(1, unit)


def in_days(column):
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else since("1970", "D", column)


def numbers(given, **options):
    source = open_source(given, LocalEngine(), ReadOptions(**options))
    requests = [Request(name, name, "number", required=False) for name in source.schema.names]
    table = decide_types(source, requests, "input", learns_levels=True).checked().collect()[0]
    return table.to_pandas(), source


STORED = {
    "dta": [
        ("%td %tdDD/NN/CCYY %-tdnn/dd/YY %d %dD_m_Y %tdMon_CCYY", since("1960", "D", DAYS), DAYS),
        ("%tc %tcDDmonCCYY_HH:MM %tcHH:MM", since("1960", "ms", MOMENTS), MOMENTS),
        ("%tC %tCCCYY.NN.DD", since("1960", "ms", MOMENTS) + [0, 0, 0, 27_000], MOMENTS),  # noqa: RUF005
        ("%tcHH:MM:SS %tchh:MM_am", LENGTHS.dt.total_seconds() * 1000, LENGTHS),
    ],
    "xpt": [
        ("DATE9. YYMMDD10. MONYY7. WORDDATE18. YEAR4. E8601DA10. NLDATE20. JULIAN7.", since("1960", "D", DAYS), DAYS),
        ("DATETIME20.3 DTDATE9. E8601DZ25. B8601DN8. TOD8.", since("1960", "s", MOMENTS), MOMENTS),
        ("TIME8. HHMM5. MMSS8. HOUR4. TOD5.", LENGTHS.dt.total_seconds(), LENGTHS),
    ],
    "sav": [
        ("DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", since("1582-10-14", "s", DAYS), DAYS),
        ("DATETIME23.2 YMDHMS20", since("1582-10-14", "s", MOMENTS), MOMENTS),
        ("TIME11.2 DTIME12 MTIME8", LENGTHS.dt.total_seconds(), LENGTHS),
    ],
}


@pytest.mark.parametrize("suffix", STORED)
def test_the_formats_of_statistical_packages(tmp_path, suffix):
    cases = [(display, stored, meant) for displays, stored, meant in STORED[suffix] for display in displays.split()]
    frame = pd.DataFrame({f"c{k}": stored for k, (_, stored, _) in enumerate(cases)})
    write = getattr(pyreadstat, {"dta": "write_dta", "xpt": "write_xport", "sav": "write_sav"}[suffix])
    path = str(tmp_path / f"a.{suffix}")
    write(frame.assign(plain=3.0), path, variable_format={f"c{k}": case[0] for k, case in enumerate(cases)})
    found, _ = numbers(path, na_values=("-1", "0"))
    assert (found["plain"] == 3).all()
    for k, (display, _, meant) in enumerate(cases):
        np.testing.assert_allclose(found[f"c{k}"], in_days(meant), atol=1e-9, rtol=0, err_msg=display)


def test_stata_periods_against_pandas(tmp_path, capsys):
    path, units = str(tmp_path / "a.dta"), {name: f"%t{name}" for name in "wmqhdy"}
    frame = pd.DataFrame({name: np.array([-53, -1, 0, 51, 131], np.int32) for name in units}).assign(y=2005)
    pyreadstat.write_dta(frame, path, variable_format=units | {"m": "%tmCCYY-NN"})
    (found, source), meant = numbers(path), pd.read_stata(path)
    for name in "wmqhd":
        np.testing.assert_array_equal(found[name], in_days(meant[name]))
    assert (found["y"] == 2005).all() and "first day of each quarter" in " ".join(source.warnings)
    assert cli.run(["check", path, "--formula=I(d - y) ~ w", "--engine=pandas"]) == 2
    assert "'y' holds years" in capsys.readouterr().err
    pyreadstat.write_dta(frame.assign(d=1e12), path, variable_format=units)
    assert "outside the years" in open_source(path, LocalEngine(), ReadOptions()).unusable["d"]


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_excel(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch, serial = epoch, (datetime.datetime(1970, 1, 11) - epoch).days
    formats = ["d-mmm-yy", "[$-F800]dddd, mmmm dd, yyyy", "General", "[h]:mm", "[mm]:ss", "h:mm", "h:mm"]
    book.active.append(list("abcdefg"))
    for row in ([serial, serial, serial, 1.5, 0.25, 1.5, 0.5], [serial + 0.25] * 3 + [0.25] * 4):
        book.active.append(row)
        for cell, display in zip(book.active[book.active.max_row], formats, strict=True):
            cell.number_format = display
        book.active.cell(book.active.max_row, 3)._style.numFmtId = 58  # A Japanese date.
    book.save(tmp_path / "a.xlsx")
    found = numbers(str(tmp_path / "a.xlsx"))[0][list("abcdefg")]
    np.testing.assert_allclose(found, [[10, 10, 10, 1.5, 0.25, 1.5, 0.5], [10.25] * 3 + [0.25] * 4])


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%y%m%d"])
def test_date_format_whatever_the_stored_type(form):
    days = pd.Series(pd.to_datetime(["1997-05-18", "2000-01-31", "2024-02-01", None, "1969-12-09"]))
    text = days.dt.strftime(form)
    number = text.astype(float)
    frame = pd.DataFrame({"text": text, "float": number, "int": number.astype("Int64"), "coded": number.fillna(-9)})
    frame["decimal"] = [None if np.isnan(value) else Decimal(f"{value:.2f}") for value in number]
    frame["category"], frame["short"] = text.astype("category"), frame["int"].astype("string")
    found, _ = numbers(frame.assign(age=[101, 202, 303, 404, 5]), date_format=form, na_values=("-9", "9999"))
    for name in frame:
        np.testing.assert_array_equal(found[name], in_days(days), err_msg=name)
    assert list(found["age"]) == [101, 202, 303, 404, 5]


def test_numbers_that_only_look_like_dates():
    frame = pd.DataFrame({"income": [45_000, 31_500, 98_765], "spring": [32_020, 42_021, 51_999]})
    found, source = numbers(frame, date_format="%m%Y")
    assert list(found["income"]) == list(frame["income"]) and found["spring"][0] == 18_322
    assert ["'spring' fits date_format only with" in warning for warning in source.warnings] == [True]


def test_durations_and_dates_that_mean_missing():
    frame = pd.DataFrame({"typed": LENGTHS, "coarse": LENGTHS.astype("timedelta64[s]")})
    frame["pandas"], frame["clock"] = LENGTHS.astype(str).where(LENGTHS.notna()), ["6:00:00", "36:00:00", "", "0 days"]
    for name, column in numbers(frame)[0][list(frame)].items():
        np.testing.assert_array_equal(column, in_days(LENGTHS), err_msg=name)
    found, _ = numbers(pa.table({"end": [datetime.date(9999, 12, 31), DAYS[1].date()]}), na_values=("9999-12-31", "-1"))
    np.testing.assert_array_equal(found["end"], [np.nan, -1])


@pytest.mark.parametrize(
    ("zone", "hour"), [("Europe/Amsterdam", 14), ("GMT+1", 13), ("-08:00", 4), ("PST", 5), ("Etc/UTC", 12)]
)
def test_the_names_that_spark_takes_for_a_zone(zone, hour):
    noon = pa.array([datetime.datetime(2020, 7, 1, 12), None], pa.timestamp("us", "UTC"))
    assert on_clock(noon, zone_named(zone))[0].as_py().hour == hour


@pytest.fixture(scope="module")
def cohort():
    rng, count = np.random.default_rng(1), 300
    frame = pd.DataFrame({"x": rng.normal(size=count), "block": np.arange(count) // 3})
    life, stop = rng.exponential(900 * np.exp(-0.5 * frame["x"])), rng.uniform(200, 1500, count)
    frame["t"], frame["e"] = np.ceil(np.minimum(life, stop)), (life <= stop).astype(int)
    frame["start"] = pd.Timestamp("1966-01-01") + pd.to_timedelta(rng.integers(0, 1500, count), "D")
    frame["stay"] = pd.to_timedelta(frame["t"], "D")
    return frame.assign(end=frame["start"] + frame["stay"])


def test_dates_before_1970_and_durations_as_times(cohort):
    def peer(time, entry=None):
        return PHReg(time, cohort[["x"]], cohort["e"], entry=entry, ties="efron").fit().params[0]

    for time in ("stay", "end - start", "start + stay - start"):
        found = linkspark.fit(cohort, f"Surv({time}, e) ~ x", family="cox", **QUICK)
        assert found["naive"].params["x"] == pytest.approx(peer(cohort["t"]), abs=1e-6)
    by_days, by_length = (found.predict_survival(cohort[:1], times=[t]) for t in (300, pd.Timedelta(days=300)))
    pd.testing.assert_frame_equal(by_days, by_length)

    shift = pd.Timedelta(days=10_000)
    later = cohort.assign(start=cohort["start"] + shift, end=cohort["end"] + shift)
    settings = {"family": "cox", "block_by": "block", "mismatch_rate": 0.05, "sensitivity": False}
    early = linkspark.fit(cohort, "Surv(start, end, e) ~ x", **settings)
    late = linkspark.fit(later, "Surv(start, end, e) ~ x", methods="naive,unmixed", **settings)
    meant = peer(in_days(later["end"]).to_numpy(), in_days(later["start"]).to_numpy() + 0.5)
    assert early["naive"].params["x"] == pytest.approx(meant, abs=1e-6)
    for part in ("params", "bse"):
        np.testing.assert_allclose(getattr(early["unmixed"], part), getattr(late["unmixed"], part), rtol=1e-6)
    survival = [r.predict_survival(cohort[:1], times=[t])["survival"] for r, t in ((early, -400), (late, 9600))]
    np.testing.assert_allclose(*survival, atol=0.01)
    np.testing.assert_allclose(*(r.records().sort_values("row_id")["p_value"] for r in (early, late)), atol=0.1)


@pytest.mark.parametrize(
    ("left", "settings", "message"),
    [
        ("Surv(end, e)", {}, "a date alone is not a follow-up time"),
        ("Surv(pmin(end, as.Date('1971-01-01')) / 365.25, e)", {}, "a date alone"),
        ("Surv(end - t, e)", {}, "a date alone"),
        ("Surv(t, end, e)", {}, "not on one scale"),
        ("Surv(t, e)", {"entry": "start"}, "not on one scale"),
        ("Surv(t, e)", {"missed_rate": 0.1, "false_link_rate": 0.1, "follow_up_end": "end"}, "not on one scale"),
        ("Surv(start, end, e)", {"family": "weibull"}, "times since an origin"),
        ("Surv(t - 5000, t, e)", {}, "must be zero or more"),
    ],
)
def test_times_that_cannot_be_meant(cohort, left, settings, message):
    with pytest.raises(InputError, match=message):
        linkspark.fit(cohort, f"{left} ~ x", **{"family": "cox"} | QUICK | settings)


def test_a_date_less_a_serial_number_draws_a_warning(cohort):
    result = linkspark.fit(cohort.assign(start=in_days(cohort["start"]) + 25_569), "I(end - start) ~ x", **QUICK)
    assert any("another origin" in warning for warning in result.warnings)


def test_a_column_in_a_zone_of_its_own_says_so_where_it_matters(cohort):
    zoned = cohort.assign(**{name: cohort[name].dt.tz_localize("Asia/Tokyo") for name in ("start", "end")})
    for formula, said in (("x ~ I(end >= '1969-01-01')", True), ("x ~ I(end - start)", False)):
        assert any("Asia/Tokyo" in warning for warning in linkspark.fit(zoned, formula, **QUICK).warnings) == said


def test_the_zone_of_a_spark_session(spark):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Europe/Amsterdam")
    try:
        day = "date_add(date'2020-03-14', cast(id % 2 as int))"
        frame = spark.range(0, 20, 1, 1).selectExpr(
            f"cast({day} as timestamp) t", f"cast({day} as timestamp_ntz) clock", "5d * (id % 2) + (id div 2) y"
        )
        for term in ("I(t >= '2020-03-15')", "I(clock >= '2020-03-15' & t == clock)"):
            assert linkspark.fit(frame, f"y ~ {term}", **QUICK)["naive"].params.iloc[1] == pytest.approx(5)
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
