"""What the shards learn from candidate pairs, and which pairs and registers are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import linkspark
from linkspark.engine.local import LocalEngine
from linkspark.prepare import steps
from linkspark.read.readers import open_source
from linkspark.settings import make_settings


def linkage(rows=300, seed=0, registered=None):
    """Each response has its link and two runners-up. Ids overlap between the files, and mean nothing."""
    rng, registered = np.random.default_rng(seed), registered or rows
    register = pd.DataFrame({"id": range(registered), "x": rng.normal(size=registered)})
    register = register.assign(treated=register["x"] > 0, block=register["id"] % 20)
    own = rng.permutation(rows) % registered
    linked = register.iloc[own].assign(id=range(rows)).reset_index(drop=True)
    linked["y"] = linked["x"] + rng.normal(size=rows)
    candidates = (own[:, None] + [0, 1, 2]) % registered
    probability = rng.uniform([0.6, 0, 0], [1, 0.2, 0.2], (rows, 3))
    pairs = {"linked_id": np.repeat(range(rows), 3), "register_id": candidates.ravel()}
    return linked, register, pd.DataFrame(pairs | {"probability": probability.ravel()})


def prepared(linked, register, pairs, **options):
    engine = LocalEngine()
    chosen = make_settings({"formula": "y ~ x", "id": "id", "register": "r", "pairs": "p"} | options)
    sources = steps.Sources(*(open_source(frame, engine, chosen) for frame in (linked, register, pairs)))
    return steps.shard(steps.check(sources, chosen.for_preparation(), engine))


def by_response(shards, values):
    """The responses are all different, so they name the rows."""
    with_rows = shards.bag.flat_map(lambda shard: [shard] if len(shard) else [])
    return pd.Series(with_rows.sum(lambda shard: dict(zip(shard.y, values(shard), strict=True))))


@settings(max_examples=12)
@given(st.integers(0, 99), st.sampled_from([100, 9000]), st.sampled_from([None, "block"]))
def test_shards_carry_the_probability_of_each_link(seed, shard_rows, block_by):
    linked, register, pairs = linkage(120, seed)
    pairs.loc[6:8, "probability"] = 0.0
    pairs = pairs[4:]  # Row 0 has no pairs, row 1 lacks its own link, and row 2 has no chance.
    made = prepared(linked, register.astype({"x": "float32"}), pairs, shard_rows=shard_rows, block_by=block_by)
    total = pairs.groupby("linked_id")["probability"].sum().reindex(range(120), fill_value=1).to_numpy()
    own = np.append([1, 0], pairs["probability"][2::3])
    for shards in (made.shards, made.candidates):
        found = by_response(shards, lambda shard: shard.evidence.link_probability)[linked["y"]]
        np.testing.assert_allclose(found, own / np.maximum(total, 1))
    for expected, values in (
        (total, lambda shard: shard.pool.blocks.sum(shard.pool.weight)),
        (own, lambda shard: shard.pool.blocks.sum(shard.pool.weight * shard.pool.is_linked)),
        (np.arange(120) != 1, lambda shard: shard.pool.blocks.sum(1.0 * shard.pool.is_linked)),
    ):
        np.testing.assert_allclose(by_response(made.candidates, values)[linked["y"]], expected, atol=1e-9)
    assert made.counts["pairs"]["rows_not_among_their_candidates"] == 1


def test_of_equal_candidates_the_most_probable_is_the_link():
    linked, register, pairs = linkage()
    made = prepared(linked, register, pairs.sample(frac=1, random_state=0), formula="y ~ treated")
    found = by_response(made.candidates, lambda shard: shard.pool.weight[shard.pool.is_linked])
    np.testing.assert_array_equal(found[linked["y"]], pairs["probability"][::3])


def test_the_users_link_probability_wins():
    linked, register, pairs = linkage()
    made = prepared(linked.assign(p=0.25), register, pairs, link_probability="p")
    for shards in (made.shards, made.candidates):
        assert set(by_response(shards, lambda shard: shard.evidence.link_probability)) == {0.25}


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ treated"])
@pytest.mark.parametrize("share", [1, 0.5])
def test_swapped_sides_are_refused(formula, share):
    linked, register, pairs = linkage(1000)
    swapped, ids = np.random.default_rng(0).random(len(pairs)) < share, ["linked_id", "register_id"]
    pairs.loc[swapped, ids] = pairs.loc[swapped, ids[::-1]].to_numpy(copy=True)
    with pytest.raises(linkspark.InputError, match="not swapped, and that the sides do not vary by row"):
        linkspark.fit(linked, formula, id="id", register=register, pairs=pairs)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ treated"])
def test_links_that_are_not_the_most_probable_are_accepted(formula):
    linked, register, pairs = linkage(1000)
    pairs["probability"] = np.random.default_rng(0).dirichlet([1, 1, 1], 1000).ravel()
    assert prepared(linked, register, pairs, formula=formula).counts["pairs"]["rows_not_among_their_candidates"] == 0


@pytest.mark.parametrize("layout", [{}, {"shard_rows": 100}, {"block_by": "block"}, {"block_by": "x"}])
@pytest.mark.parametrize("with_pairs", [False, True])
def test_more_links_than_register_rows(layout, with_pairs):
    linked, register, pairs = linkage(300, registered=280)
    linked["safe"] = linked["id"] % 3 == 0
    options = layout | {"id": "id", "safe_match": "safe"} | ({"pairs": pairs} if with_pairs else {"mismatch_rate": 0.1})
    result = linkspark.fit(linked, "y ~ x", register=register, **options)
    assert result.to_dict()["data"]["register"]["surplus_links"] == 20
    assert all(abs(method.params["x"] - 1) < 0.35 for method in result.values())
    with pytest.raises(linkspark.InputError, match=r"must hold|not in the register"):
        linkspark.fit(linked, "y ~ x", register=register[:-1], **options)


def within_one_file(seed, rows=150):
    """Pairs of a file's own rows, with all that can go wrong: blanks, repeats, no chance, and ids of no row."""
    rng = np.random.default_rng(seed)
    linked = pd.DataFrame({"id": [f"P{k}" for k in range(rows)], "x": rng.integers(5, size=rows) * 1.0})
    linked = linked.assign(
        y=linked["x"] + rng.normal(size=rows), block=np.arange(rows) // 3, safe=rng.random(rows) < 0.1
    )
    linked = linked.assign(exposure=rng.integers(1, 3, rows) * 1.0)
    linked.loc[rng.choice(rows, 5), "x"] = np.nan
    linked.loc[rng.choice(rows, 5), "y"] = np.nan
    owner = np.concatenate([np.arange(10, rows), np.arange(20, 25), rng.integers(5, rows + 5, rows)])
    candidate = np.concatenate([owner[:-rows], rng.integers(rows, size=rows)])
    probability = np.concatenate([rng.uniform(0.2, 1, len(owner) - rows), rng.uniform(0, 0.4, rows)])
    pairs = {"linked_id": [f"P{k}" for k in owner], "register_id": [f"P{k}" for k in candidate]}
    return linked, pd.DataFrame(pairs | {"probability": probability * (rng.random(len(owner)) < 0.95)})


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([100, 9000]), st.sampled_from(["drop", "drop-block"]))
def test_a_file_gives_its_own_candidates_as_a_register_would(seed, shard_rows, missing):
    linked, pairs = within_one_file(seed)
    options = {"formula": "y ~ x + offset(log(exposure))", "block_by": "block", "safe_match": "safe"}
    options |= {"shard_rows": shard_rows, "missing": missing}
    engine, chosen = LocalEngine(), make_settings(options | {"id": "id", "pairs": "p"})
    sources = steps.Sources(open_source(linked, engine, chosen), pairs=open_source(pairs, engine, chosen))
    within = steps.shard(steps.check(sources, chosen.for_preparation(), engine))
    apart = prepared(linked, linked.drop(columns="y"), pairs, **options)
    assert within.counts["pairs"] == apart.counts["pairs"]
    assert within.candidates.sum(len) == within.facts.rows

    def pool_sums(shard):
        pool = shard.pool
        values = np.column_stack([pool.x, pool.offset, pool.is_linked, pool.weight])
        return map(tuple, np.column_stack([pool.blocks.sum(values, pool.weight), shard.evidence.link_probability]))

    found, expected = (by_response(made.candidates, pool_sums).sort_index().tolist() for made in (within, apart))
    np.testing.assert_allclose(found, expected, atol=1e-12)
