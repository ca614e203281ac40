"""A rate that differs by group within a block."""

import numpy as np
import pandas as pd
import pytest
from linked_files import swapped

import linkspark


@pytest.mark.parametrize("block_size", [3, 20])
def test_the_doubtful_group_swaps_mostly_within_itself(block_size):
    """Drawing partners evenly from the block would put the group's effect a tenth too high."""
    rng, own = np.random.default_rng(0), np.arange(30_000)
    frame = pd.DataFrame({"block": own // block_size, "group": rng.integers(0, 2, len(own))})
    source = swapped(rng, own, frame["block"].to_numpy(), rng.random(len(own)) < np.where(frame["group"], 0.3, 0.05))
    frame["y"] = (2 * frame["group"] + rng.normal(size=len(own))).to_numpy()[source]
    frame["rate"] = pd.Series(source != own).groupby(frame["group"]).transform("mean")
    quick = {"methods": "unmixed,blue", "records": False, "sensitivity": False}
    result = linkspark.fit(frame, "y ~ group", block_by="block", mismatch_rate="rate", **quick)
    assert result["unmixed"].params["group"] == pytest.approx(2, abs=0.04)
    assert "here that differs" in result.to_dict()["left_out"]["blue"]
