"""The route that large files take, forced on files of modest size, against the exact one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linked import assert_same_fits, linked_file, suite_for

import linkspark
from linkspark.advice import steps
from linkspark.arrays import cross, gram
from linkspark.inference import anchored, borrowing
from linkspark.methods import pilot
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.likelihood.goodness import MomentSums, verdict_is_clear
from linkspark.read import frames

ROWS = 50_000


@pytest.fixture
def as_large(monkeypatch):
    def fit(frame, sets_aside=False, **options):
        with monkeypatch.context() as patch:
            patch.setattr(anchored, "LEAST_ROWS", 0)
            patch.setattr(pilot, "LEAST_ROWS", 0 if sets_aside else np.inf)
            return linkspark.fit(frame, **options)

    return fit


def passes(result):
    return {name: method["passes"] for name, method in result.to_dict()["methods"].items()}


def assert_near(exact, quick, names=None):
    assert list(exact) == list(quick)
    assert exact.recommended == quick.recommended
    for name in names or exact:
        assert quick[name].converged, name
        assert ((quick[name].params - exact[name].params) / exact[name].bse).abs().max() < 0.01, name
        np.testing.assert_allclose(quick[name].bse, exact[name].bse, rtol=0.01, err_msg=name)


def assert_near_curves(exact, quick, rtol=0.01):
    for over in ("rate", "stray_share"):
        left, right = exact.sensitivity(over), quick.sensitivity(over)
        pd.testing.assert_series_equal(left[over], right[over])
        assert ((left["estimate"] - right["estimate"]) / left["std_error"]).abs().max() < 0.01
        np.testing.assert_allclose(right["std_error"], left["std_error"], rtol=rtol)


def test_every_method_and_the_curves(as_large):
    frame, options = linked_file(rows=ROWS)
    options |= {"records": False, "prefactor": 0.3}
    exact, quick = linkspark.fit(frame, **options), as_large(frame, **options)
    assert_near(exact, quick)
    assert_near_curves(exact, quick)
    assert passes(quick)["naive"] == passes(quick)["unmixed"] == 1
    for name, method in exact.to_dict()["methods"].items():
        found = quick.to_dict()["methods"][name]
        assert found["specification_p_value"] == pytest.approx(method["specification_p_value"], abs=0.05), name
        assert len(found["warnings"]) == len(method["warnings"]), name


@pytest.mark.parametrize("case", ["poisson", "binary"])
def test_points_that_borrow_their_matrices(case, as_large, monkeypatch):
    frame, options = linked_file(case, rows=ROWS, weights=case == "poisson")
    rng, more = np.random.default_rng(0), [f"z{k}" for k in range(6)]
    frame[more] = np.column_stack([rng.exponential(size=(ROWS, 3)), rng.random((ROWS, 3)) < 0.1])
    options |= {"formula": " + ".join([options["formula"], *more]), "methods": "unmixed", "mismatch_rate": 0.2}
    loans, plan_loans = {}, borrowing.plan_loans
    monkeypatch.setattr(borrowing, "plan_loans", lambda *given, step: loans.update(plan_loans(*given, step)) or loans)
    options |= {"records": False}
    assert_near_curves(linkspark.fit(frame, **options), as_large(frame, **options), rtol=0.02)
    assert len(loans) >= 3


def test_what_is_stacked_and_any_partitioning(as_large, monkeypatch):
    frame, options = linked_file("gaussian", rows=ROWS, weights=True, offset=True)
    options |= {"methods": "naive,unmixed", "mismatch_rate": 0.2, "stray_share": 0.3, "audit_size": 500}
    options |= {"records": False, "sensitivity": False}
    quick = as_large(frame, **options)
    assert_near(linkspark.fit(frame, **options), quick)
    assert set(passes(quick).values()) == {1}
    monkeypatch.setattr(frames, "TABLE_ROWS", 7_000)
    assert_same_fits(quick, as_large(frame.sample(frac=1, random_state=0), **options, shard_rows=5_000))


def test_fits_to_pairs_start_on_a_sample_of_the_candidates(as_large):
    frame, options = linked_file(rows=ROWS)
    frame["id"] = rows = np.arange(ROWS)
    runner_up = frame.groupby("block")["id"].shift(1).dropna().astype(int)
    pairs = pd.DataFrame({"linked_id": [*rows, *runner_up.index], "register_id": [*rows, *runner_up]})
    pairs["probability"] = np.where(pairs.linked_id == pairs.register_id, 0.85, 0.15)
    options |= {"id": "id", "block_by": None, "pairs": pairs, "methods": "unmixed,lahiri_larsen"}
    options |= {"records": False, "sensitivity": False}
    quick = as_large(frame, **options)
    assert_near(linkspark.fit(frame, **options), quick)
    assert max(passes(quick).values()) <= 2


@pytest.mark.parametrize("trouble", ["heavy tail", "rare level"])
def test_what_the_sample_cannot_tell_takes_more_passes(trouble, as_large):
    frame, options = linked_file("sparse counts", rows=ROWS)
    rng = np.random.default_rng(0)
    frame["z"] = 1.0 * (rng.random(ROWS) < 4e-4) if "rare" in trouble else rng.lognormal(0, 0.1, ROWS)
    frame["z"] **= 20 if "tail" in trouble else 1
    options |= {"formula": "y ~ x0 + x1 + z", "methods": "naive", "records": False, "sensitivity": False}
    quick = as_large(frame, **options)
    assert_near(linkspark.fit(frame, **options), quick)
    assert passes(quick)["naive"] > 1


def test_a_check_near_its_limit_is_not_left_to_the_sample():
    def guesses(z):
        return [MomentSums(sum=np.array([0.0, z + miss]), squares=np.ones(2)) for miss in (-0.3, -0.1, 0.1, 0.3)]

    assert [verdict_is_clear(guesses(z), ROWS) for z in (2.0, 3.3, -3.7, -5.0)] == [True, False, False, True]


def test_checks_that_are_too_near_to_call_get_a_pass(monkeypatch):
    frame, options = linked_file(rows=ROWS, sizes=(2, 3))
    options |= {"methods": "block_likelihood", "records": False, "sensitivity": False}
    exact = suite_for(frame, **options).fits["block_likelihood"]
    monkeypatch.setattr(anchored, "LEAST_ROWS", 0)
    monkeypatch.setattr(Likelihood, "checks_are_clear", lambda *given: False)
    quick = suite_for(frame, **options).fits["block_likelihood"]
    assert quick.passes == 2
    assert np.abs((quick.checks.sum - exact.checks.sum) / np.sqrt(exact.checks.squares)).max() < 0.01


def test_the_plain_fit_without_blocks(as_large):
    frame, options = linked_file(rows=ROWS)
    options |= {"block_by": None, "methods": "naive", "records": False, "sensitivity": False}
    quick = as_large(frame, **options)
    assert_near(linkspark.fit(frame, **options), quick)
    assert passes(quick)["naive"] == 1


def test_separation_in_rows_that_the_sample_lacks(as_large):
    frame, options = linked_file("binary", rows=ROWS)
    frame["z"] = 1.0 * frame.index.isin(frame.index[frame["y"] == 0][:2])
    result = as_large(frame, **options | {"formula": "y ~ x0 + z"}, methods="naive", records=False, sensitivity=False)
    assert not result["naive"].converged
    assert "Separation: z" in result.to_dict()["methods"]["naive"]["warnings"][0]


def test_a_binary_curve_is_not_taken_for_separated():
    frame, options = linked_file("binary", rows=ROWS)
    result = linkspark.fit(frame, **options, methods="unmixed", mismatch_rate=0.1, records=False)
    assert result.to_dict()["sensitivity"]["unsolved_rates"] == []


def test_methods_that_cannot_be_recommended_are_set_aside(as_large):
    frame, options = linked_file(rows=ROWS, sizes=(1, 1, 2, 3))
    rng = np.random.default_rng(0)
    frame["y"] = rng.poisson(frame["mu"] * rng.gamma(3, 1 / 3, ROWS))[frame["true_source"]]
    options |= {"mismatch_rate": 0.25, "sensitivity": False}
    exact = linkspark.fit(frame, **options, prefactor=0.3, records=False)
    quick = as_large(frame, sets_aside=True, **options, prefactor=0.3)
    methods = quick.to_dict()["methods"]
    aside = [name for name in methods if "sample_rows" in methods[name]]
    assert aside == ["penalized", "constrained", "mixture", "block_likelihood"]
    assert_near(exact, quick, [name for name in methods if name not in aside])
    assert len(quick.records()) == ROWS
    for name in aside:
        rows = methods[name]["sample_rows"]
        assert f"random sample of {rows:,} rows" in methods[name]["warnings"][0]
        assert 0 <= methods[name]["specification_p_value"] <= 1
        np.testing.assert_allclose(quick[name].bse / exact[name].bse, np.sqrt(ROWS / rows), rtol=0.2)
        assert ((quick[name].params - exact[name].params) / quick[name].bse).abs().max() < 3.5

    named = as_large(frame, sets_aside=True, **options, methods="penalized", prefactor=0.3, records=False)
    assert "sample_rows" not in named.to_dict()["methods"]["penalized"]
    np.testing.assert_allclose(named["penalized"].bse, exact["penalized"].bse, rtol=0.01)


def test_the_rivals_of_a_sound_likelihood_are_set_aside_unless_it_fails_on_the_file(as_large, monkeypatch):
    frame, options = linked_file(rows=ROWS, sizes=(2, 3))
    options |= {"prefactor": 0.3, "sensitivity": False, "records": False}
    quick = as_large(frame, sets_aside=True, **options)
    assert quick.recommended == "block_likelihood"
    assert "block_likelihood passed its checks" in quick.to_dict()["methods"]["mixture"]["warnings"][0]

    monkeypatch.setattr(steps, "passes_fair_reference", lambda *given: False)
    exact, brought_back = linkspark.fit(frame, **options), as_large(frame, sets_aside=True, **options)
    assert_near(exact, brought_back, ["mixture", "blue", "block_likelihood"])
    for name in ("mixture", "blue"):
        found, wanted = (result.to_dict()["methods"][name] for result in (brought_back, exact))
        assert "sample_rows" not in found and found["warnings"] == wanted["warnings"]
        assert found["specification_p_value"] == pytest.approx(wanted["specification_p_value"], abs=0.05)


def test_shifted_anchors_and_the_median_deviance_of_the_sample(as_large):
    frame, options = linked_file("gaussian", rows=ROWS)
    frame["block"] = frame["x0"].rank().astype(int) // 2  # Related block-mates, whose totals give no dispersion.
    options |= {"methods": "naive,lahiri_larsen", "sensitivity": False}
    exact, quick = linkspark.fit(frame, **options), as_large(frame, sets_aside=True, **options)
    assert_near(exact, quick)
    assert quick.to_dict()["links"]["dispersion"] == pytest.approx(exact.to_dict()["links"]["dispersion"], rel=0.1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 4_000), st.integers(1, 40), st.sampled_from("CF"), st.sampled_from([np.float32, np.float64]))
def test_products_in_runs(rows, columns, order, precision):
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    stored, error = np.array(x, precision, order=order), 1e3 * np.finfo(precision).eps * (1 + rows / 100)
    np.testing.assert_allclose(gram(stored), x.T @ x, atol=error)
    np.testing.assert_allclose(gram(stored, weight), x.T * weight @ x, atol=error)
    np.testing.assert_allclose(cross(stored, stored[:, :1], weight), x.T * weight @ x[:, :1], atol=error)
