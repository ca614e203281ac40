"""The p-value at or below which a link is flagged, found exactly without gathering the p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.selection import Cells, Scan, narrow, order_statistics
from linkspark.records.assessment import column


@dataclass(frozen=True)
class Rule:
    fdr: float = 0.05
    threshold: float | None = None
    top_k: int | None = None

    @property
    def is_by_fdr(self) -> bool:
        return not (self.threshold or self.top_k)

    def describe(self) -> dict[str, Any]:
        if self.threshold or self.top_k:
            return {"threshold": self.threshold} if self.threshold else {"top_k": self.top_k}
        return {"fdr": self.fdr}

    def log_cutoff(self, scan: Scan, log_p: Callable[[Any], Array], tested: int) -> float:
        if self.threshold:
            return float(np.log(self.threshold))
        if not tested:
            return -np.inf
        if self.top_k:
            return float(order_statistics(scan, log_p, np.array([min(self.top_k, tested) - 1]))[0])

        def may_hold_the_last(cells: Cells) -> Array:
            """Benjamini and Hochberg flag up to the last p with p ≤ q·rank/n."""
            line = np.log(self.fdr * (cells.below + cells.count) / tested)
            surely = np.flatnonzero(cells.high <= line)
            return (cells.low <= line) & (np.arange(len(line)) >= (surely[-1] if len(surely) else 0))

        found = narrow(scan, log_p, may_hold_the_last)
        return float(found.low[-1]) if len(found.low) else -np.inf


def is_flagged(table: pa.Table, log_cutoff: float | None, by_fdr: bool) -> Array:
    """For an assessed table. Without a cutoff for the p-value, by the decoys."""
    flagged = column(table, "beyond_decoy_cut") if log_cutoff is None else column(table, "log_p") <= log_cutoff
    if by_fdr:
        # What is known of a link counts too: the linker may be sure of it, or a clerk may have seen it.
        vouched_for = column(table, "mismatch_probability") < 0.5 if log_cutoff is None else False
        flagged = (flagged & ~np.asarray(vouched_for)) | column(table, "known_wrong")
    return flagged & column(table, "tested")
