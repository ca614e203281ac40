"""With no mismatches, tables under a design agree with R's survey package. make_survey_figures.R made the figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkspark

FROM_R = Path(__file__).parents[1] / "study" / "from_r"
FIGURES = pd.read_csv(Path(__file__).with_name("survey_figures.csv"), index_col="case")
SCHOOLS = {"by": "stype", "survey_weights": "pw", "cluster": "dnum"}
REPLICATED = {"by": "stype", "survey_weights": "pw", "replicate_weights": "rep*", "replicate_method": "jackknife"}
PEOPLE = {"by": "race", "survey_weights": "WTMEC2YR", "strata": "SDMVSTRA", "cluster": "SDMVPSU", "nested": True}
CASES = {
    "means": ("api00", SCHOOLS),
    "totals": ("enroll", SCHOOLS | {"statistic": "total"}),
    "rates": ("api00", SCHOOLS | {"exposure": "enroll"}),
    "jackknife": ("api00", REPLICATED),
    "shares": ("HI_CHOL", PEOPLE | {"statistic": "share"}),
    "counts": ("HI_CHOL", PEOPLE | {"statistic": "count"}),
}


@pytest.mark.parametrize("case", CASES)
def test_tables_agree_with_survey(case):
    response, settings = CASES[case]
    if response == "HI_CHOL":
        rows = pd.read_csv(FROM_R / "nhanes.csv.gz")
    else:
        rows = pd.read_csv(FROM_R / "apiclus1.csv").merge(pd.read_csv(FROM_R / "jackknife.csv"))
        rows = rows.assign(**rows.filter(like="rep").mul(rows["pw"], axis=0))
    found = linkspark.table(rows, response, mismatch_rate=0.0, **settings).to_frame()
    labels = [name for name in (response, settings["by"]) if name in found]
    found = found[(found[labels] != "(all)").all(axis=1)].sort_values(labels)
    for columns in (["plain", "plain_se"], ["corrected", "corrected_se"]):
        np.testing.assert_allclose(found[columns], FIGURES.loc[case], rtol=1e-6)


def test_the_test_of_independence_is_near_that_of_svychisq():
    """It has F = 3.1513 on 3 nominal degrees of freedom, and p = 0.0587. It scales by another estimate of E X²."""
    test = linkspark.table(pd.read_csv(FROM_R / "nhanes.csv.gz"), "HI_CHOL", statistic="share", **PEOPLE).independence
    assert test["statistic"] / 3 == pytest.approx(3.1513, rel=0.15)
    assert test["p_value"] == pytest.approx(0.0587, abs=0.02)
