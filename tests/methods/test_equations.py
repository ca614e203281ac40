import numpy as np
import pandas as pd
import pytest
from linked import CASES, design, family_of, linked_file, truth, z_scores
from scipy import optimize

import linkspark


def dense_q(block, rate=None):
    same = (block.to_numpy()[:, None] == block.to_numpy()).astype(float)
    size = same.sum(axis=1, keepdims=True)
    a = 1.0 if rate is None else np.asarray(rate).reshape(-1, 1) * size / np.maximum(size - 1, 1)
    return (1 - a) * np.eye(len(same)) + a * same / size


def dense_fit(case, frame, q, name, covariates=None, dispersion=1.0):
    """The root of Gᵀ(y − Qμ), and its sandwich over blocks with a numerical Jacobian."""
    covariates = frame if covariates is None else covariates
    family, x = family_of(case).with_dispersion(dispersion), design(covariates)
    y = (frame["y"] / frame["trials"]).to_numpy()
    w = 1 / (1 / (frame["w"] * frame["trials"])).groupby(frame["block"]).transform("mean").to_numpy()

    assert covariates is frame or (w == 1).all()

    def mean(beta):
        return family.mean(x @ beta + covariates["exposure"].to_numpy())

    def weights(beta):
        if name != "blue":
            return w[:, None] * (q @ x if name == "lahiri_larsen" else design(frame))
        mu = mean(beta)
        variance = q @ family.variance(mu) / w + q @ mu**2 - (q @ mu) ** 2
        return q @ (family.link.slope(mu)[:, None] * x) / variance[:, None]

    beta = optimize.root(lambda b: weights(b).T @ (y - q @ mean(b)), truth(case), tol=1e-13).x
    g = weights(beta)
    bread = np.linalg.inv(g.T @ q @ optimize.approx_fprime(beta, mean, 1e-7))
    scores = pd.DataFrame(g * (y - q @ mean(beta))[:, None]).groupby(frame["block"].to_numpy()).sum().to_numpy()
    return beta, bread @ scores.T @ scores @ bread.T * len(scores) / (len(scores) - 3)


def assert_matches(method, expected):
    assert method.converged
    np.testing.assert_allclose(method.params, expected[0], atol=1e-7)
    np.testing.assert_allclose(method.cov_params(), expected[1], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_papers_q(case):
    frame, settings = linked_file(case, rows=900, chance=1, weights=case == "gaussian", offset=True)
    result = linkspark.fit(frame, **settings, methods="lahiri_larsen,chambers")
    for name in result:
        assert_matches(result[name], dense_fit(case, frame, dense_q(frame["block"]), name))


@pytest.mark.parametrize("case", CASES)
def test_known_rates(case):
    frame, settings = linked_file(case, rows=600, offset=True)
    frame["rate"] = 0.1 + 0.1 * (frame["block"] % 3)
    result = linkspark.fit(frame, **settings, methods="lahiri_larsen,chambers,blue", mismatch_rate="rate")
    for name, method in result.items():
        q, dispersion = dense_q(frame["block"], frame["rate"]), method.details.get("dispersion", 1.0)
        assert_matches(method, dense_fit(case, frame, q, name, dispersion=dispersion))


def test_an_audit_adds_the_rates_variance():
    frame, settings = linked_file(rows=2000, sizes=[4])

    def chambers(**options):
        return linkspark.fit(frame, **settings, methods="chambers", **options)["chambers"]

    slope = (chambers(mismatch_rate=0.201).params - chambers(mismatch_rate=0.199).params) / 0.002
    added = chambers(mismatch_rate=0.2, audit_size=50).cov_params() - chambers(mismatch_rate=0.2).cov_params()
    np.testing.assert_allclose(added, np.outer(slope, slope) * 0.2 * 0.8 / 50, rtol=1e-3)


@pytest.mark.parametrize("rate", [None, 0.2])
def test_a_larger_register(rate):
    register, settings = linked_file(rows=3000, sizes=(2, 4, 7), chance=1)
    linked = register[register["id"] % 3 != 0]
    options = {"methods": "lahiri_larsen,chambers", "mismatch_rate": rate}
    result = linkspark.fit(linked, **settings, **options, register=register.astype({"block": str}))
    q = dense_q(register["block"], None if rate is None else np.full(3000, rate))[linked.index]
    for name in result:
        assert_matches(result[name], dense_fit("poisson", linked, q, name, register))


def test_only_fully_linked_blocks_are_constrained():
    register, settings = linked_file(rows=600, sizes=[4])
    linked = register[register["id"] % 12 != 0]
    result = linkspark.fit(linked, **settings, methods="constrained", lam=0.1, register=register)
    blocks = result.records().groupby("block")["mismatch_offset"].agg(["sum", "size"])
    assert blocks.loc[blocks["size"] == 4, "sum"].abs().max() < 1e-7
    assert blocks.loc[blocks["size"] == 3, "sum"].abs().max() > 0.5


def test_rows_absent_from_the_register_are_counted():
    frame, settings = linked_file(sizes=[4])
    with pytest.raises(linkspark.InputError, match="8 linked rows are in 2 blocks that are absent"):
        linkspark.fit(frame, **settings, register=frame[frame["block"] > 1])
    with pytest.raises(linkspark.InputError, match="1 blocks have more linked rows"):
        linkspark.fit(frame, **settings, register=frame[1:])


def candidate_pairs(rows, seed=0):
    """Each row's response comes from one of three candidates, with the probabilities in the table."""
    rng = np.random.default_rng(seed)
    register, settings = linked_file(rows=2 * rows, sizes=[1], chance=0, seed=seed)
    candidates = np.column_stack([np.arange(rows), *(rng.permutation(2 * rows)[:rows] for _ in range(2))])
    probability = rng.dirichlet([4, 1, 1], rows)
    chosen = (rng.random(rows)[:, None] > probability.cumsum(axis=1)).sum(axis=1)
    linked = register[:rows].assign(y=register["y"].to_numpy()[candidates[np.arange(rows), chosen]])
    pairs = pd.DataFrame(
        {
            "unique_id_l": np.repeat(np.arange(rows), 3),
            "unique_id_r": candidates.ravel().astype(str),
            "match_probability": (probability / probability.max(axis=1, keepdims=True)).ravel(),
        }
    )
    names = dict(zip(["pairs_linked_id", "pairs_register_id", "pairs_probability"], pairs.columns, strict=True))
    return linked, settings | names | {"block_by": None, "register": register, "pairs": pairs}


def test_match_probabilities_as_q():
    linked, settings = candidate_pairs(500)
    pairs = settings["pairs"] = settings["pairs"][3:]  # The first row has no candidates, and keeps its link.
    result = linkspark.fit(linked, **settings, methods="lahiri_larsen", shard_rows=300)
    q = np.zeros((500, 1000))
    q[0, 0] = 1
    np.add.at(q, (pairs["unique_id_l"], pairs["unique_id_r"].astype(int)), pairs["match_probability"])
    expected = dense_fit("poisson", linked, q / q.sum(axis=1, keepdims=True), "lahiri_larsen", settings["register"])
    assert_matches(result["lahiri_larsen"], expected)
    assert result.to_dict()["data"]["pairs"]["rows_without_pairs"] == 1


def test_match_probabilities_remove_the_bias():
    linked, settings = candidate_pairs(20_000)
    result = linkspark.fit(linked, **settings, prefactor=0.3)
    assert np.abs(z_scores(result["naive"], "poisson")).max() > 20
    for name in ("lahiri_larsen", "blue", result.recommended):
        assert np.abs(z_scores(result[name], "poisson")).max() < 3


def test_an_unknown_candidate_is_an_error():
    linked, settings = candidate_pairs(200)
    with pytest.raises(linkspark.InputError, match="pairs name a candidate"):
        linkspark.fit(linked, **settings | {"register": None})


def test_safe_matches_are_blocks_of_one():
    frame, settings = linked_file(rows=900, sizes=[5])
    frame["safe"] = (frame["true_source"] == frame["id"]) & (frame["id"] % 2 == 0)
    options = settings | {"lam": 0.1, "repair": "all", "methods": "constrained,lahiri_larsen,blue,block_likelihood"}
    marked = linkspark.fit(frame, **options, safe_match="safe")
    apart = linkspark.fit(frame.assign(block=frame["block"].mask(frame["safe"], -1 - frame["id"])), **options)
    for name in marked:
        np.testing.assert_allclose(marked[name].params, apart[name].params, atol=1e-8)
    records = marked.records().set_index("id").loc[frame.loc[frame["safe"], "id"]]
    assert (records["source_id"] == records.index).all()
    assert not records["flagged"].any()
    assert (records["mismatch_probability"] == 0).all()


def test_the_rate_from_moments_and_its_uncertainty():
    frame, settings = linked_file("negative_binomial", rows=20_000, sizes=(2, 4, 10))
    settings |= {"family": "poisson", "methods": "chambers,blue"}
    result = linkspark.fit(frame, **settings, mismatch_rate="estimate")
    details = result["blue"].details
    assert (
        abs(details["mismatch_rate"] - (frame["true_source"] != frame["id"]).mean()) < 3 * details["mismatch_rate_se"]
    )
    known = linkspark.fit(frame, **settings, mismatch_rate=details["mismatch_rate"])
    for name in result:
        assert np.abs(z_scores(result[name], "negative_binomial")).max() < 3
    assert result["blue"].bse["x0"] > 1.02 * known["blue"].bse["x0"]


def test_chambers_says_when_its_q_is_contradicted():
    for chance, contradicted in ((0.3, True), (1, False)):
        frame, settings = linked_file("gaussian", rows=3000, chance=chance)
        method = linkspark.fit(frame, **settings, methods="chambers")["chambers"]
        assert any("contradicts" in warning for warning in method.warnings) == contradicted


def test_blocks_that_lost_a_row_do_not_bias_lahiri_larsen():
    frame, settings = linked_file("gaussian", rows=40_000, sizes=[3], chance=1)
    frame.loc[np.random.default_rng(1).random(len(frame)) < 0.1, "x0"] = np.nan
    result = linkspark.fit(frame, **settings, methods="lahiri_larsen,block_likelihood")
    assert result["lahiri_larsen"].details["rows_left_out"] > 5000
    for method in result.values():
        assert np.abs(z_scores(method, "gaussian")).max() < 3
