"""The rate that a table is corrected by. It is learnt by the fit's own code, from shards that show it no cells."""

from dataclasses import dataclass, field, replace

import numpy as np

from linkspark.advice import wording
from linkspark.advice.knowledge import Knowledge, gather_knowledge
from linkspark.engine.shard_set import ShardSet
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.method import shared_weights_warning
from linkspark.methods.starts import Starts
from linkspark.methods.workbench import Linkage, Workbench
from linkspark.models.table.block_totals import MOST_FIGURES, BlockTotals
from linkspark.models.table.sums import NO_MISMATCH, Tabulation, without_cells

_NOT_CORRECTED = "The table is not corrected."
_SUPPLY = (
    "Any wrong links still draw its cells toward each other. To correct it, give mismatch_rate, link_probability, "
    "pairs, an audit, agree_on or safe_match."
)
_ONE_MEAN = (
    "Block totals give a cell the same mean in every kind of block. Where what the blocks were made of also bears on "
    "the response, some bias remains, which the intervals do not show."
)


@dataclass(frozen=True)
class Basis:
    rate: RateEstimate | None
    """Of wrong partners, if the table is corrected for them."""
    reason: str
    warnings: list[str] = field(default_factory=list)
    totals: BlockTotals | None = None
    """In place of unmixing."""
    events: EventRates | None = None
    """In place of the rate, where the link is the event."""
    event_level: int | None = None
    """Of a categorical response."""

    @property
    def is_corrected(self) -> bool:
        return bool(self.rate or self.events)


def _without_cells(bench: Workbench) -> Workbench:
    def cleared(shards: ShardSet) -> ShardSet:
        return ShardSet(shards.bag.map(without_cells))

    prepared, gram = bench.prepared, bench.facts.gram.copy()
    gram[-2] = gram[:, -2] = 0.0
    prepared = replace(
        prepared,
        shards=cleared(prepared.shards),
        sample=prepared.sample and cleared(prepared.sample),
        candidates=prepared.candidates and cleared(prepared.candidates),
        facts=replace(prepared.facts, gram=gram),
    )
    starts = Starts(replace(bench.problem, facts=prepared.facts), prepared.shards, prepared.sample)
    return replace(bench, prepared=prepared, starts=starts)


def responses_must_tell_rate(linkage: Linkage) -> bool:
    return not replace(linkage, has_safe_matches=False).tells_rate and (
        linkage.has_safe_matches or linkage.estimate_rate
    )


def find_basis(bench: Workbench, tabulation: Tabulation, blocks_lie_in_cells: bool) -> Basis:
    """`blocks_lie_in_cells` is for a table whose sums no shuffle within blocks can change."""
    linkage = bench.linkage
    if not (linkage.tells_rate or linkage.estimate_rate):
        return Basis(None, f"{_NOT_CORRECTED} Nothing was said of the rate of wrong links. {_SUPPLY}")
    known = gather_knowledge(_without_cells(bench), keep_given=False)
    rate, warnings = known.rate, known.warnings
    if rate is None:
        finding = known.finding or "The responses cannot tell the rate of wrong links."
        return Basis(None, f"{_NOT_CORRECTED} {finding} {_SUPPLY}", warnings)
    origin = f"{rate} of links are wrong, going by {wording.how_known(rate.source)}"
    if blocks_lie_in_cells and linkage.has_blocks and not (rate.mismatch.has_strays or linkage.has_pairs):
        reason = f"{origin}. They stay within a block, and so within a cell, which leaves the table as it is."
        return Basis(replace(rate, mismatch=NO_MISMATCH, error=None), reason)
    if rate.rests_on_totals:
        return _on_totals(bench, tabulation, known, origin)
    strangers = [] if linkage.names_partners or not rate.share else [wording.STRANGERS]
    return Basis(rate, f"The table is corrected: {origin}.", warnings + strangers)


def _on_totals(bench: Workbench, tabulation: Tabulation, known: Knowledge, origin: str) -> Basis:
    assert known.rate
    inner, linkage = len(tabulation.parents), bench.linkage
    has_pool = linkage.has_pairs or "register" in bench.prepared.counts
    obstacles = {
        "these blocks are too large": bench.facts.split_blocks or not known.totals_are_fair,
        "the blocks are too few for so many cells": bench.facts.blocks < max(inner + 30, 3 * inner),
        "the cells are too many": inner * (tabulation.levels or 1) > MOST_FIGURES,
        "a table cannot use those with strays, a register, pairs or a subpopulation": (
            known.rate.mismatch.has_strays or has_pool or linkage.has_subpopulation
        ),
    }
    obstacle, totals = next((text for text, holds in obstacles.items() if holds), None), None
    if not obstacle:
        totals = BlockTotals.solve(bench.prepared.shards, tabulation.values, tabulation.members(np.arange(inner)))
    if totals is None:
        reason = (
            f"{_NOT_CORRECTED} {origin}, so only block totals could correct it, and "
            f"{obstacle or 'those cannot tell the cells apart'}. Tabulate by columns of block_by alone, or link on "
            "more variables."
        )
        return Basis(None, reason)
    rate = replace(known.rate, mismatch=NO_MISMATCH, error=None)
    warnings = [*known.warnings, _ONE_MEAN, *shared_weights_warning(bench)]
    return Basis(rate, f"The table is corrected from block totals: {origin}.", warnings, totals)
