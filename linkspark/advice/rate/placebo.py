"""The rate that a placebo linkage shows: the links that one run of it finds, over the real links."""

from dataclasses import replace

import numpy as np

from linkspark.errors import InputError
from linkspark.linkage.at_risk import AtRisk
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis

SOURCE = "placebo"
_HIGHEST_RATE = 0.75
"""Beyond it, the number of runs has more likely been left out."""
_LOWER_BOUND = (
    "The rate, {rate}, is that of {rows:,} placebo links in {runs}. It is a lower bound, as the records that were "
    "falsely linked were not left over for the placebo. If an audit gives the rate, add it."
)


def placebo_rate(analysis: Analysis, at_risk: AtRisk) -> tuple[RateEstimate, list[str]]:
    """Its error is a count's. The sandwich has that already, as each placebo link is one of its units."""
    assert analysis.prepared.placebo
    rows, runs, base = analysis.prepared.placebo.rows, analysis.linkage.placebo_runs, max(at_risk.base(0.0), 1)
    if rows > _HIGHEST_RATE * runs * base:
        raise InputError(
            f"placebo has {rows:,} links, against {base:,} real ones that can be wrong. If it pools several runs, give "
            "their number as placebo_runs. It must link only the records that the real linkage left over."
        )
    rate = at_risk.uniform(rows / runs / base, 0.0, SOURCE, np.sqrt(max(rows, 1)) / runs / base)
    warning = _LOWER_BOUND.format(rate=rate, rows=rows, runs=f"{runs} runs" if runs > 1 else "one run")
    return rate, [warning] if rows else []


def with_placebo_decoys(analysis: Analysis, rate: RateEstimate) -> RateEstimate:
    """The same rate, undone by the placebo links if there are any."""
    placebo = analysis.prepared.placebo
    if not placebo or not (placebo.rows or rate.share):
        return rate
    if not placebo.rows:
        raise InputError("placebo has no link that can be used, so it cannot say who the wrong partners are.")
    return replace(rate, placebo_per_link=placebo.rows / analysis.facts.rows, rests_on_totals=False, weight_lost=0.0)
