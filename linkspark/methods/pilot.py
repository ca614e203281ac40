"""A large file's *pilot*: a random sample of blocks, to which the methods that cannot be recommended are fitted."""

from dataclasses import replace

import numpy as np

from linkspark.errors import EstimationError
from linkspark.inference.fit import Fit, fit_from
from linkspark.inference.leverage import fewest_rows
from linkspark.inference.newton import solve
from linkspark.inference.passes import Steps
from linkspark.inference.samples import Sample
from linkspark.inference.sandwich import add_covariances
from linkspark.methods.analysis import Analysis
from linkspark.methods.method import Plan

LEAST_ROWS = 500_000
"""In smaller files every method is fitted to all rows."""
_ROWS_IN_A_LEVEL = 50
"""What the pilot must have of the rarest category, and for each column."""
_LARGEST_USUAL_BLOCK = 50
"""The mean size of a row's block. Larger ones would be too few in the pilot to give standard errors."""
_LAST_STEP = 0.2
"""In the pilot's standard errors. It is still taken, and leaves a small share of itself."""
_STILL_MOVING = 0.5
"""The squared change in η that the last step must stay under. Under separation it is one or more."""
_MOST_PASSES = 25


def pilot_for(analysis: Analysis) -> Sample | None:
    """The least of the driver's sample that can stand for the file, if any can."""
    facts = analysis.facts
    if (
        facts.rows < LEAST_ROWS
        or facts.usual_block > _LARGEST_USUAL_BLOCK
        or analysis.study
        or analysis.prepared.validation
    ):
        return None
    if analysis.tuning.validation or not (sample := analysis.starts.sample_in_parts):
        return None
    scarcest = min(
        fewest_rows(analysis.problem, analysis.prepared.level_rows.values()), facts.rows / analysis.problem.columns
    )
    large_enough = (s for s in (sample.first_part(), sample) if scarcest * s.rows / facts.rows >= _ROWS_IN_A_LEVEL)
    return next(large_enough, None)


def sample_stands_for_file(analysis: Analysis) -> bool:
    return pilot_for(analysis) is not None


def fit_to_pilot(plan: Plan, pilot: Sample) -> Steps[Fit]:
    """With the standard errors of a fit to so few rows. Anything amiss raises an error, and is left to the file."""
    estimator = replace(plan.estimator, problem=pilot.narrow(plan.estimator.problem))
    problem = estimator.problem
    search = replace(estimator.search(), tolerance=_LAST_STEP**2 / problem.rows, max_passes=_MOST_PASSES)
    solution = yield from solve(estimator.evaluator(), plan.start, search)
    step = (solution.theta - solution.evaluated_at)[: problem.columns]
    is_moving = problem.family.edges and step @ problem.facts.x_gram @ step * problem.share > _STILL_MOVING
    fit = fit_from(estimator, replace(solution, stopped_early=True, passes=-1))  # It takes no pass over the file.
    if not fit.converged or is_moving or fit.warnings or estimator.why_hopeless(solution):
        raise EstimationError("The pilot has no solution.")
    yield from add_covariances({"": fit})
    if not np.isfinite(fit.beta_covariance).all():
        raise EstimationError("The pilot gives no standard errors.")
    fit.details |= plan.details
    return fit


def mark_as_set_aside(fit: Fit, pilot: Sample, why: str) -> None:
    fit.details["sample_rows"] = pilot.rows
    fit.warnings.append(
        f"It was fitted to a random sample of {pilot.rows:,} rows, as it cannot be recommended here: {why}. Its "
        "standard errors are the sample's. To fit it to the whole file, name it in methods."
    )
