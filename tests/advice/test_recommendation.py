import numpy as np
import pytest
from linked import linked_file, z_scores

import linkspark
from linkspark.errors import EstimationError
from linkspark.methods.likelihood.estimator import Likelihood


def fit(frame, settings, **options):
    return linkspark.fit(frame, **settings | {"prefactor": 0.3} | options)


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
    assert result.recommended in ("blue", "lahiri_larsen")
    assert "rejected mixture and block_likelihood" in result.reason
    assert np.abs(z_scores(result[result.recommended], "poisson")).max() < 3


@pytest.mark.parametrize("make", [lambda: linked_file(rows=20_000, chance=0), lambda: overdispersed(0)])
def test_a_clean_file_gets_the_plain_fit(make):
    result = fit(*make())
    assert result.recommended == "naive"
    assert "no sign of mismatches" in result.reason


def test_without_a_reference_it_says_what_is_unverified():
    result = fit(*linked_file(rows=5000, sizes=[5000], chance=0.1), block_by=None)
    assert result.recommended == "mixture"
    assert "too few blocks or safe matches" in result.reason


def test_without_a_reference_overdispersion_is_not_taken_for_mismatches():
    result = fit(*overdispersed(0), block_by=None)
    assert result.recommended == "naive"
    assert "none was made" in result.warnings[0]


def test_a_file_shuffled_in_huge_blocks_has_no_answer():
    result = fit(*linked_file(rows=3000, sizes=[1000], chance=1), max_passes=30)
    assert (result.recommended, result["mixture"].converged) == ("mixture", False)
    assert "no other method can stand in" in result.reason


def test_safe_matches_serve_as_the_reference():
    frame, settings = linked_file(rows=5000, sizes=[5000], chance=0.2)
    frame["safe"] = frame["id"] % 4 == 0
    frame["y"] = frame["y"].mask(frame["safe"], frame["true_y"])
    result = fit(frame, settings, block_by=None, safe_match="safe")
    assert result.recommended == "mixture"
    assert result["mixture"].details["specification_p_value"] > 0.01


def test_a_wrong_known_rate_is_not_recommended():
    result = fit(*linked_file(rows=20_000, sizes=[4]), mismatch_rate=0.6)
    assert result.recommended == "block_likelihood"
    assert any("disagrees" in warning for warning in result["blue"].warnings)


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
