"""A shard becomes a table of what is known of each link, and that table is flagged and repaired."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.links.bounds import recovery_bounds
from linkspark.links.link_model import LinkModel
from linkspark.links.pvalues import p_values
from linkspark.links.recovery import LARGEST_ASSIGNMENT, by_assignment, by_sorting
from linkspark.prepare import roles
from linkspark.prepare.hashing import row_hashes

TRAVELLING = ("y", "weight", "trials", roles.ID)
"""What goes with a response when it moves. The receiving row gets it as `new_<name>`."""
_LARGEST_POSTERIOR = 64
_MOST_LOST = 0.2
"""Of a block's rows. Beyond it, a row's true response is too often not in the file for moves to help."""


def assess(model: LinkModel, with_covariates: bool, shard: Shard) -> pa.Table:
    assert shard.labels is not None
    spread, rows = shard.blocks.spread, len(shard)
    with np.errstate(all="ignore"):
        eta = shard.predictor(model.beta)
        mu = model.family.mean(eta)
        p, log_p = p_values(model.family, shard.y, mu, shard.weight)
        posterior = model.posterior(shard) if model.posterior else None
        offsets = model.offsets(shard) if model.offsets else np.full(rows, np.nan)
        bound = spread(recovery_bounds(model.family, mu, shard))
    certain = spread(shard.certain)
    columns = {
        "y": shard.y,
        "weight": shard.weight,
        "trials": np.ones(rows) if shard.trials is None else shard.trials,
        "eta": eta,
        "mu": mu,
        "p_value": p,
        "log_p": log_p,
        "tested": ~certain,
        "repairable": spread((shard.size > 1) & (shard.lost <= _MOST_LOST * (shard.size + shard.lost))),
        "block": shard.blocks.index.astype(np.int32),
        "block_size": spread(shard.size),
        "split": np.full(rows, -1 if shard.part_of is None else shard.part_of, np.int32),
        "mismatch_offset": offsets,
        "recovery_bound": bound,
        "mismatch_probability": posterior.mismatch if posterior else np.where(certain, 0.0, np.nan),
        "expected_y": posterior.mean if posterior else np.where(certain, shard.y, np.nan),
        "log_move": posterior.log_move if posterior else np.zeros(rows),
    }
    if with_covariates:
        x = pa.FixedSizeListArray.from_arrays(pa.array(dense(shard.x).ravel()), shard.x.shape[1])
        columns |= {"x": x, "offset": shard.offset}
    return pa.table(columns | dict(zip(shard.labels.column_names, shard.labels.columns, strict=True)))


def column(table: pa.Table, name: str) -> Array:
    return table[name].to_numpy()


def tested_log_p(table: pa.Table) -> Array:
    return column(table, "log_p")[column(table, "tested")]


def tiebreak(table: pa.Table) -> Array:
    return row_hashes(table, [roles.ID])


@dataclass(frozen=True)
class Repair:
    family: Family
    mode: str
    log_cutoff: float

    def flag(self, table: pa.Table) -> pa.Table:
        """Adds `flagged`, and `movable` for the rows that take part in the repair."""
        flagged = column(table, "tested") & (column(table, "log_p") <= self.log_cutoff)
        movable = flagged if self.mode == "flagged" else np.full(len(table), self.mode != "none")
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
        source, rows = np.arange(len(table)), np.flatnonzero(column(table, "movable"))
        if len(rows):
            block, eta, mu, y, w = (column(table, name)[rows] for name in (block_name, "eta", "mu", "y", "weight"))
            blocks = Segments.of_runs(block)
            by_posterior = self._by_posterior(table)[rows]
            # Where weights travel with the responses, sorting no longer maximises the likelihood.
            uneven = (blocks.min(w) < blocks.max(w)) & (blocks.sizes <= LARGEST_ASSIGNMENT)
            assigned = by_posterior[blocks.starts] | (
                uneven & (column(table, "block_size")[rows[blocks.starts]] <= LARGEST_ASSIGNMENT)
            )
            log_move = np.where(by_posterior, column(table, "log_move")[rows], 0.0)
            with np.errstate(all="ignore"):
                source[rows] = rows[by_assignment(self.family, blocks, assigned, eta, y, w, log_move)]
            rest = np.flatnonzero(blocks.spread(~assigned & (blocks.sizes > 1)))
            if len(rest):
                moves = by_sorting(block[rest], mu[rest], y[rest], tiebreak(table)[rows[rest]])
                source[rows[rest]] = rows[rest[moves]]
        return received(table, table.select(TRAVELLING).take(source))


def received(table: pa.Table, responses: pa.Table) -> pa.Table:
    for name in TRAVELLING:
        table = table.append_column(f"new_{name}", responses[name])
    return table
