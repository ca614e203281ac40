"""What some responses add to the mixture's likelihood, in the hazard parameters ψ of `smooth_hazards`.

A response's score is the posterior mean of its donors' scores. Its Jacobian follows from Louis's identity: the
posterior mean of their Jacobians, less the posterior variance of their scores. A donor's score is (d − r·A)·x for b,
and d·∇a − r·∇A for its stratum, so all of this needs only the posterior means of x, r·x and r²·x in each stratum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from linkspark.arrays import Array, cross, gram
from linkspark.engine.shard import Shard
from linkspark.methods.survival_mixture.donors import OWN, Donors
from linkspark.methods.survival_mixture.smooth_hazards import SmoothHazards

_LEAST_CHANCE = 1e-30


@dataclass
class MixtureTerms:
    hazards: SmoothHazards
    psi: Array
    shard: Shard
    responses: slice
    donors: list[Donors]
    chances: Array
    """By kind of donor and response."""

    def __post_init__(self) -> None:
        shard, responses, hazards = self.shard, self.responses, self.hazards
        self.event, self.weight = 1.0 * shard.spell.event[responses], shard.weight[responses]
        time, entry = shard.spell.time[responses], None if shard.spell.entry is None else shard.spell.entry[responses]
        self.spells = [hazards.spell_terms(self.psi[hazards.span(s)], time, entry) for s in range(hazards.strata)]
        b = self.psi[: hazards.width]
        self._pairs = [
            one.likelihoods(b, responses, self.event, self.spells[one.stratum].exposure) for one in self.donors
        ]
        rates = np.array([self.spells[one.stratum].log_rate for one in self.donors])
        logs = np.array([pairs.log_scale for pairs in self._pairs]) + self.event * rates
        self._kinds = np.array([one.kind for one in self.donors])
        top = np.max(logs + np.log(np.maximum(self.chances, _LEAST_CHANCE))[self._kinds], axis=0)
        self._sums = [pairs.relative @ _by_powers(pairs.columns, pairs.risk) for pairs in self._pairs]
        scales = np.exp(logs - top)
        densities = scales * [sums[:, 0] for sums in self._sums]
        total = np.sum(self.chances[self._kinds] * densities, axis=0)
        self.log = top + np.log(total)
        self._scales, self._densities = scales / total, densities / total

    @property
    def own_over_all(self) -> Array:
        """By response: its likelihood with its own row, over that of the mixture."""
        return np.asarray(self._densities[self._kinds == OWN].sum(axis=0))

    def _means(self, chances: Array) -> list[list[Array]]:
        """By stratum: those of x, r·x and r²·x. The first column of x is 1."""
        means = np.zeros((self.hazards.strata, *self._sums[0].shape))
        for donors, scale, sums in zip(self.donors, self._scales, self._sums, strict=True):
            means[donors.stratum] += (chances[donors.kind] * scale)[:, None] * sums
        return [np.split(of_stratum, 3, axis=1) for of_stratum in means]

    @cached_property
    def _posterior_means(self) -> list[list[Array]]:
        return self._means(self.chances)

    def _scores(self, means: list[list[Array]]) -> Array:
        hazards, event, scores = self.hazards, self.event[:, None], np.zeros((len(self.event), len(self.psi)))
        for stratum, (spells, (x, rx, _)) in enumerate(zip(self.spells, means, strict=True)):
            scores[:, : hazards.width] += event * x - spells.exposure[:, None] * rx
            scores[:, hazards.span(stratum)] = (
                event * x[:, :1] * spells.log_rate_slopes - rx[:, :1] * spells.exposure_slopes
            )
        return scores

    @cached_property
    def scores(self) -> Array:
        """By response, without its case weight."""
        return self._scores(self._posterior_means)

    def rate_scores(self, slopes: Array) -> Array:
        """By response. `slopes` are those of the chances, in the rate."""
        return np.asarray(np.sum(slopes[self._kinds] * self._densities, axis=0))

    def scores_in_rate(self, slopes: Array) -> Array:
        """How `scores` move with the rate."""
        return self._scores(self._means(slopes)) - self.rate_scores(slopes)[:, None] * self.scores

    def jacobian(self) -> Array:
        d, w, b = self.event, self.weight, slice(self.hazards.width)
        second = np.zeros((len(self.psi), len(self.psi)))
        for donors, scale, pairs in zip(self.donors, self._scales, self._pairs, strict=True):
            exposure = self.spells[donors.stratum].exposure
            powers = np.array([d, -(2 * d + 1) * exposure, exposure**2]) * (w * self.chances[donors.kind] * scale)
            of_1, of_r, of_r2 = (pairs.relative.T @ powers.T).T
            second[b, b] += gram(pairs.columns, of_1 + pairs.risk * (of_r + pairs.risk * of_r2))
        for stratum, (spells, (x, rx, r2x)) in enumerate(zip(self.spells, self._posterior_means, strict=True)):
            own, exposure = self.hazards.span(stratum), spells.exposure[:, None]
            of_rate, of_exposure = spells.log_rate_slopes, spells.exposure_slopes
            second[b, own] = cross(x - exposure * rx, of_rate, w * d)
            second[b, own] -= cross((d + 1)[:, None] * rx - exposure * r2x, of_exposure, w)
            second[own, b] = second[b, own].T
            mixed = cross(of_rate, of_exposure, w * d * rx[:, 0])
            second[own, own] = gram(of_rate, w * d * x[:, 0]) + gram(of_exposure, w * r2x[:, 0]) - mixed - mixed.T
            second[own, own] += spells.curvature(w * d * x[:, 0], w * rx[:, 0])
        return gram(self.scores, w) - second


def _by_powers(columns: Array, risk: Array) -> Array:
    powers = np.column_stack([np.ones(len(risk)), risk, risk * risk])
    return np.einsum("ip,ij->ipj", powers, columns).reshape(len(risk), 3 * columns.shape[1])
