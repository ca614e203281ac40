"""`unmixed`, and `trimmed`, which is the same with the far residuals ignored.

Where the signal is strong, the wrong links' huge residuals are nearly all of unmixing's noise. Beyond the last
residual that a right link shows, links and decoys cancel in expectation, so leaving both out removes that noise and
nothing else. Any right link out there is lost, which is what `trimmed` assumes away.
"""

from dataclasses import replace

import numpy as np

from linkspark import limits
from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError
from linkspark.inference.fit import Fit
from linkspark.inference.passes import run
from linkspark.inference.problem import Guess, Problem
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.wrong_partners import WrongPartners
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.block_means import has_enough_blocks, lost_rows_warning
from linkspark.methods.method import (
    Applicability,
    Assumes,
    Method,
    NothingToAdd,
    Plan,
    shared_weights_warning,
    why_all_certain,
)
from linkspark.methods.pilot import sample_stands_for_file
from linkspark.methods.residuals import Plane, Window, tabulate
from linkspark.methods.unmixed.estimator import Unmixed
from linkspark.models.glm.corrected import CorrectedGlm

NEEDS_RATE = "It needs the mismatch rate, which was not given, and which this file cannot tell."
_TOTALS_MIX_SUBPOPULATIONS = (
    "At this rate it rests on block totals, which cannot tell the subpopulation's responses from the rest's, and too "
    "few blocks lie wholly inside it. Link within the subpopulation, by adding its columns to block_by."
)
_NO_TOTALS_OF_RECORDS = (
    "At this rate most blocks keep no information within them. Block totals would be left to go on, but they serve "
    "only where the response alone came by the link, and does not choose the subpopulation."
)
_FEW_SURE_ROWS = (
    "At this rate most blocks keep no information within them, and this model has no totals to fall back on. It "
    "rests on the other rows, such as those alone in their block, and holds for the rest only if effects are the same."
)
_NOTHING_TO_TRIM = "Hardly a wrong link lies beyond the right ones."
_WRONG_LINKS_THAT_SHOW = 2_000
"""In a sample with fewer, a share of them that is worth trimming could pass for chance."""
_MOST_PASSES = 40
"""Its equations have a root nearby or none at all."""
_WINDOW = 2.5
"""In multiples of the residual at which wrong links begin to outnumber right ones. On real files the error is
flat from 2 to 3; at 1 the right links' own tails are cut."""
MUCH_WEIGHT = 0.15


def plane_at(analysis: Analysis, beta: Array) -> Plane:
    problem = analysis.starts.naive_problem
    return Plane(problem.family, beta, *problem.facts.predictor_moments(beta), problem.facts.weight)


def unmixed_plan(analysis: Analysis, rate: RateEstimate, shards: ShardSet) -> Plan:
    facts = analysis.facts
    if rate.rests_on_totals and facts.mixed.count and not analysis.problem.is_enough(facts.blocks - facts.mixed.count):
        raise EstimationError(_TOTALS_MIX_SUBPOPULATIONS)
    if rate.rests_on_totals and analysis.linkage.brings_records:
        raise EstimationError(_NO_TOTALS_OF_RECORDS)
    if analysis.model.is_glm:
        return _glm_plan(analysis, rate, shards)
    fitting = analysis.fitting
    estimator = fitting.unmixed(rate, shards)
    estimator = replace(
        estimator, problem=replace(estimator.problem, max_passes=analysis.tuning.max_passes or _MOST_PASSES)
    )
    on_sample = shards is analysis.starts.shards and fitting.can_unmix_on_sample
    return Plan(estimator, fitting.naive.theta, shards, estimator if on_sample else None)


def _glm_plan(analysis: Analysis, rate: RateEstimate, shards: ShardSet) -> Plan:
    starts = analysis.starts
    # Under ties the plain fit's k is mostly the mismatches' doing.
    inflated = rate.rests_on_totals and starts.first.family.dispersion_shapes_score
    problem = starts.problem if inflated else starts.naive_problem
    problem = replace(problem, max_passes=analysis.tuning.max_passes or _MOST_PASSES)
    correction = correction_for(rate, analysis.has_safe_rows or shards is not starts.shards)
    estimator = (
        Unmixed(problem, correction) if isinstance(correction, WrongPartners) else CorrectedGlm(problem, correction)
    )
    start = estimator.start(Guess(starts.naive_beta, np.zeros(0)))
    return Plan(estimator, start, shards, estimator, shift=None if rate.rests_on_totals else analysis.shifts.plain)


def _window(analysis: Analysis, rate: RateEstimate, beta: Array, shards: ShardSet) -> tuple[Window, float]:
    """With the share of the wrong links that it leaves out."""
    plane = plane_at(analysis, beta)
    table = run(shards, tabulate(plane, rate.mismatch))
    outside = table.beyond_crossing(_WINDOW)
    return Window.without(plane, outside), float(table.decoys[outside].sum() / max(table.wrong_links, 1e-300))


def sharpened(analysis: Analysis, rate: RateEstimate) -> tuple[Unmixed, Array]:
    """A rough trimmed fit. Its coefficients are precise enough to place the window of the exact one."""
    starts, plan = analysis.starts, _glm_plan(analysis, rate, analysis.starts.shards)
    assert isinstance(plan.estimator, Unmixed)
    found = starts.rough_solution(plan.estimator, plan.start)
    if found is None:
        raise EstimationError("The unmixed fit, from which it starts, did not converge.")
    beta = found.theta[: starts.first.columns]
    problem = plan.estimator.problem.with_family(plan.estimator.family_at(found.theta))
    window, trimmed_share = _window(analysis, rate, beta, starts.rough_shards)
    estimator = Unmixed(problem, WrongPartners(rate), window=window)
    better = starts.rough_solution(estimator, beta) if trimmed_share else None
    return estimator, better.theta if better else beta


def _sample_shows_nothing_to_trim(analysis: Analysis, rate: RateEstimate, beta: Array) -> bool:
    """So plainly that the file need not be asked."""
    starts = analysis.starts
    if rate.share * starts.on_sample(starts.first).rows < _WRONG_LINKS_THAT_SHOW or not sample_stands_for_file(
        analysis
    ):
        return False
    return _window(analysis, rate, beta, starts.rough_shards)[1] < limits.WORTH_TRIMMING / 5


class UnmixedMethod(Method):
    name = "unmixed"
    about = "Undoes the linkage in expectation, and so aims at the fit with every link right, under no model."
    assumes = Assumes.LINKAGE
    preference = 20
    honours_design = True
    needs_glm = False

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        return Applicability(None, None if linkage.lone_rows_can_be_wrong else why_all_certain(problem))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        return unmixed_plan(analysis, self._rate(analysis, asked_for), analysis.linkage_shards)

    def _rate(self, analysis: Analysis, asked_for: bool) -> RateEstimate:
        if analysis.rate is None:
            raise (EstimationError if asked_for else NothingToAdd)(NEEDS_RATE)
        return analysis.rate

    def review(self, fit: Fit, analysis: Analysis) -> None:
        assert analysis.rate
        problem = analysis.problem
        if analysis.rate.rests_on_totals and not analysis.fitting.has_totals:
            fit.warnings.append(_FEW_SURE_ROWS)
        elif analysis.rate.rests_on_totals:
            fit.warnings += lost_rows_warning(problem) + shared_weights_warning(analysis)
            if not has_enough_blocks(problem):
                fit.warnings.append(
                    f"It rests on {problem.facts.blocks:,} block totals, which is few for {problem.columns:,} columns."
                )
            if problem.facts.is_selective:
                fit.failed = True
                fit.warnings.append(
                    "It failed: it takes the linked rows for a random sample of their blocks in the register, and "
                    "their covariates show that they are not. Do not use it."
                )
        elif problem.facts.unknown_rows:
            sizes = problem.facts.open_sizes
            orphans = 0 if "register" in analysis.prepared.counts else int(sizes.counts[sizes.values == 1].sum())
            left_out = f" {orphans:,} rows have none left, and get no weight at a rate above 2%." if orphans else ""
            fit.warnings.append(
                f"Its blocks lost {problem.facts.unknown_rows:,} rows. Their block-mates stand in for them.{left_out}"
            )
        if analysis.rate.weight_lost > MUCH_WEIGHT:
            fit.warnings.append(
                f"Doubtful links lose weight, {analysis.rate.weight_lost:.0%} of the file's in all. If effects differ "
                "between doubtful and sure links, the estimates lean toward the sure ones."
            )


class TrimmedMethod(UnmixedMethod):
    name = "trimmed"
    about = "Unmixes the links and ignores residuals beyond any that a right link shows, which removes most noise."
    assumes = Assumes.BOUNDED_RESIDUALS
    preference = 25
    needs_glm = True

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        rate, refusal = self._rate(analysis, asked_for), EstimationError if asked_for else NothingToAdd
        if analysis.prepared.candidates or "register" in analysis.prepared.counts:
            raise refusal("It needs the wrong partners' responses, so it cannot use a register or pairs.")
        if rate.rests_on_totals:
            raise refusal("Too few links are right for their residuals to be seen.")
        try:
            estimator, beta = sharpened(analysis, rate)
        except EstimationError as error:
            raise refusal(str(error)) from None
        if not asked_for and _sample_shows_nothing_to_trim(analysis, rate, beta):
            raise NothingToAdd(_NOTHING_TO_TRIM)
        window, trimmed_share = _window(analysis, rate, beta, analysis.prepared.shards)
        if trimmed_share < limits.WORTH_TRIMMING and not asked_for:
            raise NothingToAdd(_NOTHING_TO_TRIM)
        estimator = replace(estimator, window=window)
        return Plan(estimator, beta, analysis.prepared.shards, details={"trimmed_share": trimmed_share})
