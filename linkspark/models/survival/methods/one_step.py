"""A Cox fit in one step from the sample's solution, for the sensitivity curve of a large file.

The file gives only the score, in one pass. The horizon, the Jacobian and the meat are the sample's, scaled up.
"""

from dataclasses import replace

from linkspark.arrays import Array
from linkspark.errors import EstimationError
from linkspark.inference.fit import Fit, fit_from
from linkspark.inference.passes import Steps, run
from linkspark.inference.sandwich import add_covariances
from linkspark.methods.starts import Starts
from linkspark.models.survival.cox.estimator import Cox, fewest_events
from linkspark.models.survival.cox.risk_sets import first_risk_sets

_FROM_ROWS = 1_000_000
_EVENTS_PER_COLUMN = 1_000
"""That the sample must have, so that its Jacobian leaves only a few hundredths of the step."""
_EVENTS_FOR_EACH = 500
"""That must tell each coefficient there. A rare level has fewer, and the sample would not know its variance."""


def may_take_one_step(cox: Cox, starts: Starts) -> bool:
    problem = cox.problem
    if not starts.sample or problem.mean_weight or problem.rows < _FROM_ROWS:
        return False
    sampled = starts.on_sample(problem)
    is_enough = sampled.rows * cox.event_share >= _EVENTS_PER_COLUMN * problem.columns
    return is_enough and fewest_events(sampled, cox.event_share) >= _EVENTS_FOR_EACH


def in_one_step(cox: Cox, starts: Starts, start: Array) -> Steps[Fit]:
    assert starts.sample
    sampled = replace(cox, problem=starts.on_sample(cox.problem))
    rough = run(starts.sample, sampled.finish(run(starts.sample, starts.roughly(cox, start))))
    if not rough.converged:
        raise EstimationError("It has no solution on the sample.")
    fit = fit_from(sampled, rough)
    run(starts.sample, add_covariances({"": fit}))
    share, timeline = sampled.problem.share, rough.evaluation.state.setting.timeline
    sets = yield from first_risk_sets(cox.correction, cox.problem, timeline, cox.risk(rough.theta), cox.efron)
    theta = rough.theta + share * fit.bread @ sets.scores.sum(axis=0)[1:]
    solution = replace(rough, theta=theta, evaluated_at=theta, passes=1)
    return replace(
        fit, estimator=cox, solution=solution, bread=share * fit.bread, covariance=share * fit.beta_covariance
    )
