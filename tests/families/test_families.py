import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import CASES, family_of
from scipy import stats

from linkspark.families.glm import Poisson
from linkspark.records.pvalues import p_values


def sample(case, rows=200, seed=0):
    rng, family = np.random.default_rng(seed), family_of(case)
    w = rng.integers(1, 9, rows).astype(float)
    eta = rng.uniform(0.3, 2.5, rows)
    return family, family.sample(rng, family.mean(eta), w), eta, w


def scipy_distribution(family, mu, w):
    """The distribution of the response times the returned factor."""
    phi = family.dispersion
    return {
        "gaussian": lambda: (stats.norm(mu, np.sqrt(phi / w)), 1),
        "poisson": lambda: (stats.poisson(w * mu), w),
        "negative_binomial": lambda: (stats.nbinom(w / phi, 1 / (1 + phi * mu)), w),
        "binomial": lambda: (stats.binom(w.astype(int), mu), w),
        "gamma": lambda: (stats.gamma(w / phi, scale=mu * phi / w), 1),
    }[family.name]()


def scipy_log_density(family, y, eta, w):
    distribution, factor = scipy_distribution(family, family.mean(eta), w)
    return distribution.logpdf(y) if np.isscalar(factor) else distribution.logpmf(np.round(y * factor))


PROPER = [case for case in CASES if case != "quasipoisson"]


@pytest.mark.parametrize("case", PROPER)
def test_density_changes_as_scipys_does(case):
    family, y, eta, w = sample(case)
    other = family.with_dispersion(1.7 * family.dispersion) if family.free_dispersion else family
    ours = other.density(y, eta + 0.3, w).log - family.density(y, eta, w).log
    theirs = scipy_log_density(other, y, eta + 0.3, w) - scipy_log_density(family, y, eta, w)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_differences(case):
    family, y, eta, w = sample(case)
    f, h = family.density(y, eta, w), 1e-5
    up, down = family.density(y, eta + h, w), family.density(y, eta - h, w)
    pairs = [(f.eta, up.log - down.log), (f.eta_eta, up.eta - down.eta)]
    if family.free_dispersion:
        up, down = (family.with_dispersion(family.dispersion * np.exp(s)).density(y, eta, w) for s in (h, -h))
        pairs += [(f.rho, up.log - down.log), (f.rho_rho, up.rho - down.rho), (f.eta_rho, up.eta - down.eta)]
    for exact, difference in pairs:
        np.testing.assert_allclose(exact, difference / (2 * h), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", PROPER)
def test_skewness_and_kurtosis_match_scipy(case):
    family, _, eta, w = sample(case)
    expected = scipy_distribution(family, family.mean(eta), w)[0].stats("sk")
    np.testing.assert_allclose(family.shape(family.mean(eta), w), expected, atol=1e-9)


@pytest.mark.parametrize("case", PROPER)
def test_p_values_match_scipy_far_into_the_tails(case):
    family, y, eta, w = sample(case)
    mu = family.mean(eta[::-1] * 1.8)
    distribution, factor = scipy_distribution(family, mu, w)
    value = y if np.isscalar(factor) else np.round(y * factor)
    upper = distribution.sf(value if np.isscalar(factor) else value - 1)
    expected = np.minimum(2 * np.where(y >= mu, upper, distribution.cdf(value)), 1)
    assert expected.min() < 1e-6
    np.testing.assert_allclose(p_values(family, y, mu, w)[0], expected, rtol=1e-8, atol=1e-300)


def test_p_values_still_rank_after_they_underflow():
    p, log_p = p_values(Poisson(), np.array([2000.0, 3000.0]), np.ones(2), np.ones(2))
    assert (p == 0).all()
    assert log_p[1] < log_p[0] < -700


@pytest.mark.parametrize("dispersion", [0.4, 3.0])
def test_p_values_allow_for_dispersion(dispersion):
    rng, family, mu, w = np.random.default_rng(0), Poisson(dispersion), np.full(200_000, 40.0), np.ones(200_000)
    p = p_values(family, family.sample(rng, mu, w), mu, w)[0]
    assert 0.006 < np.mean(p <= 0.01) < 0.0107


@pytest.mark.parametrize("case", CASES)
@given(eta=st.floats(0.2, 3), other=st.floats(0.2, 3))
def test_mean_at_score_inverts_the_score(case, eta, other):
    family = family_of(case)
    y, mu = family.mean(np.array([other])), family.mean(np.array([eta]))
    np.testing.assert_allclose(family.mean_at_score(y, family.score(y, mu)), mu, rtol=1e-9)
