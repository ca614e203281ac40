"""`linkages`: several files joined to one base."""

import json

import numpy as np
import pandas as pd
import pytest
from two_files import fit, people, plain, relinked

import linkspark
from linkspark import InputError, cli

FORMULA = "y ~ x * z"


def two(tax, health):
    return {"linkages": {"tax": {"columns": ["y"]} | tax, "health": {"columns": "z"} | health}}


def inverse_of_q(block, rate):
    same, size = block[:, None] == block, np.bincount(block)[block]
    return np.linalg.inv(np.where(np.eye(len(block)), 1 - rate, same * rate / (size - 1)))


def test_the_correction_is_the_product_of_the_inverses_and_each_rates_error_is_stacked():
    frame = people(60, sizes=(2, 3, 4, 3)).assign(other=lambda f: f["id"] % 20)

    def solution(tax, health):
        first, second = inverse_of_q(frame["block"].to_numpy(), tax), inverse_of_q(frame["other"].to_numpy(), health)
        weight = first[:, :, None] * second[:, None, :]
        x, y, z = (frame[name].to_numpy()[rows] for name, rows in zip("xyz", np.indices(weight.shape), strict=True))
        columns = np.array([np.ones(weight.size), x.ravel(), z.ravel(), (x * z).ravel()])
        return np.linalg.solve(columns * weight.ravel() @ columns.T, columns @ (weight * y).ravel())

    tax, health = {"mismatch_rate": 0.1, "block_by": "block"}, {"mismatch_rate": 0.05, "block_by": "other"}
    exact = fit(frame, FORMULA, methods="unmixed", **two(tax, health))["unmixed"]
    assert exact.params.to_numpy() == pytest.approx(solution(0.1, 0.05))

    audited = two(tax | {"audit_size": 100}, health | {"audit_size": 50})
    slopes = [(solution(0.1 + a, 0.05 + b) - solution(0.1, 0.05)) / 1e-6 for a, b in [(1e-6, 0), (0, 1e-6)]]
    added = slopes[0] ** 2 * 0.1 * 0.9 / 100 + slopes[1] ** 2 * 0.05 * 0.95 / 50
    found = fit(frame, FORMULA, methods="unmixed", **audited)["unmixed"]
    assert (found.bse**2 - exact.bse**2).to_numpy() == pytest.approx(added, rel=0.01)


def test_both_errors_are_removed_whatever_the_layout_and_the_result_says_what_it_assumed(tmp_path):
    right = people(2_000).round(1)
    linked, _ = relinked(right, ["y"], 0.15, block="block")
    linked["ok"] = np.where(linked["id"] % 2, ~linked["wrong"], np.nan)
    linked, rate = relinked(linked, ["z"], 0.1, seed=2)
    given = two({"audit": "ok", "block_by": "block"}, {"mismatch_rate": rate})
    result, target = fit(linked, FORMULA, output=tmp_path / "model", **given), plain(right, FORMULA)
    gaps = {name: ((one.params - target.params) / one.bse).abs().max() for name, one in result.items()}
    assert gaps["unmixed"] < 2.5 < 5 < gaps["naive"]
    for text in (result.summary(), (tmp_path / "model" / "report.html").read_text()):
        assert "Linkage tax: brought y;" in text
        assert "Linkage health: brought z;" in text
        assert "taken to be independent" in text
    assert linkspark.load(tmp_path / "model").summary() == result.summary()

    cut = fit(linked.sample(frac=1, random_state=0), FORMULA, shard_rows=700, **given)["unmixed"]
    pd.testing.assert_series_equal(cut.params, result["unmixed"].params, atol=1e-9, rtol=0)
    pd.testing.assert_series_equal(cut.bse, result["unmixed"].bse, atol=1e-7, rtol=0)


def test_the_other_extreme_is_right_when_the_same_people_are_wrong_in_both():
    right, rng = people(3_000), np.random.default_rng(3)
    linked, hard = right.copy(), rng.permutation(3_000)[:450]
    for column, step in (("y", 1), ("z", 2)):
        linked.loc[hard, column] = right[column].to_numpy()[np.roll(hard, step)]
    result, target = fit(linked, FORMULA, **two(*[{"mismatch_rate": 0.15}] * 2)), plain(right, FORMULA)
    assert abs(result.to_dict()["same_people"]["z"] - target.params["z"]) < 3 * target.bse["z"]
    assert result["unmixed"].params["z"] - target.params["z"] > 6 * target.bse["z"]


def test_one_linkage_is_linked_columns_and_rates_of_zero_are_the_plain_fit():
    frame = people(200)
    one = fit(frame, FORMULA, linkages={"tax": {"columns": ["y", "z"], "mismatch_rate": 0.02}})
    assert one.summary() == fit(frame, FORMULA, linked_columns="y,z", mismatch_rate=0.02).summary()
    none = fit(frame, FORMULA, **two(*[{"mismatch_rate": 0}] * 2))
    pd.testing.assert_series_equal(none["unmixed"].params, plain(frame, FORMULA).params)
    pd.testing.assert_series_equal(none["unmixed"].bse, plain(frame, FORMULA).bse)


def test_they_are_tables_in_toml_and_json_as_a_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people(200).to_csv("linked.csv")
    tables = (
        '[linkages.tax]\ncolumns = ["y"]\nmismatch-rate = 0.02\n[linkages.health]\ncolumns = "z"\nmismatch_rate = 0.01'
    )
    (tmp_path / "job.toml").write_text(tables)
    flag = json.dumps(two({"mismatch_rate": 0.02}, {"mismatch_rate": 0.01})["linkages"])
    for output, given in (("a", "--config=job.toml"), ("b", f"--linkages={flag}")):
        assert not cli.run(
            ["fit", "linked.csv", f"--formula={FORMULA}", given, f"--output={output}", "--no-sensitivity"]
        )
    assert linkspark.load("a").summary() == linkspark.load("b").summary()


RATE = {"mismatch_rate": 0.1}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (two(RATE, RATE | {"columns": "z,Y"}), "Column 'y' is in the linkages 'tax' and 'health'"),
        (two(RATE, RATE | {"columns": "zz"}), r"no column 'zz' \(of the linkage 'health'\)"),
        (two(RATE, RATE | {"columns": "w"}) | {"survey_weights": "w"}, "the design stays with the base record"),
        (two(RATE, {"mismatch": 0.1}), "'health' has no setting 'mismatch'. Did you mean 'mismatch_rate'"),
        (two(RATE, {"mismatch_rate": 1.5}), "Linkage 'health': mismatch_rate is a share"),
        (two(RATE, {}), "'health' needs a share as mismatch_rate"),
        (two(RATE, RATE) | RATE, "each linkage has its own mismatch_rate"),
        (two(RATE, RATE) | {"link_id": "id"}, "link_id cannot be used with several linkages"),
        ({"linkages": "tax"}, "linkages takes settings by name"),
    ],
)
def test_bad_linkages_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        fit(people(50), FORMULA, **given)
