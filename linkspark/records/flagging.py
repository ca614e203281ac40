"""The p-value at or below which a link is flagged, found exactly without gathering all the p-values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.selection import Cells, Scan, narrow, order_statistics
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.records.assessment import column

_BINS, _BINS_PER_UNIT = 4096, 128
"""Of log p, below zero. The first bin takes all that is smaller."""
_MOST_GATHERED = 1_000_000


class Cutoff(NamedTuple):
    log_p: float
    rows: int
    """Those at or below it."""


def _bin(log_p: Array) -> Array:
    return np.maximum(np.floor(np.fmin(log_p, 0) * _BINS_PER_UNIT) + _BINS, 0).astype(np.int64)


def log_p_histogram(log_p: Array) -> Array:
    return np.bincount(_bin(log_p), minlength=_BINS + 1)


def _in_bins(log_p: Callable[[Any], Array], is_wanted: Array, piece: Any) -> Stats:
    values = log_p(piece)
    return {"values": [values[is_wanted[_bin(values)]]]}


@frozen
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
        found = narrow(scan, log_p, partial(self._may_hold_the_last, tested))
        return float(found.low[-1]) if len(found.low) else -np.inf

    def cutoff_in_one_scan(self, scan: Scan, log_p: Callable[[Any], Array], histogram: Array) -> Cutoff | None:
        """The same for a false discovery rate, given `log_p_histogram`. None if too many values lie near it."""
        bins = np.flatnonzero(histogram)
        count, tested, low = histogram[bins], int(histogram.sum()), (bins - _BINS) / _BINS_PER_UNIT
        cells = Cells(np.where(bins > 0, low, -np.inf), low + 1 / _BINS_PER_UNIT, np.cumsum(count) - count, count)
        is_wanted = np.zeros(len(histogram), bool)
        is_wanted[bins] = self._may_hold_the_last(tested, cells)
        if histogram[is_wanted].sum() > _MOST_GATHERED:
            return None
        pieces = scan(partial(_in_bins, log_p, is_wanted))["values"] if is_wanted.any() else [np.zeros(0)]
        values = np.sort(np.concatenate(pieces))
        ranks = np.cumsum(histogram * ~is_wanted)[_bin(values)] + np.arange(1, len(values) + 1)
        passing = np.flatnonzero(values <= np.log(self.fdr * ranks / tested))
        return Cutoff(float(values[passing[-1]]), int(ranks[passing[-1]])) if len(passing) else Cutoff(-np.inf, 0)

    def _may_hold_the_last(self, tested: int, cells: Cells) -> Array:
        """Benjamini and Hochberg flag up to the last p with p ≤ q·rank/n."""
        line = np.log(self.fdr * (cells.below + cells.count) / tested)
        surely = np.flatnonzero(cells.high <= line)
        return (cells.low <= line) & (np.arange(len(line)) >= (surely[-1] if len(surely) else 0))


def is_flagged(table: pa.Table, log_cutoff: float | None, by_fdr: bool) -> Array:
    """For an assessed table. Without a cutoff for the p-value, by the decoys."""
    flagged = column(table, "beyond_decoy_cut") if log_cutoff is None else column(table, "log_p") <= log_cutoff
    if by_fdr:
        # What is known of a link counts too: the linker may be sure of it, or a clerk may have seen it.
        vouched_for = column(table, "mismatch_probability") < 0.5 if log_cutoff is None else False
        flagged = (flagged & ~np.asarray(vouched_for)) | column(table, "known_wrong")
    return flagged & column(table, "tested")
