"""What exp(η) is in each survival model. As for a count, a level without events has no finite coefficient."""

from linkspark.families.glm import Poisson
from linkspark.families.link_functions import Log


class _LogHazard(Log):
    ratio_name = "hazard ratio"


class _LogTime(Log):
    ratio_name = "time ratio"


class HazardRatios(Poisson):
    name = "cox"
    link = _LogHazard()


class TimeRatios(Poisson):
    name = "weibull"
    link = _LogTime()
