"""Saying plainly what is wrong with each fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linkspark.methods.likelihood.goodness import worst_misfit
from linkspark.methods.suite import L1, Suite
from linkspark.methods.table import has_reference, rate_is_known
from linkspark.methods.weighting.equations import Equations
from linkspark.methods.weighting.moments import EstimatedRate
from linkspark.solver.fit import Fit

_WEAK = 25
"""Times the naive standard error."""
_UNINFORMATIVE = 0.25
"""A standard error of the rate that says the data know nothing of it."""


@dataclass(frozen=True)
class Rate:
    """Mismatched rows as a share of all rows used."""

    value: float
    error: float
    source: str

    @classmethod
    def of(cls, fit: Fit | None, source: str) -> "Rate | None":
        if fit is None or not fit.details.get("mismatch_rate_se", np.inf) < _UNINFORMATIVE:
            return None
        return cls(float(fit.details["mismatch_rate"]), float(fit.details["mismatch_rate_se"]), source)

    @property
    def is_evident(self) -> bool:
        return self.value > 2 * self.error

    def __str__(self) -> str:
        return f"{min(max(self.value, 0), 1):.1%} ± {self.error:.1%}"


def moment_rate(suite: Suite) -> Rate | None:
    return Rate.of(suite.usable(suite.rate_source), "moments")


def review(suite: Suite, terms: Sequence[str]) -> None:
    """Add warnings to the fits, and mark as failed those that only seem to have converged."""
    separated = _separated_terms(suite.fits["naive"], terms) if "naive" in suite.fits else []
    for name, fit in suite.fits.items():
        if diverging := separated or _separated_terms(fit, terms):
            fit.failed = True
            fit.warnings.append(
                f"Separation: {', '.join(diverging[:8])} can predict some responses perfectly, so there is no finite "
                "estimate, and the figures shown for them mean nothing. Merge rare levels, or drop the terms."
            )
        elif why := fit.estimator.why_hopeless(fit.solution):
            fit.failed = True
            fit.warnings.append(f"It failed: {why}. Do not use it.")
        elif not fit.solution.converged:
            fit.warnings.append(f"It did not converge in {fit.passes} passes. Do not use its estimates.")
        if name in L1:
            fit.warnings.append("Its intervals ignore its bias, which does not shrink as the file grows.")
        if fit.goodness and (misfit := worst_misfit(fit.goodness, suite.prepared.facts.rows)):
            fit.warnings.append(
                f"The fitted distribution does not hold: {misfit.what} (z = {misfit.z:.1f}). "
                "This method can take such misfit for mismatches."
            )
        if fit.details.get("rate_bound_binds"):
            fit.warnings.append("The data suggest more mismatches than mismatch_rate allows, and the bound was kept.")
        if isinstance(fit.estimator, Equations | EstimatedRate):
            fit.warnings += _weighting_warnings(suite, name, fit)
    if rate_is_known(suite.settings) and "block_likelihood" in suite.fits:
        suite.fits["block_likelihood"].details["note"] = "It estimates its own rates, and does not use mismatch_rate."


def _separated_terms(fit: Fit, terms: Sequence[str]) -> list[str]:
    """Under separation the objective levels off while Newton's steps stay long."""
    problem, solution = fit.estimator.problem, fit.solution
    step = (solution.theta - solution.evaluated_at)[: problem.columns]
    gram = problem.facts.gram[:-2, :-2]
    if not problem.family.edges or not step @ gram @ step > 0.1:
        return []
    effect = np.abs(step) * np.where(problem.facts.indicators, 1.0, np.sqrt(np.diag(gram) / problem.rows))
    named = [term for term, large in zip(terms, effect > 0.05 * effect.max(), strict=True) if large]
    return [term for term in named if term != "Intercept"] or named


def _weighting_warnings(suite: Suite, name: str, fit: Fit) -> list[str]:
    warnings, facts, settings = [], suite.prepared.facts, suite.settings
    by_pairs = isinstance(fit.estimator, Equations) and fit.estimator.by_pairs
    if left_out := fit.details.pop("rows_left_out", 0):
        fit.details["rows_left_out"] = left_out
        warnings.append(f"It leaves out {left_out:,} rows in blocks that lost a row, whose response they may hold.")
    elif facts.unknown_rows and not by_pairs:
        warnings.append(
            f"Its blocks lost {facts.unknown_rows:,} rows, whose responses may sit on other rows. "
            "Mismatches with those rows stay uncorrected."
        )
    if facts.is_selective and not rate_is_known(settings) and not by_pairs:
        fit.failed = True
        warnings.append(
            "It failed: without mismatch_rate it takes the linked rows for a random sample of their blocks in the "
            "register, and their covariates show that they are not. Do not use it."
        )
    elif not has_reference(fit.estimator.problem) and not rate_is_known(settings) and not by_pairs:
        warnings.append(f"It rests on {facts.blocks:,} block totals, which is few for {len(fit.beta):,} columns.")
    information = suite.starts.naive_problem
    plain = information.family.scale * np.diag(np.linalg.inv(information.information))
    if fit.converged and np.median(np.diag(fit.beta_covariance) / plain) > _WEAK**2:
        warnings.append(f"It is weakly identified: its standard errors are over {_WEAK} times the plain fit's.")
    rate, source = moment_rate(suite), suite.usable(suite.rate_source)
    if name == "chambers" and settings.mismatch_rate is None and not by_pairs:
        assumption = "With no mismatch_rate it assumes that every block was shuffled at random"
        if rate is None or source is None:
            warnings.append(f"{assumption}, which could not be checked.")
        elif abs(rate.value - (shuffled := source.details["shuffled_rate"])) > 3 * rate.error:
            warnings.append(
                f"{assumption}, which would mismatch {shuffled:.1%} of rows. The estimated rate, {rate}, contradicts "
                "that, so its estimates are biased. Set mismatch_rate to a number or to 'estimate'."
            )
    return warnings
