"""The draws against sums over every permutation."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from linkspark.engine.segments import Segments
from linkspark.records.imputation import priors
from linkspark.records.imputation.affinity import Affinity, Randomness
from linkspark.records.imputation.chain import PermutationChain
from linkspark.records.imputation.sampler import draw_sources


def copies(log_likelihood, count):
    """Many blocks that are alike, each with random bits of its own."""
    size = len(log_likelihood)
    affinity = Affinity(lambda i, j: log_likelihood[i % size, j % size], np.tile(np.arange(size), count))
    keys = np.random.default_rng(size).integers(2**64, size=size * count, dtype=np.uint64)
    return affinity, Segments.of_sizes(np.full(count, size)), keys


def assert_follows(sources, log_likelihood, log_prior):
    size = len(log_likelihood)
    every = np.array(list(permutations(range(size))))
    chance = special.softmax(log_likelihood[np.arange(size), every].sum(axis=1) + log_prior(every != np.arange(size)))
    digits = size ** np.arange(size)
    found = np.bincount(sources.reshape(-1, size) % size @ digits, minlength=size**size)[every @ digits]
    expected = chance * len(sources) / size
    rare = expected < 5
    cells = [np.append(counts[~rare], counts[rare].sum() + 1) for counts in (found, expected)]
    assert stats.chisquare(*cells).pvalue > 0.001


@pytest.mark.parametrize("size", [2, 3, 6])
def test_small_blocks_are_drawn_from_the_posterior(size):
    log_likelihood, rate = np.random.default_rng(size).normal(size=(size, size)), 0.3
    log_theta = priors.log_theta(size, rate)
    moved = (np.array(list(permutations(range(size)))) != np.arange(size)).sum(axis=1)
    assert special.softmax(moved * log_theta) @ moved / size == pytest.approx(rate, rel=1e-3)
    affinity, blocks, keys = copies(log_likelihood, 8_000)
    sources = draw_sources(affinity, blocks, np.full(len(keys), rate), keys)
    assert_follows(sources, log_likelihood, lambda moved: moved.sum(axis=1) * log_theta)


@pytest.mark.parametrize("step", ["swap", "swap_near", "reshuffle", "insert"])
def test_each_step_of_the_chain_keeps_the_posterior(step):
    """`swap` must also reach it from the chain's own start. The others start in it."""
    rng, size, count = np.random.default_rng(1), 6, 6_000
    log_likelihood, log_odds = rng.normal(size=(size, size)), rng.normal(0.3, 0.5, size)

    def log_prior(moved):
        return moved @ log_odds - special.gammaln(moved.sum(axis=1) + 1)

    affinity, blocks, keys = copies(log_likelihood, count)
    every, start = np.array(list(permutations(range(size)))), None
    if step != "swap":
        chance = special.softmax(
            log_likelihood[np.arange(size), every].sum(axis=1) + log_prior(every != np.arange(size))
        )
        start = (rng.choice(every, count, p=chance) + blocks.starts[:, None]).ravel()
    chain = PermutationChain(affinity, blocks, np.tile(log_odds, count), Randomness(keys), start)
    before = chain.source.copy()
    for _ in range(80 if step == "swap" else 30):
        getattr(chain, step)(*([0.5] if step in ("swap_near", "reshuffle") else []))
    assert (chain.source != before).mean() > 0.1
    assert_follows(chain.source, log_likelihood, log_prior)


@pytest.mark.parametrize(("size", "count", "rate"), [(9, 1500, 0.1), (30, 300, 0.1), (6000, 1, 0.2)])
def test_without_a_signal_the_chain_moves_the_rate(size, count, rate):
    affinity = Affinity(lambda i, j: np.zeros(np.broadcast(i, j).shape), np.zeros(size * count))
    keys = np.random.default_rng(0).integers(2**64, size=size * count, dtype=np.uint64)
    sources = draw_sources(affinity, Segments.of_sizes(np.full(count, size)), np.full(len(keys), rate), keys)
    assert (sources != np.arange(len(keys))).mean() == pytest.approx(rate, rel=0.12)


@given(st.lists(st.integers(1, 11), min_size=2, max_size=4), st.floats(0, 1), st.floats(0, 1e6))
def test_a_block_is_permuted_whatever_stands_beside_it(sizes, rate, sharpness):
    rng, blocks = np.random.default_rng(0), Segments.of_sizes(np.array(sizes))
    (x, y), keys = rng.normal(size=(2, sum(sizes))), rng.integers(2**64, size=sum(sizes), dtype=np.uint64)
    affinity, rates = Affinity(lambda i, j: -sharpness * (x[i] - y[j]) ** 2, y), np.full(len(x), rate)
    sources, rest = draw_sources(affinity, blocks, rates, keys), np.arange(sizes[0], len(x))
    assert sorted(sources) == list(range(len(x)))
    assert (blocks.index[sources] == blocks.index).all()
    alone = draw_sources(affinity.among(rest), Segments.of_sizes(np.array(sizes[1:])), rates[rest], keys[rest])
    assert (rest[alone] == sources[rest]).all()
