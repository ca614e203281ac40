"""Designs: the variance of any sums, what weights mean to each method, and bad input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from surveyed import DESIGN, FORMULA, assert_same, fit, surveyed

from linkspark import InputError, cli
from linkspark.engine.local import LocalEngine
from linkspark.inference.designs import clusters
from linkspark.inference.designs.steps import weigh
from linkspark.inference.designs.variance import RowTerms, covariance, variances
from linkspark.prepare import steps as prepare
from linkspark.prepare.study.strata import distinct_keys
from linkspark.settings import make_settings
from linkspark.simulate import shuffle_within
from linkspark.sources import open_sources

ALL_LINKED = surveyed().assign(y=lambda rows: rows["true_y"])


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1))
def test_keys_that_share_a_word_are_told_apart(pairs):
    keys = np.array(pairs, np.uint64)
    firsts, place = distinct_keys(keys)
    assert len(firsts) == len(set(pairs))
    assert (keys[firsts][place] == keys).all()


@pytest.mark.parametrize("design", [DESIGN, DESIGN | {"reweight_by": "age"}, {"reweight_by": "age"}])
def test_sparse_variances_are_the_diagonal_of_the_dense_covariance(design, monkeypatch):
    settings, engine = make_settings({"formula": "y ~ 1", "block_by": "block", **design}), LocalEngine()
    sources = open_sources(settings, engine, {"input": surveyed(blocks=9)})
    prepared = prepare.shard(prepare.check(sources, settings.for_preparation(), engine))
    study = weigh(prepared, min_cell=10)

    def in_cells(shard):
        cell, rows = (np.abs(shard.y) * 3).astype(int) % 20, len(shard)
        return sparse.csr_array((shard.analysis_weight * shard.y, cell, np.arange(rows + 1)), (rows, 20))

    whole = covariance(study, prepared.shards, lambda shard: RowTerms(in_cells(shard).toarray()))
    monkeypatch.setattr(clusters, "_TASK_ROWS", 200)
    np.testing.assert_allclose(variances(study, prepared.shards, lambda s: RowTerms(in_cells(s))), np.diag(whole))


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_whole_weights_count_as_copies_of_rows(family):
    frame = ALL_LINKED.assign(y=np.exp(ALL_LINKED["y"] / 2).round(), w=ALL_LINKED["psu"] % 3)
    settings = {"family": family, "cluster": "psu", "methods": "naive,unmixed", "mismatch_rate": 0}
    weighted, copied = (
        fit(frame, survey_weights="w", **settings),
        fit(frame.loc[frame.index.repeat(frame["w"])], **settings),
    )
    for name in ("naive", "unmixed"):
        np.testing.assert_allclose(weighted[name].params, copied[name].params, rtol=1e-6)
        # Clusters of weight zero stay in the design, and so change G/(G − 1).
        np.testing.assert_allclose(weighted[name].bse, copied[name].bse * np.sqrt(60 / 59 * 39 / 40), rtol=1e-5)


@pytest.mark.parametrize(
    "known",
    [
        {"mismatch_rate": 0.2},
        {"mismatch_rate": "ties"},
        {"mismatch_rate": "estimate"},
        {"audit": "right", "stray_share": 0.5},
    ],
)
def test_neither_the_scale_of_the_weights_nor_the_shards_matter(known):
    frame = surveyed(rows=3000, wrong=0.2, blocks=600).assign(right=lambda rows: rows["y"] == rows["true_y"])
    frame.loc[:800, "block"] = 0
    settings = DESIGN | known | {"block_by": "block", "reweight_by": "age"}
    one, other = fit(frame, **settings), fit(frame.assign(w=frame["w"] * 1e4), shard_rows=100, **settings)
    assert len(one.to_dict()["methods"]) > 1
    for name in one.to_dict()["methods"]:
        assert_same(one[name], other[name], rtol=1e-4)


@pytest.mark.parametrize("shard_rows", [250_000, 5000])
def test_a_weighted_negative_binomial_recovers_its_dispersion(shard_rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=10_000)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.6 * x)))[shuffle_within(rng, np.zeros(len(x), int), 0.2)]
    settings = {"family": "negative_binomial", "methods": "unmixed", "mismatch_rate": 0.2, "shard_rows": shard_rows}
    found = fit(pd.DataFrame({"x": x, "y": y, "w": np.exp(0.7 * x)}), "y ~ x", survey_weights="w", **settings)[
        "unmixed"
    ]
    assert found.converged
    assert found.details["dispersion"] == pytest.approx(0.5, abs=0.06)
    assert (np.abs(found.params - [1.5, 0.6]) < 3 * found.bse).all()


def test_single_precision_for_many_small_clusters_changes_nothing_that_shows(monkeypatch):
    settings = DESIGN | {"reweight_by": "age", "methods": "unmixed", "mismatch_rate": 0.1}
    exact = fit(surveyed(clusters=600), **settings)["unmixed"]
    monkeypatch.setattr(clusters, "_MANY_CLUSTERS", 100)
    rounded = fit(surveyed(clusters=600), **settings)["unmixed"]
    assert 0 < np.abs(rounded.bse / exact.bse - 1).max() < 1e-7


def test_a_level_outside_the_subpopulation_is_no_level():
    result = fit(ALL_LINKED, **DESIGN, subpopulation="sex == 'f'", methods="naive")
    assert "C(sex) has only one level." in result.warnings
    assert_same(result["naive"], fit(ALL_LINKED.query("sex == 'f'"), "y ~ x", **DESIGN, methods="naive")["naive"])


def test_a_method_that_cannot_honour_the_design_is_left_out():
    result = fit(ALL_LINKED, **DESIGN, methods="naive,mixture")
    assert list(result.to_dict()["methods"]) == ["naive"]
    assert any("mixture was left out: it cannot honour" in warning for warning in result.warnings)


def test_500_replicates_take_a_few_passes(monkeypatch):
    rng, passes = np.random.default_rng(0), []
    factors = rng.poisson(1.0, (len(ALL_LINKED), 500)) * ALL_LINKED[["w"]].to_numpy()
    frame = ALL_LINKED.assign(y=ALL_LINKED["y"] > 1).join(pd.DataFrame(factors).add_prefix("boot"))
    monkeypatch.setattr("linkspark.pipeline.pass_hook", lambda *_: lambda kernels, run: passes.append(1) or run())
    settings = {"survey_weights": "w", "family": "binomial", "methods": "naive"}
    found = fit(frame, replicate_weights="boot*", replicate_method="bootstrap", **settings)["naive"]
    assert len(passes) < 20
    np.testing.assert_allclose(found.bse, fit(frame, **settings)["naive"].bse, rtol=0.1)


def changed(column, value, frame=ALL_LINKED):
    return frame.assign(**{column: frame[column].mask(frame.index == 7, value)})


UNLINKED = changed("y", np.nan)
REPLICATED = ALL_LINKED.assign(r1=ALL_LINKED["w"], r2=ALL_LINKED["w"])
REPLICATES = {"survey_weights": "w", "replicate_weights": "r1,r2", "replicate_method": "jackknife"}
SERIES = ALL_LINKED.assign(**{f"r{n}": ALL_LINKED["w"] * 2 * ((ALL_LINKED["psu"] // n) % 2) for n in range(1, 9)})
BOOTSTRAP = {"survey_weights": "w", "replicate_weights": "r*", "replicate_method": "bootstrap", "methods": "naive"}


def test_a_flag_that_matches_the_pattern_is_no_replicate():
    result = fit(SERIES.assign(r=1, r_flag=np.nan), **BOOTSTRAP, replicate_scale=[0.1] * 8)
    assert_same(result["naive"], fit(SERIES, **BOOTSTRAP, replicate_scale=0.1)["naive"])
    assert sum("was not taken for a replicate" in warning for warning in result.warnings) == 2
    assert any("'r0' (replicate_weights) equals" in w for w in fit(SERIES.assign(r0=SERIES["w"]), **BOOTSTRAP).warnings)


@pytest.mark.parametrize("design", [DESIGN, BOOTSTRAP])
def test_a_subpopulation_in_one_unit_has_no_standard_errors(design):
    result = fit(SERIES, **design | {"mismatch_rate": 0.1, "methods": ()}, subpopulation="psu == 7")
    assert result["naive"].params.notna().all() and result["naive"].bse.isna().all()
    assert any("no standard errors" in w for w in result.warnings)


BAD = [
    (changed("w", -1), DESIGN, "'w' .* zero or more, but is not in 1 rows"),
    (changed("w", np.nan), DESIGN, "'w' .* must be filled in"),
    (changed("w", np.nan, UNLINKED), DESIGN | {"reweight_by": "age"}, "'w' .* must be filled in"),
    (ALL_LINKED.assign(w=0), DESIGN, "No usable row has a weight above zero, under survey_weights 'w'"),
    (changed("psu", np.nan), DESIGN, "'psu' .* must be filled in"),
    (changed("stratum", 99), DESIGN, "'psu' .* more than one stratum of column 'stratum'.* nested"),
    (changed("stratum", 99), DESIGN | {"nested": True}, "1 of the 7 strata of column 'stratum' .* lonely_units"),
    (ALL_LINKED.assign(psu=1), {"cluster": "psu"}, "only one unit of column 'psu'"),
    (changed("age", np.nan, UNLINKED), {"reweight_by": "age"}, "'age' .* missing in 1 of the 1 unlinked"),
    (ALL_LINKED, {"reweight_by": "age", "register": ALL_LINKED[["x"]]}, "'age' .*in the register"),
    (ALL_LINKED, {"reweight_by": "age", "register": ALL_LINKED[1:]}, "1 linked rows have no row in the register"),
    (ALL_LINKED.assign(y=np.nan), {"reweight_by": "age"}, "'y'"),
    (ALL_LINKED, {"subpopulation": "age"}, "must be true or false"),
    (ALL_LINKED, DESIGN | {"methods": "mixture"}, "mixture cannot be fitted: it cannot honour"),
    (ALL_LINKED, REPLICATES | {"replicate_weights": "rep*"}, "No column matches"),
    (changed("r2", np.nan, REPLICATED), REPLICATES, "'r2' .* must be filled in"),
    (REPLICATED.assign(r1=1, r2=1), REPLICATES, "'r1', are on another scale"),
    (SERIES.assign(r9=1), BOOTSTRAP, "'r9' .* the same in every row"),
    (SERIES.assign(rp1=SERIES["w"], rp2=SERIES["w"]), BOOTSTRAP, "two numbered series, those of 'r1' and 'rp1'"),
    (SERIES, BOOTSTRAP | {"fpc": 0.1}, "Leave out fpc"),
    (ALL_LINKED, DESIGN | {"fpc": "psu"}, "'psu' .* the same throughout a stratum"),
    (ALL_LINKED, DESIGN | {"fpc": 9}, "below the number of sampled units in 6 of the 6"),
    (ALL_LINKED.assign(n=ALL_LINKED["stratum"] * 20 + 0.5), DESIGN | {"fpc": "n"}, "'n' .* shares .* or numbers"),
    (REPLICATED, REPLICATES, "stratified jackknife"),
    (REPLICATED, REPLICATES | {"replicate_method": None}, "needs replicate_method"),
]


@pytest.mark.parametrize(("frame", "settings", "message"), BAD, ids=[message for *_, message in BAD])
def test_bad_input_names_the_column(frame, settings, message):
    with pytest.raises(InputError, match=message):
        fit(frame, **settings)


def test_bad_input_gets_exit_status_2(tmp_path):
    changed("w", -1).to_csv(tmp_path / "linked.csv")
    flags = [f"--formula={FORMULA}", "--survey-weights=w", f"--output={tmp_path / 'model'}", "--engine=pandas"]
    assert cli.run(["fit", str(tmp_path / "linked.csv"), *flags]) == 2
