"""What the fit and the rate together say of each link."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import over_split_blocks
from linkspark.methods.likelihood.binned import part_histogram
from linkspark.methods.likelihood.posterior import posterior_terms
from linkspark.methods.residuals import tabulate
from linkspark.records.decoys import Verdicts, verdicts
from linkspark.records.link_model import LinkModel


class Posterior(NamedTuple):
    """By row of a shard. Without a rate, the numbers are NaN for the rows that could be wrong."""

    can_be_wrong: Array
    mismatch: Array
    """The probability that its link is wrong."""
    mean: Array
    """The expected value of its true response, on the scale of `Shard.y`."""
    log_move: Array
    """Log prior weight of its receiving one given block-mate's response, against keeping its own."""
    stays_in_block: Array
    """The chance that its true response is in its block, if its link is wrong."""
    beyond_decoy_cut: Array


@frozen
class LinkJudge:
    """A model, and what it needs to know of the whole of the file that it judges."""

    model: LinkModel
    by_decoys: Verdicts | None = None
    histograms: Stats = field(default_factory=dict)

    @classmethod
    def on(cls, shards: ShardSet, model: LinkModel, fdr: float, has_split_blocks: bool) -> "LinkJudge":
        by_decoys, histograms = None, {}
        if model.mismatch and not (model.distribution and model.tails_hold):
            by_decoys = verdicts(run(shards, tabulate(model.plane, model.mismatch)), fdr, model.rate_error)
        if model.mismatch and model.distribution and has_split_blocks:
            histograms = run(shards, over_split_blocks(partial(part_histogram, model.distribution.grid, model.beta)))
        return cls(model, by_decoys, histograms)

    def __call__(self, shard: Shard, mu: Array) -> Posterior:
        model, rows = self.model, len(shard)
        has_mates = shard.blocks.spread(~shard.certain)
        if model.mismatch is None:
            unknown = np.where(has_mates, np.nan, 0.0)
            return Posterior(has_mates, unknown, shard.y + unknown, np.zeros(rows), np.ones(rows), np.zeros(rows, bool))
        chances = model.mismatch.chances(shard)
        band = model.plane.band_of(shard, shard.y) if self.by_decoys else None
        if model.distribution:
            family, grid = model.distribution.family, model.distribution.grid
            terms, log_move = posterior_terms(family, model.beta, model.mismatch, grid, self.histograms, shard)
            doubt, mean = terms.mismatch, terms.mean
        else:
            assert self.by_decoys
            doubt = special.expit(special.logit(chances.wrong) + self.by_decoys.log_ratio[band])
            mean = shard.y + doubt * (mu - shard.y)
            mates = shard.blocks.spread(np.maximum(shard.size + shard.lost - 1, 1))
            log_move = special.logit(np.clip(chances.within, 1e-12, 1 - 1e-12)) - np.log(mates)
        if shard.evidence.audit is not None:
            checked = ~np.isnan(shard.evidence.audit)
            doubt = np.where(checked, 1 - shard.evidence.audit, doubt)
            mean = np.where(checked, np.where(shard.evidence.audit == 1, shard.y, mu), mean)
        beyond = self.by_decoys.flagged[band] if self.by_decoys else np.zeros(rows, bool)
        stays = 1 - chances.stray / np.maximum(chances.wrong, 1e-300)
        return Posterior(has_mates | (chances.wrong > 0), doubt, mean, log_move, stays, beyond)
