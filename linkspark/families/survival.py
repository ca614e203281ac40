"""The families whose response is a time and an event. Their estimators are in `methods/survival`.

As a `Family`, each only says what exp(η) is, and which times it allows.
"""

from linkspark.arrays import Array
from linkspark.families.family import Family
from linkspark.families.glm import Gaussian, Poisson
from linkspark.families.link_functions import Log


class _LogHazard(Log):
    ratio_name = "hazard ratio"


class _LogTime(Log):
    ratio_name = "time ratio"


class Survival(Poisson):
    is_survival = True

    def for_fractions(self) -> Family:
        return self

    def for_evidence(self) -> Family:
        """The evidence on the rate needs no true model, and only one number that travels with the response."""
        return Gaussian()

    def allows(self, y: Array) -> Array:
        return y >= 0


class Cox(Survival):
    """The hazard is exp(η) times a baseline of any shape, which takes the place of the intercept."""

    name = "cox"
    link = _LogHazard()
    has_free_baseline = True


class Weibull(Survival):
    """log T = η + σ·ε, where ε has the distribution of the smallest extreme value."""

    name = "weibull"
    link = _LogTime()
    allows_time_zero = False
