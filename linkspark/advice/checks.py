"""Tests between fits."""

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit

_NEGLIGIBLE = 0.02
"""Of a method's variance. Differences on that scale matter to no one, and would make the test singular."""
_RARE_DISCOUNT = 100
"""Rare categories have rough standard errors, and so get no say."""


@frozen
class Difference:
    """Of a fit's coefficients from a reference's."""

    fit: Fit
    reference: Fit
    shared: Array
    """Their covariance with each other."""

    @property
    def value(self) -> Array:
        return self.fit.beta - self.reference.beta

    @property
    def covariance(self) -> Array:
        each = (fit.beta_covariance - fit.mates_covariance for fit in (self.fit, self.reference))
        return np.asarray(sum(each) - self.shared - self.shared.T)

    def p_value(self) -> float:
        """Hausman's test with a joint sandwich: of all coefficients, and of their scale, which mismatches shrink."""
        fit, reference, difference, d = self.fit, self.reference, self.value, len(self.value)
        covariance = self.covariance + _NEGLIGIBLE * fit.beta_covariance
        covariance += _RARE_DISCOUNT * (fit.rough_covariance + reference.rough_covariance)
        scale = np.sqrt(np.abs(np.diag(covariance)))
        if not scale.all():
            return 1.0
        weighted = np.linalg.lstsq(covariance / np.outer(scale, scale), difference / scale, rcond=None)[0] / scale
        freedom = max(reference.details.get("degrees_of_freedom") or reference.units, 10)
        overall = special.fdtrc(d, freedom, max(difference @ weighted, 0) / d)
        direction = fit.estimator.problem.facts.centred_gram @ fit.beta
        spread = direction @ covariance @ direction
        along = special.fdtrc(1, freedom, (direction @ difference) ** 2 / spread) if spread > 0 else 1.0
        return float(min(1.0, 2 * min(overall, along)))


def typical_error(fit: Fit) -> float:
    """By the determinant, which does not depend on how columns are centred or coded."""
    return float(np.exp(np.linalg.slogdet(fit.beta_covariance)[1] / (2 * len(fit.beta))))


def squared_distance(difference: Array, metric: Fit) -> float:
    """The mean square of a difference in coefficients, in a fit's standard errors."""
    return float(difference @ np.linalg.lstsq(metric.beta_covariance, difference, rcond=None)[0] / len(difference))


def added_noise(fit: Fit, plain: Fit) -> float:
    """What a correction adds to the variance, on the scale of `squared_distance`."""
    relative = np.linalg.lstsq(plain.beta_covariance, fit.beta_covariance, rcond=None)[0]
    return float(np.trace(relative) / len(fit.beta) - 1)
