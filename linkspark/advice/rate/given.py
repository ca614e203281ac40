"""The rate from whatever the user gave, and what there is to say against it short of refusing it."""

from dataclasses import replace

import numpy as np

from linkspark.advice.rate.agreement import rate_from_agreement
from linkspark.advice.rate.audit import audited_rate
from linkspark.advice.rate.blocks import BlockEvidence
from linkspark.advice.rate.stated import stated_rate
from linkspark.advice.rate.with_pairs import Doubts, pairs_warnings, tally_doubts, to_runners_up_only
from linkspark.inference.passes import Steps, both, run
from linkspark.linkage.at_risk import AtRisk, varying
from linkspark.linkage.mismatch import FromLinkProbability, Uniform
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis, Linkage

_DISAGREES, _DISAGREES_BY_SHARE = 4.0, 0.2
"""In standard errors and as a share: how far a given rate must be from that of block totals, for a warning."""


def given_rate(analysis: Analysis, at_risk: AtRisk) -> tuple[RateEstimate | None, list[str]]:
    linkage = analysis.linkage
    if linkage.audit:
        return audited_rate(analysis, at_risk)
    if linkage.agree_on:
        return rate_from_agreement(analysis, at_risk)
    if linkage.rate_is_stated:
        return stated_rate(analysis, at_risk), []
    if linkage.link_probability or linkage.has_pairs:
        return run(analysis.link_shards, _of_linker(linkage, at_risk)), []
    return (at_risk.ties(linkage.stray_share) if linkage.ties else None), []


def rate_with_pairs(analysis: Analysis, at_risk: AtRisk) -> tuple[RateEstimate, list[str], Doubts]:
    """The pairs say who the wrong partners are. They say how many only if nothing else does, and then in one pass."""
    linkage, shards, any_row = analysis.linkage, analysis.link_shards, replace(at_risk, closed=False)
    if not (linkage.audit or linkage.agree_on or linkage.rate_is_stated):
        of_linker = both(_of_linker(linkage, any_row), pairs_warnings(FromLinkProbability()))
        (found, warnings), doubts = run(shards, both(of_linker, tally_doubts()))
        return to_runners_up_only(found, at_risk), warnings, doubts
    (rate, warnings), doubts = given_rate(analysis, any_row), run(shards, tally_doubts())
    assert rate
    if isinstance(uniform := rate.mismatch.rate, Uniform):
        rate = doubts.at(uniform.value, at_risk, rate.source, rate.std_error * at_risk.rows / max(any_row.base(0), 1))
    return to_runners_up_only(rate, at_risk), warnings + run(shards, pairs_warnings(rate.mismatch.rate)), doubts


def _of_linker(linkage: Linkage, at_risk: AtRisk) -> Steps[RateEstimate]:
    source = "link_probability" if linkage.link_probability else "pairs"
    return varying(FromLinkProbability(), at_risk, linkage.stray_share, source)


def cautions(given: RateEstimate, linkage: Linkage, blocks: BlockEvidence) -> list[str]:
    totals, mismatch = blocks.rate, given.mismatch
    conditions = {
        f"The rate from {given.source} puts more wrong links within blocks than linking at random would. If wrong "
        "partners also come from outside the block, raise stray_share.": not mismatch.at_most_random
        and isinstance(mismatch.rate, Uniform),
        "Responses follow the covariates within blocks, so the links were not made at random. Taking them for "
        "ties discards that information.": linkage.ties and blocks.shows_within,
        f"The rate from {given.source} is {given}, but block totals give {totals}. The correction follows the "
        "former. Check it, and whether wrong partners can come from outside the block (stray_share).": totals
        and blocks.mates_are_unrelated
        and not (mismatch.has_strays or (linkage.ties and blocks.shows_within))
        and _differ(given, totals),
    }
    return [message for message, holds in conditions.items() if holds]


def _differ(one: RateEstimate, other: RateEstimate) -> bool:
    gap, chance = abs(one.share - other.share), np.hypot(one.std_error, other.std_error)
    return bool(gap > _DISAGREES * chance and gap > _DISAGREES_BY_SHARE * one.share)
