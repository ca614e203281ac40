"""The rate from a clerical audit: a logistic model of the audited links on their score, if they have one.

Agencies audit by score band, so the audited links are no random sample of the file, but they are one given the
score. With eᵢ = 1 for a wrong link, γ solves Σ zᵢ·(eᵢ − expit(zᵢᵀγ)) = 0 over the audited rows.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from linkspark.advice.rate.stated import audit_error
from linkspark.arrays import Array, gram
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluation, Search, solve
from linkspark.inference.passes import Steps, run
from linkspark.inference.problem import over_rows
from linkspark.linkage.at_risk import AtRisk, can_be_wrong, varying
from linkspark.linkage.mismatch import Calibrated, Scored
from linkspark.linkage.rate_estimate import IndependentError, RateError, RateEstimate
from linkspark.methods.analysis import Analysis

_SOURCE = "audit"
_PRIOR_PRECISION = 0.25
"""Of each standardised slope, around what the linker says. It decides only where the audit did not look."""
_FEW_WRONG = 10
_FAR_FROM_AUDITED = 2.0


@frozen
class _Audited:
    alone_too: bool

    def rows(self, shard: Shard) -> Array:
        assert shard.evidence.audit is not None
        return ~np.isnan(shard.evidence.audit) & can_be_wrong(shard, self.alone_too)

    def residuals(self, rate: Array, shard: Shard) -> Array:
        return self.rows(shard) * ((shard.evidence.audit == 0) - rate)


@frozen
class _ShareError(RateError):
    audited: _Audited
    rate: float
    checked: int

    def influence(self, shard: Shard, units: Segments) -> Array:
        return units.sum(self.audited.residuals(np.array(self.rate), shard))[:, None] / self.checked


@frozen
class _LogisticError(RateError):
    audited: _Audited
    model: Scored
    bread: Array
    prior: Array

    def outside_covariance(self) -> Array:
        return self.bread @ self.prior @ self.bread

    def gradient(self, shard: Shard) -> Array:
        rate = self.model.of(shard)
        return self.model.predictors(shard) * (rate * (1 - rate))[:, None]

    def influence(self, shard: Shard, units: Segments) -> Array:
        return units.sum(self.model.predictors(shard), self.audited.residuals(self.model.of(shard), shard)) @ self.bread


@frozen
class _Counts(Sums):
    checked: int
    wrong: int
    wrong_but_certain: int
    """Found wrong, though the settings say that they cannot be."""
    gram: Array
    file_gram: Array
    """Of the predictors: over the audited links, and over all that can be wrong."""


def audited_rate(analysis: Analysis, at_risk: AtRisk) -> tuple[RateEstimate, list[str]]:
    linkage, shards = analysis.linkage, analysis.prepared.shards
    audited = _Audited(linkage.lone_rows_can_be_wrong)
    # Candidates' shards lack the columns of match_formula.
    with_match = bool(analysis.prepared.match) and not linkage.has_pairs
    model = (Calibrated if linkage.link_probability or linkage.has_pairs else Scored)((), with_match)
    counts = run(shards, over_rows(partial(_count, audited, model)))
    checked, wrong = counts.checked, counts.wrong
    if not checked:
        hint = "" if at_risk.with_mates else " Every block has one row. If such links can be false, set linked_on."
        raise InputError(f"Column {linkage.audit!r} (audit) marks no link that could be wrong as true or false.{hint}")
    warnings = _warnings(counts, str(linkage.audit))
    if isinstance(model, Calibrated) or (with_match and 0 < wrong < checked):
        return _by_score(analysis, at_risk, audited, model, counts), warnings
    rate = wrong / checked
    std_error = float(audit_error(min(rate, 1 - 0.5 / checked), checked))
    error = _ShareError(audited, rate, checked) if wrong else IndependentError(std_error)
    return at_risk.uniform(min(rate, 1 - 0.5 / checked), linkage.stray_share, _SOURCE, std_error, error), warnings


def _count(audited: _Audited, model: Scored, shard: Shard) -> _Counts:
    rows, wrong = audited.rows(shard), shard.evidence.audit == 0
    return _Counts(
        checked=int(rows.sum()),
        wrong=int(np.sum(wrong & rows)),
        wrong_but_certain=int(np.sum(wrong & ~rows)),
        gram=gram(model.predictors(shard), 1.0 * rows),
        file_gram=gram(model.predictors(shard), 1.0 * can_be_wrong(shard, audited.alone_too)),
    )


def _warnings(counts: _Counts, column: str) -> list[str]:
    most_wrong, few_wrong = 2 * counts.wrong > counts.checked, 0 < counts.wrong < _FEW_WRONG
    conditions = {
        "The audit leaves out much of the range of the links' scores. The rate there is extrapolated.": (
            _misses_some_scores(counts)
        ),
        "The audit found wrong links among safe matches or rows that are alone in their block, which the fit takes "
        "as right. If unique matches can be false, set linked_on, or stray_share.": counts.wrong_but_certain,
        f"The audit found most links wrong. Column {column!r} must be true for a link that is right.": most_wrong,
        f"The audit found fewer than {_FEW_WRONG} wrong links, so the standard error of the rate is rough.": few_wrong,
    }
    return [message for message, holds in conditions.items() if holds]


def _mean_and_variance(products: Array) -> tuple[Array, Array]:
    mean = products[0] / products[0, 0]
    return mean, np.maximum(np.diag(products) / products[0, 0] - mean**2, 0)


def _misses_some_scores(counts: _Counts) -> bool:
    """Whether the file's mean score lies far from the audited links', by their own spread."""
    (audited, variance), (in_file, _) = _mean_and_variance(counts.gram), _mean_and_variance(counts.file_gram)
    return bool(
        (np.abs(in_file - audited) > _FAR_FROM_AUDITED * np.sqrt(variance) + 1e-6 * (1 + np.abs(in_file))).any()
    )


def _prior(model: Scored, counts: _Counts) -> tuple[Array, Array]:
    """Its centre and precision. The centre is the linker's own probability, or else no slope."""
    mean, variance = _mean_and_variance(counts.file_gram)
    # A predictor that does not vary in the file can have no slope of its own.
    varies = variance > 1e-12 * (1 + mean**2)
    precision = np.diag(np.where(varies, _PRIOR_PRECISION * variance, counts.checked * (1 + mean**2)))
    # The level is held as weakly, at the mean of the file, in case the audit found no wrong link or no right one.
    precision[0, 0] = 0.0
    precision += _PRIOR_PRECISION * np.outer(mean, mean)
    centre = np.zeros(len(mean))
    if isinstance(model, Calibrated):
        centre[-2] = 1.0
    else:
        centre[0] = special.logit(counts.wrong / counts.checked)
    return centre, precision


def _by_score(analysis: Analysis, at_risk: AtRisk, audited: _Audited, model: Scored, counts: _Counts) -> RateEstimate:
    shards, checked = analysis.prepared.shards, counts.checked
    centre, prior = _prior(model, counts)
    few = ShardSet(shards.bag.flat_map(partial(_audited_part, audited, model)).keep())

    def evaluate(gamma: Array) -> Steps[Evaluation]:
        sums = yield from over_rows(partial(_logistic_sums, gamma))
        away = gamma - centre
        objective = sums.loss + away @ prior @ away / 2
        return Evaluation(sums.score - prior @ away, sums.information + prior, checked, objective, state=sums)

    found = run(few, solve(evaluate, centre, Search(counts.gram / 4 + prior, max_passes=100)))
    few.bag.release()
    if not found.converged:
        raise InputError(f"The audited links in {analysis.linkage.audit!r} could not be modelled on their score.")
    model, bread = replace(model, coefficients=tuple(found.theta)), np.linalg.inv(found.evaluation.jacobian)
    error = _LogisticError(audited, model, bread, prior)
    estimate = run(analysis.link_shards, varying(model, at_risk, analysis.linkage.stray_share, _SOURCE, error))
    slope = run(shards, over_rows(partial(_mean_gradient, error))) / at_risk.rows
    return replace(
        estimate, std_error=float(np.sqrt(slope @ bread @ (found.evaluation.state.meat + prior) @ bread @ slope))
    )


def _audited_part(audited: _Audited, model: Scored, shard: Shard) -> list[Shard]:
    """The audited rows as a small regression of their own."""
    if not (len(shard) and (rows := audited.rows(shard)).any()):
        return []
    return [
        replace(
            shard, x=model.predictors(shard), y=np.where(shard.evidence.audit == 0, 1.0, 0.0), other_pool=None
        ).take(rows)
    ]


@frozen
class _Logistic(Sums):
    loss: float
    score: Array
    information: Array
    meat: Array


def _logistic_sums(gamma: Array, shard: Shard) -> _Logistic:
    log_odds = shard.x @ gamma
    rate = special.expit(log_odds)
    return _Logistic(
        loss=np.sum(np.logaddexp(0, log_odds) - shard.y * log_odds),
        score=shard.x.T @ (shard.y - rate),
        information=gram(shard.x, rate * (1 - rate)),
        meat=gram(shard.x, (shard.y - rate) ** 2),
    )


def _mean_gradient(error: _LogisticError, shard: Shard) -> Array:
    return np.asarray(can_be_wrong(shard, error.audited.alone_too) @ error.gradient(shard))
