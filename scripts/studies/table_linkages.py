"""Tables of means on the seven real Splink linkages, against the table with every link right.

Distance is the root mean square gap over the cells, margins apart, in the right table's standard errors. A table that
is not corrected counts with its plain figures.

    python scripts/studies/table_linkages.py [groupings, such as female,age_third]
"""

import logging
import sys

import numpy as np
import pandas as pd
from real_linkages import SEVEN, RealLinkage, harmed, real_linkage

import linkspark

GROUPINGS = ["female", "female,age_half", "female,age_third", "female,origin"]


def with_groupings(frame: pd.DataFrame, linkage: RealLinkage) -> pd.DataFrame:
    def part(count: int) -> np.ndarray:
        return np.searchsorted(linkage.truth["age"].quantile(np.arange(1, count) / count), frame["age"])

    origin = next(name for name in ("eth", "region", "married") if name in linkage.truth)
    return frame.assign(age_half=part(2), age_third=part(3), origin=frame[origin])


def cells(frame: pd.DataFrame, linkage: RealLinkage, by: list[str], **settings: object) -> pd.DataFrame:
    found = linkspark.table(with_groupings(frame, linkage), "y", by, id="unique_id", **settings).to_frame()
    return found[(found[by] != "(all)").all(axis=1)].set_index(by)


def distances(linkage: RealLinkage, by: list[str]) -> dict[str, float]:
    linked, right = linkage.linked, cells(linkage.truth, linkage, by)
    pairs = {"pairs": linkage.pairs, "register": with_groupings(linkage.register, linkage)}
    tables = {
        "plain": cells(linked, linkage, by),
        "links over 0.9": cells(linked[linked["match_probability"] > 0.9], linkage, by),
        "link_probability": cells(linked, linkage, by, link_probability="match_probability"),
        "rate, linked_on": cells(linked, linkage, by, mismatch_rate=linkage.rate, linked_on=linkage.linked_on),
        "rate, pairs": cells(linked, linkage, by, mismatch_rate=linkage.rate, **pairs),
    }
    gaps = {name: one["corrected"].fillna(one["plain"]) - right["plain"] for name, one in tables.items()}
    return {name: float(np.sqrt(((gap / right["plain_se"]) ** 2).mean())) for name, gap in gaps.items()}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for groupings in sys.argv[1:] or GROUPINGS:
        found = pd.DataFrame({name: distances(real_linkage(name), groupings.split(",")) for name in SEVEN}).T
        harms = found.apply(harmed, args=(found["plain"],)).sum()
        summary = pd.DataFrame({"median": found.median(), "worst": found.max(), "harmed": harms}).T
        print(f"By {groupings}\n{pd.concat([found, summary]).round(2).to_string()}\n", flush=True)
