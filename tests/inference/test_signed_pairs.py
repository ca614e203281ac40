"""The one correction and the one influence, against brute force over every pair and every linkage."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.families.glm import Poisson
from linkspark.inference.influence import ByRow, PairTerms, influence, mates, own_terms, rate_slope
from linkspark.inference.linear_terms import LinearTerms, PoolSums
from linkspark.linkage.mismatch import FromLinkProbability, Mismatch, Uniform
from linkspark.linkage.rate_estimate import IndependentError, RateEstimate
from linkspark.linkage.wrong_partners import WrongPartners
from linkspark.models.glm.equations import GlmEquations

BETA = np.array([0.3, -0.2])
EQUATIONS = GlmEquations(BETA, Poisson())


def shard_of(sizes, rng):
    blocks, rows, none = Segments.of_sizes(np.array(sizes)), sum(sizes), np.zeros(len(sizes), int)
    x, (y, weight) = np.column_stack([np.ones(rows), rng.normal(size=rows)]), rng.uniform(1, 3, (2, rows))
    safe = blocks.spread((blocks.sizes == 1) & (rng.random(len(sizes)) < 0.5))
    return Shard(x, y, weight, 0 * y, 0 * y, safe, blocks, blocks.sizes, none, none)


def with_rate_by_row(shard, rate):
    return replace(shard, evidence=replace(shard.evidence, link_probability=1 - rate * np.ones(len(shard))))


def at(shard, mismatch):
    """The terms, the pairs and the correction, with the sums over the file that two passes would give."""
    correction = WrongPartners(RateEstimate(mismatch, "", 0.1, error=IndependentError(0.01)))
    first = LinearTerms(EQUATIONS, PoolSums())
    pools = PoolSums(
        correction.totals(shard), {k: first.partner_sum(shard, v) for k, v in correction.spanning(shard).items()}
    )
    correction = replace(correction, known=pools.totals)
    pairs = correction.pairs(shard)
    return (
        LinearTerms(EQUATIONS, replace(pools, bases=LinearTerms(EQUATIONS, pools).base_sums(pairs))),
        pairs,
        correction,
    )


def every_pair(shard):
    """ψ, by base record and linked record."""
    residual = shard.weight * (shard.y - np.exp(shard.x @ BETA)[:, None])
    return residual[:, :, None] * shard.x[:, None, :]


def weights_of(pairs):
    shard, found = pairs.shard, np.diag(pairs.own)
    for some in pairs.crossed:
        partner = np.ones(len(shard)) if some.partner_weight is None else some.partner_weight
        in_pool = some.pool is not None or shard.blocks.index[:, None] == shard.blocks.index
        found = found + np.outer(some.base_weight, partner) * in_pool
    return found


CASES = given(st.lists(st.integers(1, 6), min_size=2, max_size=7), st.floats(0, 0.9), st.sampled_from([0, 0.4, 1]))


@settings(max_examples=40, derandomize=True, deadline=None)
@CASES
def test_weights_by_size_of_block_are_those_by_row(sizes, rate, strays):
    shard = with_rate_by_row(shard_of(sizes, np.random.default_rng(0)), rate)
    found = [at(shard, Mismatch(one, 1 - strays, strays, strays)) for one in (Uniform(rate), FromLinkProbability())]
    np.testing.assert_allclose(*(weights_of(pairs) for _, pairs, _ in found), atol=1e-9)
    np.testing.assert_allclose(*(rate_slope(terms, one, shard) for terms, _, one in found), rtol=1e-4, atol=1e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@CASES
def test_sums_over_pools_stand_for_every_pair(sizes, rate, strays):
    rng = np.random.default_rng(1)
    shard = with_rate_by_row(shard_of(sizes, rng), rate * rng.uniform(0.5, 1, sum(sizes)))
    terms, pairs, _ = at(shard, Mismatch(FromLinkProbability(), 1 - strays, strays, strays))
    expected = np.einsum("ij,ijk->ik", weights_of(pairs), every_pair(shard))
    np.testing.assert_allclose(own_terms(terms, pairs, ByRow()), expected, atol=1e-8)
    np.testing.assert_allclose(PairTerms.of_own_base(terms, pairs, pairs.crossed, ByRow()), expected, atol=1e-8)


@pytest.mark.parametrize("strays", [0.0, 0.4])
def test_the_weights_undo_the_expected_linkage(strays):
    shard = replace(shard_of([2, 3, 5, 4], np.random.default_rng(2)), safe=np.zeros(14, bool))
    mismatch = Mismatch(Uniform(0.2), 1 - strays, strays, strays)
    stray, _, redrawn, _ = (one[:, None] for one in mismatch.chances(shard))
    mates_ = shard.blocks.index[:, None] == shard.blocks.index
    q = (1 - stray) * ((1 - redrawn) * np.eye(14) + redrawn * mates_ / mates_.sum(axis=1)) + stray / 14
    np.testing.assert_allclose(weights_of(at(shard, mismatch)[1]) @ q, np.eye(14), atol=1e-12)


def test_influence_is_what_counting_a_link_more_does():
    shard = shard_of([9, 7], np.random.default_rng(3))
    terms, pairs, _ = at(shard, Mismatch(Uniform(0.2), 0.6, 0.4, 0.4))
    psi, same_block = every_pair(shard), shard.blocks.index[:, None] == shard.blocks.index

    def score(count):
        found = (count * pairs.own) @ np.einsum("iik->ik", psi)
        for some in pairs.crossed:
            lent = count * (1.0 if some.partner_weight is None else some.partner_weight)
            lent = lent * (same_block if some.pool is None else np.ones((16, 16)))
            whole = shard.blocks.spread(some.partner_total) if some.pool is None else some.partner_total
            weight = (count * some.base_weight * whole)[:, None] * lent / lent.sum(axis=1, keepdims=True)
            found = found + np.einsum("ij,ijk->k", weight, psi)
        return found

    expected = [(score(1 + 1e-6 * one) - score(1 - 1e-6 * one)) / 2e-6 for one in np.eye(16)]
    np.testing.assert_allclose(influence(terms, pairs, ByRow(), np.zeros(2, bool)), expected, atol=1e-6)


def test_the_slope_is_the_scores_change_with_the_rate():
    shard = shard_of([2, 3, 6, 1], np.random.default_rng(4))

    def score(rate):
        return own_terms(*at(shard, Mismatch(Uniform(rate)))[:2], ByRow()).sum(axis=0)

    terms, _, correction = at(shard, Mismatch(Uniform(0.15)))
    np.testing.assert_allclose(rate_slope(terms, correction, shard)[:, 0], (score(0.151) - score(0.149)) / 0.002, 1e-3)


def test_the_mates_covariance_is_unbiased_in_blocks_of_two():
    right, rate = shard_of([2, 2], np.random.default_rng(5)), 0.2
    chances, terms_by_row, estimates = [], [], []
    for swaps in product([0, 1], repeat=2):
        source = np.arange(4) ^ np.repeat(swaps, 2)
        terms, pairs, _ = at(replace(right, y=right.y[source], weight=right.weight[source]), Mismatch(Uniform(rate)))
        left, other = mates(terms, pairs, np.ones(2, bool))
        chances.append(np.prod(np.where(swaps, rate, 1 - rate)))
        terms_by_row.append(own_terms(terms, pairs, ByRow()))
        estimates.append((left.T @ other + other.T @ left) / 2)
    away = terms_by_row - np.tensordot(chances, terms_by_row, 1)
    expected = np.einsum("s,sik,sil->kl", chances, away, away[:, np.arange(4) ^ 1])
    np.testing.assert_allclose(np.tensordot(chances, estimates, 1), expected, atol=1e-10)
