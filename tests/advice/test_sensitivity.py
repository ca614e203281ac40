import numpy as np
import pandas as pd
import pytest
from linked import linked_file

import linkspark

COLUMNS = ["rate", "term", "estimate", "std_error", "ci_low", "ci_high"]


def unmixed_at(frame, settings, **options):
    options |= {"methods": "unmixed", "records": False, "sensitivity": False}
    return linkspark.fit(frame, **settings | options)["unmixed"].table()[COLUMNS[2:]]


@pytest.fixture(scope="module")
def fitted():
    frame, settings = linked_file("binary", rows=3000, sizes=(1, 4, 30), chance=0.2)
    return frame, settings, linkspark.fit(frame, **settings, methods="naive,unmixed", mismatch_rate=0.1)


def test_each_point_is_the_fit_at_that_setting(fitted):
    frame, settings, result = fitted
    curve = result.sensitivity()
    assert list(curve) == COLUMNS
    assert {0, 0.1} <= set(curve["rate"])
    for rate in (0, 0.1, curve["rate"].unique()[-2]):
        found = curve[curve["rate"] == rate].set_index("term")[COLUMNS[2:]]
        pd.testing.assert_frame_equal(found, unmixed_at(frame, settings, mismatch_rate=rate), rtol=1e-3)
    for (share, rate), found in result.sensitivity("stray_share").groupby(["stray_share", "rate"]):
        expected = unmixed_at(frame, settings, mismatch_rate=rate, stray_share=share)
        np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-5)


def test_it_is_stored(fitted, tmp_path):
    result = fitted[2]
    result.save(tmp_path / "model")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "model" / "sensitivity.csv"), result.sensitivity())
    pd.testing.assert_frame_equal(linkspark.load(tmp_path / "model").sensitivity(), result.sensitivity())


@pytest.mark.parametrize("chance", [0, 0.1, 0.3])
def test_the_bound_is_above_the_true_rate_and_near_it_if_the_signal_is_strong(chance):
    frame, settings = linked_file("gaussian", rows=6000, sizes=[6000], chance=chance)
    result = linkspark.fit(frame, **settings | {"block_by": None}, methods="naive", records=False)
    assert chance * 0.95 < result.sensitivity()["rate"].max() < 1.3 * chance + 0.01


def test_the_rate_at_which_a_conclusion_changes():
    frame, settings = linked_file("gaussian", rows=4000, sizes=[4000], chance=0.3)
    settings |= {"formula": "I(y - 1.45) ~ I(x0 - 0.5) + x1", "block_by": None}
    result = linkspark.fit(frame, **settings, methods="naive", records=False)
    change = result.to_dict()["sensitivity"]["changes"]["Intercept"]
    assert (change["from"], change["to"]) == ("below zero", "not clearly different from zero")
    there = unmixed_at(frame, settings, mismatch_rate=change["rate"]).loc["Intercept"]
    assert abs(there["ci_high"]) < 0.1 * there["std_error"]
