"""Bad input gets status 2 and one message, and unusable rows are counted."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark.cli import run

_RANDOM, _ROWS = np.random.default_rng(2), 80
FRAME = pd.DataFrame(
    {
        "id": np.arange(_ROWS),
        "k": np.arange(_ROWS) // 4,
        "income": _RANDOM.uniform(1, 2, _ROWS),
        "y": _RANDOM.poisson(4, _ROWS),
    }
)
GAPS = FRAME.assign(
    income=FRAME.income.mask(FRAME.id == 0).mask(FRAME.id == 4, np.inf).mask(FRAME.id == 8, 0),
    k=FRAME.k.astype("Int64").mask(FRAME.id == 12),
)


@pytest.fixture
def job(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("linkspark.report.page.report_page", lambda *_: "")

    def fit(frame, formula="y ~ income", *flags):
        frame.to_csv(tmp_path / "in.csv", index=False)
        fixed = ["--block-by", "k", "--id", "id", "--methods", "naive", "--quiet", "--output", str(tmp_path / "out")]
        return run(["fit", str(tmp_path / "in.csv"), "--formula", formula, *fixed, *flags]), capsys.readouterr().err

    return fit


@pytest.mark.parametrize(
    ("frame", "arguments", "message"),
    [
        (FRAME, ["y ~ incme"], "no column 'incme' (in the formula). Did you mean 'income'?"),
        (FRAME, ["y ~ income", "--weights", "w"], "no column 'w' (weights)"),
        (FRAME.assign(y=FRAME.y - 3), ["y ~ income", "--family", "poisson"], "for the poisson family"),
        (FRAME, ["y ~ income", "--family", "binomial"], "for the binomial family"),
        (FRAME.assign(y=FRAME.y % 3), ["y ~ income", "--family", "gamma"], "for the gamma family"),
        (FRAME.assign(w=-1), ["y ~ income", "--weights", "w"], "zero or more"),
        (FRAME.assign(id=FRAME.id.clip(2)), [], "2 rows repeat an id"),
        (FRAME.head(0), [], "no rows"),
        (FRAME.assign(income=None), [], "No rows are left"),
        (FRAME.head(2), [], "too few"),
        (FRAME.assign(y=1), [], "same in every row"),
        (FRAME.assign(k=1), ["y ~ income", "--methods", "lahiri_larsen"], "lahiri_larsen cannot be fitted"),
        (GAPS, ["y ~ income", "--missing", "error"], "missing: income"),
    ],
)
def test_refused_with_one_message(frame, arguments, message, job, tmp_path):
    status, errors = job(frame, *arguments)
    assert status == 2
    assert message in errors
    assert len(errors.splitlines()) == 1
    assert not (tmp_path / "out" / "_SUCCESS").exists()


@pytest.mark.parametrize(("mode", "also"), [("drop", []), ("drop-block", [1, 2, 3, 5, 6, 7, 9, 10, 11])])
def test_rejected_rows_are_written_and_counted(mode, also, job, tmp_path):
    assert job(GAPS, "y ~ log(income)", "--missing", mode)[0] == 0
    rejected, records = (pd.read_parquet(tmp_path / "out" / name) for name in ("rejected", "records"))
    reasons = dict(zip(rejected.id.astype(int), rejected.reason, strict=True))
    own = {0: "missing: income", 4: "not finite: income", 8: "not finite: log(income)", 12: "missing: k"}
    assert own.items() <= reasons.items()
    assert sorted(reasons.keys() - own.keys()) == also
    assert sorted([*reasons, *records.id.astype(int)]) == list(FRAME.id)
    data = json.loads((tmp_path / "out" / "model.json").read_text())["data"]
    assert (data["rows_read"], data["rows_used"]) == (_ROWS, len(records))
    assert data["drops"] == rejected.reason.value_counts().to_dict()


def test_the_later_of_aliased_columns_is_named_and_dropped():
    result = linkspark.fit(FRAME.assign(twice=2 * FRAME.income + 1), "y ~ income + twice + id", methods="naive")
    assert result.to_dict()["aliased"] == ["twice"]
    assert any("twice" in warning for warning in result.warnings)
    without = linkspark.fit(FRAME, "y ~ income + id", methods="naive")
    pd.testing.assert_series_equal(result["naive"].params, without["naive"].params)


def test_separation_is_reported(job, tmp_path):
    assert job(FRAME.assign(y=FRAME.income > 1.5), "y ~ income", "--family", "binomial")[0] == 3
    naive = json.loads((tmp_path / "out" / "model.json").read_text())["methods"]["naive"]
    assert any("Separation" in warning and "income" in warning for warning in naive["warnings"])


def test_terms_stay_text_in_a_spreadsheet(job, tmp_path):
    names = ["=1+1", "+a", "@b", "-c"]
    frame = FRAME.assign(**{name: FRAME.id % (3 + position) for position, name in enumerate(names)})
    assert job(frame, "y ~ " + " + ".join(f"`{name}`" for name in names))[0] == 0
    with open(tmp_path / "out" / "coefficients.csv", encoding="utf-8-sig") as file:
        assert [row["term"] for row in csv.DictReader(file)] == ["Intercept", *(f"'{name}" for name in names)]
