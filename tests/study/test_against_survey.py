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
BY_SEX = "HI_CHOL ~ RIAGENDR"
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
    "few districts": ("apiclus1", "api00 ~ meals", ONE_STAGE | {"subpopulation": "dnum < 300"}),
    "poor schools": ("apistrat", "api00 ~ stype", STRATIFIED | {"subpopulation": "stype != 'E' & meals > 60"}),
    "some responses": ("apiclus1", "some ~ meals", ONE_STAGE),
    "fpc": ("apistrat", SCHOOLS, STRATIFIED | {"fpc": "fpc"}),
    "fpc gives the weights": ("apistrat", SCHOOLS, {"strata": "stype", "fpc": "fpc"}),
    "fpc of clusters": ("apiclus1", SCHOOLS, ONE_STAGE | {"fpc": "fpc"}),
    "fpc as a share": ("apiclus1", "api00 ~ meals", ONE_STAGE | {"fpc": 0.4, "subpopulation": "stype == 'H'"}),
    "nhanes": ("nhanes", CHOLESTEROL, PEOPLE),
    "one race": ("nhanes", BY_SEX, PEOPLE | {"subpopulation": "race == 4"}),
    **{
        f"lonely {r}": ("lonely", CHOLESTEROL, PEOPLE | {"lonely_units": r}) for r in ("adjust", "average", "certainty")
    },
    **{
        f"lonely domain {r}": ("lonely", BY_SEX, PEOPLE | {"lonely_units": r, "subpopulation": "SDMVSTRA <= 80"})
        for r in ("adjust", "average", "certainty")
    },
    "lonely elsewhere": ("lonely", BY_SEX, PEOPLE | {"subpopulation": "SDMVSTRA > 76"}),
    "lonely but whole": ("lonely", BY_SEX, PEOPLE | {"fpc": "share"}),
    "jackknife of few districts": ("apiclus1 jackknife", "api00 ~ meals", JACKKNIFE | {"subpopulation": "dnum < 300"}),
    "negative replicates": ("negative", "api00 ~ 1", JACKKNIFE | {"replicate_method": "bootstrap"}),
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
        rows = survey("nhanes").dropna().query("not (SDMVSTRA <= 76 and SDMVPSU == 2)")
        return rows.assign(share=np.where(rows["SDMVSTRA"] <= 76, 1, 0.25))
    if name == "negative":
        rows = survey("apiclus1 bootstrap")
        return rows.assign(**rows.filter(regex=r"^rep\d").sub(0.05 * rows["pw"], axis=0))
    data, _, replicates = name.partition(" ")
    rows = pd.read_csv(next(FROM_R.glob(f"{data}.csv*")))
    if data == "apiclus1":
        rows["some"] = rows["api00"].where(rows["dnum"] < 300)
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


def test_where_keeps_the_whole_design():
    result = linkspark.fit(survey("apiclus1"), "api00 ~ meals", **ONE_STAGE, where="dnum < 300", methods="naive")
    assert_agrees(result["naive"], "few districts")


def test_where_keeps_the_whole_design_on_spark(spark):
    schools = spark.createDataFrame(survey("apiclus1")[["api00", "meals", "stype", "pw", "dnum"]]).repartition(2)
    quick = {"methods": "naive", "records": False, "sensitivity": False, "driver_rows": 0}
    result = linkspark.fit(schools, "api00 ~ meals", **ONE_STAGE, where="stype = 'H'", **quick)
    assert_agrees(result["naive"], "high schools")
