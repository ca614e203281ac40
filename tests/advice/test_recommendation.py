import numpy as np
import pytest
from linked import linked_file, z_scores

import linkspark
from linkspark.errors import EstimationError
from linkspark.methods.likelihood.estimator import Likelihood


def fit(frame, settings, **options):
    return linkspark.fit(frame, **settings | {"prefactor": 0.3, "sensitivity": False} | options)


def overdispersed(chance, **options):
    frame, settings = linked_file(rows=20_000, chance=chance, **options)
    counts = np.random.default_rng(1).negative_binomial(frame["mu"] / 5, 1 / 6)
    return frame.assign(y=counts[frame["true_source"]]), settings


def test_the_right_model_gets_the_block_likelihood():
    result = fit(*linked_file(rows=20_000))
    assert result.recommended == "block_likelihood"
    assert result["naive"].details["specification_p_value"] < 1e-10
    penalized = result["penalized"]
    assert "ignore its bias" in penalized.warnings[0]
    assert penalized.details["bias"]["x0"] == pytest.approx(penalized.params["x0"] - 0.8, abs=0.01)


def test_a_wrong_distribution_gets_a_method_that_needs_only_the_mean():
    result = fit(*overdispersed(0.4))
    assert result.recommended in ("blue", "trimmed", "unmixed")
    assert "rejected block_likelihood and mixture" in result.reason
    assert np.abs(z_scores(result[result.recommended], "poisson")).max() < 3


@pytest.mark.parametrize("make", [lambda: linked_file(rows=20_000, chance=0), lambda: overdispersed(0)])
def test_a_clean_file_gets_the_plain_fit(make):
    result = fit(*make())
    assert result.recommended == "naive"
    assert "no sign of mismatches" in result.reason


def test_without_blocks_a_model_that_holds_in_full_may_correct():
    result = fit(*linked_file(rows=5000, sizes=[5000], chance=0.1), block_by=None)
    assert (result.recommended, result.corrected) == ("mixture", True)
    assert "whole model passed" in result.reason


def test_a_binary_response_cannot_qualify_without_blocks():
    result = fit(*linked_file("binary", rows=20_000, sizes=[20_000], chance=0.2), block_by=None)
    assert (result.recommended, result.corrected, result.mismatch_rate) == ("naive", False, None)


def test_related_block_mates_are_not_taken_for_mismatches():
    frame, settings = linked_file("gaussian", rows=2000, sizes=[8], chance=0)
    shared = np.random.default_rng(1).normal(size=8000)[frame["block"]]
    result = fit(frame.assign(x0=frame["x0"] + shared, y=frame["y"] + 2 * shared), settings)
    assert result["lahiri_larsen"].params["x0"] > 1.2 * result["naive"].params["x0"]
    assert (result.recommended, result.mismatch_rate) == ("naive", None)


def test_without_blocks_overdispersion_is_not_taken_for_mismatches():
    result = fit(*overdispersed(0), block_by=None)
    assert (result.recommended, result.corrected, result.mismatch_rate) == ("naive", False, None)


def test_a_fit_that_failed_is_not_recommended():
    frame, settings = linked_file(rows=3000, sizes=[1000], chance=1)
    result = fit(frame, settings, methods="mixture", max_passes=30, repair="posterior")
    assert (result.recommended, result.corrected, result["mixture"].converged) == ("naive", False, False)
    assert result.to_dict()["links"]["moved"] == 0


def test_safe_matches_serve_as_the_reference():
    frame, settings = linked_file(rows=5000, sizes=[5000], chance=0.2)
    frame["safe"] = frame["id"] % 4 == 0
    frame["y"] = frame["y"].mask(frame["safe"], frame["true_y"])
    result = fit(frame, settings, block_by=None, safe_match="safe")
    assert result.recommended == "mixture"
    assert result["mixture"].details["specification_p_value"] > 0.01


def test_a_given_rate_is_the_reference_but_is_questioned():
    result = fit(*linked_file(rows=20_000, sizes=[4]), mismatch_rate=0.1)
    assert result.mismatch_rate == {"estimate": pytest.approx(0.1), "std_error": 0, "source": "mismatch_rate"}
    assert any("disagrees with unmixed" in warning for warning in result["block_likelihood"].warnings)
    assert "but block totals give" in result.warnings[0]


def test_a_method_that_agrees_with_the_given_rate_wins_by_its_precision():
    frame, settings = linked_file(rows=8000, sizes=[4])
    result = fit(frame, settings, mismatch_rate=(frame["true_source"] != frame["id"]).mean())
    assert (result.recommended, result.mismatch_rate["source"]) == ("block_likelihood", "mismatch_rate")


def test_blocks_of_one_row_need_no_correction():
    result = fit(*linked_file(sizes=[1]))
    assert list(result) == ["naive"]
    assert "no link can be wrong" in result.reason


def test_one_method_failing_keeps_the_others(monkeypatch):
    def fail(self, theta):
        raise EstimationError("Broken on purpose.")

    monkeypatch.setattr(Likelihood, "evaluate", fail)
    result = fit(*linked_file(rows=3000))
    assert result["mixture"].params.isna().all()
    assert (result["mixture"].converged, result["mixture"].warnings) == (False, ["It failed. Broken on purpose."])
    assert result[result.recommended].converged
    assert len(result.records()) == 3000


def test_non_convergence_is_said():
    result = fit(*linked_file(), methods="naive,mixture", max_passes=2)
    assert not result[result.recommended].converged
    assert "did not converge" in result.summary()
