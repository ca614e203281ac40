"""All that is known of the rate before any method is fitted. What the user knows comes first, and the file second."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.partners.evidence import examine_partners
from linkspark.advice.rate import corners
from linkspark.advice.rate.agreement import rate_from_agreement
from linkspark.advice.rate.audit import audited_rate
from linkspark.advice.rate.blocks import BlockEvidence, examine_blocks
from linkspark.advice.rate.placebo import placebo_rate, with_placebo_decoys
from linkspark.advice.rate.safe_matches import rate_from_safe_matches
from linkspark.advice.rate.stated import stated_rate
from linkspark.advice.rate.with_pairs import Doubts, pairs_warnings, to_runners_up_only
from linkspark.advice.whole_records import LITTLE_EVIDENCE, for_all_rows, with_one_row_a_link
from linkspark.errors import EstimationError
from linkspark.inference.passes import Steps, both, run
from linkspark.linkage.at_risk import AtRisk, at_risk_in, count_at_risk, varying
from linkspark.linkage.mismatch import FromLinkProbability, Uniform
from linkspark.linkage.rate_estimate import IndependentError, RateEstimate
from linkspark.methods.block_means import has_enough_blocks
from linkspark.methods.residuals import ResidualTable, tabulate
from linkspark.methods.unmixed.method import plane_at, sharpened
from linkspark.methods.workbench import Linkage, Workbench

_PROBE_RATE = 0.01
_DISAGREES, _DISAGREES_BY_SHARE = 4.0, 0.2
"""In standard errors and as a share: how far a given rate must be from that of block totals, for a warning."""
_FEW_STRAYS = 0.01
_FEW_AT_RISK = 0.25
_TELLS_NOTHING = 0.25
"""A standard error of the rate that says nothing of it."""


@dataclass
class Knowledge:
    at_risk: AtRisk
    blocks: BlockEvidence
    upper_bound: float
    """The highest rate that the data allow."""
    rate: RateEstimate | None = None
    is_given: bool = False
    """Whether `rate` rests on what the user knows of the linkage, and not on the responses alone."""
    refuted: RateEstimate | None = None
    """A rate that was given, but that the data contradict, together with its wrong partners."""
    contradiction: str | None = None
    """How they do."""
    partners_are_alike: bool = False
    """Whether they contradict the wrong partners in particular. No other rate or method would then help."""
    not_shared: list[str] = field(default_factory=list)
    """The variables that an audit shows them not to share."""
    doubts: Doubts | None = None
    """Where there are pairs."""
    finding: str | None = None
    """What was learnt, if it was not a rate to correct by."""
    looks_clean: bool = False
    """Whether the file could tell the rate, and put it at next to none."""
    warnings: list[str] = field(default_factory=list)

    @property
    def totals_are_fair(self) -> bool:
        """Whether a fit to block totals stays close to the row-level regression."""
        sizes = self.at_risk.block_rows
        in_large_blocks = sizes.counts[sizes.values > limits.SMALL_BLOCK].sum()
        return self.blocks.mates_are_unrelated or bool(in_large_blocks < 0.5 * self.at_risk.rows)


def gather_knowledge(bench: Workbench, keep_given: bool) -> Knowledge:
    """With `keep_given`, a rate that was given is never replaced by one from the responses."""
    if bench.prepared.joined:
        return cast(Knowledge, bench.prepared.joined.findings.known)
    if not (bench.prepared.decoys and bench.prepared.decoys.histories):
        return _of_single_rows(bench, keep_given)
    links = with_one_row_a_link(bench)
    known = _of_single_rows(links, keep_given)
    bench.linkage = links.linkage
    return replace(known, rate=for_all_rows(known.rate), refuted=for_all_rows(known.refuted))


def _of_single_rows(bench: Workbench, keep_given: bool) -> Knowledge:
    at_risk = None if bench.has_safe_rows else at_risk_in(bench.facts)
    at_risk = at_risk or run(bench.prepared.shards, count_at_risk(bench.facts.closed))
    if bench.prepared.placebo:
        return _with_placebo(bench, at_risk)
    no_mates = _without_mates(bench) if not at_risk.with_mates else []
    doubts = Doubts.of(bench.prepared.candidates) if bench.prepared.candidates else None
    given, warnings = _with_pairs(bench, at_risk, doubts) if doubts else _given_rate(bench, at_risk)
    if given and given.stray_share > bench.linkage.stray_share + _FEW_STRAYS:
        bench.linkage = replace(bench.linkage, stray_share=round(given.stray_share, 3))
    blocks, table = run(
        bench.prepared.shards, both(examine_blocks(bench, at_risk), _table_per_unit_rate(bench, at_risk))
    )
    bound = min(corners.upper_bound(table).upper, at_risk.highest_rate(bench.linkage.stray_share))
    known = Knowledge(at_risk, blocks, bound, doubts=doubts, warnings=no_mates + warnings)
    if given and not _applies(given, bench.linkage, known):
        return known
    if given:
        _judge(given, bench, known, table)
    if not (given and (known.is_given or known.partners_are_alike or keep_given)):
        _infer(bench, known, table)
    return known


def _applies(given: RateEstimate, linkage: Linkage, known: Knowledge) -> bool:
    """Whether any row can be wrong, going by the settings. Where few can, they may not be what the user meant."""
    at_risk, rows = known.at_risk, known.at_risk.with_mates + known.at_risk.alone
    if linkage.lone_rows_can_be_wrong or linkage.ties or linkage.stated_rate == 0:
        return True
    if at_risk.with_mates >= _FEW_AT_RISK * rows:
        return True
    known.warnings.append(wording.few_can_be_wrong(given.source, at_risk.with_mates, rows))
    known.finding = None if at_risk.with_mates else known.warnings[-1]
    return bool(at_risk.with_mates)


def _with_placebo(bench: Workbench, at_risk: AtRisk) -> Knowledge:
    """The responses' checks assume strangers or block-mates, and so say nothing against links that are known false."""
    given, warnings = _given_rate(bench, at_risk)
    rate, warnings = (given, warnings) if given else placebo_rate(bench, at_risk)
    blocks = run(bench.prepared.shards, examine_blocks(bench, at_risk))
    return Knowledge(at_risk, blocks, 1.0, with_placebo_decoys(bench, rate), is_given=True, warnings=warnings)


def _without_mates(bench: Workbench) -> list[str]:
    """Any wrong partner is then a stray."""
    linkage = bench.linkage
    if linkage.lone_rows_can_be_wrong and not linkage.ties:
        bench.linkage = replace(linkage, stray_share=1.0)
    said_otherwise = 0 < linkage.stray_share < 1
    return ["Every block has one row, so every wrong partner is taken for a stray."] if said_otherwise else []


def _given_rate(bench: Workbench, at_risk: AtRisk) -> tuple[RateEstimate | None, list[str]]:
    linkage = bench.linkage
    if linkage.audit:
        return audited_rate(bench, at_risk)
    if linkage.agree_on:
        return rate_from_agreement(bench, at_risk)
    if linkage.rate_is_stated:
        return stated_rate(bench, at_risk), []
    if linkage.link_probability or linkage.has_pairs:
        source = "link_probability" if linkage.link_probability else "pairs"
        return run(bench.link_shards, varying(FromLinkProbability(), at_risk, linkage.stray_share, source)), []
    return (at_risk.ties(linkage.stray_share) if linkage.ties else None), []


def _with_pairs(bench: Workbench, at_risk: AtRisk, doubts: Doubts) -> tuple[RateEstimate | None, list[str]]:
    """The pairs say who the wrong partners are. They say how many only if nothing else does."""
    any_row = replace(at_risk, closed=False)
    rate, warnings = _given_rate(bench, any_row)
    assert rate
    if isinstance(uniform := rate.mismatch.rate, Uniform):
        rate = doubts.at(uniform.value, at_risk, rate.source, rate.std_error * at_risk.rows / max(any_row.base(0), 1))
    rate = to_runners_up_only(rate, at_risk)
    return rate, warnings + pairs_warnings(bench.linkage_shards, rate)


def _table_per_unit_rate(bench: Workbench, at_risk: AtRisk) -> Steps[ResidualTable]:
    """Around the plain fit or, if the corners promise a strong signal, around a fit that wrong links have not bent."""
    starts, stray_share = bench.starts, bench.linkage.stray_share
    probe = at_risk.uniform(_PROBE_RATE, stray_share, "").mismatch

    def around(beta: np.ndarray) -> Steps[ResidualTable]:
        return (yield from tabulate(plane_at(bench, beta), probe)).scaled(1 / _PROBE_RATE)

    beta = starts.naive_beta
    rough = run(starts.sample, around(beta)) if starts.sample else (yield from around(beta))
    guess = at_risk.uniform(min(corners.upper_bound(rough).central, at_risk.highest_rate(stray_share)), stray_share, "")
    rate = guess.share * at_risk.rows / max(at_risk.base(stray_share), 1)
    promising = limits.NEXT_TO_NONE / 2 < rate < 0.5 and corners.far_share(rough.scaled(rate)) > limits.WORTH_SHARPENING
    promising &= not bench.linkage.brings_records  # The sharper fit is a trimmed one.
    if promising and not guess.rests_on_totals and "register" not in bench.prepared.counts:
        try:
            return (yield from around(sharpened(bench, guess)[1]))
        except EstimationError:
            pass  # The plain fit still gives a valid bound.
    return (yield from around(beta)) if starts.sample else rough


def _judge(given: RateEstimate, bench: Workbench, known: Knowledge, per_unit: ResidualTable) -> None:
    """A rate that was given is used, unless the data contradict it or the wrong partners that go with it."""
    # Runners-up are the linker's own evidence, and may be far more alike than the decoys of these checks.
    is_checked = bool(given.share) and not bench.linkage.has_pairs
    likeness, known.not_shared = examine_partners(bench, given) if is_checked else (None, [])
    objection = likeness or (_beyond_the_responses(given, bench, known, per_unit) if is_checked else None)
    if objection is None:
        known.rate, known.is_given = given, True
        known.warnings += _cautions(given, bench.linkage, known.blocks) if is_checked else []
    elif given.by_decoys < 0.5:
        without_decoys = replace(given.mismatch, to_mates=0.0, to_strays=0.0, to_strays_if_alone=0.0)
        known.rate, known.is_given = replace(given, mismatch=without_decoys, by_decoys=0.0), True
        known.warnings.append(f"{objection} {wording.ONLY_WEIGHTS} {wording.SAY_WHO}")
    else:
        known.refuted, known.partners_are_alike = given, bool(likeness)
        doubted = "correction" if likeness else "rate"
        known.contradiction = f"{objection} That {doubted} cannot be trusted. {wording.SAY_WHO}"
        known.warnings.append(known.contradiction)


def _beyond_the_responses(
    given: RateEstimate, bench: Workbench, known: Knowledge, per_unit: ResidualTable
) -> str | None:
    """The bound needs no model of the responses, but it does take the decoys for the wrong partners."""
    mismatch = given.mismatch
    is_even = isinstance(mismatch.rate, Uniform) and mismatch.to_mates <= 1 and not bench.linkage.ties
    if is_even and per_unit.wrong_links:
        table = per_unit.scaled(given.share * known.at_risk.rows / per_unit.wrong_links)
    else:
        table = run(bench.prepared.shards, tabulate(plane_at(bench, bench.starts.naive_beta), mismatch))
    most = corners.upper_bound(table).upper * given.share
    is_too_many = most < limits.LEAST_ALLOWED * (given.share - 2 * given.std_error)
    return wording.responses_allow_fewer(given, most) if is_too_many else None


def _cautions(given: RateEstimate, linkage: Linkage, blocks: BlockEvidence) -> list[str]:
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


def _infer(bench: Workbench, known: Knowledge, per_unit: ResidualTable) -> None:
    """The cases in which the responses tell the rate under no model. Of several, the most precise is taken."""
    linkage, blocks, at_risk = bench.linkage, known.blocks, known.at_risk
    if blocks.ties_are_evident and not linkage.stray_share:
        if known.totals_are_fair and has_enough_blocks(bench.problem):
            known.rate = at_risk.ties(0.0, "evident ties")
            return
        known.finding = (
            "Within blocks the responses are unrelated to the covariates, as if links were made at random, so the "
            "plain fit misses every effect within blocks. Only block totals could correct that, and these blocks are "
            'too few, or too large and alike, to trust. Set mismatch_rate = "ties" to use them all the same.'
        )
        return
    estimates = [blocks.rate] if blocks.mates_are_unrelated and not linkage.stray_share else []
    by_safe_matches = None
    if linkage.brings_records and (linkage.has_safe_matches or linkage.has_blocks):
        known.warnings.append(LITTLE_EVIDENCE)
    elif linkage.has_safe_matches:
        by_safe_matches = rate_from_safe_matches(bench, at_risk)
    estimates.append(by_safe_matches)
    found = corners.rate_in_corners(per_unit)
    if found and found.value >= limits.NEXT_TO_NONE:
        error = IndependentError(found.std_error)
        estimates.append(at_risk.uniform(found.value, linkage.stray_share, "corners", found.std_error, error))
    highest = known.upper_bound * at_risk.base(linkage.stray_share) / at_risk.rows
    possible = [estimate for estimate in estimates if estimate and limits.POSSIBLE_FROM * estimate.share <= highest]
    best = min(possible, key=lambda estimate: estimate.std_error, default=None)
    if (
        best
        and best is by_safe_matches
        and best.share > limits.EVIDENT_BY_SAFE_MATCHES * np.hypot(best.std_error, limits.GROUPS_DIFFER_BY)
    ):
        known.rate = best
        known.warnings.append(
            "The rate takes the effects to be the same among the safe matches as among other rows with the same "
            "covariates. If safe matches come from particular places or years, that may not hold."
        )
    elif best and best is not by_safe_matches and best.share > limits.EVIDENT * best.std_error:
        known.rate = best
    elif best and best.std_error < _TELLS_NOTHING:
        known.looks_clean = wording.looks_clean(best)
        known.finding = wording.not_evident(best)
