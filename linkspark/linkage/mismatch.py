"""How links go wrong: each row's chance of a wrong link, and where the wrong partner then comes from.

A wrong partner is a *block-mate* or a *stray*, which is anyone in the file. With candidate pairs, a row's
runners-up take the place of its block-mates.
"""

from abc import ABC, abstractmethod
from dataclasses import fields
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio, take_rows
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import remembered

_SUREST_LOG_ODDS = 12.0
"""Linkers give probabilities of 1 − 10⁻²⁰, whose log-odds would swamp a calibration."""


class Rate(ABC):
    by_link: ClassVar[bool] = False
    """Whether it speaks of single links, so that even a row alone in its block can be wrong."""

    @abstractmethod
    def of(self, shard: Shard) -> Array:
        """By row: the chance of a wrong link, if the row can have one."""


@frozen
class Uniform(Rate):
    value: float

    def of(self, shard: Shard) -> Array:
        return np.full(len(shard), self.value)


@frozen
class FromRateColumn(Rate):
    def of(self, shard: Shard) -> Array:
        return np.zeros(len(shard)) if shard.rate is None else shard.rate


@frozen
class FromLinkProbability(Rate):
    by_link = True

    def of(self, shard: Shard) -> Array:
        return np.zeros(len(shard)) if shard.evidence.link_probability is None else 1 - shard.evidence.link_probability


@frozen
class ByBlockSize(Rate):
    smallest: tuple[int, ...]
    """The first size of each class, in ascending order."""
    values: tuple[float, ...]

    def of(self, shard: Shard) -> Array:
        position = np.maximum(np.searchsorted(self.smallest, shard.size, side="right") - 1, 0)
        return shard.blocks.spread(np.array(self.values)[position])


@frozen
class Scored(Rate):
    """A logistic model of a wrong link on the columns of `match_formula`, or on a constant alone."""

    coefficients: tuple[float, ...]
    with_match_formula: bool

    def predictors(self, shard: Shard) -> Array:
        return (
            shard.evidence.match
            if self.with_match_formula and shard.evidence.match is not None
            else np.ones((len(shard), 1))
        )

    def of(self, shard: Shard) -> Array:
        return special.expit(self.predictors(shard) @ self.coefficients) if len(shard) else np.zeros(0)


@frozen
class Calibrated(Scored):
    """The same with the linker's probability, both as log-odds and as it is, since it may be off in either tail."""

    by_link = True

    def predictors(self, shard: Shard) -> Array:
        def make() -> Array:
            linker = log_odds_of_doubt(shard), FromLinkProbability().of(shard)
            return np.asfortranarray(np.column_stack([Scored.predictors(self, shard), *linker]))

        return remembered(shard, f"calibration {self.with_match_formula}", shard.evidence, make)


def log_odds_of_doubt(shard: Shard) -> Array:
    def make() -> Array:
        return np.clip(special.logit(FromLinkProbability().of(shard)), -_SUREST_LOG_ODDS, _SUREST_LOG_ODDS)

    return remembered(shard, "log_odds_of_doubt", shard.evidence, make)


class Chances(NamedTuple):
    """By row."""

    stray: Array
    """σ: that its partner is a stray."""
    within: Array
    """That its partner is a block-mate, given that it is no stray."""
    redrawn: Array
    """a: the same, told as a fresh draw from the whole block, which may hit the right partner again."""
    wrong: Array
    """That its link is wrong."""

    def redrawn_among_present(self, shard: Shard) -> Array:
        """a, where the block-mates that are in the fit stand in for those that are not. It is 0 if there are none."""
        if not shard.lost.any():
            return self.redrawn
        reach = shard.blocks.spread(ratio(1.0 * shard.size, shard.size - 1))
        return np.minimum(self.within * reach, np.maximum(self.redrawn, 1.0))


@frozen
class Mismatch:
    """A rate, and the multiples of it that go to each kind of wrong partner."""

    rate: Rate
    to_mates: float = 1.0
    to_strays: float = 0.0
    to_strays_if_alone: float = 0.0
    """For a row that has no block-mate."""
    at_most_random: bool = True
    """Whether no block is linked worse than at random, which leaves one row in place."""
    usual_chance: float | None = None
    """For a rate by link: the mean chance of being right that right links were given."""
    closed: bool = True
    """False if the blocks are neighbourhoods, whose rows stand for wrong partners that may be in no file."""

    @property
    def has_strays(self) -> bool:
        return bool(self.to_strays or self.to_strays_if_alone)

    def chances(self, shard: Shard, change: float = 0.0) -> Chances:
        """`change` is added to the rate, for derivatives."""
        rate = (self.rate.of(shard) + change) * ~shard.safe
        reach = shard.blocks.spread(reach_of(shard, rate))
        stray, to_mates = np.zeros(len(rate)), rate * self.to_mates
        if self.has_strays:
            stray = np.minimum(rate * np.where(reach > 0, self.to_strays, self.to_strays_if_alone), 1.0)
            to_mates = ratio(to_mates, 1 - stray)
        redrawn = to_mates * reach
        if self.at_most_random:
            redrawn = np.minimum(redrawn, 1.0)
        within = redrawn / (reach + (reach == 0))
        if not self.closed and not shard.other_pool:
            redrawn = within * reach / (1 + within * np.maximum(reach - 1, 0))
        # A single link may be far more doubtful than linking at random would make it.
        return Chances(stray, within, redrawn, rate if self.rate.by_link else stray + (1 - stray) * within)


TIES = Mismatch(Uniform(1.0))


def reach_of(shard: Shard, rate: Array | None = None) -> Array:
    """By block: a over the rate, which is M/(M − 1) in a block of M rows, and 0 where there is no block-mate.

    In general it is 1/(1 − q), where q is the chance that a draw from the pool is the right partner. Among
    candidates that needs the link to be wrong, so q keeps step with a `rate` that is not the linker's own.
    """
    pool = shard.other_pool
    if pool is None or pool.is_linked is None:
        members = (shard.size + shard.lost).astype(float)
        return ratio(members, members - 1)
    has_runner_up, is_partner, if_wrong = remembered(pool, "hits", pool.weight, partial(_hits, pool))
    return has_runner_up / np.maximum(1 - (is_partner if rate is None else if_wrong * rate), 1e-9)


def _hits(pool: Pool) -> tuple[Array, Array, Array]:
    """By row: whether it has any; q; and q given that the link is wrong."""
    assert pool.is_linked is not None
    share, probability = runner_up_shares(pool), pool.weight / pool.blocks.spread(pair_divisor(pool))
    is_partner = pool.blocks.sum(share * probability)
    if_wrong = ratio(is_partner, pool.blocks.sum(probability * ~pool.is_linked) + _missing(pool))
    return pool.blocks.sum(share) > 0, is_partner, if_wrong


def _missing(pool: Pool) -> Array:
    """By row: the chance that its partner is none of its candidates."""
    return np.maximum(1 - pool.blocks.sum(pool.weight), 0.0)


def pair_divisor(pool: Pool) -> Array:
    """By row. Probabilities that sum to less than one leave the rest to "no partner among the pairs"."""
    return np.maximum(pool.blocks.sum(pool.weight), 1.0)


def runner_up_shares(pool: Pool) -> Array:
    """The chance that each candidate is the one that a linker would have taken next."""
    assert pool.is_linked is not None
    weight = pool.weight * ~pool.is_linked
    return remembered(pool, "shares", pool.weight, lambda: ratio(weight, pool.blocks.spread(pool.blocks.sum(weight))))


def runners_up(pool: Pool) -> Pool:
    """The candidates without those that were linked, which are most of them. Their weights are their shares."""

    def make() -> Pool:
        shares = runner_up_shares(pool)
        chosen = shares > 0
        chosen[:1] = True  # It may have no weight, and spares the models a pool without records.
        rows = np.flatnonzero(chosen)
        by_row = {one.name: getattr(pool, one.name) for one in fields(pool)} | {"weight": shares, "blocks": None}
        taken = {name: take_rows(values, rows) for name, values in by_row.items() if values is not None}
        return Pool(blocks=Segments(np.searchsorted(rows, pool.blocks.bounds).astype(np.int32)), **taken)

    return remembered(pool, "runners_up", pool.weight, make)
