"""`link_id`: the rows of a link are right or wrong together."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from two_files import distance, fit, people, plain, relinked

import linkspark
from linkspark import InputError

FORMULA, BY_PERSON = "y ~ x * t", {"link_id": "person", "linked_columns": "y,t"}


def panel(persons=1_500, rate=0.2, block=None):
    """The rightly linked file, the wrongly linked one, and its share of wrong links. Histories have 1 to 6 rows."""
    base, rng = people(persons).rename(columns={"id": "person"}), np.random.default_rng(5)
    base["record"] = base["person"]
    years = base.loc[base.index.repeat(rng.integers(1, 7, persons)), ["record", "x", "z"]].reset_index(drop=True)
    years["t"] = years.groupby("record").cumcount()
    years["y"] = 2 * years["x"] + years["z"] + 0.3 * years["t"] * years["x"] + rng.normal(size=len(years))
    linked, share = relinked(base, ["record"], rate, block=block)
    years, kept = years[["record", "t", "y"]], ["person", "record", "x", "w", "block"]
    return base[kept].merge(years), linked[[*kept, "wrong"]].merge(years), share


def test_whole_histories_are_swapped_under_the_inverse_of_q():
    _, linked, _ = panel(150, block="block")
    base, size = linked.drop_duplicates("person"), linked.groupby("block")["person"].nunique()
    pairs = base[["person", "block", "x"]].merge(linked[["person", "block", "t", "y"]], on="block")
    links = pairs["block"].map(size)
    redrawn = 0.2 * links / (links - 1)
    weight = (((pairs["person_x"] == pairs["person_y"]) - redrawn / links) / (1 - redrawn)).to_numpy()
    x = np.column_stack([np.ones(len(pairs)), pairs["x"], pairs["t"], pairs["x"] * pairs["t"]])
    expected = np.linalg.solve(x.T @ (weight[:, None] * x), x.T @ (weight * pairs["y"]))
    found = fit(linked, FORMULA, block_by="block", mismatch_rate=0.2, **BY_PERSON)
    assert found["unmixed"].params.to_numpy() == pytest.approx(expected)


def test_errors_cluster_by_link_and_a_rate_of_zero_is_the_plain_fit():
    _, linked, _ = panel(300)
    clustered = {"groups": linked["person"], "use_correction": False}
    expected = smf.ols(FORMULA, linked).fit(cov_type="cluster", cov_kwds=clustered)
    for found in fit(linked, FORMULA, mismatch_rate=0.0, methods="naive,unmixed", **BY_PERSON).values():
        assert found.params.to_numpy() == pytest.approx(expected.params.to_numpy())
        assert found.bse.to_numpy() == pytest.approx(expected.bse.to_numpy() * np.sqrt(300 / 299))


def test_an_audit_counts_links_and_the_layout_does_not_matter():
    right, linked, _ = panel()
    linked["ok"] = np.where(linked["person"] % 3 == 0, ~linked["wrong"], np.nan)
    result = fit(linked, FORMULA, audit="ok", records=True, **BY_PERSON)
    checked = linked.drop_duplicates("person")["ok"].dropna()
    rate = result.to_dict()["mismatch_rate"]
    assert rate["estimate"] == pytest.approx(1 - checked.mean(), abs=0.002)
    assert rate["std_error"] == pytest.approx(checked.sem(), rel=0.02)
    target = plain(right, FORMULA, cluster="person")
    assert distance(result["unmixed"], target) < 0.35 * distance(result["naive"], target)
    assert all(words in result.summary() for words in ("1,500 links, by person", "of links.", "There are no records"))
    with pytest.raises(InputError, match="a link has several"):
        result.assess(linked)

    cut = fit(linked.sample(frac=1, random_state=0), FORMULA, audit="ok", shard_rows=500, **BY_PERSON)["unmixed"]
    pd.testing.assert_series_equal(cut.params, result["unmixed"].params, atol=1e-9, rtol=0)
    pd.testing.assert_series_equal(cut.bse, result["unmixed"].bse, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"linked_columns": "y"}, r"only linked_columns may vary within a link, but these do too: 't' \(in \d+ links"),
        ({"block_by": "t"}, "these do too: 't'"),
        ({"reweight_by": "x"}, "would count a long history as many links"),
        ({"register": pd.DataFrame({"x": [1.0]})}, "single records and not histories"),
        ({"link_id": "persn"}, "Did you mean 'person'"),
    ],
)
def test_what_cannot_be_swapped_whole_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        linkspark.fit(panel(60)[1], FORMULA, **BY_PERSON | {"mismatch_rate": 0.1} | given)


def test_a_table_suppresses_the_many_rows_of_few_links():
    _, linked, _ = panel(300)
    longest = linked["person"].value_counts().index[:4]
    linked["group"] = np.where(linked["person"].isin(longest), "few", np.where(linked["x"] > 0, "high", "low"))
    table = linkspark.table(linked, "y", ["group", "t"], mismatch_rate=0.1, min_cell=5, **BY_PERSON)
    cells = table.to_frame().set_index("group")
    assert (cells.loc["few", "note"] == "suppressed").all() and cells.loc["(all)", "plain"].notna().all()
    assert "fewer than 5 links" in table.summary()


def test_the_report_of_link_weights_leaves_out_a_level_of_few_links():
    _, linked, _ = panel(300)
    longest = linked["person"].value_counts().index[:4]
    linked["group"] = np.where(linked["person"].isin(longest), "scarce", np.where(linked["x"] > 0, "high", "low"))
    report = linkspark.link_weights(linked, "y + group", mismatch_rate=0.1, **BY_PERSON).attrs["report"]
    assert report["columns_not_shown"] == 1 and "scarce" not in str(report)
