"""Flags and the default repair, where the family's tails are wrong."""

import numpy as np
import pytest
from linked import linked_file

import linkspark


def heavy_tailed(sizes, chance=0.15, **options):
    frame, settings = linked_file("gaussian", rows=20_000, sizes=sizes, chance=chance)
    frame["true_y"] = frame["mu"] + 0.04 * np.random.default_rng(1).standard_t(3, len(frame))
    frame["y"], frame["wrong"] = frame["true_y"].to_numpy()[frame["true_source"]], frame["true_source"] != frame["id"]
    options = {
        "methods": "naive,unmixed,trimmed",
        "sensitivity": False,
        "mismatch_rate": frame["wrong"].mean(),
    } | options
    return frame.merge(linkspark.fit(frame, **settings | options).records(), on="id")


def test_flags_hold_their_false_discovery_rate():
    found = heavy_tailed([20_000])
    assert found["wrong"][found["flagged"]].mean() > 0.95
    assert found["flagged"][found["wrong"]].mean() > 0.6
    bins = (found["wrong"] - found["mismatch_probability"]).groupby((4 * found["mismatch_probability"]).astype(int))
    assert bins.mean().abs().max() < 0.08


def test_a_rate_that_is_too_high_does_not_flag_right_links():
    found = heavy_tailed([20_000], mismatch_rate=0.17)
    assert found["wrong"][found["flagged"]].mean() > 0.95
    # One that the responses contradict is not used at all.
    assert not heavy_tailed([20_000], mismatch_rate=0.22)["flagged"].any()


@pytest.mark.parametrize(("sizes", "most_left"), [([5], 0.5), ([60], 1.0), ([20_000], 1.0)])
def test_the_default_repair_never_leaves_more_wrong(sizes, most_left):
    found = heavy_tailed(sizes)
    assert (found["repaired_response"] != found["true_y"]).sum() <= most_left * found["wrong"].sum()


def test_the_papers_repair_does_without_small_blocks():
    found = heavy_tailed([20_000], repair="flagged")
    assert (found["repaired_response"] != found["true_y"]).sum() > found["wrong"].sum()
