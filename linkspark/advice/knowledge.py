"""All that is known of the rate before any method is fitted. What the user knows comes first, and the file second."""

from dataclasses import dataclass, field, replace
from typing import cast

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.partners.evidence import examine_partners
from linkspark.advice.rate import corners
from linkspark.advice.rate.blocks import BlockEvidence, examine_blocks
from linkspark.advice.rate.from_responses import beyond_the_responses, infer_rate, table_per_unit_rate
from linkspark.advice.rate.given import cautions, given_rate, rate_with_pairs
from linkspark.advice.rate.placebo import placebo_rate, with_placebo_decoys
from linkspark.advice.rate.with_pairs import Doubts
from linkspark.advice.whole_records import LITTLE_EVIDENCE, for_all_rows, with_one_row_a_link
from linkspark.inference.passes import Steps, both, run
from linkspark.linkage.at_risk import AtRisk, at_risk_in, count_at_risk
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.pilot import sample_stands_for_file
from linkspark.methods.residuals import ResidualTable
from linkspark.methods.shifts import Shifts, shifts_to_file

_FEW_STRAYS = 0.01
_FEW_AT_RISK = 0.25
"""A share of the rows. If fewer have a block-mate, a rate was probably meant for the others too."""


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
        return self.blocks.totals_are_fair(self.at_risk)


def gather_knowledge(analysis: Analysis, keep_given: bool) -> Knowledge:
    """With `keep_given`, a rate that was given is never replaced by one from the responses."""
    if analysis.prepared.joined:
        return cast(Knowledge, analysis.prepared.joined.findings.known)
    if not (analysis.prepared.decoys and analysis.prepared.decoys.histories):
        return _of_single_rows(analysis, keep_given)
    links = with_one_row_a_link(analysis)
    known = _of_single_rows(links, keep_given)
    analysis.linkage = links.linkage
    return replace(known, rate=for_all_rows(known.rate), refuted=for_all_rows(known.refuted))


def _of_single_rows(analysis: Analysis, keep_given: bool) -> Knowledge:
    at_risk = None if analysis.has_safe_rows else at_risk_in(analysis.facts)
    at_risk = at_risk or run(analysis.prepared.shards, count_at_risk(analysis.facts.closed))
    if analysis.prepared.placebo:
        return _with_placebo(analysis, at_risk)
    no_mates = _without_mates(analysis) if not at_risk.with_mates else []
    has_pairs = bool(analysis.prepared.candidates)
    given, warnings, doubts = (
        rate_with_pairs(analysis, at_risk) if has_pairs else (*given_rate(analysis, at_risk), None)
    )
    if given and given.stray_share > analysis.linkage.stray_share + _FEW_STRAYS:
        analysis.linkage = replace(analysis.linkage, stray_share=round(given.stray_share, 3))
    evidence = both(examine_blocks(analysis, at_risk), table_per_unit_rate(analysis, at_risk))
    (blocks, table), analysis.shifts = run(analysis.prepared.shards, both(evidence, _shifts(analysis)))
    bound = min(corners.upper_bound(table).upper, at_risk.highest_rate(analysis.linkage.stray_share))
    known = Knowledge(at_risk, blocks, bound, doubts=doubts, warnings=no_mates + warnings)
    if given and not _applies(given, analysis.linkage, known):
        return known
    if given:
        _judge(given, analysis, known, table)
    if not (given and (known.is_given or known.partners_are_alike or keep_given)):
        found = infer_rate(analysis, at_risk, blocks, table)
        known.rate, known.finding, known.looks_clean = found.rate, found.finding, found.looks_clean
        known.warnings += _inference_warnings(found.rate, analysis.linkage)
    return known


def _shifts(analysis: Analysis) -> Steps[Shifts]:
    """They say nothing of the rate, but can share its pass."""
    if not (analysis.model.is_glm and sample_stands_for_file(analysis)):
        return Shifts()
    return (yield from shifts_to_file(analysis.starts))


def _inference_warnings(rate: RateEstimate | None, linkage: Linkage) -> list[str]:
    if linkage.brings_records and (linkage.has_safe_matches or linkage.has_blocks):
        return [LITTLE_EVIDENCE]
    return [wording.SAFE_MATCHES_ARE_ALIKE] if rate and rate.source == "safe_match" else []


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


def _with_placebo(analysis: Analysis, at_risk: AtRisk) -> Knowledge:
    """The responses' checks assume strangers or block-mates, and so say nothing against links that are known false."""
    given, warnings = given_rate(analysis, at_risk)
    rate, warnings = (given, warnings) if given else placebo_rate(analysis, at_risk)
    blocks = run(analysis.prepared.shards, examine_blocks(analysis, at_risk))
    return Knowledge(at_risk, blocks, 1.0, with_placebo_decoys(analysis, rate), is_given=True, warnings=warnings)


def _without_mates(analysis: Analysis) -> list[str]:
    """Any wrong partner is then a stray."""
    linkage = analysis.linkage
    if linkage.lone_rows_can_be_wrong and not linkage.ties:
        analysis.linkage = replace(linkage, stray_share=1.0)
    said_otherwise = 0 < linkage.stray_share < 1
    return ["Every block has one row, so every wrong partner is taken for a stray."] if said_otherwise else []


def _judge(given: RateEstimate, analysis: Analysis, known: Knowledge, per_unit: ResidualTable) -> None:
    """A rate that was given is used, unless the data contradict it or the wrong partners that go with it."""
    # Runners-up are the linker's own evidence, and may be far more alike than the decoys of these checks.
    is_checked = bool(given.share) and not analysis.linkage.has_pairs
    likeness, known.not_shared = examine_partners(analysis, given) if is_checked else (None, [])
    objection = likeness
    if is_checked and not likeness:
        objection, warnings = beyond_the_responses(given, analysis, known.at_risk, per_unit)
        known.warnings += warnings
    if objection is None:
        known.rate, known.is_given = given, True
        known.warnings += cautions(given, analysis.linkage, known.blocks) if is_checked else []
    elif given.by_decoys < limits.MOSTLY_BY_DECOYS:
        without_decoys = replace(given.mismatch, to_mates=0.0, to_strays=0.0, to_strays_if_alone=0.0)
        known.rate, known.is_given = replace(given, mismatch=without_decoys, by_decoys=0.0), True
        known.warnings.append(f"{objection} {wording.ONLY_WEIGHTS} {wording.SAY_WHO}")
    else:
        known.refuted, known.partners_are_alike = given, bool(likeness)
        doubted = "correction" if likeness else "rate"
        known.contradiction = f"{objection} That {doubted} cannot be trusted. {wording.SAY_WHO}"
        known.warnings.append(known.contradiction)
