"""The odds that a link is wrong, from the rate and the likelihood of its follow-up y:

    odds = prior odds · (the mean of f(y | x) over its possible wrong partners)/f(y | its own x),

with f(y | x) = (r·h₀)ᵈ·exp(−r·A). Those partners are the mixture's donors. The same odds for a donor with y are a
decoy's, so one set of pairs gives both.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.survival_mixture.donors import BLOCK, FILE, OWN, Donors, Likelihoods, Pooling, prior_chances
from linkspark.models.survival.spells import SpellModel
from linkspark.prepare.file_facts import FileFacts

_CHUNK = 8192
"""Responses whose pairs with their donors are held at one time."""
_TINY = 1e-300
_LEAST_SHARE = 1e-9
"""Of a pool's likelihood that is left when a row's own is taken out. Less is rounding."""


@frozen
class Partners:
    """A model and a rate, with what they need to know of the whole file."""

    spells: SpellModel
    mismatch: Mismatch
    mean_log_risk: float
    needs_file: bool
    """Whether a wrong partner can be a stray, or a row that its block has lost."""
    pools: Stats = field(default_factory=dict)
    """The pools that span shards, from `pool_sums`."""

    @classmethod
    def on(cls, shards: ShardSet, spells: SpellModel, mismatch: Mismatch, facts: FileFacts) -> "Partners":
        means = facts.means_with_offset[None]
        mean_log_risk = float(spells.log_risk(means[:, :-1], means[:, -1])[0])
        needs_file = mismatch.has_strays or facts.complete_sizes.counts.sum() < facts.blocks
        partners = cls(spells, mismatch, mean_log_risk, bool(needs_file))
        return replace(partners, pools=shards.sum(partners.pool_sums)) if needs_file or facts.split_blocks else partners

    @property
    def _pooling(self) -> Pooling:
        return Pooling(self.mismatch, len(self.spells.curves), np.array([-self.mean_log_risk, 1, 0]), self.needs_file)

    def _by_risk(self, shard: Shard) -> Shard:
        """Its one column is log r. The rows that are in the fit stand in for the register's, as for all decoys."""
        log_risk = self.spells.log_risk(shard.x, shard.offset)
        return replace(shard, x=log_risk[:, None], offset=np.zeros(len(shard)), other_pool=None, unknown=shard.lost)

    def pool_sums(self, shard: Shard) -> Stats:
        return self._pooling.pool_sums(self._by_risk(shard)) if len(shard) else {}

    def odds(self, shard: Shard) -> Iterator["Odds"]:
        if not len(shard):
            return
        shard = self._by_risk(shard)
        chances, prior = prior_chances(self.mismatch, shard), self.mismatch.chances(shard).wrong
        donors = self._pooling.donors(shard, self.pools, chances.max(axis=1) > 0)
        donors = [one for one in donors if one.kind != OWN and self.spells.curves[one.stratum]]
        own_share = shard.blocks.spread(1 / shard.size)
        for first in range(0, len(shard), _CHUNK):
            some = slice(first, first + _CHUNK)
            yield Odds(self.spells, shard, some, donors, chances[:, some], prior[some], own_share[some])


@dataclass
class Odds:
    """For some of a shard's responses. Likelihoods are relative to that of a fresh draw, its chance included."""

    spells: SpellModel
    shard: Shard
    responses: slice
    donors: list[Donors]
    chances: Array
    """By kind of donor and response."""
    prior: Array
    own_share: Array
    """The chance that a draw from the block is the row itself."""

    def __post_init__(self) -> None:
        shard, some, curves = self.shard, self.responses, self.spells.curves
        assert shard.baseline is not None
        time, event, entry = (
            shard.spell.time[some],
            shard.spell.event[some],
            None if shard.spell.entry is None else shard.spell.entry[some],
        )
        unknown, log_risk = np.full(len(time), np.nan), np.asarray(shard.x[some, 0])
        exposure = np.array([curve.over(time, entry) if curve else unknown for curve in curves])
        # With one stratum the baseline's rate cancels.
        log_rate = np.array([curve.log_rate(time) * event if curve and curves[1:] else 0 * time for curve in curves])
        own = shard.baseline[some], np.arange(len(time))
        log_own = log_rate[own] + event * log_risk - np.exp(log_risk) * exposure[own]
        of_log_risk, log_drawn = np.array([0.0, 1.0, 0.0]), np.full(len(time), -np.inf)
        pairs = [one.likelihoods(of_log_risk, some, 1.0 * event, exposure[one.stratum]) for one in self.donors]
        scales = [found.log_scale + log_rate[one.stratum] for one, found in zip(self.donors, pairs, strict=True)]
        for one, found, scale in zip(self.donors, pairs, scales, strict=True):
            total = found.relative @ np.ones(len(found.risk))
            log_drawn = np.logaddexp(log_drawn, scale + np.log(self.chances[one.kind] * total))
        self._log_own, self._pairs = log_own - log_drawn, pairs
        self._log_scales = [scale - log_drawn for scale in scales]

    @property
    def drawn(self) -> Array:
        """The chance of a fresh draw, which may hit the right partner again."""
        return np.asarray(self.chances[BLOCK] + self.chances[FILE])

    @cached_property
    def _redrawn(self) -> Array:
        """The chance that it does."""
        return np.asarray(self.chances[BLOCK] * self.own_share)

    @property
    def moved(self) -> Array:
        """The chance that it does not."""
        return np.asarray(self.drawn - self._redrawn)

    @cached_property
    def _log_prior_odds(self) -> Array:
        """Over the chance that the wrong partners' likelihood has in it."""
        return np.asarray(special.logit(self.prior) - np.log(np.maximum(self.moved, _TINY)))

    def _log_odds(self, log_likelihood: Array, rows: Array | slice) -> Array:
        others = np.maximum(1 - self._redrawn[rows] * np.exp(log_likelihood), _LEAST_SHARE)
        return np.asarray(self._log_prior_odds[rows] + np.log(others) - log_likelihood)

    @cached_property
    def is_judged(self) -> Array:
        """Whether the row has a baseline, and wrong partners to be compared with."""
        return np.asarray(np.isfinite(self._log_own) & (self.moved > 0))

    @cached_property
    def log_odds(self) -> Array:
        """Of each link. Those of the prior, where it is not judged."""
        return np.where(self.is_judged, self._log_odds(self._log_own, slice(None)), special.logit(self.prior))

    def doubtful_decoys(self) -> Iterator[tuple[Array, Array]]:
        """The log-odds of those that may be more likely wrong than right, and how often each is expected."""
        for donors, pairs, log_scale in zip(self.donors, self._pairs, self._log_scales, strict=True):
            even = np.where(self.is_judged & np.isfinite(log_scale), np.exp(self._log_prior_odds - log_scale), 0.0)
            rows, share, relative = self._below(donors, pairs, even)
            log_likelihood = np.log(np.maximum(relative / share, _TINY)) + log_scale[rows]
            yield self._log_odds(log_likelihood, rows), self.chances[donors.kind][rows] * share

    def _below(self, donors: Donors, pairs: Likelihoods, limit: Array) -> tuple[Array, Array, Array]:
        """The response, the share and `relative` of each pair whose likelihood is under its response's limit."""
        if not sparse.issparse(pairs.relative):
            by_donor = np.asarray(pairs.relative).T
            donor, rows = np.nonzero(by_donor < np.outer(donors.share, limit))
            return rows, donors.share[donor], by_donor[donor, rows]
        assert donors.pools is not None and donors.pool_of is not None
        found = sparse.coo_array(pairs.relative)
        share = donors.share[donors.pools.bounds[donors.pool_of[self.responses][0]] + found.col]
        chosen = found.data < share * limit[found.row]
        return found.row[chosen], share[chosen], found.data[chosen]
