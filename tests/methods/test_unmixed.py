"""`unmixed` against dense inverses of Q, enumeration of the linkages, and numerical sandwiches."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import CASES, design, family_of, linked_file, z_scores
from scipy import optimize

import linkspark
from linkspark.engine.segments import Segments
from linkspark.linkage import range_sums

QUICK = {"methods": "unmixed", "records": False, "sensitivity": False}


def unmixed(frame, settings, **options):
    return linkspark.fit(frame, **settings | QUICK | options)["unmixed"]


def exchangeable_q(block, rate):
    same = np.equal.outer(*[np.asarray(block)] * 2) - np.eye(len(block))
    mates = same.sum(axis=1, keepdims=True)
    rate = np.where(mates > 0, np.reshape(rate, (-1, 1)), 0)
    return np.eye(len(block)) * (1 - rate) + same * rate / np.maximum(mates, 1)


def solve_score(family, x, weight, weighted_y, start):
    def score(beta):
        mu = family.mean(x @ beta)
        return x.T @ (family.link.slope(mu) / family.variance(mu) * (weighted_y - weight * mu))

    return optimize.root(score, start, tol=1e-13).x


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_plain_score_at_the_inverse_of_q(case):
    frame, settings = linked_file(case, rows=600, sizes=(1, 2, 3, 7, 90), chance=0.2, weights=case != "binary")
    found = unmixed(frame, settings, mismatch_rate=0.15)
    inverse, weight = np.linalg.inv(exchangeable_q(frame["block"], 0.15)), frame["w"] * frame["trials"]
    family = family_of(case).with_dispersion(found.details.get("dispersion", 1))
    expected = solve_score(family, design(frame), inverse @ weight, inverse @ (frame["w"] * frame["y"]), CASES[case][1])
    np.testing.assert_allclose(found.params, expected, atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_at_rate_zero_it_is_the_plain_fit(case):
    frame, settings = linked_file(case, sizes=(1, 3, 50), offset=True)
    result = linkspark.fit(frame, **settings | QUICK | {"methods": "naive,unmixed"}, mismatch_rate=0)
    pd.testing.assert_frame_equal(result["unmixed"].table(), result["naive"].table(), rtol=1e-4)
    assert (result.recommended, result.corrected) == ("naive", False)


@pytest.mark.parametrize("excess", [0, 0.1])
def test_the_negative_binomials_k_is_the_clean_files(excess):
    frame, settings = linked_file("negative_binomial", rows=6000, sizes=[30], chance=0.15)
    found = unmixed(frame, settings, mismatch_rate=(frame["true_source"] != frame["id"]).mean() + excess)
    assert found.converged
    assert found.details["dispersion"] == pytest.approx(0 if excess else 0.08, abs=0.025)


def test_over_all_linkages_it_averages_to_the_clean_fit_under_no_model():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=12), "block": np.arange(12) // 4})
    true_y = np.exp(3 * frame["x"].to_numpy()) + 5 * frame["block"].to_numpy()
    orders = [np.array(order) for order in permutations(range(4))]
    moved = np.array([np.sum(order != np.arange(4)) for order in orders])
    chance = 0.3**moved / np.sum(0.3**moved)
    settings = {"formula": "y ~ x", "block_by": "block", "mismatch_rate": chance @ moved / 4}
    fits = [unmixed(frame.assign(y=true_y.reshape(3, 4)[:, order].ravel()), settings).params for order in orders]
    np.testing.assert_allclose(chance @ np.array(fits), np.polyfit(frame["x"], true_y, 1)[::-1], rtol=1e-9)


def test_strays_are_unmixed_over_the_file_and_then_within_blocks():
    frame, settings = linked_file("gaussian", rows=500, sizes=(1, 2, 5))
    found = unmixed(frame, settings, mismatch_rate=0.2, stray_share=0.4)
    sizes = frame.groupby("block")["id"].transform("size")
    stray = 0.2 * 0.4 / (1 - sizes[sizes > 1].sum() / 500**2)
    within = (0.2 - stray) / (sizes > 1).mean() / (1 - stray)
    q = ((1 - stray) * np.eye(500) + stray / 500) @ exchangeable_q(frame["block"], within)
    np.testing.assert_allclose(found.params, np.linalg.lstsq(design(frame), np.linalg.solve(q, frame["y"]))[0])


@pytest.mark.parametrize("options", [{"block_by": None}, {"stray_share": 0.5}, {}])
def test_large_blocks_count_by_row_as_the_jackknife_does(options):
    frame, settings = linked_file("gaussian", rows=120, sizes=[60], chance=0.2)
    frame["x0"] += frame["block"]
    found = unmixed(frame, settings | options, mismatch_rate=0.2)
    x, y = design(frame), frame["y"].to_numpy()
    block = frame["block"].to_numpy() * ("block_by" not in options)
    stray, size = 0.2 * options.get("stray_share", 0) / 0.5, np.sum(block == 0)
    redrawn = (0.2 - stray) / (1 - stray) * size / (size - 1)

    def weighted_fit(w):
        z = (y - stray * np.average(y, weights=w)) / (1 - stray)
        z = (z - redrawn * (np.bincount(block, w * z) / np.bincount(block, w))[block]) / (1 - redrawn)
        return np.linalg.solve(x.T @ (w[:, None] * x), x.T @ (w * z))

    influence = np.array([(weighted_fit(1 + 1e-6 * row) - weighted_fit(np.ones(120))) / 1e-6 for row in np.eye(120)])
    np.testing.assert_allclose(found.bse, np.sqrt(np.sum(influence**2, axis=0)), rtol=1e-4)


def test_an_audits_size_adds_the_rates_variance():
    frame, settings = linked_file(rows=900)
    fixed, audited = (unmixed(frame, settings, mismatch_rate=0.2, audit_size=size) for size in (None, 100))
    slope = (unmixed(frame, settings, mismatch_rate=0.2001).params - fixed.params) / 1e-4
    np.testing.assert_allclose(audited.bse**2, fixed.bse**2 + slope**2 * 0.2 * 0.8 / 100, rtol=2e-3)


def test_ties_keep_the_gamma_familys_estimand():
    frame, settings = linked_file("gamma", rows=3000, sizes=[1] * 50 + [2], chance=1)
    frame["y"] *= np.exp(0.3 * frame["x0"] ** 2)  # The mean model is wrong.
    result = linkspark.fit(frame, **settings | QUICK | {"methods": "naive,unmixed,lahiri_larsen"}, mismatch_rate="ties")
    clean = linkspark.fit(frame[frame["block"] % 51 < 50], **settings | QUICK | {"methods": "naive"})["naive"]
    off = {name: ((method.params - clean.params) / clean.bse).abs().max() for name, method in result.items()}
    assert off["unmixed"] < 1 < 10 < off["lahiri_larsen"]
    assert result.recommended == "unmixed"


def test_the_true_rate_of_a_shuffled_file_is_the_same_as_ties():
    frame, settings = linked_file(rows=900, sizes=(2, 3, 4), chance=1)
    by_rate, by_ties = (unmixed(frame, settings, mismatch_rate=rate) for rate in (6 / 9, "ties"))
    np.testing.assert_allclose(by_rate.params, by_ties.params, atol=1e-6)
    assert np.abs(z_scores(by_ties, "poisson")).max() < 3


def test_a_register_that_is_the_file_itself_changes_nothing():
    frame, settings = linked_file(rows=600, sizes=(1, 4, 9))
    options = {"mismatch_rate": 0.2, "audit_size": 200}
    own, with_register = (unmixed(frame, settings, **options, register=register) for register in (None, frame))
    np.testing.assert_allclose(with_register.params, own.params, atol=1e-9)


def test_a_sample_of_a_register():
    register, settings = linked_file(rows=24_000, sizes=[4], chance=0.5)
    rate = (register["true_source"] != register["id"]).mean()
    found = unmixed(register[::4], settings, mismatch_rate=rate, register=register)
    assert np.abs(z_scores(found, "poisson")).max() < 3


def test_the_rows_that_remain_stand_in_for_lost_ones():
    frame, settings = linked_file("gaussian", rows=30_000, sizes=(2, 3), chance=0.5)
    frame["rate"] = (frame["true_source"] != frame["id"]).groupby(frame["block"] % 2).transform("mean")
    frame["x1"] = frame["x1"].mask(np.random.default_rng(5).random(len(frame)) < 0.3)
    found = unmixed(frame, settings, mismatch_rate="rate")
    assert np.abs(z_scores(found, "gaussian")).max() < 3
    assert "get no weight" in found.warnings[0]


def test_moderate_probabilities_keep_the_estimand():
    frame, settings = linked_file("gaussian", rows=400, sizes=[5])
    frame["p"] = np.where(frame["block"] % 2, 1.0, 0.6)
    by_link = unmixed(frame, settings, link_probability="p")
    np.testing.assert_allclose(
        by_link.params, unmixed(frame.assign(r=1 - frame["p"]), settings, mismatch_rate="r").params
    )


def test_hopeless_links_lose_their_weight():
    frame, settings = linked_file("gaussian", rows=3000, sizes=[3000], chance=0)
    hopeless = frame["id"] % 10 == 0
    frame["p"], frame["y"] = np.where(hopeless, 1e-9, 1.0), frame["y"].mask(hopeless, 1e3)
    found = unmixed(frame, settings, block_by=None, link_probability="p")
    np.testing.assert_allclose(found.params, unmixed(frame[~hopeless], settings, mismatch_rate=0).params, atol=1e-6)


def test_runners_up_show_that_wrong_partners_are_alike():
    rng, rows = np.random.default_rng(0), 6000
    age = np.tile(rng.normal(size=rows), 3)  # All of a response's candidates share their age.
    register = pd.DataFrame({"id": range(3 * rows), "age": age, "income": rng.normal(size=3 * rows)})
    true_y = (register["age"] + register["income"] + rng.normal(size=3 * rows)).to_numpy()
    partner = rng.choice(3, rows, p=[0.7, 0.15, 0.15]) * rows + np.arange(rows)
    linked = register[:rows].assign(y=true_y[partner], p=0.7)
    pairs = pd.DataFrame({"linked_id": np.tile(np.arange(rows), 3), "register_id": register["id"]})
    pairs["probability"] = np.repeat([0.7, 0.15, 0.15], rows)
    settings = {"formula": "y ~ age + income", "id": "id"}
    result = linkspark.fit(linked, **settings, methods="naive,unmixed", register=register, pairs=pairs)
    np.testing.assert_allclose(result["unmixed"].params, [0, 1, 1], atol=0.07)
    assert (result.mismatch_rate["estimate"], result.mismatch_rate["source"]) == (pytest.approx(0.3), "pairs")
    assert result.records()["mismatch_probability"].mean() == pytest.approx(0.3, abs=0.05)
    assert unmixed(linked, settings, link_probability="p").params["age"] > 1.3


def test_trimming_removes_the_noise_of_a_strong_signal():
    frame, settings = linked_file("gaussian", rows=8000, sizes=[8000], chance=0.15)
    noise = np.random.default_rng(1).laplace(scale=0.03, size=8000)
    frame["y"] = (frame["mu"] + noise).to_numpy()[frame["true_source"]]
    result = linkspark.fit(frame, **settings | QUICK | {"methods": "unmixed,trimmed"}, mismatch_rate=0.15)
    assert result.recommended == "trimmed"
    assert (result["trimmed"].bse < result["unmixed"].bse / 5).all()
    assert np.abs(z_scores(result["trimmed"], "gaussian")).max() < 3


@given(seed=st.integers(0, 10**6))
def test_sums_over_ranges_of_levels(seed):
    rng = np.random.default_rng(seed)
    blocks = Segments.of_sizes(rng.integers(1, 9, 6))
    rows = blocks.bounds[-1]
    values, level, (first, last) = (
        rng.normal(size=(rows, 2)),
        rng.integers(0, 5, rows),
        np.sort(rng.integers(0, 5, (2, rows)), axis=0),
    )
    ranges, counts = range_sums.Ranges(level, first, last, 5), (first[:, None] <= level) & (level <= last[:, None])
    in_block = counts & np.equal.outer(blocks.index, blocks.index)
    np.testing.assert_allclose(range_sums.within_blocks(blocks, values, ranges), in_block @ values, atol=1e-12)
    in_file = range_sums.from_histogram(range_sums.histogram(values, ranges), ranges)
    np.testing.assert_allclose(in_file, counts @ values, atol=1e-12)
