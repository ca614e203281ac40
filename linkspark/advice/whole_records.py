"""What the advice does differently where more than one row's response came by the link."""

from dataclasses import replace

from linkspark.errors import InputError
from linkspark.linkage.histories import ErrorByLink, one_row_a_link
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.prepare.file_facts import gather_facts

LITTLE_EVIDENCE = (
    "Block totals and safe matches were not asked for the rate: they tell it only where the response alone came by "
    "the link."
)


def refuse_choice_by_event(linkage: Linkage) -> None:
    if linkage.events and linkage.has_subpopulation and linkage.brings_records:
        raise InputError(
            "The subpopulation is chosen by the event or its time, which missed and false links get wrong. The rates "
            "do not say who truly belongs to it. Choose it by other columns. For a late start of follow-up, use entry."
        )


def refuse_for_whole_records(linkage: Linkage, repair: str, refit: bool) -> None:
    if not linkage.brings_records:
        return
    why = (
        "only where the response alone came by the link, and here linked_columns, link_id or from_splink says otherwise"
    )
    if linkage.ties:
        raise InputError(f'mismatch_rate = "ties" leaves only block totals to go on. They serve {why}.')
    if refit or repair not in ("cautious", "none"):
        raise InputError(f"Links are repaired {why}. Leave out repair and refit.")


def with_one_row_a_link(analysis: Analysis) -> Analysis:
    """So that rates and audits count links."""
    prepared = analysis.prepared
    assert prepared.decoys and prepared.decoys.histories
    shards = replace(prepared.shards, bag=prepared.shards.bag.lean().map(one_row_a_link))
    facts = replace(gather_facts(shards, prepared.decoys.histories.links, 0)[0], closed=prepared.facts.closed)
    return replace(analysis, prepared=replace(prepared, shards=shards, facts=facts))


def for_all_rows(rate: RateEstimate | None) -> RateEstimate | None:
    """From one that was learned on one row of each link."""
    return replace(rate, error=ErrorByLink(rate.error)) if rate and rate.error else rate
