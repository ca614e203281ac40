"""How the plain fit moves as doubtful links are left out: a higher threshold trades wrong links for missed ones."""

from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows
from linkspark.methods.analysis import Analysis
from linkspark.methods.method import Plan
from linkspark.methods.suite import Suite

_THRESHOLDS = np.array([0.0, 0.5, 0.8, 0.9, 0.95, 0.99])


@frozen
class Threshold:
    lowest: float
    """The least probability that a link may have."""
    links: int
    expected_wrong: float
    """Among those links, by the linker's own probabilities."""

    @property
    def name(self) -> str:
        return f"(links from {self.lowest!r})"


def _probability(shard: Shard) -> Array:
    assert shard.evidence.link_probability is not None
    return np.where(shard.safe, 1.0, shard.evidence.link_probability)


def _from(lowest: float, shard: Shard) -> Shard:
    return replace(shard, weight=shard.weight * (_probability(shard) >= lowest))


def _by_band(shard: Shard) -> Array:
    probability = _probability(shard)
    band = np.searchsorted(_THRESHOLDS, probability, side="right") - 1
    counts = np.ones(len(shard)) if shard.analysis_weight is None else 1.0 * (shard.analysis_weight > 0)
    return np.array([np.bincount(band, by, len(_THRESHOLDS)) for by in (counts, counts * (1 - probability))])


def plan_thresholds(suite: Suite, min_cell: int) -> list[Threshold]:
    """Add their fits to the suite, to share the methods' passes. None are planned without `link_probability`."""
    analysis = suite.analysis
    if not analysis.linkage.link_probability:
        return []
    bands = run(analysis.prepared.shards, over_rows(_by_band))
    links, wrong = np.cumsum(bands[:, ::-1], axis=1)[:, ::-1]
    chosen = [Threshold(0.0, int(links[0]), float(wrong[0]))]
    for lowest, kept, kept_wrong in zip(_THRESHOLDS[1:], links[1:], wrong[1:], strict=True):
        # Two fits that differ by a few rows would give those rows away.
        if min(kept, chosen[-1].links - kept) >= min_cell and kept > analysis.problem.columns:
            chosen.append(Threshold(float(lowest), int(kept), float(kept_wrong)))
    for threshold in chosen:
        suite.add(threshold.name, partial(_plan, analysis, threshold.lowest))
    return chosen


def _plan(analysis: Analysis, lowest: float) -> Plan:
    plain = analysis.fitting.plain(partial(_from, lowest))
    return Plan(plain, analysis.fitting.start_of_view, analysis.starts.shards, plain)
