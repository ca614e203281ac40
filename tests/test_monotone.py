import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from linkspark.monotone import falling_root, isotonic


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(1e-6, 1e6)), min_size=1, max_size=30))
def test_isotonic_agrees_with_scipy(points):
    values, weights = np.array(points).T
    expected = optimize.isotonic_regression(values, weights=weights).x
    np.testing.assert_allclose(isotonic(values, weights), expected, atol=1e-12)


@pytest.mark.parametrize("root", [-59.9, -17.3, -1e-4])
def test_a_root_is_found_within_the_tolerance(root):
    assert falling_root(lambda x: np.tanh(root - x), -60, 0, 1e-3) == pytest.approx(root, abs=1e-3)
