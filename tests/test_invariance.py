"""How the file is ordered, cut and split must not show in the results."""

import numpy as np
import pytest
from linked import assert_same_fits, assert_same_records, linked_file

import linkspark
from linkspark.formula.design import Design
from linkspark.methods.table import METHODS
from linkspark.prepare import bucket, routing
from linkspark.read import frames

EVERYTHING = {"methods": list(METHODS), "mismatch_rate": "estimate", "repair": "posterior"}


@pytest.mark.parametrize("case", ["gaussian", "poisson", "negative_binomial", "binomial"])
def test_row_order_pieces_and_split_blocks(case, monkeypatch):
    frame, settings = linked_file(case, rows=2500, sizes=[700, 300] + [1, 2, 3, 4, 9] * 100)
    frame["region"] = np.where(frame["id"] > 2400, "last", np.where(frame["id"] % 2, "odd", "even"))
    frame.loc[frame["id"] % 401 == 400, "x1"] = np.nan
    settings |= EVERYTHING | {"formula": "y ~ center(x0) + poly(x1, 2) + region"}
    whole = linkspark.fit(frame, **settings)
    monkeypatch.setattr(frames, "TABLE_ROWS", 170)
    pieces = linkspark.fit(frame.sample(frac=1, random_state=0), **settings, shard_rows=200)
    assert pieces.to_dict()["data"]["split_blocks"] == 2
    assert_same_fits(whole, pieces)
    if case != "binomial":  # With unequal trials, a split block is sorted and a whole one is assigned.
        assert_same_records(*(result.records().drop(columns="recovery_bound") for result in (whole, pieces)))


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
    assert Design.from_json(linkspark.fit(frame, **settings | {"methods": "naive"}).to_dict()["design"]).is_sparse
    as_sparse = linkspark.fit(frame, **settings)
    monkeypatch.setattr(Design, "is_sparse", False)
    assert_same_fits(as_sparse, linkspark.fit(frame, **settings))
