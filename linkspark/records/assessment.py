"""A shard becomes a table of what is known of each link."""

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.engine.shard import Shard
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.records.bounds import recovery_bounds
from linkspark.records.posterior import LinkJudge
from linkspark.records.pvalues import p_values
from linkspark.records.unjudged import left_alone

TRAVELLING = ("y", "weight", "trials", roles.ID)
"""What goes with a response when it moves. The receiving row gets it as `new_<name>`."""
_MOST_LOST = 0.2
"""Of a block's rows. Beyond it, a row's true response is too often not in the file for moves to help."""


def assess(judge: LinkJudge, with_covariates: bool, shard: Shard) -> pa.Table:
    assert shard.labels is not None
    model, spread, rows = judge.model, shard.blocks.spread, len(shard)
    with np.errstate(all="ignore"):
        eta = shard.predictor(model.beta)
        mu = model.family.mean(eta)
        p, log_p = p_values(model.family, shard.y, mu, shard.weight)
        posterior = judge(shard, mu)
        offsets = model.offsets(shard) if model.offsets else np.full(rows, np.nan)
        # With decoys the covariates of a wrong link may be another's too, so its fitted value is no guide.
        bound = np.full(rows, np.nan) if shard.decoys else spread(recovery_bounds(model.family, mu, shard))
    columns = {
        "y": shard.y,
        "weight": shard.weight,
        "trials": np.ones(rows) if shard.trials is None else shard.trials,
        "eta": eta,
        "mu": mu,
        "p_value": p,
        "log_p": log_p,
        "tested": posterior.can_be_wrong,
        "repairable": spread(shard.lost <= _MOST_LOST * (shard.size + shard.lost)),
        "block": shard.blocks.index.astype(np.int32),
        "block_size": spread(shard.size),
        "split": np.full(rows, -1 if shard.part_of is None else shard.part_of, np.int32),
        "mismatch_offset": offsets,
        "recovery_bound": bound,
        "mismatch_probability": posterior.mismatch,
        "expected_y": np.where(posterior.mismatch == 0, shard.y, np.nan) if shard.decoys else posterior.mean,
        "log_move": posterior.log_move,
        "stays_in_block": posterior.stays_in_block,
        "beyond_decoy_cut": posterior.beyond_decoy_cut,
        "known_wrong": np.zeros(rows, bool) if shard.evidence.audit is None else shard.evidence.audit == 0,
    }
    if with_covariates:
        x = pa.FixedSizeListArray.from_arrays(pa.array(dense(shard.x).ravel()), shard.x.shape[1])
        columns |= {"x": x, "offset": shard.offset}
    return left_alone(pa.table(columns | dict(zip(shard.labels.column_names, shard.labels.columns, strict=True))))


def column(table: pa.Table, name: str) -> Array:
    return table[name].to_numpy()


def tested_log_p(table: pa.Table) -> Array:
    return column(table, "log_p")[column(table, "tested")]


def tiebreak(table: pa.Table) -> Array:
    return row_hashes(table, [roles.ID])


def received(table: pa.Table, responses: pa.Table) -> pa.Table:
    for name in TRAVELLING:
        table = table.append_column(f"new_{name}", responses[name])
    return table
