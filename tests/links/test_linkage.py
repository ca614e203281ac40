import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linked import CASES, assert_same_records, design, family_of, linked_file
from scipy import stats
from scipy.optimize import linear_sum_assignment

import linkspark
from linkspark.engine.selection import quantiles
from linkspark.engine.stats import total
from linkspark.families.glm import NegativeBinomial, Poisson
from linkspark.records.flagging import Rule, log_p_histogram
from linkspark.records.recovery import by_sorting


def scan_of(values):
    return lambda function: total(map(function, np.array_split(values, 3)))


def fitted_records(frame, **settings):
    records = linkspark.fit(frame, **settings).records()
    return frame.merge(records.drop(columns="block", errors="ignore"), on="id")


@given(st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=60))
def test_quantiles_are_exact(values):
    values, levels = np.array(values), np.array([0, 0.3, 0.5, 1])
    found = quantiles(scan_of(values), np.asarray, len(values), levels)
    np.testing.assert_allclose(found, np.quantile(values, levels), rtol=1e-9, atol=1e-9 * np.abs(values).max())


@given(seed=st.integers(0, 10**6), power=st.floats(1, 8), digits=st.sampled_from([2, 15]), q=st.floats(0.01, 0.5))
def test_flagging_is_benjamini_hochberg(seed, power, digits, q):
    p = np.maximum((np.random.default_rng(seed).random(301) ** power).round(digits), 1e-200)
    cutoff = Rule(fdr=q).log_cutoff(scan_of(np.log(p)), np.asarray, len(p))
    assert ((np.log(p) <= cutoff) == (stats.false_discovery_control(p) <= q)).all()
    quick = Rule(fdr=q).cutoff_in_one_scan(scan_of(np.log(p)), np.asarray, log_p_histogram(np.log(p)))
    assert quick == (cutoff, np.sum(np.log(p) <= cutoff))


@pytest.mark.parametrize(
    "family", [Poisson(), Poisson(2.5), Poisson(0.7), NegativeBinomial(0.4), NegativeBinomial(1e-5)]
)
def test_tails_of_small_counts_are_those_of_the_special_functions(family):
    rng = np.random.default_rng(0)
    mu, w = np.exp(rng.uniform(-8, 7, 4_000)), rng.choice([1, 1, 2, 0.5], 4_000)
    y = np.concatenate([family.sample(rng, mu, w)[:3_000], rng.integers(0, 80, 1_000) / 2])
    wanted = np.where(y >= mu, family.upper_tail(y, mu, w), family.lower_tail(y, mu, w))
    np.testing.assert_allclose(family.own_tail(y, mu, w), wanted, rtol=1e-8)


def test_threshold_and_top_k():
    frame, settings = linked_file("gaussian", sizes=[4])
    by_threshold = fitted_records(frame, **settings, methods="mixture", threshold=0.01)
    assert (by_threshold["flagged"] == (by_threshold["p_value"] <= 0.01)).all()
    by_count = fitted_records(frame, **settings, methods="mixture", top_k=17)
    assert set(by_count.index[by_count["flagged"]]) == set(by_count["p_value"].nsmallest(17).index)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=14))
def test_sorting_is_optimal_and_moves_as_few_rows_as_it_can(rows):
    block, mu, y = np.array(sorted(rows, key=lambda row: row[0]), float).T
    source = by_sorting(block, mu, y, np.arange(len(y))[::-1])
    cost = (mu[:, None] - y) ** 2 + 1e-3 * (1 - np.eye(len(y))) + 1e6 * (block[:, None] != block)
    assert sorted(source) == list(range(len(y)))
    assert cost[np.arange(len(y)), source].sum() == pytest.approx(cost[linear_sum_assignment(cost)].sum())


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("repair", ["all", "flagged"])
def test_recovery_agrees_with_linear_sum_assignment(case, repair):
    frame, settings = linked_file(case, sizes=(1, 3, 6, 15), weights=case == "gamma")
    records = fitted_records(frame, **settings, methods="lahiri_larsen", repair=repair, threshold=0.3)
    family = family_of(case)
    if family.dispersion_shapes_score:
        family = family.with_dispersion(1.0)  # With equal weights the best assignment does not depend on it.
    movable = records["flagged"] | (repair == "all")
    assert (records["source_id"] == records["id"])[~movable].all()
    for _, block in records[movable].groupby("block"):
        y, mu = (block[[name]].to_numpy() / block[["trials"]].to_numpy() for name in ("y", "fitted"))
        cost = (block["w"] * block["trials"]).to_numpy() * family.deviance(y.T, mu)
        ours = cost[np.arange(len(block)), pd.Index(block["id"]).get_indexer(block["source_id"])].sum()
        assert ours == pytest.approx(cost[linear_sum_assignment(cost)].sum())


@pytest.mark.parametrize("repair", ["flagged", "all", "posterior", "none"])
@pytest.mark.parametrize("case", ["poisson", "binomial"])
def test_repair_only_permutes_responses_within_blocks(case, repair):
    frame, settings = linked_file(case, rows=1500, sizes=(1, 2, 5, 20, 90, 300))
    records = fitted_records(frame, **settings, methods="mixture", repair=repair, shard_rows=200).set_index("id")
    assert sorted(records["source_id"]) == sorted(records.index)
    assert (records["response"] == records["y"]).all()
    sources = records.loc[records["source_id"]]
    assert (sources["block"].to_numpy() == records["block"]).all()
    assert (sources["y"].to_numpy() == records["repaired_response"]).all()
    assert (records["source_id"] != records.index).any() == (repair != "none")
    if case == "binomial":
        assert (sources["trials"].to_numpy() == records["repaired_trials"]).all()


@pytest.mark.parametrize("case", ["gaussian", "sparse counts"])
@pytest.mark.parametrize("ties", [False, True])
def test_the_distributed_sort_gives_what_one_task_gives(case, ties):
    frame, settings = linked_file(case, rows=3000, sizes=(1300, 4, 4, 1000, 692))
    frame = frame.round({"x0": 0, "x1": 0}) if ties else frame
    options = settings | {"methods": "naive", "repair": "all", "mismatch_rate": 0.3}
    whole, split = (linkspark.fit(frame, **options, shard_rows=rows) for rows in (5000, 150))
    assert split.to_dict()["data"]["split_blocks"] == 3
    assert_same_records(*(result.records().drop(columns="recovery_bound") for result in (whole, split)))


@pytest.fixture(scope="module")
def large():
    frame, settings = linked_file(rows=40_000, sizes=[4], chance=0.3)
    return fitted_records(frame, **settings, methods="block_likelihood", repair="posterior")


def test_probabilities_are_calibrated_and_flags_hold_their_rate(large):
    wrong = large["true_source"] != large["id"]
    bins = pd.cut(large["mismatch_probability"], np.linspace(0, 1, 6), include_lowest=True)
    assert (wrong - large["mismatch_probability"]).groupby(bins, observed=True).mean().abs().max() < 0.05
    assert 0.01 < (~wrong[large["flagged"]]).mean() < 0.06


def test_posterior_repair_halves_the_wrong_responses(large):
    assert (large["repaired_response"] != large["true_y"]).sum() < 0.5 * (large["y"] != large["true_y"]).sum()
    assert (large["expected_response"] - large["true_y"]).std() < 0.2 * (large["y"] - large["true_y"]).std()


@pytest.mark.parametrize("case", ["gaussian", "poisson", "gamma"])
def test_the_recovery_bound_holds(case):
    frame, settings = linked_file(case, rows=20_000, sizes=(2, 3), chance=1)
    records = fitted_records(frame, **settings, methods="lahiri_larsen", repair="all")
    records["wrong"] = records["repaired_response"] != records["true_y"]
    blocks = records.groupby("block").agg(wrong=("wrong", "any"), bound=("recovery_bound", "first"))
    by_bound = blocks.groupby(pd.cut(blocks["bound"], [-1, 0.01, 0.1, 0.5, 1]), observed=True).mean()
    assert len(by_bound) == 4
    assert (by_bound["wrong"] <= by_bound["bound"] + 0.002).all()


def test_the_binomial_has_no_recovery_bound():
    frame, settings = linked_file("binary")
    assert fitted_records(frame, **settings, methods="naive")["recovery_bound"].isna().all()


def test_overdispersion_is_not_flagged():
    frame, settings = linked_file(rows=10_000, chance=0)
    frame["y"] = np.random.default_rng(0).negative_binomial(frame["mu"] / 5, 1 / 6)
    result = linkspark.fit(frame, **settings, prefactor=0.3)
    assert result.to_dict()["links"]["dispersion"] == pytest.approx(6, rel=0.1)
    assert result.records()["flagged"].sum() <= 2


def test_refit_is_a_plain_fit_of_the_repaired_responses():
    frame, settings = linked_file(offset=True, sizes=(4, 200))
    result = linkspark.fit(frame, **settings, methods="mixture", repair="all", refit=True, shard_rows=100)
    repaired = result.records().sort_values("id")["repaired_response"].to_numpy()
    expected = sm.GLM(repaired, design(frame), sm.families.Poisson(), offset=frame["exposure"]).fit()
    np.testing.assert_allclose(result.refit, expected.params, atol=1e-7)
    assert "no standard errors" in result.to_dict()["refit"]["note"]
