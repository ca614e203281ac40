"""Decoys that are written out: who lends to whom, and that they stand for the same sums as the fast path."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from two_files import fit, people, relinked, write_out_decoys

from linkspark.prepare.blocks.hashing import mixed
from linkspark.prepare.decoys.rings import in_rings, told_apart


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 30), min_size=1, max_size=8), st.integers(1, 6))
def test_every_record_lends_as_much_as_it_borrows(sizes, most):
    block = np.repeat(np.arange(len(sizes)), sizes)
    loans = in_rings(block, mixed(np.arange(len(block), dtype=np.uint64)), np.array(sizes)[block], most)
    has_mates = np.array(sizes)[block] > 1
    assert (block[loans.borrower] == block[loans.lender]).all()
    assert (loans.borrower != loans.lender).all()
    assert len(set(zip(loans.borrower, loans.lender, strict=True))) == len(loans.share)
    for side in (loans.borrower, loans.lender):
        assert np.bincount(side, loans.share, len(block)) == pytest.approx(has_mates * 1.0)


def test_doubtful_links_meet_more_often_but_every_pair_has_the_same_share_on_average():
    doubt, shares, met = np.array([0.6, 0.5, *[0.01] * 8]), np.zeros((10, 10)), np.zeros((10, 10))
    for turn in mixed(np.arange(6_000, dtype=np.uint64)).reshape(-1, 10):
        loans = in_rings(np.zeros(10, int), turn, 10, 3, doubt)
        np.add.at(shares, (loans.borrower, loans.lender), loans.share / 600)
        np.add.at(met, (loans.borrower, loans.lender), 1)
    assert shares == pytest.approx((1 - np.eye(10)) / 9, rel=0.35)
    assert met[0, 1] > 10 * met[2, 3]


def test_copies_of_a_row_get_different_turns():
    assert len(set(told_apart(np.array([7, 7, 9, 7, 9], np.uint64)))) == 5


@pytest.mark.parametrize("known", [{"mismatch_rate": 0.2}, {"link_probability": "p"}, {"audit": "ok"}])
@pytest.mark.parametrize("more", [{}, {"survey_weights": "w"}, {"family": "poisson", "safe_match": "safe"}])
def test_all_pairs_give_what_block_sums_give(known, more, monkeypatch):
    linked, _ = relinked(people(500), ["y"], 0.2, block="block")
    linked = linked.assign(y=linked["y"].abs().round(), p=1 - linked["w"] / 10, safe=linked["block"] % 9 == 0)
    linked["ok"] = np.where(linked["id"] % 2, ~linked["wrong"], np.nan)
    given = known | more | {"block_by": "block", "methods": "unmixed"}
    by_sums = fit(linked, "y ~ x + z", **given)["unmixed"]
    write_out_decoys(monkeypatch)
    written_out = fit(linked, "y ~ x + z", **given)["unmixed"]
    pd.testing.assert_series_equal(written_out.params, by_sums.params, atol=1e-8, rtol=0)
    pd.testing.assert_series_equal(written_out.bse, by_sums.bse, rtol=0.03 if "survey_weights" in more else 1e-4)


def test_small_blocks_give_the_solution_under_the_inverse_of_q():
    linked, _ = relinked(people(240), ["y", "z"], 0.2, block="block")
    pairs = linked[["id", "block", "x"]].merge(linked[["id", "block", "y", "z"]], on="block")
    weight = np.zeros(len(pairs))
    for _, rows in pairs.groupby("block"):
        size = round(len(rows) ** 0.5)
        q = np.where(np.eye(size), 0.8, 0.2 / (size - 1))
        weight[rows.index] = np.linalg.inv(q)[rows["id_x"] - rows["id_x"].min(), rows["id_y"] - rows["id_y"].min()]
    x = np.column_stack([np.ones(len(pairs)), pairs["x"], np.abs(pairs["x"] - pairs["z"]), pairs["x"] * pairs["z"]])
    expected = np.linalg.solve(x.T @ (weight[:, None] * x), x.T @ (weight * (pairs["y"] - pairs["x"] ** 2)))
    formula = "y ~ x + abs(x - z) + I(x * z) + offset(x**2)"
    found = fit(linked, formula, linked_columns="y,z", block_by="block", mismatch_rate=0.2)
    assert found["unmixed"].params.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    "given",
    [{}, {"id": "id", "block_by": "half"}, {"block_by": "mixed", "stray_share": 0.4}, {"link_probability": "p"}],
    ids=["copies of rows", "split blocks", "strays", "doubt by link"],
)
def test_nothing_depends_on_order_or_on_the_size_of_a_task(given):
    frame = people(2_400)
    frame = frame.assign(half=frame["id"] % 2, mixed=np.maximum(frame["block"], 100), p=1 - 0.4 * (frame["w"] > 2.6))
    linked, rate = relinked(frame.round({"x": 0, "z": 0, "y": 0}), ["y", "z"], 0.1)
    given = given | {"linked_columns": "y,z"} | ({} if "link_probability" in given else {"mismatch_rate": rate})
    whole = fit(linked, "y ~ x + z", **given)["unmixed"]
    cut = fit(linked.sample(frac=1, random_state=0), "y ~ x + z", shard_rows=200, **given)["unmixed"]
    pd.testing.assert_series_equal(cut.params, whole.params, atol=1e-9, rtol=0)
    pd.testing.assert_series_equal(cut.bse, whole.bse, atol=1e-7, rtol=0)
    assert not np.allclose(fit(linked, "y ~ x + z", seed=1, **given)["unmixed"].params, whole.params, 1e-7, 0)
