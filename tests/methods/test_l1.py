import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import CASES, design, family_of, linked_file, truth

import linkspark
from linkspark.engine.segments import Segments
from linkspark.methods.l1.constrained import multipliers
from linkspark.methods.l1.penalized import Rows, offsets_at


def cvxpy_loss(case, y, eta, dispersion):
    name = CASES[case][0]["family"]
    if name == "gaussian":
        return cp.square(y - eta) / 2
    if name == "gamma":
        return cp.multiply(y, eta) - cp.log(eta) if "reciprocal" in case else cp.multiply(y, cp.exp(-eta)) + eta
    if name == "negative_binomial":
        return cp.multiply(y + 1 / dispersion, cp.logistic(eta + np.log(dispersion))) - cp.multiply(y, eta)
    return (cp.logistic(eta) if name == "binomial" else cp.exp(eta)) - cp.multiply(y, eta)


def cvxpy_fit(case, frame, method, groups):
    """The paper's objective, with one zero-sum constraint for each group that is not NaN."""
    n, beta, xi = len(frame), cp.Variable(3), cp.Variable(len(frame))
    y, w = (frame["y"] / frame["trials"]).to_numpy(), (frame["w"] * frame["trials"]).to_numpy()
    eta = design(frame) @ beta + frame["exposure"].to_numpy() + np.sqrt(n) * xi
    loss = w @ cvxpy_loss(case, y, eta, method.details.get("dispersion"))
    constraints = [] if groups is None else [pd.get_dummies(groups).to_numpy(float).T @ xi == 0]
    problem = cp.Problem(cp.Minimize(loss + n * method.details["lam"] * cp.norm1(xi)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-10, tol_feas=1e-10)
    return beta.value, np.sqrt(n) * xi.value


pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("form", ["penalized", "blocks", "whole file"])
def test_agrees_with_cvxpy(case, form):
    frame, settings = linked_file(case, rows=150, weights=case == "gamma", offset=True)
    name = "penalized" if form == "penalized" else "constrained"
    if form == "whole file":
        settings |= {"block_by": None, "shard_rows": 100}
    result = linkspark.fit(frame, **settings, methods=name, prefactor=0.3)
    groups = {"penalized": None, "blocks": frame["block"], "whole file": 0 * frame["block"]}[form]
    beta, offsets = cvxpy_fit(case, frame, result[name], groups)
    assert result[name].converged
    assert result[name].details["nonzero_offsets"] > 5
    np.testing.assert_allclose(result[name].params, beta, atol=3e-4)
    np.testing.assert_allclose(result.records().sort_values("id")["mismatch_offset"], offsets, atol=3e-3)


def test_the_edge_cases_are_in_the_test_files():
    counts, trials = linked_file("sparse counts", 150)[0], linked_file("binomial", 150)[0]
    assert (counts["y"] == 0).sum() > 30
    assert (trials["y"] == 0).any()
    assert (trials["y"] == trials["trials"]).any()


def test_a_block_that_lost_a_row_is_not_constrained():
    frame, settings = linked_file("poisson", rows=150)
    frame.loc[frame["id"] % 11 == 0, "x0"] = np.nan
    method = linkspark.fit(frame, **settings, methods="constrained", lam=0.1)["constrained"]
    kept = frame.dropna()
    groups = kept["block"].where(~kept["block"].isin(frame.loc[frame["x0"].isna(), "block"]))
    np.testing.assert_allclose(method.params, cvxpy_fit("poisson", kept, method, groups)[0], atol=1e-4)


@pytest.mark.parametrize("case", ["poisson", "gamma", "binomial"])
def test_algorithm_1_reaches_the_same_minimum_in_more_passes(case):
    frame, settings = linked_file(case)
    options = settings | {"methods": "penalized,constrained", "prefactor": 0.3}
    newton, alternating = (linkspark.fit(frame, **options, solver=solver) for solver in ("newton", "alternating"))
    for name in newton:
        np.testing.assert_allclose(alternating[name].params, newton[name].params, atol=1e-7)
        np.testing.assert_allclose(alternating[name].bse, newton[name].bse, rtol=1e-5)
        assert alternating[name].passes > newton[name].passes


@pytest.mark.parametrize("case", CASES)
@given(seed=st.integers(0, 10**6), price=st.floats(0.02, 3))
def test_offsets_of_a_block_sum_to_zero(case, seed, price):
    rng, family = np.random.default_rng(seed), family_of(case)
    blocks = Segments.of_sizes(rng.integers(1, 7, 20))
    eta = rng.uniform(0.2, 2.5, blocks.bounds[-1])
    w = np.ones(len(eta))
    y = rng.permutation(family.sample(rng, family.mean(eta), w))
    rows = Rows(y, w, eta, family.score(y, family.mean(eta)), price * w)
    with np.errstate(all="ignore"):
        nu = multipliers(family, rows, blocks, np.ones(20, bool))
        found = offsets_at(family, rows, blocks.spread(nu))
    # Next to a pole the sum is so steep in ν that the last bit of a score shows in it.
    steepness = np.bincount(blocks.index[found.active], 1 / found.curvature, 20)
    assert (np.abs(blocks.sum(found.offset)) <= 1e-6 + np.finfo(float).eps * steepness).all()


def test_lambda_follows_the_papers_formula():
    frame, settings = linked_file("poisson", chance=0)
    lam = linkspark.fit(frame, **settings, methods="penalized", prefactor=0.5)["penalized"].details["lam"]
    assert lam == pytest.approx(0.5 * np.sqrt(frame["y"].mean() * np.log(403) / 400))


@pytest.mark.parametrize("how", ["validation column", "validation file", "held-out block totals"])
def test_lambda_from_the_data_beats_the_naive_fit(how):
    frame, settings = linked_file("poisson", rows=3000, sizes=[4])
    clean = frame["block"] % 5 == 0
    frame = frame.assign(y=frame["y"].mask(clean, frame["true_y"]), checked=clean)
    validation = {"validation column": "checked", "validation file": frame[clean]}.get(how)
    result = linkspark.fit(frame, **settings, methods="naive,penalized,constrained", validation=validation)
    errors = {name: np.linalg.norm(method.params - truth("poisson")) for name, method in result.items()}
    for name in ("penalized", "constrained"):
        details = result[name].details
        assert details["lam_chosen_by"] == how
        assert details["lam"] == min(details["lam_path"], key=lambda point: point["deviance"])["lam"]
        assert errors[name] < errors["naive"] / 2.5


def test_without_blocks_lambda_falls_back_on_the_default():
    frame, settings = linked_file()
    details = linkspark.fit(frame, **settings | {"block_by": None}, methods="penalized")["penalized"].details
    assert (details["lam_chosen_by"], details["prefactor"]) == ("default prefactor", pytest.approx(0.3))


def test_per_row_penalties_meet_their_optimality_conditions():
    frame, settings = linked_file("poisson", chance=0.3)
    settings |= {"block_by": None, "methods": "naive,penalized"}
    result = linkspark.fit(frame, **settings, penalty="per-row", lam=0.2)
    x = design(frame)
    variance = np.exp(x @ result["naive"].params)
    price = 0.2 * np.sqrt(len(frame) * variance / variance.mean())
    score = np.clip(frame["y"] - np.exp(x @ result["penalized"].params), -price, price)
    np.testing.assert_allclose(x.T @ score, 0, atol=1e-6)


def test_few_passes_at_200_000_rows():
    from linkspark.simulate import Simulation

    simulation = Simulation(200_000, mismatch_rate=0.11)
    frame, formula = simulation.chunk(0).to_pandas(), simulation.truth()["formula"]
    result = linkspark.fit(frame, formula, family="poisson", block_by="block", prefactor=0.3)
    assert max(result[name].passes for name in ("penalized", "constrained")) <= 8
    assert max(method.passes for method in result.values()) <= 12
