"""Levels that lie in one cluster. Their residuals sum to zero there, so a sandwich sees none of their variance."""

from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.selection import Scan
from linkspark.engine.stats import Largest, Stats
from linkspark.formula.design import Design
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.study.strata import CLUSTER, STRATUM


def lone_level_warnings(design: Design, scan: Scan) -> list[str]:
    """`scan` is over the rows that have weight."""
    found = scan(partial(_cluster_ends, design)) if design.levels else {}
    counts = {name: int(np.sum(ends.value[0] == ~ends.value[1])) for name, ends in found.items()}
    return [
        f"{count:,} of the levels of {name} lie in one cluster each, and so show no variance. The standard errors of "
        "their terms, or of all its terms if the reference is one of them, are far too small."
        for name, count in counts.items()
        if count and len(design.levels[name]) > 1
    ]


def _cluster_ends(design: Design, table: pa.Table) -> Stats:
    """By level: the largest hash of a cluster, and the complement of the smallest."""
    hashes, found = row_hashes(table, [name for name in (STRATUM, CLUSTER) if name in table.column_names]), {}
    for name, levels in design.levels.items():
        level = design.known_levels(design.formula.factors[name], table).to_numpy()
        ends = np.zeros((2, len(levels)), np.uint64)
        np.maximum.at(ends[0], level, hashes)
        np.maximum.at(ends[1], level, ~hashes)
        found[name] = Largest(ends)
    return found
