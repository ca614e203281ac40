"""The Cox and Weibull models, whose response is a time and an event."""

from collections.abc import Mapping
from typing import ClassVar

from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.models.model import Model
from linkspark.models.simulator import Simulator, Truth
from linkspark.models.survival.families import HazardRatios, TimeRatios
from linkspark.models.survival.response import SpellReader
from linkspark.models.survival.simulator import SpellSimulator
from linkspark.prepare.responses import ResponseReader


@frozen
class SurvivalModel(Model):
    outputs = "linkspark.models.survival.results.outputs:SurvivalOutputs"
    section = "linkspark.models.survival.report.section:SurvivalSection"
    own_methods: ClassVar[Mapping[str, str]] = {
        "mixture": "linkspark.methods.survival_mixture.method:SurvivalMixtureMethod"
    }
    why_no_form = "it has no form for survival models"
    why_no_records = None
    why_no_repair = "survival links are flagged but never repaired, since a time next to never shows whose it is"

    def refuse_events(self, has_offset: bool, has_follow_up_end: bool) -> None:
        if not has_follow_up_end:
            raise InputError(
                "A survival model with missed_rate or false_link_rate needs follow_up_end: the time at which each "
                "person's follow-up would have ended with no event. A missed event stays at risk until then."
            )

    def simulator(self, truth: Truth) -> Simulator:
        return SpellSimulator(truth, has_log_hazard_ratios=not self.has_intercept_coefficient)


@frozen
class CoxModel(SurvivalModel):
    """The hazard is exp(η) times a baseline of any shape, which takes the place of the intercept."""

    fitting = "linkspark.models.survival.methods.fitting:CoxFitting"
    has_intercept_coefficient = False

    @property
    def family(self) -> Family:
        return HazardRatios()

    @property
    def own_settings(self) -> tuple[str, ...]:
        return "entry", "curves_by", "ties"

    @property
    def response(self) -> ResponseReader:
        return SpellReader(has_free_baseline=True)


@frozen
class WeibullModel(SurvivalModel):
    """log T = η + σ·ε, where ε has the distribution of the smallest extreme value."""

    fitting = "linkspark.models.survival.methods.fitting:WeibullFitting"

    @property
    def family(self) -> Family:
        return TimeRatios()

    @property
    def own_settings(self) -> tuple[str, ...]:
        return "entry", "curves_by"

    @property
    def response(self) -> ResponseReader:
        return SpellReader(has_free_baseline=False)
