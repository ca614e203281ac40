"""What some responses add to the mixture's likelihood, in the hazard parameters ψ of `smooth_hazards`.

A response's score is the posterior mean of its donors' scores. Its Jacobian follows from Louis's identity: the
posterior mean of their Jacobians, less the posterior variance of their scores. With u = d − r·A, a donor's score is u·x
for b, and d·∇a − r·∇A for its stratum. So all of this needs only the posterior means of 1, r, r², u·x and r·(u + 1)·x
in each stratum.

Arrays by response are held column by column, in which order NumPy scales their rows several times as fast.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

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
        self._powers = np.array([pairs.powers_of_risk() for pairs in self._pairs])
        scales = np.exp(logs - top)
        densities = scales * self._powers[:, 0]
        total = np.sum(self.chances[self._kinds] * densities, axis=0)
        self.log = top + np.log(total)
        self._scales, self._densities = scales / total, densities / total
        self._posterior = self._factors(self.chances)

    @property
    def own_over_all(self) -> Array:
        """By response: its likelihood with its own row, over that of the mixture."""
        return np.asarray(self._densities[self._kinds == OWN].sum(axis=0))

    def _factors(self, chances: Array) -> Array:
        """By set of donors and response: what turns their relative likelihoods into posterior probabilities."""
        return np.asarray(chances[self._kinds] * self._scales)

    def _sets_in(self, stratum: int) -> list[int]:
        return [number for number, one in enumerate(self.donors) if one.stratum == stratum]

    def _mean_powers(self, factors: Array, stratum: int) -> Array:
        """Those of 1, r and r²."""
        sets = self._sets_in(stratum)
        return np.asarray(np.sum(factors[sets, None] * self._powers[sets], axis=0))

    def _mean_columns(self, factors: Array, stratum: int, polynomial: list[Array]) -> Array:
        """That of x times a polynomial in r, whose coefficients are by response."""
        found = np.zeros((len(self.event), self.hazards.width), order="F")
        for number in self._sets_in(stratum):
            found += self._pairs[number].columns_by_response([factors[number] * one for one in polynomial])
        return found

    def _scores_of_b(self, factors: Array) -> list[Array]:
        """By stratum."""
        return [self._mean_columns(factors, s, [self.event, -one.exposure]) for s, one in enumerate(self.spells)]

    def _scores_of_stratum(self, factors: Array, stratum: int) -> Array:
        spells, (share, r, _) = self.spells[stratum], self._mean_powers(factors, stratum)
        return (self.event * share)[:, None] * spells.log_rate_slopes - r[:, None] * spells.exposure_slopes

    def _scores(self, factors: Array) -> Array:
        of_strata = (self._scores_of_stratum(factors, stratum).T for stratum in range(self.hazards.strata))
        return np.vstack([np.transpose(sum(self._scores_of_b(factors))), *of_strata]).T

    @cached_property
    def scores(self) -> Array:
        """By response, without its case weight."""
        return self._scores(self._posterior)

    def score(self) -> Array:
        """The weighted sum of `scores`, for a small part of the work."""
        d, w, score = self.event, self.weight, np.zeros(len(self.psi))
        for donors, factor, pairs in zip(self.donors, w * self._posterior, self._pairs, strict=True):
            exposure = self.spells[donors.stratum].exposure
            score[: self.hazards.width] += pairs.by_donor([factor * d, -factor * exposure]) @ pairs.columns
        for stratum, spells in enumerate(self.spells):
            share, r, _ = self._mean_powers(self._posterior, stratum)
            score[self.hazards.span(stratum)] = spells.slopes(w * d * share, w * r)
        return score

    def rate_scores(self, slopes: Array) -> Array:
        """By response. `slopes` are those of the chances, in the rate."""
        return np.asarray(np.sum(slopes[self._kinds] * self._densities, axis=0))

    def scores_in_rate(self, slopes: Array) -> Array:
        """How `scores` move with the rate."""
        return self._scores(self._factors(slopes) - self.rate_scores(slopes) * self._posterior)

    def jacobian(self) -> Array:
        d, w, b = self.event, self.weight, slice(self.hazards.width)
        by_stratum = self._scores_of_b(self._posterior)
        of_b, found = sum(by_stratum[1:], by_stratum[0]), np.zeros((len(self.psi), len(self.psi)))
        found[b, b] = gram(of_b, w)
        for donors, factor, pairs in zip(self.donors, w * self._posterior, self._pairs, strict=True):
            exposure = self.spells[donors.stratum].exposure
            polynomial = [-factor * d, factor * (2 * d + 1) * exposure, -factor * exposure**2]  # r·A − u²
            found[b, b] += gram(pairs.columns, pairs.by_donor(polynomial))
        for stratum, spells in enumerate(self.spells):
            own, (share, r, r2) = self.hazards.span(stratum), self._mean_powers(self._posterior, stratum)
            with_risk = self._mean_columns(self._posterior, stratum, [0 * d, d + 1, -spells.exposure])
            found[own, b] = cross(spells.exposure_slopes, with_risk - r[:, None] * of_b, w)
            found[own, own] = gram(spells.exposure_slopes, w * (r**2 - r2)) - spells.curvature(w * d * share, w * r)
        if self.hazards.strata > 1:
            self._add_doubt_of_stratum(found, by_stratum, of_b)
        return np.tril(found) + np.tril(found, -1).T

    def _add_doubt_of_stratum(self, jacobian: Array, by_stratum: list[Array], of_b: Array) -> None:
        """Below the diagonal: the terms that vanish where a response's stratum is sure."""
        w, span, events = self.weight, self.hazards.span, self.weight * self.event
        for stratum, spells in enumerate(self.spells):
            own, (share, r, _) = span(stratum), self._mean_powers(self._posterior, stratum)
            of_rate = spells.log_rate_slopes
            jacobian[own, : self.hazards.width] += cross(of_rate, share[:, None] * of_b - by_stratum[stratum], events)
            mixed = cross(of_rate, spells.exposure_slopes, events * r * (1 - share))
            jacobian[own, own] += mixed + mixed.T - gram(of_rate, events * share * (1 - share))
        scores = [self._scores_of_stratum(self._posterior, stratum) for stratum in range(self.hazards.strata)]
        for earlier, later in combinations(range(len(scores)), 2):
            jacobian[span(later), span(earlier)] = cross(scores[later], scores[earlier], w)
