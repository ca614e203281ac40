"""Cox's model over signed pairs.

Being at risk at a time and having the event then are functions of the linked record alone, so every sum of a risk set
is a sum over pairs. Here the pairs become `Pairing`s, which hold those functions as marks on a timeline.
"""

from dataclasses import field, replace
from functools import partial, reduce
from operator import iadd

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.influence import Adder, PairTerms
from linkspark.inference.linear_terms import PoolSums
from linkspark.inference.pairs import Correction, Crossed, SignedPairs
from linkspark.inference.passes import Steps, remembered
from linkspark.inference.problem import Problem, over_rows
from linkspark.models.survival.cox import crossed
from linkspark.models.survival.cox.crossed import GroupSums, WithinBlocks
from linkspark.models.survival.cox.marks import PoolMarks
from linkspark.models.survival.cox.pairings import Pairing, Risk, Spells, Terms, Timeline
from linkspark.models.survival.events.cox import with_unseen_outcomes


@frozen
class Setting:
    """What a shard's pairings depend on."""

    correction: Correction
    problem: Problem
    timeline: Timeline
    risk: Risk
    pools: PoolSums = field(default_factory=PoolSums)
    """A pool's partners are a `histogram`, and its bases are their `GroupSums`."""
    pool_marks: dict[str, PoolMarks] = field(default_factory=dict)
    """The histograms, on this timeline."""

    @classmethod
    def gathered(cls, correction: Correction, problem: Problem, timeline: Timeline, risk: Risk) -> Steps["Setting"]:
        setting = cls(correction, problem, timeline, risk)
        if not correction.spans_shards(problem):
            return setting
        return replace(setting, pools=(yield from over_rows(partial(_pool_sums, setting)))).on(timeline)

    def on(self, timeline: Timeline) -> "Setting":
        """The same grid, with another horizon."""
        marks = {name: crossed.marks_of_every_kind(one, timeline) for name, one in self.pools.partners.items()}
        return replace(self, timeline=timeline, pool_marks=marks)

    @property
    def informed(self) -> Correction:
        return self.correction.under(self.problem, self.pools.totals)

    def lent(self, shard: Shard, weight: Array | None) -> Spells:
        spells = self.timeline.spells(shard)
        return spells if weight is None else spells._replace(weight=spells.weight * weight)

    def _noise(self, rows: Shard | None, weight: Array) -> Array:
        """Of decoys, whose weights add up to the chance of a wrong link."""
        analysis_weight = None if rows is None else self.informed.analysis_weight(rows)
        return np.abs(weight) * self.problem.facts.weight * (1.0 if analysis_weight is None else analysis_weight)

    def matched(self, rows: Shard, weight: Array, noise: Array | None = None) -> Pairing:
        return Pairing(rows.base, weight, self.timeline.marks_of_rows(rows, are_decoys=True), self.risk, noise=noise)

    def own(self, pairs: SignedPairs) -> Pairing:
        """The links as they were made, with any other outcomes that their people may have had."""
        shard, own = pairs.shard, pairs.own
        if pairs.on_own_base:
            return with_unseen_outcomes(pairs, self.timeline, self.risk)
        noise = None if pairs.kept is None else own * (own - pairs.kept) * shard.weight
        return Pairing(shard.base, own, self.timeline.marks_of_rows(shard), self.risk, noise=noise)

    def within_blocks(self, shard: Shard, pairs: Crossed) -> WithinBlocks:
        def make() -> WithinBlocks:
            return WithinBlocks.of(pairs.base, self.lent(shard, pairs.partner_weight), shard.blocks, self.timeline)

        is_alike_at_any_rate = pairs.partner_weight is None and pairs.base is shard.base
        found = self.timeline.shared(shard, "blocks' marks", make) if is_alike_at_any_rate else make()
        return found.ended(pairs.base, self.timeline)

    def crossed(self, shard: Shard, pairs: Crossed, within: WithinBlocks | None = None) -> Pairing:
        noise = self._noise(shard if pairs.counts_for == "base" else None, pairs.base_weight)
        if pairs.pool is None:
            within = within or self.within_blocks(shard, pairs)
            return Pairing(pairs.base, pairs.base_weight, within.marks, self.risk, within.row_group, noise)
        kinds = self.timeline.kinds(pairs.base)
        return Pairing(pairs.base, pairs.base_weight, self.pool_marks[pairs.pool], self.risk, kinds, noise)

    def pairings(self, pairs: SignedPairs) -> list[tuple[str | None, Pairing]]:
        """Each with the name of its pool, if that spans shards."""
        found = [self.own(pairs)] if len(pairs.shard) else []
        found += [self.matched(m.rows, m.weight, self._noise(m.rows, m.weight)) for m in pairs.written_out]
        pools = [(some.pool, self.crossed(pairs.shard, some)) for some in pairs.crossed if len(some.base_weight)]
        return [*((None, pairing) for pairing in found), *pools]


def _pool_sums(setting: Setting, shard: Shard) -> PoolSums:
    pools = setting.informed.spanning(shard)
    partners = {name: crossed.histogram(setting.lent(shard, one), setting.timeline) for name, one in pools.items()}
    return PoolSums(setting.informed.totals(shard), partners)


@frozen
class CoxTerms(PairTerms):
    """A pair's part in some statistics of the risk sets, such as the score."""

    setting: Setting
    terms: Terms

    def of_matched(self, rows: Shard, weight: Array, into: Adder) -> Matrix:
        return self.setting.matched(rows, weight).terms_into(self.terms, into)

    def by_base(self, shard: Shard, pairs: Crossed, into: Adder) -> Matrix:
        return self.setting.crossed(shard, pairs).terms_into(self.terms, into)

    def of_own_base(self, pairs: SignedPairs, crossed: list[Crossed], into: Adder) -> Matrix:
        pairings = [self.setting.own(pairs), *(self.setting.crossed(pairs.shard, some) for some in crossed)]
        return reduce(iadd, (pairing.terms_into(self.terms, into) for pairing in pairings))

    def by_partner(self, shard: Shard, pairs: Crossed, into: Adder, centred: bool) -> Matrix:
        setting, blocks = self.setting, shard.blocks
        weight = np.ones(len(shard)) if pairs.partner_weight is None else pairs.partner_weight
        if pairs.pool is None:
            within = setting.within_blocks(shard, pairs)
            found = within.terms_by_response(
                self.terms, GroupSums.of(setting.crossed(shard, pairs, within)), len(shard)
            )
            totals = blocks.spread(blocks.sum(found) / pairs.partner_total[:, None]) if centred else 0.0
        else:
            bases = setting.pools.bases[pairs.pool]
            make = partial(crossed.terms_by_knot, self.terms, GroupSums(*bases), setting.timeline)
            by_knot = remembered(self.terms, "by_knot", bases, make)
            found = crossed.at_knots(by_knot, setting.lent(shard, weight), setting.timeline)
            totals = setting.pools.partners[pairs.pool].ravel() @ by_knot / pairs.partner_total if centred else 0.0
        return into.sum(found - weight[:, None] * totals)
