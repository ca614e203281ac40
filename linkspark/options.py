"""From the settings to the few typed values that each stage takes."""

from dataclasses import replace

from linkspark.advice.steps import Wanted
from linkspark.linkage.events.stated import StatedEvents
from linkspark.linkage.splink.origins import origins_of
from linkspark.methods.analysis import Linkage, Tuning
from linkspark.prepare.options import PrepareOptions, RecordedSides
from linkspark.prepare.steps import Sources
from linkspark.records.flagging import Rule
from linkspark.records.steps import LinkOptions
from linkspark.settings import Settings


def preparation_of(settings: Settings, sources: Sources) -> PrepareOptions:
    """Where the link is the event, no record comes by it."""
    origins = None if settings.link_is_event else origins_of(sources.linked)
    recorded = RecordedSides(origins.responses, origins.covariates) if origins else None
    return replace(settings.for_preparation(), recorded_sides=recorded)


def linkage_of(settings: Settings, has_validation_column: bool) -> Linkage:
    rate = settings.mismatch_rate
    if settings.linkages:
        several = tuple(linkage_of(settings.of_linkage(name), False) for name in settings.linkages)
        return Linkage(has_study=several[0].has_study, has_subpopulation=bool(settings.subpopulation), several=several)
    return Linkage(
        has_blocks=bool(settings.block_by) and not settings.linked_on,
        linked_on=settings.linked_on,
        stated_rate=None if rate in ("estimate", "ties") else rate,
        ties=rate == "ties",
        estimate_rate=rate == "estimate",
        # Without blocks every wrong partner is a stranger already.
        stray_share=settings.stray_share if settings.block_by or settings.linked_on else 0.0,
        audit_size=settings.audit_size,
        link_probability=settings.link_probability,
        audit=settings.audit,
        agree_on=settings.agree_on,
        has_safe_matches=bool(settings.safe_match) or has_validation_column,
        has_pairs=bool(settings.pairs),
        placebo_runs=settings.placebo_runs if settings.placebo else 0,
        has_study=bool(settings.for_study()),
        has_subpopulation=bool(settings.subpopulation),
        events=_events_of(settings) if settings.link_is_event else None,
    )


def _events_of(settings: Settings) -> StatedEvents:
    return StatedEvents(settings.missed_rate, settings.false_link_rate, settings.follow_up_end, settings.audit_size)


def tuning_of(settings: Settings) -> Tuning:
    by_row, alternating = settings.penalty == "per-row", settings.solver == "alternating"
    return Tuning(settings.lam, settings.prefactor, settings.validation, by_row, alternating, settings.max_passes)


def wanted_of(settings: Settings) -> Wanted:
    return Wanted(settings.methods, settings.sensitivity, settings.records, settings.min_cell)


def link_options_of(settings: Settings) -> LinkOptions:
    rule = Rule(settings.fdr, settings.threshold, settings.top_k)
    repair = "none" if settings.linked_on or settings.placebo else settings.repair
    return LinkOptions(rule, repair, settings.refit, settings.shard_rows, settings.min_cell)
