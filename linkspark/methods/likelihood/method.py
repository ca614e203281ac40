"""`mixture` and `block_likelihood`."""

from abc import abstractmethod
from typing import Protocol, runtime_checkable

from linkspark.arrays import Array
from linkspark.inference.fit import Fit
from linkspark.inference.problem import Guess, Problem
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.likelihood.goodness import worst_misfit
from linkspark.methods.likelihood.permutations import LARGEST
from linkspark.methods.likelihood.priors import ByPredictors, BySize, Known, Prior
from linkspark.methods.method import Applicability, Assumes, Method, Plan, own_form, refuse_noise_free, why_all_certain

_ROWS_PER_PARAMETER = 5
_PLAIN_MISFIT = 6.0
"""A z that chance does not give, and that can only grow with the rows."""


@runtime_checkable
class EstimatesMismatch(Protocol):
    def estimated_mismatch(self, theta: Array) -> Mismatch | None:
        """None if it was given the rate."""


def why_too_small(problem: Problem) -> str | None:
    enough = problem.facts.rows >= _ROWS_PER_PARAMETER * (problem.columns + 2)
    return None if enough else "there are too few rows to fit a mixture reliably"


class _LikelihoodMethod(Method):
    assumes = Assumes.DISTRIBUTION
    may_be_set_aside = True

    @abstractmethod
    def prior(self, analysis: Analysis) -> Prior: ...

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        refuse_noise_free(analysis)
        starts = analysis.starts
        estimator = Likelihood(starts.likelihood_problem, self.prior(analysis))
        start = estimator.start(Guess(starts.beta, starts.guess.rates))
        return Plan(estimator, start, analysis.prepared.shards, estimator)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        if misfit := worst_misfit(fit.checks, analysis.facts.rows):
            fit.warnings.append(
                f"The fitted distribution does not hold: {misfit.what} (z = {misfit.z:.1f}). "
                "This method can take such misfit for mismatches."
            )
        if fit.details.get("rate_bound_binds"):
            fit.warnings.append("The data suggest more mismatches than mismatch_rate allows, and the bound was kept.")

    def objection(self, fit: Fit, analysis: Analysis) -> str | None:
        misfit = worst_misfit(fit.checks, analysis.facts.rows)
        return misfit.what if misfit else super().objection(fit, analysis)

    def ruled_out_by(self, on_pilot: Fit) -> str | None:
        misfit = worst_misfit(on_pilot.checks, on_pilot.estimator.problem.facts.rows)
        return misfit.what if misfit and abs(misfit.z) > _PLAIN_MISFIT else None

    def own_mismatch(self, fit: Fit) -> Mismatch | None:
        assert isinstance(fit.estimator, EstimatesMismatch)
        return fit.estimator.estimated_mismatch(fit.solution.theta)


class MixtureMethod(_LikelihoodMethod):
    name = "mixture"
    about = "Weights each row by the probability that its link is right."
    preference = 11

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        return Applicability(why_all_certain(problem), why_too_small(problem))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        form = own_form(analysis.model, self.name)
        return form.plan(analysis, asked_for) if form else super().plan(analysis, asked_for)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        form = own_form(analysis.model, self.name)
        return form.review(fit, analysis) if form else super().review(fit, analysis)

    def objection(self, fit: Fit, analysis: Analysis) -> str | None:
        form = own_form(analysis.model, self.name)
        return form.objection(fit, analysis) if form else super().objection(fit, analysis)

    def has_weak_checks(self, analysis: Analysis) -> bool:
        form = own_form(analysis.model, self.name)
        return bool(form and form.has_weak_checks(analysis))

    def prior(self, analysis: Analysis) -> Prior:
        match, linkage = analysis.prepared.match, analysis.linkage
        if match:
            return ByPredictors(analysis.facts, tuple(match.terms), linkage.rate_is_stated)
        return Known(analysis.facts, linkage.audit_size) if linkage.rate_is_stated else BySize(analysis.facts)


class BlockLikelihoodMethod(_LikelihoodMethod):
    name = "block_likelihood"
    about = "Sums the likelihood over the ways in which a block could be linked."
    preference = 10
    needs_block_rate = True

    def needs_blocks(self, linkage: Linkage) -> bool:
        return True

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        sizes = problem.facts.complete_sizes.values
        no_blocks = None if linkage.has_blocks else "it needs blocks, and block_by is not set"
        same_as_mixture = f"no complete block has 2 to {LARGEST} rows, so it is the same as mixture"
        has_small_blocks = ((sizes > 1) & (sizes <= LARGEST)).any()
        return Applicability(
            why_all_certain(problem) or no_blocks, why_too_small(problem) if has_small_blocks else same_as_mixture
        )

    def prior(self, analysis: Analysis) -> Prior:
        return BySize(analysis.facts, exact=True)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        super().review(fit, analysis)
        if analysis.linkage.rate_is_stated:
            fit.details["note"] = "It estimates its own rates, and does not use mismatch_rate."
