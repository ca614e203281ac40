"""`linkspark simulate` where the link is the event."""

import json

import pandas as pd
import pytest

import linkspark
from linkspark import cli


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_the_file_has_its_rates_and_the_fit_finds_the_truth(family, tmp_path):
    flags = f"--rows 8000 --features 2 --family {family} --missed-rate 0.15 --false-link-rate 0.03 --engine pandas"
    assert cli.run(["simulate", *flags.split(), "--output", str(tmp_path / "linked")]) == 0
    frame, truth = pd.read_parquet(tmp_path / "linked"), json.loads((tmp_path / "linked" / "_truth.json").read_text())
    linked, true = (frame[f"{prefix}{'event' if family == 'cox' else 'y'}"] for prefix in ("", "true_"))
    assert linked.sum() / true.sum() == pytest.approx(0.85 / 0.97, abs=0.02)
    if family != "poisson":
        assert (1 - linked[true == 1].mean(), 1 - true[linked == 1].mean()) == pytest.approx((0.15, 0.03), abs=0.015)
    result = linkspark.fit(frame, truth["formula"], family=family, sensitivity=False, **truth["settings"])
    plain, corrected = (
        ((one.params - pd.Series(truth["coefficients"])) / one.bse).abs().max() for one in result.values()
    )
    assert corrected < 3 < plain


@pytest.mark.parametrize("flags", ["--mismatch-rate 0.1", "--family gamma", "--missed-rate 0.9"])
def test_refusals(flags, tmp_path):
    assert cli.run(["simulate", "--missed-rate=0.1", *flags.split(), "--rows=100", f"--output={tmp_path}/out"]) == 2
