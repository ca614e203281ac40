"""`mixture` for a survival family: its baseline's pieces, its start, and what speaks against it."""

from dataclasses import replace

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.errors import EstimationError
from linkspark.inference.fit import Fit, solve_near
from linkspark.inference.newton import Solution
from linkspark.inference.passes import run, together
from linkspark.inference.problem import Problem, over_rows
from linkspark.linkage.mismatch import Mismatch, Uniform
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.likelihood.method import why_too_small
from linkspark.methods.method import Applicability, Method, NothingToAdd, Plan, why_all_certain
from linkspark.methods.survival_mixture.checks import Checks, Misfit
from linkspark.methods.survival_mixture.donors import Pooling
from linkspark.methods.survival_mixture.estimator import SurvivalMixture
from linkspark.methods.survival_mixture.smooth_hazards import SmoothHazards, SplineHazards, WeibullHazards
from linkspark.models.survival.follow_up import FollowUp
from linkspark.models.survival.methods.fitting import CoxFitting, SurvivalFitting, WeibullFitting
from linkspark.models.survival.published_times import RoundTimes

_MOST_STRATA = 10
"""Each response is paired with donors of every stratum, and each stratum has parameters of its own."""
_MOST_COLUMNS = 60
"""By default. Its scores are dense."""
_EVENTS_PER_PARAMETER, _EVENTS_IN_A_STRATUM = 10, 10
_MOST_PIECES, _TIMES_IN_A_PIECE = 20, 4
"""So many leave a Gompertz baseline a bias of a tenth of a standard error at 200,000 rows. Strata get fewer each."""
_USUAL_RATE = 0.1
_MOST_PASSES = 30
"""From the rough solution it takes about three."""
_PLAIN_MISFIT = 1e-8
"""A p-value on the sample that chance does not give, and that can only fall with more rows."""
_BETWEEN_BLOCKS = (
    "At this rate it learns from how blocks differ, and its checks are weak. Whatever block-mates share that the "
    "formula leaves out will bias it."
)
_NO_WRONG_LINKS = RateEstimate(Mismatch(Uniform(0.0)), "", 0.0)


class SurvivalMixtureMethod(Method):
    """`MixtureMethod` hands over to it, and keeps the name and the other declarations."""

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        impossible = None if linkage.lone_rows_can_be_wrong else why_all_certain(problem)
        return Applicability(impossible, why_too_small(problem))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        model, starts = analysis.fitting, analysis.starts
        assert isinstance(model, SurvivalFitting)
        _refuse_unsuited(model, asked_for)
        hazards, start = _hazards_and_start(model)
        rate, facts, strays = _given_rate(analysis), analysis.facts, analysis.linkage.stray_share
        mismatch = rate.mismatch if rate else Mismatch(Uniform(_USUAL_RATE), 1 - strays, strays, strays)
        pooling = Pooling(mismatch, hazards.strata, 0 * hazards.means, mismatch.has_strays or bool(facts.unknown_rows))
        means = hazards.means[1:]
        covariance = facts.gram_with_offset / facts.rows - np.outer(means, means)
        checks = Checks(means, covariance, hazards.strata, model.follow_up.grid.knot_count)
        problem = replace(model.problem, max_passes=analysis.tuning.max_passes or _MOST_PASSES)
        estimator = SurvivalMixture(problem, hazards, pooling, rate, model.event_share, checks)

        if isinstance(model, CoxFitting):
            start = _rough_solution(analysis, replace(estimator, rate=_NO_WRONG_LINKS), start).theta
        start = start if rate else np.append(start, special.logit(_USUAL_RATE))
        estimator = _pooled_at(estimator, start)
        if analysis.prepared.candidates:  # The sample knows nothing of them.
            return Plan(estimator, start, analysis.linkage_shards)
        rough = _rough_solution(analysis, estimator, start)
        if not (rough.converged or asked_for):
            raise NothingToAdd("It has no solution nearby.")
        if starts.sample and not asked_for and _is_plainly_wrong(analysis, estimator, rough):
            raise NothingToAdd("The sample shows that it cannot be recommended.")
        if starts.sample and rough.converged and model.sample_tells_variances:
            share = starts.on_sample(problem).share
            estimator = replace(estimator, rough_jacobian=rough.evaluation.jacobian / share)
        return Plan(_pooled_at(estimator, rough.theta), rough.theta, analysis.linkage_shards)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        assert isinstance(fit.estimator, SurvivalMixture)
        fit.details["checks_p_value"] = fit.estimator.checks.p_value(fit.checks)
        if misfit := _misfit(fit):
            fit.warnings.append(
                f"Its model does not hold: {misfit.what} (p = {misfit.p_value:.2g}). "
                "This method can take such misfit for mismatches."
            )
        elif analysis.rate and analysis.rate.rests_on_totals:
            fit.warnings.append(_BETWEEN_BLOCKS)
        if analysis.prepared.match and not analysis.linkage.audit:
            fit.details["note"] = "For survival it uses match_formula only through an audit."

    def objection(self, fit: Fit, analysis: Analysis) -> str | None:
        if misfit := _misfit(fit):
            return misfit.what
        is_unjudged = analysis.linkage.stray_share and not _given_rate(analysis)
        return "with strays, the rate that it estimates cannot be checked" if is_unjudged else None

    def has_weak_checks(self, analysis: Analysis) -> bool:
        """They are, where events are few."""
        return True


def _refuse_unsuited(model: SurvivalFitting, asked_for: bool) -> None:
    strata, columns = model.follow_up.baselines, model.starts.first.columns
    if model.follow_up.earliest < 0:
        raise (EstimationError if asked_for else NothingToAdd)(
            "Its baseline is smooth in the log of time, so it cannot take dates before 1970. Count both entry and exit "
            "from an earlier date, as in end - as.Date('1900-01-01')."
        )
    if len(strata) > _MOST_STRATA or strata.events.min() < _EVENTS_IN_A_STRATUM:
        raise (EstimationError if asked_for else NothingToAdd)(
            f"It fits a baseline to each stratum, so it needs at most {_MOST_STRATA} strata, and "
            f"{_EVENTS_IN_A_STRATUM} events in each."
        )
    if not asked_for and (columns > _MOST_COLUMNS or model.follow_up.events < _EVENTS_PER_PARAMETER * (columns + 2)):
        raise NothingToAdd("There are too many columns, or too few events for them.")


def _given_rate(analysis: Analysis) -> RateEstimate | None:
    """One that the responses told is estimated again, by the likelihood."""
    is_given = replace(analysis.linkage, has_safe_matches=False).tells_rate
    return analysis.rate if analysis.rate and (is_given or analysis.rate.rests_on_totals) else None


def _hazards_and_start(model: SurvivalFitting) -> tuple[SmoothHazards, Array]:
    follow_up, facts = model.follow_up, model.starts.first.facts
    times = follow_up.grid.times[follow_up.grid.times > 0]
    log_times, strata = np.log(times if len(times) else [follow_up.latest]), len(follow_up.baselines)
    means = np.append(1.0, facts.means_with_offset)
    log_unit, log_first = map(float, _nearest_round(np.array([np.median(log_times), log_times[0]]), follow_up))
    least_time = float(np.exp(log_first) / 2)
    if isinstance(model, WeibullFitting):
        return WeibullHazards(means, 1, log_unit, np.zeros(0), least_time), model.naive.theta
    wanted = min(np.cbrt(follow_up.events / strata) / 2, _MOST_PIECES / np.cbrt(strata))
    pieces = min(round(wanted), len(times) // _TIMES_IN_A_PIECE)
    # Hazards bend most at the ends of follow-up, so the pieces there have fewer events.
    even = np.arange(1, pieces) / max(pieces, 1)
    knots = np.unique(_nearest_round(np.quantile(log_times, np.sin(even * np.pi / 2) ** 2), follow_up))
    level = log_unit + np.log(follow_up.events / follow_up.time_at_risk) - means[-1]
    constant_hazard = np.tile(np.append(level, np.zeros(len(knots) + 1)), strata)
    return SplineHazards(means, strata, log_unit, knots, least_time), np.append(model.naive.theta, constant_hazard)


def _nearest_round(log_times: Array, follow_up: FollowUp) -> Array:
    """The model file holds these times for imputations, so they must not be any record's."""
    times = RoundTimes.of(follow_up).marks
    choices = np.log(times[times > 0])
    return np.asarray(choices[np.abs(log_times[:, None] - choices).argmin(axis=1)])


def _pooled_at(estimator: SurvivalMixture, theta: Array) -> SurvivalMixture:
    hazards = estimator.hazards
    b = hazards.parameters(theta)[0][: hazards.width]
    b[0] -= b @ hazards.means
    return replace(estimator, pooling=replace(estimator.pooling, rough_risk=b))


def _on_sample(analysis: Analysis, estimator: SurvivalMixture) -> SurvivalMixture:
    return replace(estimator, problem=analysis.starts.on_sample(estimator.problem))


def _rough_solution(analysis: Analysis, estimator: SurvivalMixture, start: Array) -> Solution:
    steps = solve_near(_on_sample(analysis, estimator), start, start)
    found = run(analysis.starts.rough_shards, together({0: steps}))[0]
    if isinstance(found, EstimationError):
        raise found
    return found


def _is_plainly_wrong(analysis: Analysis, estimator: SurvivalMixture, rough: Solution) -> bool:
    sampled, theta, state = _on_sample(analysis, estimator), rough.evaluated_at, rough.evaluation.state
    sums = run(analysis.starts.rough_shards, over_rows(lambda shard: sampled.scores_and_checks(theta, state, shard)[1]))
    return estimator.checks.worst_misfit(sums, _PLAIN_MISFIT) is not None


def _misfit(fit: Fit) -> Misfit | None:
    assert isinstance(fit.estimator, SurvivalMixture)
    return fit.estimator.checks.worst_misfit(fit.checks)
