"""The ways to write Surv, against coxph. from_r/make_surv.R made the figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkspark

FOLDER = Path(__file__).parent / "from_r"
ROWS = pd.read_csv(FOLDER / "gaps.csv").assign(status=lambda d: d.smoker + 1, start=lambda d: d.z / 3)
ROWS["row"], ROWS["id"] = ROWS.index, (ROWS.index + 1) // 4
IN_R = list(pd.read_csv(FOLDER / "surv.tsv", sep="\t", skiprows=1).itertuples())


def fit(formula, **settings):
    return linkspark.fit(ROWS, formula, family="cox", **{"methods": "naive", "records": False} | settings)


@pytest.mark.parametrize("case", IN_R, ids=lambda case: case.formula)
def test_same_rows_and_slope_as_coxph(case):
    result = fit(case.formula, sensitivity=False)
    assert result.to_dict()["data"]["rows_used"] == case.rows
    assert result["naive"].params["x"] == pytest.approx(case.slope, rel=1e-5)
    if "cluster" in case.formula:  # A design's variance has the factor m/(m − 1) for m clusters, and coxph's has not.
        clusters = ROWS.id.nunique()
        assert result["naive"].bse["x"] == pytest.approx(case.std_error * np.sqrt(clusters / (clusters - 1)), rel=1e-5)


def test_events_coded_1_and_2_are_announced_and_stored(tmp_path):
    settings = {"mismatch_rate": 0.1, "methods": "unmixed", "records": True, "sensitivity": False, "id": "row"}
    coded, plain = (fit(f"Surv(z, {event}) ~ x", **settings) for event in ("status", "smoker"))
    assert any("2 counts as the event" in warning for warning in coded.warnings)
    coded.save(tmp_path / "model")
    censored = ROWS[ROWS.smoker == 0]  # These alone would pass for events coded 1.
    found, expected = linkspark.load(tmp_path / "model").assess(censored), plain.assess(censored)
    np.testing.assert_allclose(found.p_value, expected.p_value, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("Surv(start, z, type='interval2') ~ x", {}, "interval censoring"),
        ("Surv(z, smoker, type='left') ~ x", {}, "Left censoring"),
        ("Surv(event=smoker) ~ x", {}, "needs a time"),
        ("Surv(z, status=2) ~ x", {}, "To compare, write =="),
        ("Surv(z, smoker) ~ x + cluster(id)", {"cluster": "h"}, "Give one"),
        ("Surv(z, smoker) ~ x + cluster(id) + cluster(h)", {}, "one cluster"),
    ],
)
def test_other_forms_are_refused_with_their_cause(formula, settings, message):
    with pytest.raises(linkspark.InputError, match=message):
        fit(formula, **settings)
