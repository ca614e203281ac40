"""With no mismatches, fits under a design agree with R's survey package. from_r/make.R made the figures."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linkspark

FROM_R = Path(__file__).with_name("from_r")
FITS = pd.read_csv(FROM_R / "fits.csv")
SCHOOLS, CHOLESTEROL = "api00 ~ ell + meals + mobility", "HI_CHOL ~ C(race) + agecat + RIAGENDR"
ONE_STAGE = {"survey_weights": "pw", "cluster": "dnum"}
STRATIFIED = {"survey_weights": "pw", "strata": "stype"}
EXAMINED = {"survey_weights": "WTMEC2YR", "family": "binomial"}
PEOPLE = EXAMINED | {"strata": "SDMVSTRA", "cluster": "SDMVPSU", "nested": True}
JACKKNIFE = {"survey_weights": "pw", "replicate_weights": "rep*", "replicate_method": "jackknife"}
HALVES = EXAMINED | {"replicate_weights": "rep*", "replicate_method": "brr"}
SCALES = np.loadtxt(FROM_R / "stratified_jackknife_scales.txt").tolist()
CASES = {
    "stratified": ("apistrat", SCHOOLS, STRATIFIED),
    "one stage": ("apiclus1", SCHOOLS, ONE_STAGE),
    "two stages": ("apiclus2", SCHOOLS, ONE_STAGE),
    "weights alone": ("apistrat", SCHOOLS, {"survey_weights": "pw"}),
    "clusters alone": ("apiclus1", SCHOOLS, {"cluster": "dnum"}),
    "counts": ("apistrat", "enroll ~ meals + stype", STRATIFIED | {"family": "poisson"}),
    "gamma": ("apiclus1", "api00 ~ meals", ONE_STAGE | {"family": "gamma", "link": "reciprocal"}),
    "high schools": ("apiclus1", "api00 ~ meals", ONE_STAGE | {"subpopulation": "stype == 'H'"}),
    "nhanes": ("nhanes", CHOLESTEROL, PEOPLE),
    "one race": ("nhanes", "HI_CHOL ~ RIAGENDR", PEOPLE | {"subpopulation": "race == 4"}),
    **{
        f"lonely {r}": ("lonely", CHOLESTEROL, PEOPLE | {"lonely_units": r}) for r in ("adjust", "average", "certainty")
    },
    "jackknife": ("apiclus1 jackknife", SCHOOLS, JACKKNIFE),
    "jackknife from the estimate": ("apiclus1 jackknife", SCHOOLS, JACKKNIFE | {"replicate_centre": "estimate"}),
    "jackknife of counts": ("apiclus1 jackknife", "enroll ~ meals", JACKKNIFE | {"family": "poisson"}),
    "bootstrap": ("apiclus1 bootstrap", SCHOOLS, JACKKNIFE | {"replicate_method": "bootstrap"}),
    "stratified jackknife": (
        "nhanes stratified_jackknife",
        CHOLESTEROL,
        JACKKNIFE | EXAMINED | {"replicate_scale": SCALES},
    ),
    "brr": ("nhanes brr", CHOLESTEROL, HALVES),
    "fay": ("nhanes fay", CHOLESTEROL, HALVES | {"fay": 0.3}),
}


@cache
def survey(name):
    """A data set, and after a space the file of its replicates."""
    if name == "lonely":
        return survey("nhanes").dropna().query("not (SDMVSTRA <= 76 and SDMVPSU == 2)")
    data, _, replicates = name.partition(" ")
    rows = pd.read_csv(next(FROM_R.glob(f"{data}.csv*")))
    if not replicates:
        return rows
    rows = rows.merge(pd.read_csv(FROM_R / f"{replicates}.csv"))
    factors = rows.filter(regex=r"^rep\d")
    return rows.assign(**factors.mul(rows["pw" if "pw" in rows else "WTMEC2YR"], axis=0))


def assert_agrees(fit, case):
    expected = FITS[FITS["case"] == case]
    np.testing.assert_allclose(fit.params, expected["estimate"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, expected["std_error"], rtol=1e-6)
    half_width = np.diff(fit.conf_int().to_numpy())[:, 0] / 2
    np.testing.assert_allclose(half_width / fit.bse, stats.t.ppf(0.975, expected["freedom"].to_numpy()), rtol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_plain_and_unmixed_fits_agree_with_r(case):
    data, formula, design = CASES[case]
    quick = {"methods": "naive,unmixed", "mismatch_rate": 0, "records": False, "sensitivity": False}
    result = linkspark.fit(survey(data), formula, **design, **quick)
    assert_agrees(result["naive"], case)
    assert_agrees(result["unmixed"], case)


@pytest.mark.parametrize("method", ["lahiri_larsen", "chambers", "blue"])
def test_weighting_methods_agree_with_r(method):
    result = linkspark.fit(survey("apiclus2"), SCHOOLS, **ONE_STAGE, methods=method, mismatch_rate=0, records=False)
    assert_agrees(result[method], "two stages")


def test_where_keeps_the_whole_design_on_spark(spark):
    schools = spark.createDataFrame(survey("apiclus1")[["api00", "meals", "stype", "pw", "dnum"]]).repartition(2)
    quick = {"methods": "naive", "records": False, "sensitivity": False, "driver_rows": 0}
    result = linkspark.fit(schools, "api00 ~ meals", **ONE_STAGE, where="stype = 'H'", **quick)
    assert_agrees(result["naive"], "high schools")
