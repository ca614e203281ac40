"""The checks of who the wrong partners are, and what is said where nobody knows."""

import numpy as np
import pandas as pd
import pytest
from alike import TERMS, alike_file, gaps

import linkspark
from linkspark.report.page import report_page

QUICK = {"id": "id", "methods": ["naive", "unmixed"], "sensitivity": False, "records": False}


def fitted(file, formula=f"y ~ {TERMS}", **settings):
    return linkspark.fit(file, formula, **QUICK | settings)


def said(result):
    return " ".join(result.warnings)


def audited(file):
    return file.assign(checked=np.where(file["id"] < 1000, ~file["wrong"], np.nan))


def with_copies(file):
    return file.rename(columns={"partners_sex": "sex_response"})


def test_audited_wrong_links_that_still_follow_a_variable_stop_the_correction():
    file = audited(alike_file(1, noise=2))
    result = fitted(file, audit="checked")
    assert not result.corrected and "still follows age, female." in result.reason and "linked_on" in result.reason
    assert fitted(file, audit="checked", linked_on=["sex", "age"]).corrected


def test_an_audit_of_strangers_lets_it_stand_and_needs_no_warning():
    result = fitted(audited(alike_file(2, alike=False)), audit="checked")
    assert result.corrected and gaps(result["unmixed"]).abs().max() < 3 and not result.warnings


@pytest.mark.parametrize("settings", [{}, {"block_by": "area"}, {"shard_rows": 1000}])
def test_two_copies_that_agree_too_often_stop_the_correction(settings):
    alike, strangers = (with_copies(alike_file(3, alike=alike, noise=2)) for alike in (True, False))
    result = fitted(alike, mismatch_rate=0.2, **settings)
    assert not result.corrected
    assert "disagree on sex in 0.0% of links, where the wrong links alone should give 10.0%" in result.reason
    assert "effects of female." in result.reason
    assert fitted(strangers, mismatch_rate=0.2, **settings).corrected


def test_copies_matter_only_if_the_model_follows_them_and_never_reach_an_output():
    file = with_copies(alike_file(4, noise=2))
    file.loc[0, "income"] = np.nan
    result = fitted(file, "y ~ income", mismatch_rate=0.2)
    assert result.corrected and not {"sex", "sex_response"} & set(result.rejected())


def test_a_covariate_that_came_with_the_response_is_no_sign_of_likeness():
    file = audited(alike_file(2, alike=False))
    file["earlier"] = file["y"] + np.random.default_rng(0).normal(size=len(file))
    result = fitted(file, f"y ~ {TERMS} + earlier", audit="checked", linked_columns=["y", "earlier"])
    assert result.corrected and "earlier" not in set(result.sensitivity("shared_variable")["term"])


def test_the_responses_bound_stops_it_well_before_half_the_rate():
    file = alike_file(5, 8000, noise=0.3, alike=False)
    assert fitted(file, mismatch_rate=0.2).corrected
    result = fitted(file, mismatch_rate=0.32)
    assert not result.corrected and "the responses allow at most" in result.reason


def test_contradicted_probabilities_still_take_the_weight_off_doubtful_links():
    file = with_copies(alike_file(6, noise=2))
    result = fitted(file.assign(p=np.where(file["wrong"], 0.02, 0.995)), link_probability="p")
    assert "no decoys were subtracted" in said(result) and result.corrected
    assert gaps(result["unmixed"]).abs().max() < 3
    assert not fitted(file.assign(p=0.8), link_probability="p").corrected


@pytest.mark.parametrize(("family", "tolerance"), [("gaussian", 0.1), ("binomial", 1.0)])
def test_each_term_is_shown_as_it_would_be_with_its_variable_in_linked_on(family, tolerance):
    file = alike_file(7, 6000, noise=3, alike=False)
    file["y"] = file["y"] > 3 if family == "binomial" else file["y"]
    formula, settings = "y ~ C(female) + age + income + C(area)", {"mismatch_rate": 0.2, "family": family}
    result = fitted(file, formula, **settings)
    shown = result.sensitivity("shared_variable").set_index("term")
    for term, variable in (("C(female)[T.1]", "female"), ("age", "age")):
        shared = fitted(file, formula, linked_on=variable, **settings)["unmixed"]
        assert shown.loc[term, "shared_variable"] == variable
        assert abs(shown.loc[term, "if_shared"] - shared.params[term]) < tolerance * shared.bse[term]
    assert result.corrected and "female" in said(result) and "area" not in said(result)
    assert "if shared" in result.summary() and "If wrong partners resemble" in report_page(result.to_dict(), result)


def test_nothing_is_said_of_strangers_where_it_would_not_matter():
    assert not fitted(alike_file(8, 1500, rate=0.02, noise=3), mismatch_rate=0.02).warnings


def test_a_rate_that_applies_to_few_or_no_rows_says_so():
    file = alike_file(9, 600)
    result = fitted(file, mismatch_rate=0.2, block_by="id", methods=None)
    assert "can apply to no row" in result.reason and "linked_on" in said(result)
    assert "NOT CORRECTED" in result.summary()
    few = fitted(file.assign(key=np.maximum(file["id"], 59)), mismatch_rate=0.2, block_by="key")
    assert "only 60 of the 600 rows" in said(few) and "linked_on" in said(few)
    assert "linked_on" in " ".join(linkspark.table(file, "y", "sex", mismatch_rate=0.2, block_by="id").warnings)


def test_neighbours_that_are_a_little_too_strange_still_correct():
    rng, rows = np.random.default_rng(0), 20_000
    group, x = rng.integers(20, size=rows), rng.normal(size=rows)
    y = np.where(rng.random(rows) < 0.15, rng.normal(size=rows), x) + 0.05 * rng.normal(size=rows)
    frame, given = pd.DataFrame({"group": group, "x": x, "y": y}), {"records": False, "sensitivity": False}
    a_little, far = (linkspark.fit(frame, "y ~ x", linked_on="group", mismatch_rate=r, **given) for r in (0.2, 0.35))
    assert a_little.corrected and "somewhat too large" in " ".join(a_little.warnings)
    assert abs(a_little["unmixed"].params["x"] - 1) < 0.6 * abs(a_little["naive"].params["x"] - 1)
    assert "cannot be trusted" in " ".join(far.warnings)
