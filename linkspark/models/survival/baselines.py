"""A fitted survival model in the one form from which all of them predict.

    log H(t | x) = b(t) + (x − centre)ᵀγ + offset_factor·offset,

where H is the cumulative hazard and γ are the log hazard ratios. Each stratum has its own b.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.models.survival.cox.estimator import Cox
from linkspark.models.survival.cox.variances import HazardPoints, Variances, counting_variance
from linkspark.models.survival.published_times import periods_at


@frozen
class LogHazard:
    """b at some times. It is not finite where the hazard is not above zero yet."""

    values: Array
    variances: Array
    with_ratios: Array
    """By time: its covariance with γ."""


@frozen
class PowerLaw:
    """A Weibull's b(t) = level + shape·log t, which holds at any time. Its offset factor is −shape."""

    level: float
    shape: float
    covariance: Array
    """Of the level, the shape and γ."""


@frozen
class Baseline:
    centre: Array
    """In the shards' columns, for each of the fit's coefficients."""
    log_ratios: Array
    covariance: Array
    strata: list[LogHazard]
    offset_factor: float = 1.0
    power_law: PowerLaw | None = None


@runtime_checkable
class HasBaseline(Protocol):
    """An estimator whose parameters give its baseline."""

    def baseline(self, fit: Fit, times: list[Array]) -> Baseline:
        """`times` are by stratum, and there may be no strata."""


def weibull_baseline(fit: Fit, times: list[Array]) -> Baseline:
    """From a θ that begins with β and log σ: log H = (log t − η)/σ."""
    assert fit.covariance is not None
    facts, beta, d = fit.estimator.problem.facts, fit.beta, len(fit.beta)
    centre, shape = facts.x_means, float(np.exp(-fit.solution.theta[d]))
    values = shape * np.concatenate([[-centre @ beta, 1.0], -beta])
    slopes = np.column_stack([-shape * np.vstack([centre, np.zeros(d), np.eye(d)]), -values])
    covariance = slopes @ fit.covariance[: d + 1, : d + 1] @ slopes.T

    def of_stratum(some: Array) -> LogHazard:
        at = np.column_stack([np.ones(len(some)), np.log(some, out=np.full(len(some), np.nan), where=some > 0)])
        return LogHazard(at @ values[:2], np.sum(at @ covariance[:2, :2] * at, axis=1), at @ covariance[:2, 2:])

    law = PowerLaw(values[0], shape, covariance)
    return Baseline(centre, values[2:], covariance[2:, 2:], [of_stratum(some) for some in times], -shape, law)


def cox_baseline(fit: Fit, times: list[Array], variances: Variances) -> Baseline:
    """Breslow's, or its form for Efron's ties. It moves with β by −Σ hazard·(mean x of the risk set − centre)."""
    cox, sets = fit.estimator, fit.solution.evaluation.state.sets
    assert isinstance(cox, Cox)
    centre, covariance, grid = cox.column_means, fit.beta_covariance, cox.timeline.grid
    if not any(map(len, times)):
        return Baseline(centre, fit.beta, covariance, [LogHazard(*[np.zeros(0)] * 3) for _ in times])
    hazard, counting = grid.up_to_here(sets.hazard), counting_variance(sets)
    mean_x = ratio(sets.at_risk[:, 1:], sets.at_risk[:, :1]) - centre
    drift = ratio(grid.up_to_here(sets.hazard[:, None] * mean_x * ~sets.is_noisy[:, None]), hazard[:, None])
    points, effects, by_audit, with_beta = _at_fixed_beta(fit, times, variances)

    def of_stratum(stratum: int, some: Array) -> LogHazard:
        periods = periods_at(grid, stratum, some)
        shared = np.column_stack([points.between(column, stratum, some) for column in with_beta.T])
        own = points.between(effects, stratum, some) * ratio(counting[periods], hazard[periods] ** 2)
        own += points.between(by_audit, stratum, some)
        moved = drift[periods] @ covariance
        # Noise can take a corrected hazard down for a while, and no true one falls.
        with np.errstate(all="ignore"):
            values = np.fmax.accumulate(
                np.log(hazard[periods]) - drift[periods] @ (fit.beta - fit.solution.evaluated_at)
            )
        return LogHazard(values, own + np.sum((moved - 2 * shared) * drift[periods], axis=1), shared - moved)

    return Baseline(centre, fit.beta, covariance, [of_stratum(*one) for one in enumerate(times)])


def _at_fixed_beta(fit: Fit, times: list[Array], variances: Variances) -> tuple[HazardPoints, Array, Array, Array]:
    """With the design effects of the cumulative hazards and, of their logarithms, an audit's variance and the
    covariances with β.
    """
    state, width = fit.solution.evaluation.state, len(fit.beta) + 1
    points = HazardPoints.of(variances, state.setting.timeline, state.setting.risk, times)
    joint, audit = variances.with_the_rates([(state.setting, state.terms), points.statistics])
    shared = (joint + audit / variances.problem.share)[width:, 1:width]
    with_beta = ratio(shared @ fit.bread.T, points.hazards[:, None], np.nan)
    return (
        points,
        points.design_effects(np.diag(joint)[width:]),
        ratio(np.diag(audit)[width:], points.hazards**2),
        with_beta,
    )
