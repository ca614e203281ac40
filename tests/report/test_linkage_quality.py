import numpy as np
import pandas as pd
import pytest

import linkspark

SETTINGS = {"link_probability": "p", "methods": "naive,unmixed", "records": False}


@pytest.fixture(scope="module")
def frame():
    rng, rows = np.random.default_rng(0), 1_500
    x, group = rng.normal(2_000, 1, rows), rng.choice(["a", "<b>"], rows)
    p = rng.choice([0.3, 0.85, 0.999], rows, p=[0.1, 0.2, 0.7])
    p[:3] = 0.6
    y = x - 2_000 + rng.normal(size=rows)
    y = np.where(rng.random(rows) < p, y, rng.permutation(y))
    is_linked = rng.random(rows) < np.where(group == "a", 0.9, 0.6)
    return pd.DataFrame({"x": x, "group": group, "p": p, "y": np.where(is_linked, y, np.nan)})


def test_each_threshold_gives_the_plain_fit_of_the_links_that_pass(frame):
    points = linkspark.fit(frame, "y ~ x", **SETTINGS).to_dict()["thresholds"]
    assert [point["threshold"] for point in points] == [0, 0.5, 0.9]  # 0.8 would single out three links.
    for point in points:
        kept = frame[frame["p"] >= point["threshold"]].dropna()
        plain = linkspark.fit(kept, "y ~ x", methods="naive", records=False, sensitivity=False)["naive"]
        assert (point["links"], point["expected_wrong"]) == (len(kept), pytest.approx((1 - kept["p"]).sum()))
        np.testing.assert_allclose([point["estimates"], point["std_errors"]], [plain.params, plain.bse], rtol=1e-6)


def test_the_report_answers_the_guidelines(frame, tmp_path):
    linkspark.fit(frame, "y ~ x", reweight_by="group", output=tmp_path / "out", **SETTINGS)
    page, unlinked = (tmp_path / "out/report.html").read_text(), frame[frame["y"].isna()]
    assert f"{frame['y'].count():,} of 1,500 rows were linked" in page
    assert f"<td>{(unlinked['group'] == 'a').mean():.1%}" in page and "group: &lt;b&gt;" in page
    assert "It comes from the links&#39; probabilities" in page
    assert f"<td>{frame['y'][frame['p'] >= 0.9].count():,}<" in page


def test_no_small_count_in_the_report_is_the_total_less_the_others():
    rng = np.random.default_rng(1)
    sizes = np.repeat([1, 2, 3, 4, 5], [200, 150, 1, 100, 100])
    frame = pd.DataFrame({"block": np.repeat(np.arange(len(sizes)), sizes), "x": rng.normal(size=sizes.sum())})
    frame["y"] = 5 * frame["x"] + rng.normal(size=len(frame))
    frame["office"] = np.repeat(["tiny", "a", "b", "c"], [3, 200, 500, 700])
    model = linkspark.fit(frame, "y ~ x", block_by="block", report_by="office", methods="naive").to_dict()
    for table in (model["data"]["block_sizes"], model["links"]["by_block_size"]):
        assert [size["rows"] for size in table] == [None, None, None, 400, 500]
    assert {group["label"]: group["rows"] for group in model["links"]["by_group"]} == {"a": None, "b": 500, "c": 700}
    assert model["links"]["p_values"]["rows"].count(None) != 1
