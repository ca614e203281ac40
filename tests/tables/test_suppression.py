from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from linkspark.models.table.suppression import Grid, cells_to_hide, parts_to_hide


def with_margins(inner):
    for axis in range(inner.ndim):
        inner = np.concatenate([inner, inner.sum(axis=axis, keepdims=True)], axis=axis)
    return inner


def widest_range(shape, keys, counts, hidden, least, cell):
    """By linear programming: how far a hidden cell can move while every published figure stands."""
    inner = [size - 1 for size in shape]
    sums = np.array([with_margins(unit.reshape(inner)).ravel() for unit in np.eye(np.prod(inner))]).T
    is_known, values = np.ones(len(sums), bool), np.zeros(len(sums))
    is_known[keys[hidden]], values[keys] = False, counts
    lowest = np.broadcast_to(least, len(keys)).astype(float)
    ends = [
        optimize.linprog(sign * sums[keys[cell]], -sums[keys], -lowest, sums[is_known], values[is_known], (0, 1e6)).fun
        for sign in (1, -1)
    ]
    return -ends[1] - ends[0]


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 10**6), st.booleans())
def test_no_small_cell_can_be_deduced(sizes, seed, lists_empty_levels):
    rng = np.random.default_rng(seed)
    inner = rng.choice([0, 1, 2, 4, 15, 40, 90], sizes, p=[0.15, 0.1, 0.05, 0.05, 0.15, 0.25, 0.25])
    inner.flat[0] += 1
    whole = with_margins(inner)
    is_listed, least = whole > 0, np.ones(whole.shape, int)
    if lists_empty_levels:
        is_listed = np.broadcast_to(is_listed[..., -1:], whole.shape)
        least[..., :-1] = 0
    keys = np.flatnonzero(is_listed)
    counts, least = whole.ravel()[keys], least.ravel()[keys]
    hidden = cells_to_hide(Grid(keys, whole.shape), counts, counts < 5, least)
    assert hidden[counts < 5].all()
    for cell in rng.permutation(np.flatnonzero(counts < 5))[:6]:
        assert widest_range(whole.shape, keys, counts, hidden, least, cell) > 0.99


def test_one_small_cell_costs_three_more_and_no_margin():
    inner = np.full((5, 6), 50)
    inner[1, 2], inner[3, 2], inner[1, 4] = 3, 12, 11
    counts = with_margins(inner).ravel()
    hidden = cells_to_hide(Grid(np.arange(42), (6, 7)), counts, counts < 10, 1).reshape(6, 7)
    assert set(zip(*np.nonzero(hidden), strict=True)) == set(product((1, 3), (2, 4)))


@pytest.mark.parametrize(
    ("counts", "hidden"),
    [([50, 3, 20, 0], [1, 2]), ([50, 3, 4, 20], [1, 2]), ([50, 1, 1, 20], [1, 2, 3]), ([50, 20, 0], []), ([3], [0])],
)
def test_parts_of_a_published_total(counts, hidden):
    assert list(np.flatnonzero(parts_to_hide(np.array(counts), 10))) == hidden
