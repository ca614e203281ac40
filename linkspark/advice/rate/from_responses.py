"""What the responses alone say of the rate: always a bound, and in a few cases the rate itself."""

import numpy as np

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.rate import corners
from linkspark.advice.rate.blocks import BlockEvidence
from linkspark.advice.rate.safe_matches import rate_from_safe_matches
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps, run
from linkspark.linkage.at_risk import AtRisk
from linkspark.linkage.mismatch import Uniform
from linkspark.linkage.rate_estimate import IndependentError, RateEstimate
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.block_means import has_enough_blocks
from linkspark.methods.residuals import ResidualTable, tabulate
from linkspark.methods.unmixed.method import plane_at, sharpened

_PROBE_RATE = 0.01
_WORTH_SHARPENING = 0.03
"""With fewer of the wrong links far from the plain fit, a better one is not worth its time."""
_TELLS_NOTHING = 0.25
"""A standard error of the rate that says nothing of it."""


@frozen
class Inferred:
    rate: RateEstimate | None = None
    finding: str | None = None
    """What was learnt, if it was not a rate to correct by."""
    looks_clean: bool = False


def table_per_unit_rate(analysis: Analysis, at_risk: AtRisk) -> Steps[ResidualTable]:
    """Around the plain fit or, if the corners promise a strong signal, around a fit that wrong links have not bent."""
    starts, stray_share = analysis.starts, analysis.linkage.stray_share
    probe = at_risk.uniform(_PROBE_RATE, stray_share, "").mismatch

    def around(beta: np.ndarray) -> Steps[ResidualTable]:
        return (yield from tabulate(plane_at(analysis, beta), probe)).scaled(1 / _PROBE_RATE)

    beta = starts.naive_beta
    rough = run(starts.sample, around(beta)) if starts.sample else (yield from around(beta))
    guess = at_risk.uniform(min(corners.upper_bound(rough).central, at_risk.highest_rate(stray_share)), stray_share, "")
    rate = guess.share * at_risk.rows / max(at_risk.base(stray_share), 1)
    promising = limits.NEXT_TO_NONE / 2 < rate < 0.5 and corners.far_share(rough.scaled(rate)) > _WORTH_SHARPENING
    promising &= not analysis.linkage.brings_records  # The sharper fit is a trimmed one.
    if promising and not guess.rests_on_totals and "register" not in analysis.prepared.counts:
        try:
            return (yield from around(sharpened(analysis, guess)[1]))
        except EstimationError:
            pass  # The plain fit still gives a valid bound.
    return (yield from around(beta)) if starts.sample else rough


def beyond_the_responses(
    given: RateEstimate, analysis: Analysis, at_risk: AtRisk, per_unit: ResidualTable
) -> tuple[str | None, list[str]]:
    """An objection, or else any warning. The bound needs no model, but takes the decoys for the wrong partners."""
    mismatch = given.mismatch
    is_even = isinstance(mismatch.rate, Uniform) and mismatch.to_mates <= 1 and not analysis.linkage.ties
    if is_even and per_unit.wrong_links:
        table = per_unit.scaled(given.share * at_risk.rows / per_unit.wrong_links)
    else:
        table = run(analysis.prepared.shards, tabulate(plane_at(analysis, analysis.starts.naive_beta), mismatch))
    most = corners.upper_bound(table).upper * given.share
    least, finding = given.share - 2 * given.std_error, wording.responses_allow_fewer(given, most)
    if most >= limits.LEAST_ALLOWED * least:
        return None, []
    if analysis.linkage.linked_on and most >= limits.LEAST_ALLOWED_OF_NEIGHBOURS * least:
        return None, [f"{finding} The correction is probably somewhat too large."]
    return finding, []


def infer_rate(analysis: Analysis, at_risk: AtRisk, blocks: BlockEvidence, per_unit: ResidualTable) -> Inferred:
    """The cases in which the responses tell the rate under no model. Of several, the most precise is taken."""
    linkage = analysis.linkage
    if blocks.ties_are_evident and not linkage.stray_share:
        if blocks.totals_are_fair(at_risk) and has_enough_blocks(analysis.problem):
            return Inferred(at_risk.ties(0.0, "evident ties"))
        return Inferred(finding=wording.TIES_WITHOUT_TOTALS)
    by_totals = blocks.rate if blocks.mates_are_unrelated and not linkage.stray_share else None
    compares = linkage.has_safe_matches and not linkage.brings_records
    by_safe_matches = rate_from_safe_matches(analysis, at_risk) if compares else None
    estimates = filter(None, [by_totals, by_safe_matches, _from_corners(at_risk, linkage, per_unit)])
    best = min(estimates, key=lambda estimate: estimate.std_error, default=None)
    if best is None:
        return Inferred()
    if best is by_safe_matches:
        is_evident = best.share > limits.EVIDENT_BY_SAFE_MATCHES * np.hypot(best.std_error, limits.GROUPS_DIFFER_BY)
    else:
        is_evident = best.share > limits.BEYOND_CHANCE * best.std_error
    if is_evident:
        return Inferred(best)
    if best.std_error > _TELLS_NOTHING:
        return Inferred()
    return Inferred(finding=wording.not_evident(best), looks_clean=wording.looks_clean(best))


def _from_corners(at_risk: AtRisk, linkage: Linkage, per_unit: ResidualTable) -> RateEstimate | None:
    found = corners.rate_in_corners(per_unit)
    if found is None or found.value < limits.NEXT_TO_NONE:
        return None
    error = IndependentError(found.std_error)
    return at_risk.uniform(found.value, linkage.stray_share, "corners", found.std_error, error)
