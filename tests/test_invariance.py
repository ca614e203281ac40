"""How the file is ordered, cut and split must not show in the results."""

import numpy as np
import pandas as pd
import pytest
from linked import assert_same_fits, assert_same_records, linked_file

import linkspark
from linkspark.formula.design import Design
from linkspark.methods.catalogue import METHODS
from linkspark.prepare.blocks import bucket, routing
from linkspark.read import frames

RELEASED = [name for name in METHODS if name not in ("unmixed", "trimmed")]
EVERYTHING = {"methods": RELEASED, "mismatch_rate": "estimate", "repair": "posterior", "sensitivity": False}


@pytest.mark.parametrize("case", ["gaussian", "poisson", "negative_binomial", "binomial"])
def test_row_order_pieces_and_split_blocks(case, monkeypatch):
    frame, settings = linked_file(case, rows=2500, sizes=[700, 300] + [1, 2, 3, 4, 9] * 100)
    frame["region"] = np.where(frame["id"] > 2400, "last", np.where(frame["id"] % 2, "odd", "even"))
    frame.loc[frame["id"] % 401 == 400, "x1"] = np.nan
    settings |= EVERYTHING | {
        "formula": "y ~ center(x0) + poly(x1, 2) + region",
        "prefactor": None if case == "gaussian" else 0.3,
    }
    whole = linkspark.fit(frame, **settings)
    monkeypatch.setattr(frames, "TABLE_ROWS", 170)
    pieces = linkspark.fit(frame.sample(frac=1, random_state=0), **settings, shard_rows=200)
    assert pieces.to_dict()["data"]["split_blocks"] == 2
    assert_same_fits(whole, pieces)
    if case != "binomial":  # With unequal trials, a split block is sorted and a whole one is assigned.
        assert_same_records(*(result.records().drop(columns="recovery_bound") for result in (whole, pieces)))


@pytest.mark.parametrize(
    "known",
    [
        {"mismatch_rate": 0.3, "stray_share": 0.4, "audit_size": 300, "sensitivity": True},
        {"audit": "checked", "link_probability": "p"},
        {"agree_on": "month=linked_month", "stray_share": 0.2, "safe_match": "safe"},
        {"safe_match": "safe"},
        {"mismatch_rate": "ties", "methods": "naive,unmixed"},
    ],
    ids=str,
)
def test_what_is_known_of_the_rate_in_split_blocks(known, monkeypatch):
    ties = known.get("mismatch_rate") == "ties"
    frame, settings = linked_file(
        "gamma", rows=2500, sizes=[700, 300] + [1, 2, 3, 4, 9] * 100, chance=1 if ties else 0.4
    )
    right, rng = frame["true_source"] == frame["id"], np.random.default_rng(0)
    frame["p"], frame["checked"] = 0.5 + 0.3 * right + rng.uniform(-0.2, 0.2, 2500), right.where(frame["id"] % 3 == 0)
    frame = frame.assign(
        month=frame["id"] % 12, linked_month=frame["true_source"] % 12, safe=right & (frame["id"] % 5 == 0)
    )
    settings |= {"methods": "naive,unmixed,trimmed", "sensitivity": False} | known
    whole = linkspark.fit(frame, **settings)
    monkeypatch.setattr(frames, "TABLE_ROWS", 900)
    pieces = linkspark.fit(frame.sample(frac=1, random_state=0), **settings, shard_rows=450)
    assert whole.corrected
    assert pieces.to_dict()["data"]["split_blocks"] == 1
    assert_same_fits(whole, pieces)
    assert whole.mismatch_rate == pytest.approx(pieces.mismatch_rate)
    assert_same_records(*(result.records().drop(columns="recovery_bound") for result in (whole, pieces)))
    if settings["sensitivity"]:
        pd.testing.assert_frame_equal(whole.sensitivity(), pieces.sensitivity())


def test_without_blocks(monkeypatch):
    frame, settings = linked_file(rows=2000, sizes=[2000], chance=0.2)
    settings |= {"block_by": None}
    whole = linkspark.fit(frame, **settings)
    monkeypatch.setattr(frames, "TABLE_ROWS", 170)
    pieces = linkspark.fit(frame[::-1], **settings, shard_rows=100)
    assert_same_fits(whole, pieces)
    assert_same_records(whole.records(), pieces.records())


def test_a_split_block_with_a_register():
    register, settings = linked_file(rows=4000, sizes=[2000] + [5] * 400)
    register["safe"] = (register["id"] % 7 == 0) & (register["true_source"] == register["id"])
    options = settings | {"register": register, "safe_match": "safe", "lam": 0.1}
    whole, split = (linkspark.fit(register[::2], **options, shard_rows=rows) for rows in (9000, 200))
    assert_same_fits(whole, split)


def test_a_sample_only_changes_the_start():
    frame, settings = linked_file(rows=50_000)
    # BLUE's weights, the window of trimmed and an estimated rate do use it.
    settings |= {"methods": [name for name in METHODS if name not in ("blue", "trimmed")], "mismatch_rate": 0.25}
    assert_same_fits(*(linkspark.fit(frame, **settings, lam=0.02, seed=seed, records=False) for seed in (1, 2)), 1e-7)


def test_blocks_whose_hashes_collide_stay_apart(monkeypatch):
    frame, settings = linked_file()
    frame["block"] = frame["block"].astype(str)
    expected = linkspark.fit(frame, **settings, lam=0.1)
    for module in (routing, bucket):
        monkeypatch.setattr(module, "row_hashes", lambda table, names: np.zeros(len(table), np.uint64))
    assert_same_fits(expected, linkspark.fit(frame, **settings, lam=0.1))


def test_sparse_and_dense_designs(monkeypatch):
    frame, settings = linked_file(rows=3000, sizes=[400] + [1, 2, 4, 10] * 200)
    frame["group"] = frame["id"] * 7 % 45
    settings |= EVERYTHING | {"formula": "y ~ x0 + x1 + C(group)", "lam": 0.1, "shard_rows": 300}
    settings |= {"methods": list(METHODS), "mismatch_rate": 0.3, "audit_size": 500}
    assert Design.from_json(linkspark.fit(frame, **settings | {"methods": "naive"}).to_dict()["design"]).is_sparse
    as_sparse = linkspark.fit(frame, **settings)
    monkeypatch.setattr(Design, "is_sparse", False)
    assert_same_fits(as_sparse, linkspark.fit(frame, **settings))
