"""Whether a table is corrected, and by what. The rate is learnt and checked as for the regression on its groupings."""

from contextlib import suppress
from dataclasses import field, replace

from linkspark.advice import event_wording, wording
from linkspark.advice.knowledge import Knowledge, gather_knowledge
from linkspark.advice.rate.events import learn_event_rates
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.cells.sums import Summed, sums_by_cell
from linkspark.inference.cells.terms import CellEquations
from linkspark.inference.pairs import AsLinked, Correction
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.events.correction import MissedEvents
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Reader
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis
from linkspark.methods.method import shared_weights_warning
from linkspark.methods.unmixed.cells import MOST_FIGURES, needs_totals, on_totals
from linkspark.methods.unmixed.method import MUCH_WEIGHT

_STILL_HELPS = 0.5
"""The data's bound over the rate given. Correcting for twice the true rate errs as much as not correcting."""
_NOT_CORRECTED = "The table is not corrected."
_SUPPLY = (
    "Any wrong links still draw its cells toward each other. To correct it, give mismatch_rate, link_probability, "
    "pairs, an audit, agree_on or safe_match."
)
_BY_KEYS = "Tabulate by columns of block_by alone, or link on more variables."
_ONE_MEAN = (
    "Block totals give a cell the same mean in every kind of block. Where what the blocks were made of also bears on "
    "the response, some bias remains, which the intervals do not show."
)


@frozen
class Basis:
    summed: Summed | None
    """The corrected sums, if the table is corrected."""
    reason: str
    warnings: list[str] = field(default_factory=list)
    rate: RateEstimate | None = None
    events: EventRates | None = None
    """In place of the rate, where the link is the event."""
    assumes_strangers: bool = False


@frozen
class TableAdviser:
    analysis: Analysis
    equations: CellEquations
    problem: Problem

    def _summed(self, correction: Correction) -> Summed:
        return run(self.analysis.linkage_shards, sums_by_cell(self.equations, correction, self.problem))

    def for_events(self, read: Reader, has_exposure: bool) -> Basis:
        prepared, linkage = self.analysis.prepared, self.analysis.linkage
        assert linkage.events
        rates, warnings = learn_event_rates(prepared.shards, linkage.events, read, not prepared.has_trials)
        warnings += event_wording.cautions(rates, has_exposure, linkage.has_blocks)
        reason = f"The table is corrected: {event_wording.rates_in_words(rates)}. {event_wording.assumption(rates)}"
        return Basis(self._summed(MissedEvents(rates)), reason, warnings, events=rates)

    def for_wrong_partners(self, blocks_lie_in_cells: bool) -> Basis:
        """`blocks_lie_in_cells` is for a table whose sums no shuffle within blocks can change."""
        if not (self.analysis.linkage.tells_rate or self.analysis.linkage.estimate_rate):
            return Basis(None, f"{_NOT_CORRECTED} Nothing was said of the rate of wrong links. {_SUPPLY}")
        if self.analysis.facts.constant_response:
            return Basis(None, f"{_NOT_CORRECTED} The response is the same in every row, whichever link it came by.")
        known = gather_knowledge(self.analysis, keep_given=True)
        rate, warnings, linkage = known.rate or self._tolerated(known), known.warnings, self.analysis.linkage
        if rate is None:
            finding = known.finding or "The responses cannot tell the rate of wrong links."
            finding = known.contradiction or f"{finding} {_SUPPLY}"
            return Basis(None, f"{_NOT_CORRECTED} {finding}", warnings)
        origin = f"{rate} of links are wrong, going by {wording.how_known(rate.source)}"
        stay_within = rate.mismatch.closed and not (rate.mismatch.has_strays or rate.mismatch.rate.by_link)
        if blocks_lie_in_cells and stay_within and not linkage.has_pairs:
            reason = f"{origin}. They stay within a block, and so within a cell, which leaves the table as it is."
            return Basis(self._summed(AsLinked()), reason, rate=rate)
        summed, shards = self._summed(correction_for(rate)), self.analysis.linkage_shards
        if rate.rests_on_totals:
            return self._on_totals(summed, replace(known, rate=rate), origin)
        if self._is_small and needs_totals(summed, shards):
            with suppress(EstimationError):  # The rows that keep their weight then do without.
                summed = on_totals(summed, shards)
        warnings, strangers = warnings + _weight_lost(summed), bool(rate.by_decoys) and not linkage.names_partners
        return Basis(summed, f"The table is corrected: {origin}.", warnings, rate, assumes_strangers=strangers)

    def _tolerated(self, known: Knowledge) -> RateEstimate | None:
        """A rate that is only somewhat too high. A table has no other method to turn to, so it warns and goes on."""
        rate, linkage = known.refuted, self.analysis.linkage
        if rate is None or known.partners_are_alike or not linkage.has_blocks:
            return None
        most = known.upper_bound * known.at_risk.base(linkage.stray_share) / known.at_risk.rows
        return rate if most >= _STILL_HELPS * rate.share else None

    @property
    def _is_small(self) -> bool:
        cells, functions = self.equations.shape
        return cells * (functions - 1) <= MOST_FIGURES

    def _on_totals(self, summed: Summed, known: Knowledge, origin: str) -> Basis:
        analysis = self.analysis
        obstacles = {
            "these blocks are too large": analysis.facts.split_blocks or not known.totals_are_fair,
            "the blocks are too few for so many cells": not self.problem.is_enough(analysis.facts.blocks),
            "the cells are too many": not self._is_small,
            "those say nothing of columns that came by the link": analysis.linkage.brings_records,
            "too few blocks lie wholly inside the subpopulation": not self.problem.is_enough(
                analysis.facts.blocks - analysis.facts.mixed.count
            ),
        }
        try:
            if obstacle := next((text for text, holds in obstacles.items() if holds), None):
                raise EstimationError(obstacle)
            summed = on_totals(summed, analysis.linkage_shards)
        except EstimationError as why:
            return Basis(
                None, f"{_NOT_CORRECTED} {origin}, so only block totals could correct it, and {why}. {_BY_KEYS}"
            )
        warnings = [*known.warnings, _ONE_MEAN, *shared_weights_warning(analysis)]
        return Basis(summed, f"The table is corrected from block totals: {origin}.", warnings, known.rate)


def _weight_lost(summed: Summed) -> list[str]:
    lost = 1 - summed.sums.kept.sum() / summed.sums.weight.sum()
    warning = (
        f"Doubtful links lose weight, {lost:.0%} of the file's in all, and the surer links of their cell stand in for "
        "them. If the hard to link differ from the others in a cell, its figures lean toward the others."
    )
    return [warning] if lost > MUCH_WEIGHT else []
