"""Each link's doubt where it brought more than the follow-up: how common its p-value is among the decoys."""

from functools import partial

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.residuals import BANDS, BANDS_PER_DOUBLING, tabulate_written_out
from linkspark.models.survival.spells import SpellModel
from linkspark.records.decoys import Verdicts, verdicts


@frozen
class ByDecoys:
    spells: SpellModel
    mismatch: Mismatch
    found: Verdicts

    @classmethod
    def on(cls, shards: ShardSet, spells: SpellModel, mismatch: Mismatch, fdr: float, rate_error: float) -> "ByDecoys":
        table = run(shards, tabulate_written_out(partial(_bands, spells), mismatch))
        return cls(spells, mismatch, verdicts(table, fdr, rate_error))

    def __call__(self, shard: Shard) -> tuple[Array, Array, Array]:
        """By row: the chance of a wrong link before its follow-up is seen, and after; and whether it is flagged."""
        prior, band = self.mismatch.chances(shard).wrong, _bands(self.spells, shard)
        return prior, special.expit(special.logit(prior) + self.found.log_ratio[band]), self.found.flagged[band]


def _bands(spells: SpellModel, rows: Shard) -> Array:
    """Too short is one side and too long the other. The p-value is taken as a normal residual's would be."""
    assert rows.baseline is not None
    spell, log_risk = rows.spell, spells.log_risk(rows.x, rows.offset)
    hazard, _, log_p = spells.judge(log_risk, rows.baseline, spell.time, spell.event, spell.entry)
    residual = np.sqrt(np.maximum(-2 * np.nan_to_num(log_p), 1e-300))
    band = np.clip(BANDS_PER_DOUBLING * np.log2(residual) + BANDS / 2, 0, BANDS - 1).astype(np.int64)
    return np.asarray((hazard > np.log(2)) * BANDS + band)
