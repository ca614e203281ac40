"""Fitting all the chosen methods in shared passes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError, InputError
from linkspark.families.family import Family
from linkspark.methods.dispersion import totals_usable
from linkspark.methods.l1 import path
from linkspark.methods.l1.constrained import Constrained
from linkspark.methods.l1.penalized import Penalized
from linkspark.methods.likelihood.estimator import Likelihood
from linkspark.methods.likelihood.priors import ByPredictors, BySize, Known, Prior
from linkspark.methods.naive import naive_estimator
from linkspark.methods.starts import Starts, first_problem
from linkspark.methods.table import chosen_methods, has_reference, rate_is_known
from linkspark.methods.weighting import equations
from linkspark.methods.weighting.equations import Equations
from linkspark.methods.weighting.moments import EstimatedRate
from linkspark.prepare.steps import Prepared
from linkspark.solver.fit import Fit, add_covariances, add_hidden_variance, fit_from, solve_exactly, succeeded
from linkspark.solver.leverage import FEW_ROWS, has_rare_dummy, hidden_variance
from linkspark.solver.newton import Solution
from linkspark.solver.passes import run, together
from linkspark.solver.problem import Estimator, Guess

if TYPE_CHECKING:
    from linkspark.settings import Settings

REFERENCE, RATE = "(reference)", "(rate)"
"""Fits made for judging the others: Lahiri-Larsen with a = 1, and the mismatch rate from moments."""
WEIGHTING = {"lahiri_larsen": equations.lahiri_larsen, "chambers": equations.chambers, "blue": equations.blue}
L1 = {"penalized": Penalized, "constrained": Constrained}
LIKELIHOODS = ("block_likelihood", "mixture")


@dataclass
class Suite:
    prepared: Prepared
    settings: Settings
    family: Family
    fits: dict[str, Fit] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    tuning: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = first_problem(self.family, self.prepared.facts, self.settings.max_passes or 100)
        self.starts = Starts(problem, self.prepared.shards, self.prepared.sample)
        self.methods = chosen_methods(problem, self.settings)
        self._begun: dict[str, tuple[Estimator, Array]] = {}
        self._solved: dict[str, Solution] = {}

    @cached_property
    def reference(self) -> str | None:
        """The fit that needs only the mean model, if there is one and anything to judge by it."""
        q_given = rate_is_known(self.settings) or self.settings.pairs
        if len(self.methods) == 1:
            return None
        if has_reference(self.starts.first) and len(self.prepared.facts.open_sizes.values):
            return "lahiri_larsen" if "lahiri_larsen" in self.methods and not q_given else REFERENCE
        return "lahiri_larsen" if q_given and "lahiri_larsen" in self.methods else None

    @cached_property
    def has_rare_levels(self) -> bool:
        smallest = min((min(rows) for rows in self.prepared.level_rows.values()), default=FEW_ROWS)
        return smallest < FEW_ROWS or has_rare_dummy(self.starts.first)

    def _estimates_rate(self, name: str) -> bool:
        given = self.settings.mismatch_rate
        by_default = name == "blue" and given is None and not self.settings.pairs
        return by_default or (name in ("chambers", "blue") and given == "estimate")

    @cached_property
    def rate_source(self) -> str | None:
        """The fit that holds the mismatch rate from moments."""
        problem = self.starts.first
        wanted = len(self.methods) > 1 or "chambers" in self.methods
        possible = len(problem.facts.open_sizes.values) and problem.facts.blocks > problem.columns + 5
        needed = has_reference(problem) or "chambers" in self.methods
        return next(filter(self._estimates_rate, self.methods), RATE if wanted and possible and needed else None)

    def _shards(self, name: str) -> ShardSet:
        return self.prepared.candidates if name in WEIGHTING and self.prepared.candidates else self.prepared.shards

    def prior(self, name: str) -> Prior:
        facts, match, known = self.prepared.facts, self.prepared.match, rate_is_known(self.settings)
        if name == "block_likelihood":
            return BySize(facts, exact=True)
        if match:
            return ByPredictors(facts, tuple(match.terms), known)
        return Known(facts, self.settings.audit_size) if known else BySize(facts)

    def _estimator(self, name: str) -> Estimator:
        starts, settings = self.starts, self.settings
        if name == "naive":
            return naive_estimator(starts.first)
        if name not in ("lahiri_larsen", "chambers", REFERENCE) and starts.is_noise_free:
            raise EstimationError("The model fits without any noise, which this method needs.")
        if name in L1:
            return self._tuned(name)
        if name in LIKELIHOODS:
            return Likelihood(starts.likelihood_problem, self.prior(name))
        if name == RATE or self._estimates_rate(name):
            return EstimatedRate(starts.problem, WEIGHTING.get(name), starts.guess.rates)
        # Only BLUE's weights and the negative binomial's variance need a better dispersion than the naive one.
        problem = starts.problem if name == "blue" or self.family.dispersion_shapes_score else starts.naive_problem
        if name == REFERENCE:
            return Equations(problem, equations.lahiri_larsen)
        return Equations(problem, WEIGHTING[name], rate_is_known(settings), settings.audit_size, bool(settings.pairs))

    def _tuned(self, name: str) -> Penalized:
        starts, settings = self.starts, self.settings
        problem, alternating = starts.problem, settings.solver == "alternating"
        if alternating:
            problem = replace(problem, max_passes=settings.max_passes or 5_000)
        price_by = starts.beta if settings.penalty == "per-row" else None
        estimator = L1[name](problem, 1.0, starts.sigma, price_by, alternating)
        tuning = self.tuning[name] = {"lam_chosen_by": "lam" if settings.lam else "prefactor"}
        if settings.lam:
            return replace(estimator, price=settings.lam * np.sqrt(problem.rows))
        if not settings.prefactor:
            tuning["lam_chosen_by"], splits = self._splits
            if splits:
                sampled = replace(estimator, problem=starts.on_sample(problem))
                price, tuning["lam_path"] = path.choose_price(sampled, starts.naive_beta, starts.rough_shards, splits)
                return replace(estimator, price=price)
        prefactor = settings.prefactor or path.DEFAULT_PREFACTOR
        return replace(estimator, price=path.price_of_prefactor(problem, starts.sigma, prefactor))

    @cached_property
    def _splits(self) -> tuple[str, list[path.Split]]:
        prepared, rough = self.prepared, self.starts.rough_shards
        problem = self.starts.on_sample(self.starts.first)
        if prepared.validation:
            return "validation file", [path.Split(rough, problem.share, prepared.validation)]
        if self.settings.validation:
            if not 0 < prepared.facts.validation_rows < prepared.facts.rows - problem.columns:
                raise InputError(
                    f"Column {self.settings.validation!r} (validation) must mark some rows, not none or all."
                )
            return "validation column", path.validation_column_split(prepared.shards, rough, problem)
        if totals_usable(problem):
            return "held-out block totals", path.block_folds(rough, problem)
        return "default prefactor", []

    def _start(self, name: str, estimator: Estimator) -> Array:
        starts = self.starts
        if name == "naive":
            return starts.naive.theta
        if isinstance(estimator, Equations) or name in L1:
            return starts.naive_beta if name == "penalized" else starts.beta
        return estimator.start(Guess(starts.beta, starts.guess.rates))

    def begin(self) -> None:
        """Choose λ, and take every estimator as far as the sample allows."""
        starts = self.starts
        for name in dict.fromkeys([*self.methods, *filter(None, [self.reference, self.rate_source])]):
            try:
                estimator = self._estimator(name)
                self._begun[name] = estimator, self._start(name, estimator)
            except EstimationError as error:
                self.errors[name] = str(error)
        done = {name: starts.naive for name in self._begun if name == "naive"}
        shuffled = [n for n, (e, _) in self._begun.items() if isinstance(e, Equations) and e.cancels_mismatches]
        if shuffled and starts.reference:
            done |= dict.fromkeys(shuffled, starts.reference)
        if not starts.sample:
            # The negative binomial's variance, which the reference lacked, enters its standard errors.
            self._solved = {n: s for n, s in done.items() if n == "naive" or not self.family.dispersion_shapes_score}
            return
        drivers = {
            name: starts.roughly(
                replace(estimator, alternating=False) if isinstance(estimator, Penalized) else estimator,
                start,
            )
            for name, (estimator, start) in self._begun.items()
            if name not in done and self._gains_from_sample(name, estimator)
        }
        for name, rough in succeeded(run(starts.sample, together(drivers))).items():
            estimator = self._begun[name][0]
            if estimator.why_hopeless(rough):
                # One pass confirms it. Chasing a useless root could take a hundred.
                self._begun[name] = replace(estimator, problem=replace(estimator.problem, max_passes=1)), rough.theta
            elif rough.converged:
                self._begun[name] = estimator, rough.theta

    def _gains_from_sample(self, name: str, estimator: Estimator) -> bool:
        if isinstance(estimator, Equations) and estimator.known_rate:
            return True
        needs_blocks = isinstance(estimator, Equations | EstimatedRate)
        return self._shards(name) is self.prepared.shards and not (needs_blocks and self.starts.reference is None)

    def finish(self) -> None:
        """Solve on the whole file, then one more pass for the covariances."""
        for shards in filter(None, [self.prepared.shards, self.prepared.candidates]):
            here = {name: begun for name, begun in self._begun.items() if self._shards(name) is shards}
            drivers = {name: solve_exactly(*begun) for name, begun in here.items() if name not in self._solved}
            outcomes = {n: s for n, s in self._solved.items() if n in here} | run(shards, together(drivers))
            fits = {name: fit_from(here[name][0], solution) for name, solution in succeeded(outcomes).items()}
            self.errors |= {name: str(outcome) for name, outcome in outcomes.items() if name not in fits}
            if fits:
                compared = [name for name in fits if name in self.methods]
                run(
                    shards,
                    add_covariances(fits, self.reference if self.reference in fits else None, compared),
                )
            self.fits |= fits
        if self.has_rare_levels:
            meat = hidden_variance(self.prepared.shards, self.starts.naive_problem, self.starts.naive_beta)
            for fit in self.fits.values():
                add_hidden_variance(fit, meat)
        for name, tuning in self.tuning.items():
            if name in self.fits:
                self.fits[name].details |= tuning

    def usable(self, name: str | None) -> Fit | None:
        fit = self.fits.get(name or "")
        return fit if fit and fit.converged and np.isfinite(fit.beta_covariance).all() else None
