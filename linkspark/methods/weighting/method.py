"""`lahiri_larsen`, `chambers` and `blue`."""

import numpy as np

from linkspark.errors import EstimationError
from linkspark.inference.fit import Fit
from linkspark.inference.problem import Guess, Problem
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.block_means import has_enough_blocks, lost_rows_warning
from linkspark.methods.method import (
    Applicability,
    Assumes,
    Method,
    Plan,
    refuse_noise_free,
    shared_weights_warning,
    why_all_certain,
)
from linkspark.methods.weighting import equations
from linkspark.methods.weighting.equations import Instrument, Weighting
from linkspark.methods.weighting.moments import EstimatedRate

_WEAK = 25
"""Times the plain fit's standard error. Beyond it, the estimates say next to nothing."""
_CONTRADICTED = 3
"""Standard errors between an assumed rate and an estimated one."""


class _WeightingMethod(Method):
    assumes = Assumes.MEAN_MODEL
    honours_design = True
    needs_block_rate = True

    def needs_blocks(self, linkage: Linkage) -> bool:
        return not (linkage.gives_q or linkage.has_safe_matches)

    def _given_q(self, analysis: Analysis, instrument: Instrument, problem: Problem) -> Plan:
        """Q from the stated rate or the pairs, or else with every block shuffled."""
        starts, linkage = analysis.starts, analysis.linkage
        estimator = Weighting(problem, instrument, linkage.rate_is_stated, linkage.audit_size, linkage.has_pairs)
        if estimator.cancels_mismatches and starts.lahiri_larsen:
            # The negative binomial's variance, which that start lacked, enters its standard errors.
            exact = not (starts.sample or problem.family.dispersion_shapes_score)
            solution, shift = starts.lahiri_larsen if exact else None, analysis.shifts.lahiri_larsen
            return Plan(estimator, starts.beta, analysis.linkage_shards, solution=solution, shift=shift)
        gains = estimator.known_rate or linkage.has_pairs or starts.lahiri_larsen
        return Plan(estimator, starts.beta, analysis.linkage_shards, estimator if gains else None)

    def _estimating_rate(self, analysis: Analysis, instrument: Instrument) -> Plan:
        starts = analysis.starts
        estimator = EstimatedRate(starts.problem, instrument, starts.guess.rates)
        start = estimator.start(Guess(starts.beta, starts.guess.rates))
        return Plan(estimator, start, analysis.linkage_shards, estimator if starts.lahiri_larsen else None)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        facts, linkage = analysis.facts, analysis.linkage
        if not fit.details.get("rows_left_out"):
            fit.details.pop("rows_left_out", None)
        if not linkage.has_pairs:
            fit.warnings += lost_rows_warning(analysis.problem)
        if not linkage.gives_q:
            fit.warnings += shared_weights_warning(analysis)
        if facts.is_selective and not linkage.gives_q:
            fit.failed = True
            fit.warnings.append(
                "It failed: without mismatch_rate it takes the linked rows for a random sample of their blocks in the "
                "register, and their covariates show that they are not. Do not use it."
            )
        elif not (has_enough_blocks(analysis.problem) or linkage.gives_q):
            fit.warnings.append(
                f"It rests on {facts.blocks:,} block totals, which is few for {len(fit.beta):,} columns."
            )
        plain, share = analysis.starts.naive_problem, fit.estimator.problem.share
        plain_variance = plain.family.scale * np.diag(np.linalg.inv(plain.information)) / share
        if fit.converged and np.median(np.diag(fit.beta_covariance) / plain_variance) > _WEAK**2:
            fit.warnings.append(f"It is weakly identified: its standard errors are over {_WEAK} times the plain fit's.")


def _unweighted_problem(analysis: Analysis) -> Problem:
    """Only the negative binomial's variance needs a better dispersion than the plain fit's."""
    starts = analysis.starts
    return starts.problem if starts.first.family.dispersion_shapes_score else starts.naive_problem


def _why_unidentified(problem: Problem, linkage: Linkage) -> str | None:
    blocks, columns = problem.facts.blocks, problem.columns
    if blocks > columns or linkage.gives_q:
        return None
    found = f"there are {blocks:,}" if linkage.has_blocks or linkage.has_safe_matches else "block_by is not set"
    return f"it needs more blocks than the model's {columns:,} columns, and {found}; or give mismatch_rate"


def _why_imprecise(problem: Problem, linkage: Linkage) -> str | None:
    if linkage.gives_q or has_enough_blocks(problem):
        return None
    if problem.facts.is_selective:
        return "the linked rows are no random sample of their blocks in the register, so it needs mismatch_rate"
    return "there are too few blocks for it to be precise"


def _why_no_rate(problem: Problem, linkage: Linkage) -> str | None:
    return None if linkage.gives_q else why_all_certain(problem)


class LahiriLarsenMethod(_WeightingMethod):
    name = "lahiri_larsen"
    about = "Fits each response to the mean over the records it could belong to."
    preference = 41

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        pointless = None if linkage.has_pairs else why_all_certain(problem)
        return Applicability(_why_unidentified(problem, linkage), _why_imprecise(problem, linkage) or pointless)

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        return self._given_q(analysis, equations.lahiri_larsen, _unweighted_problem(analysis))


class BlueMethod(_WeightingMethod):
    name = "blue"
    about = "The best linear unbiased estimator, given the chance of a wrong link."
    preference = 40
    may_be_set_aside = True

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        impossible = _why_unidentified(problem, linkage) or _why_no_rate(problem, linkage)
        return Applicability(impossible, _why_imprecise(problem, linkage))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        refuse_noise_free(analysis)
        if analysis.pilot and not has_enough_blocks(analysis.pilot.narrow(analysis.problem)):
            raise EstimationError("The pilot has too few blocks.")
        if analysis.linkage.gives_q or analysis.linkage.ties:
            return self._given_q(analysis, equations.blue, analysis.starts.problem)
        return self._estimating_rate(analysis, equations.blue)


class ChambersMethod(_WeightingMethod):
    name = "chambers"
    about = "Corrects the usual estimating equations for the chance of a wrong link."
    preference = 42

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        has_rate = linkage.rate_is_stated or linkage.estimate_rate or linkage.ties
        impossible = _why_unidentified(problem, linkage) or (_why_no_rate(problem, linkage) if has_rate else None)
        return Applicability(impossible, _why_imprecise(problem, linkage) or (None if has_rate else _NEEDS_RATE))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        if analysis.linkage.estimate_rate:
            return self._estimating_rate(analysis, equations.chambers)
        return self._given_q(analysis, equations.chambers, _unweighted_problem(analysis))

    def objection(self, fit: Fit, analysis: Analysis) -> str | None:
        return (
            "it takes every block for shuffled" if _takes_for_shuffled(analysis) else super().objection(fit, analysis)
        )

    def review(self, fit: Fit, analysis: Analysis) -> None:
        super().review(fit, analysis)
        if not _takes_for_shuffled(analysis):
            return
        assumption = "With no mismatch_rate it assumes that every block was shuffled at random"
        sizes, rate = analysis.facts.open_sizes, analysis.rate_from_totals
        shuffled = (sizes.values - 1) @ sizes.counts / analysis.facts.rows
        if rate is None:
            fit.warnings.append(f"{assumption}, which could not be checked.")
        elif abs(rate.share - shuffled) > _CONTRADICTED * rate.std_error:
            fit.warnings.append(
                f"{assumption}, which would mismatch {shuffled:.1%} of rows. The estimated rate, {rate}, contradicts "
                "that, so its estimates are biased. Set mismatch_rate to a number or to 'estimate'."
            )


_NEEDS_RATE = "it needs mismatch_rate"


def _takes_for_shuffled(analysis: Analysis) -> bool:
    linkage = analysis.linkage
    return not (linkage.gives_q or linkage.estimate_rate or linkage.ties)
