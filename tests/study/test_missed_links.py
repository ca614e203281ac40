"""Reweighting for missed links, alone and with false links and a design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.tools.numdiff import approx_fprime
from surveyed import DESIGN, FORMULA, assert_same, fit, surveyed

import linkspark

REWEIGHT = {"reweight_by": "age,sex"}


def stacked_by_hand(frame, rate, inside):
    """The estimate and its standard errors from all equations at once, with a numerical Jacobian."""
    linked, w, male = frame["y"].notna().to_numpy(), frame["w"].to_numpy(), frame["sex"] == "m"
    x, z = (np.column_stack([np.ones(len(frame)), frame[name], male]).astype(float) for name in ("x", "age"))
    y, a = frame["y"].fillna(0).to_numpy(), rate * linked.sum() / (linked.sum() - 1)

    def terms(theta):
        chance, mean = special.expit(z @ theta[3:6]), theta[6]
        residual = inside * linked * w / chance * (mean + (y - mean) / (1 - a) - x @ theta[:3])
        return np.column_stack([x * residual[:, None], z * (w * (linked - chance))[:, None], linked * (y - mean)])

    theta = np.append(np.zeros(6), y[linked].mean())
    theta[3:6] = sm.GLM(linked, z, sm.families.Binomial(), var_weights=w).fit(tol=1e-13).params
    for _ in range(2):
        jacobian = approx_fprime(theta, lambda at: terms(at).sum(axis=0), centered=True)
        theta -= np.linalg.solve(jacobian, terms(theta).sum(axis=0))
    units = pd.DataFrame(terms(theta) @ np.linalg.inv(jacobian).T).groupby([frame["stratum"], frame["psu"]]).sum()
    variance = sum(len(stratum) * stratum.var() for _, stratum in units.groupby(level=0))
    return theta[:3], np.sqrt(variance.to_numpy()[:3])


@pytest.mark.parametrize("extra", [{}, {"shard_rows": 200}, {"subpopulation": "age > 0"}])
def test_everything_together_is_the_stacked_sandwich(extra):
    frame = surveyed(wrong=0.15)
    result = fit(frame, **DESIGN, **REWEIGHT, **extra, methods="naive,unmixed", mismatch_rate=0.15)
    inside = (frame["age"] > 0).to_numpy() if "subpopulation" in extra else 1.0
    for name, rate in (("naive", 0.0), ("unmixed", 0.15)):
        estimate, std_error = stacked_by_hand(frame, rate, inside)
        np.testing.assert_allclose(result[name].params, estimate, rtol=1e-6)
        np.testing.assert_allclose(result[name].bse, std_error, rtol=1e-6)


def test_replicates_carry_the_chance_of_being_linked_and_the_unmixing():
    """Against fitting everything again without each cluster."""
    frame, settings = surveyed(wrong=0.15, clusters=20), REWEIGHT | {"methods": "unmixed", "mismatch_rate": 0.15}
    weights = {f"r{psu}": frame["w"] * (frame["psu"] != psu) * 20 / 19 for psu in range(20)}
    jackknife = {"survey_weights": "w", "replicate_weights": "r*", "replicate_method": "jackknife"}
    found = fit(frame.assign(**weights), **jackknife, **settings)["unmixed"]
    again = [fit(frame[frame["psu"] != psu], survey_weights="w", **settings)["unmixed"].params for psu in range(20)]
    np.testing.assert_allclose(found.bse, np.sqrt(19 * np.var(again, axis=0)), rtol=0.03)


@pytest.mark.parametrize("design", [{}, DESIGN])
def test_a_register_gives_what_a_left_join_gives(design):
    frame = surveyed(wrong=0.1, blocks=5).round({"age": 0})
    settings = design | REWEIGHT | {"methods": "unmixed", "mismatch_rate": 0.1, "block_by": "block"}
    joined, registered = fit(frame, **settings), fit(frame.dropna(), register=frame.drop(columns="y"), **settings)
    assert_same(joined["unmixed"], registered["unmixed"])
    assert registered.to_dict()["missed_links"]["unlinked"] == frame["y"].isna().sum()


def test_it_finds_the_fit_to_the_whole_sample_and_reports_the_balance():
    frame = surveyed(rows=12_000, wrong=0.1)
    target, result = fit(frame, "true_y ~ x + C(sex)", methods="naive"), fit(frame, **REWEIGHT, mismatch_rate=0.1)
    best, model = result[result.recommended], result.to_dict()
    assert (np.abs(best.params - target["naive"].params) < 2.5 * best.bse).all()
    assert (np.abs(fit(frame, mismatch_rate=0.1)["unmixed"].params - target["naive"].params) > 5 * best.bse).any()

    missed, linked = model["missed_links"], frame["y"].notna()
    age = missed["balance"][0]
    assert missed["linkage_rate"] == pytest.approx(linked.mean())
    assert age["difference_before"] == pytest.approx(
        (frame["age"][linked].mean() - age["all"]) / frame["age"].std(ddof=0)
    )
    assert abs(age["difference_after"]) < 0.03
    assert 0.7 * linked.sum() < missed["effective_sample_size"] < linked.sum()
    assert (model["data"]["rows_dropped"], model["data"]["incomplete_blocks"]) == (0, 0)
    assert "mixture" in model["left_out"] and "mixture" not in model["methods"]
    assert all(words in result.summary() for words in ("Missed links", "Balance", "Left out"))


def warnings_of(frame, **settings):
    return " ".join(fit(frame, methods="naive", **settings).warnings)


def test_a_group_with_no_link_is_named_unless_it_is_small():
    frame = surveyed()
    frame["area"] = np.where(frame["y"].isna() & (frame["psu"] < 9), "hills", "town")
    assert "Nobody was linked in: area = hills" in warnings_of(frame, reweight_by="age + area")
    assert "hills" not in warnings_of(frame, reweight_by="age + area", min_cell=500)
    without = fit(frame[frame["area"] == "town"], methods="naive", reweight_by="age")["naive"]
    assert_same(fit(frame, methods="naive", reweight_by="age + area")["naive"], without, rtol=1e-4)


def test_extreme_weights_draw_a_warning():
    frame = surveyed()
    assert "extreme" not in warnings_of(frame, reweight_by="sex")
    frame["rare"] = (frame["y"].isna() & (frame["psu"] < 9)) | (frame.index == frame["y"].first_valid_index())
    assert "extreme" in warnings_of(frame, reweight_by="rare")


def test_reweighting_is_suggested_only_where_the_unlinked_differ():
    frame = surveyed()
    assert "differ clearly from the others in sex" in warnings_of(frame)
    assert "reweight_by" not in warnings_of(frame.assign(y=frame["true_y"].where(frame.index % 3 > 0)))


def test_a_stored_model_assesses_a_file_without_the_design(tmp_path):
    frame = surveyed(wrong=0.1)
    linkspark.fit(frame, FORMULA, **DESIGN, **REWEIGHT, mismatch_rate=0.1, output=tmp_path / "model")
    stored = linkspark.load(tmp_path / "model")
    assert len(stored.assess(frame[["y", "x", "sex"]].dropna())) == frame["y"].count()
    assert "54 degrees of freedom" in " ".join(stored.summary().split())


def test_spark_gives_the_same_with_a_register(spark):
    frame = surveyed(wrong=0.1, blocks=5).assign(psu=lambda rows: "unit " + rows["psu"].astype(str))
    settings = DESIGN | {"reweight_by": "age", "methods": "unmixed", "mismatch_rate": 0.1, "block_by": "block"}
    linked, register = (
        spark.createDataFrame(rows).repartition(2) for rows in (frame.dropna(), frame.drop(columns="y"))
    )
    assert_same(fit(linked, register=register, **settings)["unmixed"], fit(frame, **settings)["unmixed"])


@pytest.mark.parametrize("wrong", [0.0, 0.3])
def test_weights_and_selective_linkage_do_not_mislead_the_rate(wrong):
    frame = surveyed(rows=8000, wrong=wrong, blocks=1000)
    is_right = frame["y"] == frame["true_y"]
    frame["safe"] = is_right & (frame["psu"] < 10)
    settings = DESIGN | REWEIGHT | {"block_by": "block", "safe_match": "safe", "methods": "naive,unmixed"}
    rate = fit(frame, "y ~ x * age", **settings).to_dict()["mismatch_rate"]
    if wrong:
        assert abs(rate["estimate"] - (1 - is_right.sum() / frame["y"].count())) < 3 * rate["std_error"]
    else:
        assert rate is None


def in_small_blocks(size, rate, rows=12_000):
    """Links go wrong first, and are then missed, for a reason that block-mates share and that moves the response."""
    rng, block = np.random.default_rng(size), np.arange(rows) // size
    frame = pd.DataFrame({"block": block, "x": rng.normal(size=rows), "z": rng.normal(size=rows)[block]})
    frame["true_y"] = frame["x"] + frame["z"] + rng.normal(size=rows) / 2
    source = (
        np.lexsort((rng.random(rows), block)) if rate == "ties" else np.arange(rows) ^ (rng.random(rows) < rate)[block]
    )
    is_linked = rng.random(rows) < special.expit(1 + 0.7 * frame["z"])
    return frame.assign(y=np.where(is_linked, frame["true_y"].to_numpy()[source], np.nan))


@pytest.mark.parametrize(("size", "rate"), [(2, 0.2), (2, "ties"), (8, "ties")])
def test_a_row_whose_block_mates_were_missed_may_still_be_wrong(size, rate):
    frame = in_small_blocks(size, rate)
    settings = {"block_by": "block", "mismatch_rate": rate, "reweight_by": "z", "methods": "unmixed"}
    found = fit(frame, "y ~ x", **settings)["unmixed"]
    assert (np.abs(found.params - np.polyfit(frame["x"], frame["true_y"], 1)[::-1]) < 2.5 * found.bse).all()
    assert_same(found, fit(frame.dropna(), "y ~ x", register=frame.drop(columns="y"), **settings)["unmixed"])
