"""`penalized` and `constrained`, and how their λ is chosen."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from linkspark.engine.shard_set import ShardSet
from linkspark.errors import InputError
from linkspark.inference.fit import Fit
from linkspark.inference.problem import Problem
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.methods.dispersion import totals_usable
from linkspark.methods.l1 import path
from linkspark.methods.l1.constrained import Constrained
from linkspark.methods.l1.penalized import Penalized
from linkspark.methods.method import Applicability, Assumes, Method, Plan, refuse_noise_free, why_all_certain

_ALTERNATING_PASSES = 5_000
"""The paper's Algorithm 1 converges linearly."""


class PenalizedMethod(Method):
    name = "penalized"
    about = "Gives each row an offset, under an ℓ1 penalty, to absorb a wrong link."
    assumes = Assumes.FEW_MISMATCHES
    preference = 81
    may_be_set_aside = True
    estimator: ClassVar[type[Penalized]] = Penalized

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        return Applicability(None, why_all_certain(problem))

    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        refuse_noise_free(analysis)
        starts, tuning, problem = analysis.starts, analysis.tuning, analysis.starts.problem
        if tuning.alternating:
            problem = replace(problem, max_passes=tuning.max_passes or _ALTERNATING_PASSES)
        price_by = starts.beta if tuning.price_by_row else None
        unpriced = self.estimator(problem, 1.0, starts.sigma, price_by, tuning.alternating)
        price, details = _price(unpriced, analysis)
        estimator = replace(unpriced, price=price)
        start = starts.beta if isinstance(estimator, Constrained) else starts.naive_beta
        return Plan(estimator, start, analysis.prepared.shards, replace(estimator, alternating=False), details=details)

    def review(self, fit: Fit, analysis: Analysis) -> None:
        fit.warnings.append("Its intervals ignore its bias, which does not shrink as the file grows.")


class ConstrainedMethod(PenalizedMethod):
    name = "constrained"
    about = "Gives each row a penalized offset; those of a block sum to zero."
    preference = 80
    estimator = Constrained

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        has_pair = (problem.facts.complete_sizes.values > 1).any()
        return Applicability(None, None if has_pair else "no complete block has two rows or more")


def _price(estimator: Penalized, analysis: Analysis) -> tuple[float, dict[str, Any]]:
    """c = λ√n, and how it was chosen."""
    starts, tuning, problem = analysis.starts, analysis.tuning, estimator.problem
    if tuning.lam:
        return tuning.lam * np.sqrt(problem.rows), {"lam_chosen_by": "lam"}
    if tuning.prefactor:
        return path.price_of_prefactor(problem, starts.sigma, tuning.prefactor), {"lam_chosen_by": "prefactor"}
    rough, sampled = starts.rough_shards, starts.on_sample(problem)
    if analysis.pilot:
        rough, sampled = analysis.pilot.shards, analysis.pilot.narrow(problem)
    judged_by, splits = _splits(analysis, rough, sampled)
    if not splits:
        return path.price_of_prefactor(problem, starts.sigma, path.DEFAULT_PREFACTOR), {"lam_chosen_by": judged_by}
    tolerance = path.PILOT_TOLERANCE if analysis.pilot else path.TOLERANCE
    price, steps = path.choose_price(replace(estimator, problem=sampled), starts.naive_beta, rough, splits, tolerance)
    return price, {"lam_chosen_by": judged_by, "lam_path": steps}


def _splits(analysis: Analysis, rough: ShardSet, problem: Problem) -> tuple[str, list[path.Split]]:
    prepared = analysis.prepared
    if prepared.validation:
        return "validation file", [path.Split(rough, problem.share, prepared.validation)]
    if column := analysis.tuning.validation:
        if not 0 < prepared.facts.validation_rows < prepared.facts.rows - problem.columns:
            raise InputError(f"Column {column!r} (validation) must mark some rows, not none or all.")
        return "validation column", path.validation_column_split(prepared.shards, rough, problem)
    if totals_usable(problem):
        if analysis.pilot and (sample := analysis.starts.sample_in_parts) and analysis.pilot is not sample:
            return "held-out block totals", path.rest_of_sample(analysis.pilot, sample, problem)
        return "held-out block totals", path.block_folds(rough, problem)
    return "default prefactor", []
