"""A survival model's shard becomes a table of what is known of each link."""

from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.survival_mixture.flagging import Beyond, count_decoys
from linkspark.methods.survival_mixture.odds import Partners
from linkspark.models.survival.records.by_decoys import ByDecoys
from linkspark.models.survival.spells import SpellModel
from linkspark.prepare.steps import Prepared
from linkspark.records.unjudged import left_alone


@frozen
class SurvivalLinkModel:
    spells: SpellModel
    mismatch: Mismatch | None
    """Absent where no rate can be trusted."""
    rate_error: float
    """The rate's standard error, as a share of it."""


@frozen
class SpellJudge:
    """A model, and what it needs to know of the whole of the file that it judges."""

    spells: SpellModel
    partners: Partners | None = None
    log_odds_to_flag: float = np.inf
    by_decoys: ByDecoys | None = None
    """In place of `partners`, where the shards carry decoys."""

    @classmethod
    def on(cls, model: SurvivalLinkModel, prepared: Prepared, fdr: float | None) -> "SpellJudge":
        """Without `fdr`, flags go by the p-values, and no decoys are counted."""
        if model.mismatch is None:
            return cls(model.spells)
        shards, facts = prepared.shards, prepared.facts
        if prepared.brings_records:
            found = ByDecoys.on(shards, model.spells, model.mismatch, fdr or 0.0, model.rate_error)
            return cls(model.spells, by_decoys=found)
        partners = Partners.on(shards, model.spells, model.mismatch, facts)
        if fdr is None:
            return cls(model.spells, partners)
        beyond = Beyond.of(shards.sum(partial(count_decoys, partners)))
        return cls(model.spells, partners, beyond.log_odds_to_flag(fdr, model.rate_error))

    def _doubts(self, shard: Shard) -> tuple[Array, Array, Array]:
        """By row: whether its link can be wrong, the probability that it is, and whether that is beyond the cut."""
        has_mates = shard.blocks.spread(~shard.certain)
        if self.by_decoys:
            prior, doubt, beyond = self.by_decoys(shard)
            return has_mates | (prior > 0), doubt, beyond
        if self.partners is None:
            return has_mates, np.where(has_mates, np.nan, 0.0), np.zeros(len(shard), bool)
        chunks = [(odds.prior, odds.log_odds, odds.is_judged) for odds in self.partners.odds(shard)]
        prior, log_odds, is_judged = map(np.concatenate, zip(*chunks, strict=True))
        beyond = is_judged & (log_odds >= self.log_odds_to_flag) & np.isfinite(self.log_odds_to_flag)
        return has_mates | (prior > 0), special.expit(log_odds), beyond

    def __call__(self, shard: Shard) -> pa.Table:
        assert shard.labels is not None and shard.baseline is not None
        with np.errstate(all="ignore"):
            log_risk = self.spells.log_risk(shard.x, shard.offset)
            hazard, p, log_p = self.spells.judge(
                log_risk, shard.baseline, shard.spell.time, shard.spell.event, shard.spell.entry
            )
            can_be_wrong, doubt, beyond = self._doubts(shard)
        audit = np.full(len(shard), np.nan) if shard.evidence.audit is None else shard.evidence.audit
        columns = {
            "block_size": shard.blocks.spread(shard.size),
            **({} if shard.spell.entry is None else {"entry": shard.spell.entry}),
            "time": shard.spell.time,
            "event": shard.spell.event,
            "fitted": hazard,
            "p_value": p,
            "log_p": np.nan_to_num(log_p),
            "tested": can_be_wrong,
            "mismatch_probability": np.where(np.isnan(audit), doubt, 1 - audit),
            "beyond_decoy_cut": beyond,
            "known_wrong": audit == 0,
        }
        return left_alone(pa.table(columns | dict(zip(shard.labels.column_names, shard.labels.columns, strict=True))))
