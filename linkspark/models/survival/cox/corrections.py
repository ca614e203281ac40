"""Which pairings stand for the file with every link right.

Unmixing (see `unmixed/unmixing.py`) estimates any function f of a row's true response as

    own·f(yᵢ) − (block part)ᵢ·Σ over its block of vⱼ·f(yⱼ) − (file part)ᵢ·Σ over the file of v′ⱼ·f(yⱼ).

Being at risk at a time and having the event then are such functions, so every sum of Cox's score unmixes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from linkspark.arrays import Array, cross
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Problem
from linkspark.inference.stacked import Stacked
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.unmixing import Unmixing
from linkspark.models.survival.cox import decoys
from linkspark.models.survival.cox.decoys import AcrossShards, Carried, WithinBlocks
from linkspark.models.survival.cox.pairings import Pairing, Risk, Terms, Timeline, own_rows

_NUDGE = 1e-5
"""The step of the finite difference in the rate."""
_FILE = "file"


@dataclass(frozen=True)
class Setting:
    """What a shard's pairings depend on, besides the correction."""

    problem: Problem
    timeline: Timeline
    known: Any = None
    """What the correction's `gather` found."""
    risk: Risk = field(default_factory=Risk)
    carried: Stats = field(default_factory=dict)
    """The sum of the correction's `carried` over the file."""

    def analysis_weight(self, shard: Shard) -> Array:
        return self.problem.weighted(shard, np.ones(len(shard)))


class Correction(ABC):
    stacks_in_hazards: ClassVar[bool] = False
    """Whether the error of `stacked` reaches baselines and curves through `slope`."""

    @property
    def stacked(self) -> Stacked | None:
        return None

    def gather(self, problem: Problem, timeline: Timeline) -> Steps[Any]:
        """Sums over the file that do not depend on the coefficients."""
        yield from ()

    @abstractmethod
    def pairings(self, setting: Setting, shard: Shard) -> tuple[list[Pairing], Stats]:
        """With any sums over shards that `influence` will need."""

    def linked_events(self, setting: Setting, shard: Shard) -> Array:
        """By row: whether it counts among the tied events of its cell."""
        return np.logical_and(np.asarray(shard.spell.event), shard.weight * setting.analysis_weight(shard) > 0)

    def own_terms(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        """By row: its part in the statistics, which is proportional to its analysis weight."""
        return np.sum([pairing.terms_by_row(terms) for pairing in self.pairings(setting, shard)[0]], axis=0)

    def influence(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        """By row: all that it does to the statistics."""
        return self.own_terms(setting, terms, shard)

    def slope(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        """The statistics' derivatives in what `stacked` estimated."""
        raise NotImplementedError

    def details(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class AsLinked(Correction):
    """Every link is taken as right."""

    view: Callable[[Shard], Shard] | None = None
    """It may set some weights to zero."""

    def pairings(self, setting: Setting, shard: Shard) -> tuple[list[Pairing], Stats]:
        if not len(shard):
            return [], {}
        shard, timeline, rows = self.view(shard) if self.view else shard, setting.timeline, own_rows(shard)
        marks = timeline.marks(timeline.spells(shard), timeline.strata(rows))
        return [Pairing(rows, setting.analysis_weight(shard), marks, setting.risk)], {}

    def linked_events(self, setting: Setting, shard: Shard) -> Array:
        return super().linked_events(setting, self.view(shard) if self.view else shard)


@dataclass(frozen=True)
class _Unmixed:
    own: Pairing
    within: WithinBlocks | None
    across: list[AcrossShards]
    unmixing: Unmixing

    @property
    def pairings(self) -> list[Pairing]:
        local = [self.own, self.within.pairing] if self.within else [self.own]
        return local + [pairing for pool in self.across for pairing in pool.pairings]


@dataclass(frozen=True)
class ForWrongPartners(Correction):
    rate: RateEstimate

    @property
    def stacked(self) -> Stacked | None:
        return self.rate.error

    def details(self) -> dict[str, Any]:
        return {"mismatch_rate": self.rate.share, "mismatch_rate_se": self.rate.std_error}

    def _unmixing(self, shard: Shard, wide: Stats | None = None, nudge: float = 0.0) -> Unmixing:
        """Only its coefficients are used."""
        return Unmixing(self.rate.mismatch, shard, np.ones((len(shard), 1)), wide=wide, nudge=nudge)

    def _wide_sums(self, timeline: Timeline, shard: Shard) -> Stats:
        if not len(shard):
            return {}
        unmixing, spells = self._unmixing(shard), timeline.spells(shard)
        weights = {_FILE: unmixing.file_weight} if self.rate.mismatch.has_strays else {}
        weights |= {} if shard.part_of is None else {str(shard.part_of): unmixing.block_weight}
        histograms = {
            name: decoys.histogram(spells._replace(weight=spells.weight * weight), timeline)
            for name, weight in weights.items()
        }
        totals = {name: weight.sum() for name, weight in weights.items()}
        return {"wide": unmixing.wide_sums(), "histograms": histograms, "totals": totals}

    def gather(self, problem: Problem, timeline: Timeline) -> Steps[Any]:
        if not (problem.has_split_blocks or self.rate.mismatch.has_strays):
            return {"wide": None}
        sums = yield from one_pass(partial(self._wide_sums, timeline))
        return self.marked(sums, timeline)

    def marked(self, known: Stats, timeline: Timeline) -> Stats:
        """What was gathered, for a timeline with another horizon."""
        histograms = known.get("histograms", {})
        return known | {"marks": {name: decoys.marks_of_every_kind(one, timeline) for name, one in histograms.items()}}

    def _unmixed(self, setting: Setting, shard: Shard, nudge: float = 0.0) -> _Unmixed:
        timeline, risk, known = setting.timeline, setting.risk, setting.known
        unmixing, rows = self._unmixing(shard, known["wide"], nudge), own_rows(shard)
        spells, weight, own = timeline.spells(shard), setting.analysis_weight(shard), unmixing.own
        noise = own * (own - unmixing.kept) * weight**2 * shard.weight
        linked = Pairing(rows, own * weight, timeline.marks(spells, timeline.kinds(rows)), risk, noise=noise)

        pool, by_block = shard.other_pool or rows, unmixing.by_block
        if shard.other_pool:
            drawn, scale = -unmixing.pool_shares(), np.ones(len(pool.offset))
        else:
            drawn, scale = -unmixing.from_block * weight / shard.blocks.spread(by_block["weight"]), weight

        def across(name: str, response_weight: Array, parts: list[tuple[Pool, Array, Array]]) -> AcrossShards:
            marks, unit = known["marks"][name], setting.problem.facts.weight
            pairings = [
                Pairing(some, factor, marks, risk, timeline.kinds(some), np.abs(factor) * size * unit)
                for some, factor, size in parts
            ]
            given = spells._replace(weight=spells.weight * response_weight)
            return AcrossShards(name, pairings, given, known["histograms"][name], timeline)

        within, wide = None, []
        if shard.part_of is not None:
            wide.append(across(str(shard.part_of), unmixing.block_weight, [(pool, drawn, scale)]))
        elif drawn.any():
            given = spells._replace(weight=spells.weight * unmixing.block_weight)
            noise = np.abs(drawn) * scale * setting.problem.facts.weight
            within = WithinBlocks.of(pool, drawn, noise, given, shard.blocks, timeline, risk)
        if self.rate.mismatch.has_strays and (total := known["totals"][_FILE]):
            # A block's own responses hold strays too, which the draw from the block must not take away again.
            straight = -own * unmixing.chances.stray * weight / total
            put_back = -drawn * pool.blocks.spread(by_block["strays"]) / total
            parts = [(rows, straight, weight), (pool, put_back, scale)]
            wide.append(
                across(
                    _FILE, unmixing.file_weight, parts if shard.other_pool else [(rows, straight + put_back, weight)]
                )
            )
        return _Unmixed(linked, within, wide, unmixing)

    def pairings(self, setting: Setting, shard: Shard) -> tuple[list[Pairing], Stats]:
        unmixed = self._unmixed(setting, shard)
        return unmixed.pairings, {pool.name: pool.carried() for pool in unmixed.across}

    def _own_terms(self, setting: Setting, terms: Terms, unmixed: _Unmixed) -> Array:
        """A register's rows, or candidates, are no units. Their decoys count for the row that has the response."""
        shard = unmixed.unmixing.shard
        found = sum(p.terms_by_row(terms) for p in unmixed.pairings if p.rows is not shard.other_pool)
        if shard.other_pool and unmixed.within:
            found += unmixed.within.terms_by_response(terms, len(shard))
        if shard.other_pool and shard.part_of is not None:
            block = unmixed.across[0]
            found += block.terms_by_response(terms, Carried(*setting.carried[block.name]))[0]
        return np.asarray(found)

    def own_terms(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        return self._own_terms(setting, terms, self._unmixed(setting, shard))

    def influence(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        unmixed = self._unmixed(setting, shard)
        found, unmixing = self._own_terms(setting, terms, unmixed), unmixed.unmixing
        # Over a whole block this sums to nothing.
        if unmixed.within and not shard.other_pool and not setting.problem.sandwich_units.whole_blocks(shard).all():
            given = unmixed.within.terms_by_response(terms, len(shard))
            found += decoys.less_block_totals(given, unmixing.block_weight, shard.blocks)
        for pool in unmixed.across:
            if pool.name == _FILE or not shard.other_pool:
                given, total = pool.terms_by_response(terms, Carried(*setting.carried[pool.name]))
                weight = unmixing.file_weight if pool.name == _FILE else unmixing.block_weight
                found += given - np.outer(weight / setting.known["totals"][pool.name], total)
        return found

    def slope(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        assert self.rate.error
        before, after = (self._own_terms(setting, terms, self._unmixed(setting, shard, by)) for by in (0.0, _NUDGE))
        return cross((after - before) / _NUDGE, self.rate.error.gradient(shard))
