"""The survival mixture's parameters, for the samplers. A response is a whole follow-up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.errors import InputError
from linkspark.inference.fit import Fit
from linkspark.methods.analysis import Analysis
from linkspark.methods.survival_mixture.estimator import SurvivalMixture
from linkspark.methods.survival_mixture.smooth_hazards import SmoothHazards
from linkspark.models.survival.response import follow_up_of
from linkspark.prepare.steps import Prepared
from linkspark.records.imputation.affinity import Affinity
from linkspark.records.imputation.from_fit import log_odds_error
from linkspark.records.imputation.parameters import IMPOSSIBLE, ParameterPosterior, Parameters


@dataclass(frozen=True, kw_only=True)
class SurvivalParameters(Parameters):
    """`beta` is all of the hazards' θ, so that the baseline is drawn with the coefficients."""

    hazards: SmoothHazards
    strata: tuple[str, ...]
    """The labels of its strata."""
    places: tuple[int, ...] = ()
    """For one file: each of its strata's place among those."""
    shift: Array | None = None
    """For one file: the centring of its columns."""

    def for_file(self, prepared: Prepared) -> Parameters:
        labels = follow_up_of(prepared).baselines.labels
        if labels is None or not set(labels) <= set(self.strata):
            raise InputError("Some rows are in a stratum that the model does not know.")
        return replace(self, places=tuple(map(self.strata.index, labels)), shift=prepared.shift)

    def chances(self, shard: Shard) -> Array:
        """As in the mixture, no block is linked worse than at random."""
        chances = super().chances(shard)
        if self.rate.by_link:
            return chances
        at_random = shard.blocks.spread(1 - 1 / (shard.size + shard.lost))
        return np.minimum(
            chances, at_random if shard.evidence.audit is None else np.where(shard.evidence.audit == 0, 1.0, at_random)
        )

    def _log_risk(self, shard: Shard) -> Array:
        assert self.shift is not None
        b = self.hazards.parameters(self.beta)[0][: self.hazards.width]
        # These shards lack a Cox model's intercept, whose coefficient is zero.
        slopes = b[-1 - len(self.shift) : -1]
        return np.asarray(b[0] + self.shift @ slopes + shard.x @ slopes + b[-1] * shard.offset)

    def level(self, shard: Shard) -> Array:
        return self._log_risk(shard)

    def affinity(self, shard: Shard) -> Affinity:
        """`SmoothHazards.pair_log_likelihood`, with the work that a chain would repeat done once."""
        assert shard.baseline is not None
        hazards, event, strata, log_risk = self.hazards, shard.spell.event, shard.baseline, self._log_risk(shard)
        psi, risk = hazards.parameters(self.beta)[0], np.exp(log_risk)
        terms = [
            hazards.spell_terms(psi[hazards.span(place)], shard.spell.time, shard.spell.entry) for place in self.places
        ]
        log_rate, exposure = np.array([one.log_rate for one in terms]), np.array([one.exposure for one in terms])

        def log_likelihood(rows: Array, responses: Array) -> Array:
            place = strata[rows], responses
            found = event[responses] * (log_risk[rows] + log_rate[place]) - risk[rows] * exposure[place]
            return np.fmax(found, IMPOSSIBLE)

        # An event less what was expected of the spell is high where the risk is.
        return Affinity(log_likelihood, event - exposure.mean(axis=0))


def survival_posterior(analysis: Analysis, fit: Fit) -> ParameterPosterior:
    mixture, theta = fit.estimator, fit.solution.theta
    assert fit.covariance is not None and isinstance(mixture, SurvivalMixture)
    size, covariance = mixture.hazards.size, fit.covariance[: len(theta), : len(theta)]
    if mixture.rate:
        covariance = linalg.block_diag(covariance, log_odds_error(mixture.rate) ** 2)
    without_dispersion = np.insert(np.insert(covariance, size, 0.0, axis=0), size, 0.0, axis=1)
    rate, strata = mixture.mismatch_at(theta).rate, tuple(follow_up_of(analysis.prepared).baselines.labels or ())
    estimate = SurvivalParameters(analysis.family, theta[:size], rate, (0.0,), hazards=mixture.hazards, strata=strata)
    return ParameterPosterior(estimate, without_dispersion)
