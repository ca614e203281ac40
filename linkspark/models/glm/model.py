"""Generalised linear models, one for each family of `families/glm.py`."""

from dataclasses import replace

from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.table import family_named
from linkspark.frozen import frozen
from linkspark.models.glm.simulator import GlmSimulator
from linkspark.models.model import Model
from linkspark.models.simulator import Simulator, Truth
from linkspark.prepare.file_facts import FileFacts

OF_RATES = ("poisson", "quasipoisson")
"""The families whose offset is the logarithm of an exposure, and whose response may be a count."""


@frozen
class Glm(Model):
    fitting = "linkspark.models.glm.methods.fitting:GlmFitting"
    outputs = "linkspark.models.glm.results.outputs:GlmOutputs"
    is_glm = True
    why_no_records = None

    @property
    def family(self) -> Family:
        return family_named(self.name, self.link)

    @property
    def own_settings(self) -> tuple[str, ...]:
        return ("trials",) if self.name == "binomial" else ()

    @property
    def rate_family(self) -> Family:
        return self.family

    def for_file(self, facts: FileFacts) -> Model:
        return replace(self, name=self.family.for_fractions().name) if facts.fractions else self

    def refuse_events(self, has_offset: bool, has_follow_up_end: bool) -> None:
        if self.name not in ("binomial", *OF_RATES):
            super().refuse_events(has_offset, has_follow_up_end)
        if has_follow_up_end and not (self.name in OF_RATES and has_offset):
            raise InputError(
                "follow_up_end corrects the time at risk. It needs a survival model, or the poisson family with the "
                "logarithm of that time as its offset."
            )

    def simulator(self, truth: Truth) -> Simulator:
        return GlmSimulator(truth, self.family)
