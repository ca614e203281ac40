"""Files on which a careless fit gives a wrong number that looks right."""

import numpy as np
import pandas as pd
import pytest
from linked import linked_file, truth, z_scores
from scipy import special

import linkspark


def fit(frame, settings, **options):
    return linkspark.fit(frame, **settings | {"prefactor": 0.3} | options)


@pytest.mark.parametrize("sizes", [(4,), (4000,)])
def test_a_selectively_linked_sample(sizes):
    register, settings = linked_file("gaussian", 8000, sizes, chance=0)
    draw, options = np.random.default_rng(0).random(8000), {"register": register, "shard_rows": 1000}
    selective = register[draw < special.expit(1.5 * register["x0"])]
    result = fit(selective, settings, **options)
    assert np.abs(z_scores(result[result.recommended], "gaussian")).max() < 3
    assert "lahiri_larsen" not in result
    if sizes == (4,):
        assert not fit(selective, settings, **options, methods="lahiri_larsen")["lahiri_larsen"].converged
        assert fit(register[draw < 0.5], settings, **options)["lahiri_larsen"].converged


@pytest.mark.parametrize("given", ["register", "pairs"])
def test_weights_that_betray_the_source_do_not_bias(given):
    frame, settings = linked_file("gaussian", 6000, (4,), chance=1)
    frame["w"] = np.where(frame["x0"] > 0, 5.0, 1.0)[frame["true_source"]]
    pairs = pd.DataFrame({"linked_id": np.repeat(frame["id"], 4), "probability": 0.25})
    pairs["register_id"] = pairs["linked_id"] // 4 * 4 + np.tile(range(4), 6000)
    linked, options = (frame[::4], {"register": frame}) if given == "register" else (frame, {"pairs": pairs})
    method = fit(linked, settings, **options, weights="w", methods="lahiri_larsen")["lahiri_larsen"]
    assert np.abs(z_scores(method, "gaussian")).max() < 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rare", ["a first level", "z last level"])
def test_a_category_of_one_row(seed, rare):
    frame, settings = linked_file("poisson", 2000, (4,), chance=0.2, seed=seed)
    row = frame.index[(frame["mu"] > 10) & (frame["true_source"] == frame["id"])][0]
    frame["g"] = np.where(frame.index == row, rare, np.where(frame["id"] % 2, "odd", "even"))
    result = fit(frame, settings, formula="y ~ x0 + x1 + g")
    assert result.recommended == "block_likelihood"
    assert result["block_likelihood"].tvalues.filter(like="g[").abs().max() < 3.5
    assert any("fewer than 10 rows. Their standard errors" in warning for warning in result.warnings)


def test_an_imprecise_rate_does_not_pass_for_a_clean_file():
    frame, settings = linked_file("binary", 2000, (4,), chance=0.3)
    result = fit(frame.assign(w=0.5), settings, weights="w")
    assert "cannot show or rule out mismatches" in result.reason
    assert "none was made" in result.warnings[0]


@pytest.mark.parametrize("case", ["gaussian", "gamma reciprocal"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_responses_unit_does_not_matter(case, unit):
    frame, settings = linked_file(case, 1000, [4] * 100 + [600], chance=0.15)
    plain, scaled = (fit(frame.assign(y=frame["y"] * factor), settings) for factor in (1, unit))
    assert plain.recommended == scaled.recommended
    for name in plain:
        np.testing.assert_allclose(plain[name].tvalues, scaled[name].tvalues, rtol=1e-4, err_msg=name)


def test_a_diverged_mixture_is_not_converged():
    frame, settings = linked_file("binary", 2000, (4,), chance=0.3)
    method = fit(frame.assign(w=3.0), settings, weights="w", block_by=None, methods="mixture")["mixture"]
    assert not method.converged or method.params.abs().max() < 20


def test_safe_matches_need_no_score_and_no_rate():
    frame, settings = linked_file(rows=1000)
    safe = (frame["id"] % 3 == 0) & (frame["true_source"] == frame["id"])
    frame = frame.assign(safe=safe, score=frame["x0"].mask(safe | (frame["id"] == 1)), rate=np.where(safe, np.nan, 0.2))
    result = fit(frame, settings, safe_match="safe", match_formula="score", mismatch_rate="rate", methods="mixture")
    assert result.rejected()["id"].tolist() == [1]


def test_one_missing_value_does_not_cost_a_large_block():
    frame, settings = linked_file(rows=2000, sizes=[2000], chance=0.2)
    frame["safe"] = (frame["id"] % 3 == 0) & (frame["true_source"] == frame["id"])
    frame.loc[1, "x0"] = np.nan
    method = fit(frame, settings, safe_match="safe", mismatch_rate=0.27, methods="blue")["blue"]
    assert "rows_left_out" not in method.details


@pytest.mark.parametrize("chance", [0, 0.4])
def test_a_fit_without_noise(chance):
    frame, settings = linked_file("gaussian", 300, chance=chance)
    result = fit(frame.assign(y=frame["mu"].to_numpy()[frame["true_source"]]), settings)
    assert "without any noise" in result.reason
    np.testing.assert_allclose(result[result.recommended].params, truth("gaussian"), atol=1e-9)
    assert len(result.records()) == 300


def test_a_rate_of_zero_is_a_rate():
    result = fit(*linked_file(chance=0), mismatch_rate=0)
    np.testing.assert_allclose(result["chambers"].params, result["naive"].params, atol=1e-8)
