import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from weighted import KNOWN, RATE, least_squares, linked_file, with_errors

import linkspark
from linkspark import InputError, link_weights
from linkspark.linkage.weights import calibration

FRAME = linked_file()
RANDOM = np.random.default_rng(1)


def test_the_weighted_moments_are_those_of_the_inverse_linkage_matrix():
    weight = link_weights(FRAME, "y + x + g", **KNOWN).link_weight
    q = (1 - RATE) * np.eye(50) + RATE / 49 * (1 - np.eye(50))
    unmixed = np.linalg.solve(q, FRAME.y.to_numpy().reshape(-1, 50).T).T.ravel()
    for base in (FRAME.x, FRAME.g == "b"):
        assert abs(weight @ (base * FRAME.y) - base @ unmixed) < 0.02 * abs(base @ FRAME.y - base @ unmixed)
    for own in (FRAME.x**2, FRAME.y, FRAME.y**2, 1 + 0 * FRAME.x):
        assert weight @ own == pytest.approx(own.sum(), rel=2e-3)
    assert weight.between(0, 1 / (1 - RATE * 50 / 49)).all()
    assert weight[FRAME.wrong].mean() < 0.8


def test_analyses_that_they_were_not_made_for_are_corrected():
    frame = linked_file(rows=12_000)
    weight = link_weights(frame, "y + x + g", **KNOWN).link_weight
    for change in (lambda y: y.rank(), lambda y: y > y.quantile(0.75)):
        changed = frame.assign(y=change(frame.y), true_y=change(frame.true_y))
        right = least_squares(changed, np.ones(len(frame)), response="true_y")[1]
        plain, weighted = (least_squares(changed, one)[1] for one in (np.ones(len(frame)), weight))
        assert abs(weighted - right) < 0.2 * abs(plain - right)


def _missed(frame):
    return frame.assign(y=frame.y.where(RANDOM.random(len(frame)) < 0.5 + 0.4 * (frame.x > 0)))


def _pairs(frame):
    others = frame.groupby("block").id.transform(lambda ids: np.roll(ids, 1))
    own = pd.DataFrame({"linked_id": frame.id, "register_id": frame.id, "probability": 1 - RATE})
    return pd.concat([own, own.assign(register_id=others, probability=RATE)])


DESIGN = {"survey_weights": "w", "strata": "stratum", "cluster": "unit", "nested": True}
AUDITED = FRAME.assign(checked=(~FRAME.wrong).astype(float).where(FRAME.id % 20 == 0))
BOOTSTRAP = pd.DataFrame({f"r{k}": FRAME.w * RANDOM.poisson(1, len(FRAME)) for k in range(150)})
PLACEBO = FRAME.assign(y=RANDOM.permutation(FRAME.y))[:450]
HISTORIES = pd.concat(
    [FRAME.assign(link=FRAME.id, id=2 * FRAME.id + k, y=FRAME.y + RANDOM.normal(size=len(FRAME))) for k in (0, 1)],
    ignore_index=True,
)
TWO_LINKAGES = {
    "first": {"columns": ["y"], "mismatch_rate": RATE, "block_by": "block"},
    "second": {"columns": ["z"], "mismatch_rate": RATE},
}
CASES = {
    "strangers": (FRAME, {"block_by": None}),
    "strays and split blocks": (linked_file(block_size=1_500), {"stray_share": 0.4, "shard_rows": 1_000}),
    "blocks of two, under a design": (linked_file(block_size=2), DESIGN),
    "an audit": (AUDITED, {"mismatch_rate": None, "audit": "checked"}),
    "an audit's size": (FRAME, {"audit_size": 100}),
    "missed links": (_missed(FRAME), {"reweight_by": "x", "block_by": None}),
    "missed links in clusters": (_missed(FRAME), {"reweight_by": "x", "block_by": None, **DESIGN}),
    "the survey's replicates": (
        FRAME.join(BOOTSTRAP),
        {"survey_weights": "w", "replicate_weights": "r[0-9]*", "replicate_method": "bootstrap", "block_by": None},
    ),
    "a register": (FRAME[::2], {"register": FRAME}),
    "pairs": (FRAME, {"block_by": None, "mismatch_rate": None, "pairs": _pairs(FRAME)}),
    "placebo links": (FRAME, {"block_by": None, "mismatch_rate": None, "placebo": PLACEBO}),
    "whole records": (FRAME, {"linked_columns": "y,z"}),
    "links of two rows": (HISTORIES, {"link_id": "link"}),
    "two linkages": (
        FRAME.assign(z=linked_file(seed=0, block_size=3_000).z),
        {"block_by": None, "mismatch_rate": None, "linkages": TWO_LINKAGES},
    ),
    "a linked subpopulation": (FRAME, {"subpopulation": "y > 0"}),
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors_are_those_of_unmixed(case):
    frame, known = CASES[case]
    columns = ("x", "z") if {"linked_columns", "linkages"} & known.keys() else ("x",)
    terms, known = " + ".join(columns), KNOWN | known
    weights = link_weights(frame, f"y + {terms}", 0 if "replicate_weights" in known else 300, **known)
    fit = linkspark.fit(frame, f"y ~ {terms}", methods="unmixed", records=False, sensitivity=False, **known)["unmixed"]
    estimates, errors = with_errors(frame, weights, columns)
    assert np.abs((estimates - fit.params) / fit.bse).max() < 0.25
    assert errors == pytest.approx(fit.bse.to_numpy(), rel=0.12)
    assert weights.iloc[:, 1:].min().min() >= 0
    if "link_id" in known:
        assert weights.iloc[:, 1:].groupby(frame.link).std().max().max() < 1e-6


def test_survey_weights_are_multiplied_in():
    weights = link_weights(FRAME, "y + x", **KNOWN, survey_weights="w")
    assert weights.link_weight.sum() == pytest.approx(FRAME.w.sum(), rel=1e-3)
    assert np.allclose(link_weights(FRAME, "y + x", mismatch_rate=0, survey_weights="w").link_weight, FRAME.w)


def test_a_rate_of_zero_and_safe_matches_give_ones():
    weights = link_weights(FRAME, "y + x", 4, mismatch_rate=0)
    assert list(weights) == ["row_id", "link_weight", *(f"link_weight_{k}" for k in (1, 2, 3, 4))]
    assert (weights.link_weight == 1).all()
    safe = ~FRAME.wrong & (FRAME.id % 3 == 0)
    assert (link_weights(FRAME.assign(safe=safe), "y + x", **KNOWN, safe_match="safe").link_weight[safe] == 1).all()


SMALL = linked_file(rows=600, block_size=300)
OF_SMALL = link_weights(SMALL, "y + x + g", 3, **KNOWN)


@settings(max_examples=5)
@given(st.integers(0, 1_000), st.sampled_from([200, 250_000]), st.floats(1e-3, 1e3), st.floats(-1e4, 1e4))
def test_order_splitting_and_units_change_nothing(seed, shard_rows, scale, origin):
    frame = SMALL.assign(y=origin + scale * SMALL.y, x=origin + scale * SMALL.x).sample(frac=1, random_state=seed)
    weights = link_weights(frame, "y + x + g", 3, **KNOWN, shard_rows=shard_rows)
    assert weights.id.equals(frame.id)
    assert np.abs(weights.link_weight - OF_SMALL.link_weight).max() < 1e-6
    assert np.abs(weights - OF_SMALL).max().max() < 1e-3


def test_a_file_larger_than_the_drivers_sample(monkeypatch):
    frame = linked_file(rows=12_000)
    exact = link_weights(frame, "y + x + g", **KNOWN).link_weight
    monkeypatch.setattr(calibration, "_SAMPLE_ROWS", 2_000)
    anchored = link_weights(frame, "y + x + g", **KNOWN).link_weight
    assert 0 < np.abs(least_squares(frame, anchored) - least_squares(frame, exact)).max() < 1e-3
    assert not link_weights(frame, "y + x + g", **KNOWN, max_passes=1).attrs["report"]["converged"]


def test_what_came_by_the_link():
    def linked(variables, **known):
        return link_weights(SMALL, variables, **KNOWN, **known).attrs["report"]["sides"]["linked"]

    assert linked("I(y^2) + x + y") == linked("y ~ x") == linked(["y", "x"]) == ["y"]
    assert linked("x + y + z", linked_columns="z,y") == ["y", "z"]
    assert linked("Surv(y, z > 0) ~ x") == ["y", "z"]
    assert "by the link: y. It is the first variable listed." in " ".join(OF_SMALL.attrs["summary"].split())


def test_a_linked_category_and_a_term_of_both_files():
    def banded(y):
        return np.array(["low", "middle", "high"])[np.digitize(y, [0.5, 2.5])]

    frame = linked_file(rows=8_000)
    frame = frame.assign(band=banded(frame.y), high=banded(frame.y) == "high", right=banded(frame.true_y) == "high")
    plain, right = (least_squares(frame, np.ones(len(frame)), response=name)[1] for name in ("high", "right"))
    for variables in ("band + x", "band * x"):
        weighted = least_squares(frame, link_weights(frame, variables, **KNOWN).link_weight, response="high")[1]
        assert abs(weighted - right) < 0.25 * abs(plain - right)


def test_rows_that_lack_a_variable():
    frame = SMALL.assign(x=SMALL.x.mask(SMALL.id % 7 == 0)).set_index(SMALL.id * 10)
    weights = link_weights(frame, "y + x", **KNOWN)
    assert weights.index.equals(frame.dropna().index)
    assert any("86 of 600 rows were rejected" in warning for warning in weights.attrs["report"]["warnings"])
    assert len(link_weights(frame, "y + ifelse(is.na(x), 0, x) + is.na(x)", **KNOWN)) == 600


def test_targets_that_cannot_be_reached():
    # The rate is checked against the first linked variable, which here cannot contradict it.
    frame, known = linked_file(rows=6_000, noise=0.1), KNOWN | {"linked_columns": "w,y"}
    reports = [link_weights(frame, "w + y + x", **known | {"mismatch_rate": r}).attrs["report"] for r in (RATE, 0.3)]
    assert [any("could not be reached" in w for w in report["warnings"]) for report in reports] == [False, True]
    first = reports[0]["associations"][0]
    assert (first["first"], first["second"]) == ("y", "x")
    assert first["plain"] == pytest.approx(frame.y.corr(frame.x), abs=1e-4)
    assert [first["weighted"], first["target"]] == pytest.approx([frame.true_y.corr(frame.x)] * 2, abs=0.02)


@pytest.mark.parametrize(
    ("variables", "changed", "message"),
    [
        ("y + x", {"mismatch_rate": None}, "need to know how many links are wrong. Give mismatch_rate"),
        ("y + x", {"mismatch_rate": 0.7}, "No link weights were made. .* responses allow at most"),
        ("w + x", {"mismatch_rate": "ties"}, "Only block totals"),
        ("y + x", {"missed_rate": 0.1}, "no weight can bring it back"),
        ("y + x", {"family": "poisson"}, "do not take the setting 'family'"),
        ("y + x", {"replicates": 1}, "replicates must be 0"),
        ("y + x", {"also_write": "csv"}, "needs output"),
        ("y", {}, "at least one variable from each"),
        ("y + z", {"linked_columns": "y,z"}, "at least one variable from each"),
        ("y + offset(x)", {}, "cannot have offset"),
        ("", {}, "List the variables"),
        ("C(unit) + C(block)", {}, r"3,600 moments to calibrate, and the limit is 2,000. 'C\(block\)' has 59"),
    ],
)
def test_refusals(variables, changed, message):
    with pytest.raises(InputError, match=message):
        link_weights(FRAME, variables, **KNOWN | changed)


def test_refused_imputations_point_here():
    result = linkspark.fit(SMALL, "y ~ x", methods="naive", records=False, sensitivity=False)
    with pytest.raises(InputError, match=r"linkspark\.link_weights"):
        result.imputations(2)
