"""Flagging the links of an assessed table, and moving responses within its blocks."""

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.records.assessment import TRAVELLING, column, received, tiebreak
from linkspark.records.flagging import is_flagged
from linkspark.records.recovery import LARGEST_ASSIGNMENT, by_assignment, by_sorting

_LARGEST_POSTERIOR = 64
_LARGEST_CAUTIOUS = 100
"""In a larger block so many wrong responses fit a row about as well that its own cannot be picked out."""
_FITS_BETTER = 0.25
"""A response can be the row's own only if it leaves at most this share of the deviance: half the residual."""
_SUREST_FLAG = 0.97
_GAIN_OVER_LOSS = 2.0
"""The expectations are rough, so the responses put right must clearly outnumber those put wrong."""


@frozen
class Repair:
    family: Family
    mode: str
    log_cutoff: float | None
    """Of the p-value. None flags by the decoys instead."""
    by_fdr: bool = False
    unflagged_share: float = 1.0
    """Of the wrong links. It is the chance that one wrong response fits some other row by luck."""

    def is_flagged(self, table: pa.Table) -> Array:
        return is_flagged(table, self.log_cutoff, self.by_fdr)

    def flag(self, table: pa.Table) -> pa.Table:
        """Adds `flagged`, and `movable` for the rows that take part in the repair."""
        flagged = self.is_flagged(table)
        movable = flagged if self.mode in ("flagged", "cautious") else np.full(len(table), self.mode != "none")
        if self.mode == "cautious":
            movable = movable & (column(table, "block_size") <= _LARGEST_CAUTIOUS) & (column(table, "split") < 0)
        if self.mode == "posterior":
            doubt, block = column(table, "mismatch_probability"), column(table, "block")
            # With under half a mismatch expected in a block, the links as they are must be the most probable.
            movable = np.where(self._by_posterior(table), np.bincount(block, doubt)[block] >= 0.5, doubt > 0.5)
        table = table.append_column("flagged", pa.array(flagged))
        return table.append_column("movable", pa.array(movable & column(table, "repairable")))

    def _by_posterior(self, table: pa.Table) -> Array:
        small = (column(table, "block_size") <= _LARGEST_POSTERIOR) & (column(table, "split") < 0)
        return small & (self.mode == "posterior")

    def within_blocks(self, table: pa.Table, block_name: str = "block") -> pa.Table:
        """For a flagged table that holds all the movable rows of its blocks, sorted by block."""
        responses, block = table.select(TRAVELLING), column(table, block_name)
        # Most blocks have nothing to exchange.
        rows = np.flatnonzero(np.bincount(block, column(table, "movable"))[block] > 1)
        if not len(rows):
            return received(table, responses)
        source = np.arange(len(table))
        source[rows] = rows[self._sources(table.take(rows) if len(rows) < len(table) else table, block_name)]
        return received(table, responses.take(source))

    def _sources(self, table: pa.Table, block_name: str) -> Array:
        """For each row, the one whose response it takes."""
        source, rows = np.arange(len(table)), np.flatnonzero(column(table, "movable"))
        source[rows] = rows[self._recovered(table, rows, block_name)]
        return np.where(self._pays(table, source), source, np.arange(len(table))) if self.mode == "cautious" else source

    def _recovered(self, table: pa.Table, rows: Array, block_name: str) -> Array:
        """For each of these rows, the one among them whose response it takes."""
        block, eta, mu, y, w = (column(table, name)[rows] for name in (block_name, "eta", "mu", "y", "weight"))
        blocks, by_posterior = Segments.of_runs(block), self._by_posterior(table)[rows]
        # Where weights travel with the responses, sorting no longer maximises the likelihood.
        uneven = (blocks.min(w) < blocks.max(w)) & (
            column(table, "block_size")[rows[blocks.starts]] <= LARGEST_ASSIGNMENT
        )
        assigned = by_posterior[blocks.starts] | uneven
        log_move = np.where(by_posterior, column(table, "log_move")[rows], 0.0)
        with np.errstate(all="ignore"):
            source = by_assignment(self.family, blocks, assigned, eta, y, w, log_move)
        rest = np.flatnonzero(blocks.spread(~assigned & (blocks.sizes > 1)))
        if len(rest):
            source[rest] = rest[by_sorting(block[rest], mu[rest], y[rest], tiebreak(table)[rows[rest]])]
        return source

    def _pays(self, table: pa.Table, source: Array) -> Array:
        """By row: whether the moves in its block are expected to leave fewer wrong responses.

        A row loses if its link was right. It gains if its link was wrong, the new response fits it, and that response
        is its own and not one of the block's other wrong responses that fit by luck.
        """
        block, y, mu = (column(table, name) for name in ("block", "y", "mu"))
        doubt = np.minimum(np.nan_to_num(column(table, "mismatch_probability")), _SUREST_FLAG)
        with np.errstate(all="ignore"):
            fits = self.family.deviance(y[source], mu) < _FITS_BETTER * self.family.deviance(y, mu)
        rivals = np.maximum(np.bincount(block, doubt)[block] - doubt - doubt[source], 0) * self.unflagged_share
        changed = y[source] != y
        gain = changed * fits * doubt * column(table, "stays_in_block") / (1 + rivals)
        loss = changed * (1 - doubt)
        return (np.bincount(block, gain) > _GAIN_OVER_LOSS * np.bincount(block, loss))[block]
