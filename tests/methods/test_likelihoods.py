from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import CASES, design, linked_file, suite_for, z_scores
from scipy import optimize, special, stats

import linkspark
from linkspark.inference.passes import run
from linkspark.methods.likelihood.permutations import Chain, best_permutation, prior_moments


@given(size=st.integers(2, 6), seed=st.integers(0, 10**6), scale=st.sampled_from([1.0, 30.0, 5000.0]))
def test_the_recursion_agrees_with_enumeration(size, seed, scale):
    rng = np.random.default_rng(seed)
    log_weight, by_row, shared = (
        scale * rng.normal(size=(size, size, 1)),
        *np.split(rng.normal(size=(3, size, size, 1)), [1]),
    )
    orders, rows = np.array(list(permutations(range(size)))), np.arange(size)
    totals = log_weight[rows, orders, 0].sum(axis=1)
    p = special.softmax(totals)
    statistics = np.column_stack([by_row[0, rows, orders, 0], *(part[rows, orders, 0].sum(axis=1) for part in shared)])
    centred = statistics - p @ statistics

    chain = Chain(log_weight)
    assert chain.log_total[0] == pytest.approx(special.logsumexp(totals))
    np.testing.assert_allclose(chain.marginal[..., 0], np.einsum("p,pji->ji", p, np.eye(size)[orders]), atol=1e-9)
    np.testing.assert_allclose(chain.covariance(by_row[0], shared)[..., 0], centred.T * p @ centred, atol=1e-9)
    assert best_permutation(log_weight)[:, 0].tolist() == orders[totals.argmax()].tolist()


@pytest.mark.parametrize("size", range(2, 9))
def test_the_prior_agrees_with_enumeration(size):
    moved = (np.array(list(permutations(range(size)))) != np.arange(size)).sum(axis=1)
    p = special.softmax(-1.3 * moved)
    expected = special.logsumexp(-1.3 * moved), p @ moved, p @ moved**2 - (p @ moved) ** 2
    np.testing.assert_allclose(prior_moments(size, -1.3), expected)


def brute_force_block_likelihood(frame, theta, sizes):
    """With log θ for each size after β, and the same weak prior. Also each row's chance of a mismatch."""
    mu, y, total, wrong = np.exp(design(frame) @ theta[:3]), frame["y"].to_numpy(), 0.0, np.zeros(len(frame))
    for rows in frame.groupby("block").indices.values():
        orders = np.array(list(permutations(range(len(rows)))))
        moved = orders != np.arange(len(rows))
        prior = special.log_softmax(moved.sum(axis=1) * (theta[3 + sizes.index(len(rows))] if len(rows) > 1 else 0))
        joint = prior + stats.poisson.logpmf(y[rows], mu[rows, None])[np.arange(len(rows)), orders].sum(axis=1)
        total += special.logsumexp(joint)
        wrong[rows] = special.softmax(joint) @ moved
    return total - np.sum(np.logaddexp(0, theta[3:]) - theta[3:] / 2), wrong


def test_block_likelihood_maximises_the_enumerated_likelihood():
    frame, settings = linked_file(rows=8 + 10 * 12, sizes=[8] + [1, 2, 3, 4] * 12, chance=0.6)
    theta = suite_for(frame, **settings, methods="block_likelihood").fits["block_likelihood"].solution.theta
    theta, sizes = np.delete(theta, 3), [2, 3, 4, 8]
    gradient = optimize.approx_fprime(theta, lambda t: brute_force_block_likelihood(frame, t, sizes)[0], 1e-7)
    np.testing.assert_allclose(gradient, 0, atol=1e-3)
    records = linkspark.fit(frame, **settings, methods="block_likelihood").records().sort_values("id")
    np.testing.assert_allclose(
        records["mismatch_probability"], brute_force_block_likelihood(frame, theta, sizes)[1], atol=1e-5
    )


def test_the_mixture_without_blocks_solves_its_equation_with_an_exact_marginal():
    frame, settings = linked_file(rows=1500, sizes=[1500], chance=0.2)
    method = linkspark.fit(frame, **settings | {"block_by": None}, methods="mixture")["mixture"]
    x, y, alpha = design(frame), frame["y"].to_numpy(), method.details["mismatch_rate"]

    def equation(beta):
        density = stats.poisson.pmf(y[:, None], np.exp(x @ beta))
        own = (1 - alpha) * np.diag(density)
        right = own / (own + alpha * (density.sum(axis=1) - np.diag(density)) / (len(y) - 1))
        return x.T @ (right * (y - np.exp(x @ beta)))

    exact = optimize.root(equation, method.params).x
    assert np.abs((method.params - exact) / method.bse).max() < 0.05


@pytest.mark.parametrize("case", ["gaussian", "poisson", "negative_binomial", "binomial", "gamma reciprocal"])
@pytest.mark.parametrize(
    ("name", "sizes", "tolerance"),
    [
        ("block_likelihood", (1, 2, 3, 5, 10), 1e-5),
        ("mixture", (1, 2, 3, 12), 1e-5),
        ("mixture", (70, 150), 0.01),
        ("mixture", (660,), 0.01),
        ("constrained", (1, 3, 5), 1e-4),
    ],
)
def test_jacobians_match_differences(case, name, sizes, tolerance):
    frame, settings = linked_file(case, rows=660, sizes=sizes)
    suite = suite_for(frame, **settings, methods=name, prefactor=0.4, shard_rows=300)
    fit = suite.fits[name]

    def evaluate(theta):
        return run(suite.analysis.prepared.shards, fit.estimator.evaluate(theta))

    theta, free = fit.solution.theta, fit.solution.free
    steps = 1e-6 * np.eye(len(theta))[free]
    numeric = np.array([evaluate(theta - step).score - evaluate(theta + step).score for step in steps]).T[free] / 2e-6
    scale = np.sqrt(np.outer(np.diag(numeric), np.diag(numeric)))
    np.testing.assert_allclose(evaluate(theta).jacobian[np.ix_(free, free)] / scale, numeric / scale, atol=tolerance)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("sizes", [(1, 2, 4, 7, 20), (100,), (8000,)])
def test_the_truth_is_recovered(case, sizes):
    frame, settings = linked_file(case, rows=8000, sizes=sizes, chance=0.25, seed=2, offset=True)
    result = linkspark.fit(frame, **settings, methods="mixture,block_likelihood")
    for method in result.values():
        assert method.converged
        assert np.abs(z_scores(method, case)).max() < 3.5
        error = method.details["mismatch_rate"] - (frame["true_source"] != frame["id"]).mean()
        assert abs(error) < 3.5 * method.details["mismatch_rate_se"]


def test_match_formula_recovers_the_log_odds():
    rng = np.random.default_rng(0)
    frame, settings = linked_file(rows=20_000, sizes=[20_000], chance=0)
    frame["score"] = rng.normal(5, 1, len(frame))
    wrong = rng.random(len(frame)) > special.expit(-5 + 1.5 * frame["score"])
    frame.loc[wrong, "y"] = rng.permutation(frame.loc[wrong, "y"])
    method = linkspark.fit(frame, **settings, methods="mixture", match_formula="score")["mixture"]
    found, errors = method.details["correct_match_log_odds"], method.details["correct_match_std_errors"]
    assert abs(found["Intercept"] + 5) < 3 * errors["Intercept"] < 1
    assert abs(found["score"] - 1.5) < 3 * errors["score"] < 0.3


def test_a_known_rate_is_kept_and_an_audit_loosens_it():
    frame, settings = linked_file("binary", rows=4000, sizes=[4000], chance=0.2)

    def mixture(**options):
        return linkspark.fit(frame, **settings, methods="mixture", **options)["mixture"]

    naive = linkspark.fit(frame, **settings, methods="naive")["naive"]
    np.testing.assert_allclose(mixture(mismatch_rate=0).params, naive.params, atol=1e-6)
    assert (
        mixture(mismatch_rate=0.2).bse["x0"]
        < mixture(mismatch_rate=0.2, audit_size=100).bse["x0"]
        < mixture().bse["x0"]
    )
