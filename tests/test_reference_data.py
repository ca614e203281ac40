import json

import numpy as np
import pandas as pd
import pytest

import linkspark


@pytest.fixture
def case(reference_data):
    expected = json.loads((reference_data / "expected.json").read_text())

    def fitted(name, **options):
        own = expected[name]
        names = ("formula", "family", "block_by", "mismatch_rate", "match_formula", "safe_match")
        settings = {key: own[key] for key in names if key in own} | {"methods": list(own["methods"])} | options
        return linkspark.fit(pd.read_csv(reference_data / name), **settings), own["methods"]

    return fitted


def test_bike(case):
    result, expected = case("bike_linked.csv", lam=0.05)
    for name, answer in expected.items():
        pd.testing.assert_series_equal(result[name].params, pd.Series(answer["coefficients"]), rtol=0, atol=1e-7)
        assert result[name].details.get("nonzero_offsets") == answer.get("nonzero_offsets")


@pytest.mark.parametrize("block_by", ["mnth,celsius", "celsius"])
def test_chambers_says_that_it_fails_under_coarse_blocking(case, block_by):
    result, _ = case("bike_linked.csv", block_by=block_by, methods="chambers,lahiri_larsen,naive")
    assert result.recommended != "chambers"
    assert not result["chambers"].converged
    assert result["chambers"].warnings[0].startswith("It failed")


def test_brfss(case):
    result, expected = case("brfss.csv")
    assert result.to_dict()["data"]["rows_used"] == 1942
    for name in ("chambers", "lahiri_larsen"):
        np.testing.assert_allclose(result[name].params, list(expected[name]["coefficients"].values()), rtol=1e-6)
    assert (
        (result["blue"].params - pd.Series(expected["blue"]["coefficients"])) / result["blue"].bse
    ).abs().max() < 0.1
    assert result["lahiri_larsen"].bse["Intercept"] == pytest.approx(20.9, abs=0.1)


def test_lifem(case):
    result, expected = case("lifem.csv")
    difference = result["mixture"].params - expected["mixture"]["coefficients_in_formula_order"]
    assert (difference / result["mixture"].bse).abs().max() < 0.25
    assert result["mixture"].details["dispersion"] == pytest.approx(expected["mixture"]["dispersion"], rel=0.01)
