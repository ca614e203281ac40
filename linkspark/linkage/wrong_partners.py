"""The signed pairs that undo links to wrong partners: block-mates, strays, a register's rows, or runners-up."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.shard import MATES, STRAYS, Decoys, Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction, Crossed, Matched, Permutation, SignedPairs
from linkspark.inference.problem import Problem
from linkspark.linkage.histories import links_of
from linkspark.linkage.mismatch import Mismatch, Uniform, runners_up
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.linkage.unmixing import BlockTotals, ByKind, LinkWeights, Unmixing, file_weight_at, kinds_under

RATE_STEP = 1e-5
"""Of the finite difference in the rate."""


@frozen
class PoolTotals(Sums):
    file: float = 0.0
    """Σ u."""
    split: dict[int, BlockTotals] = field(default_factory=dict)
    register_strays: Stats = field(default_factory=dict)
    """By split block: the weight of the strays among the records that are paired with its register."""


@frozen
class WrongPartners(Correction):
    rate: RateEstimate
    has_safe_rows: bool = True
    """False if it is known that there are none."""

    @property
    def stacked(self) -> RateError | None:
        return self.rate.error

    def details(self) -> dict[str, Any]:
        return {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}

    def spans_shards(self, problem: Problem) -> bool:
        return problem.has_split_blocks or self.rate.mismatch.has_strays

    def without_a_pass(self, problem: Problem) -> tuple[PoolTotals, Stats] | None:
        mismatch = self.rate.mismatch
        if not isinstance(mismatch.rate, Uniform) or mismatch.to_strays != mismatch.to_strays_if_alone:
            return None
        if self.has_safe_rows or problem.has_split_blocks or problem.share < 1 or problem.mean_weight:
            return None
        weight = float(file_weight_at(np.minimum(mismatch.rate.value * mismatch.to_strays, 1.0)))
        return PoolTotals(weight * problem.facts.rows), {STRAYS: weight}

    def links(self, shard: Shard) -> "Links":
        return Links(self, shard)

    def totals(self, shard: Shard) -> PoolTotals:
        links, part = self.links(shard), shard.part_of
        found = PoolTotals(float(links.file_weight.sum()))
        if part is None:
            return found
        if shard.other_pool:
            found = replace(found, register_strays={part: links.strays_at_register()})
        return replace(found, split={part: Unmixing(self.rate.mismatch, links.counted).totals_here()})

    def spanning(self, shard: Shard) -> dict[str, Array]:
        if shard.decoys:
            return {}
        links = self.links(shard)
        found = {STRAYS: links.file_weight} if self.rate.mismatch.has_strays else {}
        if shard.part_of is not None:
            found[str(shard.part_of)] = links.at_register(links.weights) if shard.other_pool else links.block_weight
        return found

    def pairs(self, shard: Shard) -> SignedPairs:
        links = self.links(shard)
        found = links.signed(links.weights, is_exact=True)
        is_permuted = self.rate.mismatch.closed and not shard.other_pool and links.draws_from_block(links.weights)
        if is_permuted:  # `signed` gives the block's pairs before the strays.
            found = replace(found, permutation=Permutation(found.others[0], links.by_row(links.unmixing.redrawn)))
        return replace(found, kept=self.weighted(shard, links.by_row(links.unmixing.kept)))

    def slopes(self, shard: Shard) -> Iterator[tuple[SignedPairs, Matrix]]:
        if self.rate.error:
            links = self.links(shard)
            slopes = links.weight_slopes()
            kept = self.weighted(shard, links.by_row(slopes.own + slopes.block + slopes.file))
            yield replace(links.signed(slopes, is_exact=False), kept=kept), self.rate.error.gradient(shard)


@frozen
class Links:
    """One shard's links under a correction."""

    correction: WrongPartners
    shard: Shard

    @cached_property
    def _kinds(self) -> Any:
        if self.shard.histories:
            return links_of(self.shard)
        return kinds_under(self.correction.rate.mismatch, self.shard)

    @cached_property
    def unmixing(self) -> Unmixing:
        """Of one row of each kind, where that will do. `by_row` and `by_block` then spread its values."""
        mismatch, known, part = self.correction.rate.mismatch, self.correction.known, self.shard.part_of
        if self._kinds and not self.shard.histories:
            return ByKind(mismatch, self._kinds.one_of_each)
        return Unmixing(mismatch, self.counted, known.split[part] if known and part is not None else None)

    @property
    def counted(self) -> Shard:
        """With one row for each link."""
        return self._kinds.one_of_each if self.shard.histories else self.shard

    def by_row(self, values: Array) -> Array:
        return values.take(self._kinds.of_row) if self._kinds else values

    def by_block(self, values: Array) -> Array:
        return values.take(self._kinds.of_block) if self._kinds else values

    @cached_property
    def block_weight(self) -> Array:
        return self.by_row(self.unmixing.block_weight)

    @cached_property
    def file_weight(self) -> Array:
        return self.by_row(self.unmixing.file_weight)

    @cached_property
    def weights(self) -> LinkWeights:
        return self.unmixing.weights()

    def weight_slopes(self) -> LinkWeights:
        changed = self.unmixing.weights(replace(self.unmixing, change=RATE_STEP))
        return LinkWeights(*((after - before) / RATE_STEP for after, before in zip(changed, self.weights, strict=True)))

    def draws_from_block(self, weights: LinkWeights) -> bool:
        """The parts of a split block must all say the same."""
        return self.shard.part_of is not None or bool(weights.block.any())

    def at_register(self, weights: LinkWeights) -> Array:
        """By link: the weight with which its linked record is paired with its pool's base records."""
        weight, shard = -weights.block, self.shard
        if self.correction.analysis_weight(shard.pool) is None:
            return self.correction.weighted(shard, weight)
        return weight if shard.link_weight is None else weight * shard.link_weight

    def strays_at_register(self) -> Array:
        return self.shard.blocks.sum(self.at_register(self.weights), self.unmixing.chances.stray)

    def signed(self, weights: LinkWeights, is_exact: bool) -> SignedPairs:
        """Unless it `is_exact`, the links' own base records stand in for a register's in a term of second order."""
        shard, weighted = self.shard, self.correction.weighted
        if shard.decoys:
            return self._written_out(weights)
        others, file = [], weights.file
        if shard.other_pool:
            others.append(self._from_register(weights))
        elif self.draws_from_block(weights):
            others.append(self._from_block(weights))
        known = self.correction.known
        if self.correction.rate.mismatch.has_strays and known.file:
            strays = Crossed(shard.base, file, self.file_weight, np.array([known.file]), STRAYS)
            if shard.other_pool and is_exact:
                file = file + weights.block * self.unmixing.chances.stray
                whole = self.strays_at_register() if shard.part_of is None else known.register_strays[shard.part_of]
                register = others[0]
                put_back = -register.base_weight * register.base.blocks.spread(whole) / known.file
                others.append(replace(strays, base=register.base, base_weight=put_back, counts_for="nobody"))
            others.append(replace(strays, base_weight=weighted(shard, self.by_row(file / known.file))))
        return SignedPairs(shard, weighted(shard, self.by_row(weights.own)), others)

    def _from_block(self, weights: LinkWeights) -> Crossed:
        shard, unmixing = self.shard, self.unmixing
        pool = None if shard.part_of is None else str(shard.part_of)
        are_alike = self._kinds and pool is None
        totals = unmixing.shard.size if are_alike else unmixing.totals.partners
        weight = self.correction.weighted(shard, self.by_row(weights.block / unmixing.shard.blocks.spread(totals)))
        return Crossed(shard.base, weight, None if are_alike else self.block_weight, self.by_block(totals), pool)

    def _from_register(self, weights: LinkWeights) -> Crossed:
        """The wrong partners are known by their base records, so those are paired with each link's linked record."""
        shard, pool = self.shard, self.shard.pool
        if pool.is_linked is not None:
            pool = runners_up(pool)
            shares = pool.weight
        else:
            shares = pool.weight / pool.blocks.spread(np.maximum(shard.size + shard.lost - shard.unknown, 1))
        lent, name = self.at_register(weights), None if shard.part_of is None else str(shard.part_of)
        return Crossed(pool, -self.correction.weighted(pool, shares), lent, shard.blocks.sum(lent), name, "partner")

    def _written_out(self, weights: LinkWeights) -> SignedPairs:
        """Each link's weight is dealt over its few decoys. What a draw gives back to the link itself stays with it."""
        shard, (own, block, file) = self.shard, map(self.by_row, weights)
        lenders: dict[str, Array | None] = {MATES: None, STRAYS: self.file_weight}
        if not shard.other_pool:
            to_itself = block * self.block_weight / shard.blocks.spread(self.by_block(self.unmixing.totals.partners))
            own, block, lenders[MATES] = own + to_itself, block - to_itself, self.block_weight
        wanted = {MATES: block} if shard.other_pool or self.draws_from_block(weights) else {}
        wanted |= {STRAYS: file} if self.correction.rate.mismatch.has_strays else {}
        others = []
        for kind, weight in wanted.items():
            if kind not in shard.decoys:
                raise EstimationError(f"It needs {kind} as decoys, and none were drawn.")
            decoys = shard.decoys[kind]
            share, has_decoys = dealt(decoys, lenders[kind], len(shard))
            own = own + weight * ~has_decoys
            # An echo stands for a link in another shard, whose weight is taken to be like its partner's.
            by_pair = self.correction.weighted(
                decoys.rows, share * weight[np.where(decoys.link < 0, decoys.partner, decoys.link)]
            )
            has_echoes = (decoys.link < 0).any()
            others.append(Matched(decoys.rows, by_pair * (decoys.link >= 0), decoys, by_pair if has_echoes else None))
        return SignedPairs(shard, self.correction.weighted(shard, own), others)


def expected_draws(mismatch: Mismatch, shard: Shard) -> Iterator[tuple[Shard, Array]]:
    """For a shard with decoys: pairs, each with the chance that a fresh draw from the block or the file made it."""
    chances = mismatch.chances(shard)
    wanted = {MATES: (1 - chances.stray) * chances.redrawn_among_present(shard), STRAYS: chances.stray}
    if not shard.other_pool:
        to_itself = wanted[MATES] / shard.blocks.spread(shard.size)
        wanted[MATES] = wanted[MATES] - to_itself
        yield shard, to_itself
    for kind, decoys in shard.decoys.items():
        if len(decoys.link):
            yield decoys.rows, dealt(decoys, None, len(shard))[0] * wanted[kind][decoys.link] * (decoys.link >= 0)


def dealt(decoys: Decoys, lender_weight: Array | None, links: int) -> tuple[Array, Array]:
    """Each decoy's share of its link's weight, which leans to the records that are likelier to have been swapped.

    And by link, whether it has any decoy.
    """
    is_real, share = decoys.link >= 0, decoys.share
    link = np.maximum(decoys.link, 0)
    if lender_weight is not None and (decoys.partner >= 0).all():
        share = share * np.maximum(lender_weight[decoys.partner], 1e-9 * lender_weight.max(initial=0.0) or 1.0)
    totals = np.bincount(link, share * is_real, links)
    share = np.where(is_real, ratio(share, totals[link]), decoys.share)
    return share if decoys.factor is None else share * decoys.factor, totals > 0
