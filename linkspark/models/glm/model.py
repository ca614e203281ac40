"""Generalised linear models, one for each family of `families/glm.py`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.table import family_named
from linkspark.formula.formula import Formula
from linkspark.models.glm.simulator import GlmSimulator
from linkspark.models.model import Model
from linkspark.models.simulator import Simulator, Truth
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import IMPOSSIBLE, Fault, not_a_count
from linkspark.prepare.columns.conversion import Conversion, Request
from linkspark.prepare.columns.text_response import TypedResponse, decide_with_response
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.responses import DecideTypes, ResponseReader

OF_RATES = ("poisson", "quasipoisson")
"""The families whose offset is the logarithm of an exposure, and whose response may be a count."""


@dataclass(frozen=True)
class InRange(ResponseReader):
    """A number that the family allows. For a binomial it may be a count of trials, or one of two levels."""

    family: Family

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        binary = self.family.name == "binomial" and not has_trials
        return decide_with_response(decide, requests, schema, formula, binary)

    def faults(self, formula: Formula, table: pa.Table, columns: Mapping[str, Conversion]) -> Iterator[Fault]:
        family, response = self.family, formula.response
        assert response
        must = f"{IMPOSSIBLE}the response {response.name!r} must"
        values = response.values(table)
        trials = table[roles.TRIALS].to_numpy() if roles.TRIALS in table.column_names else np.ones(len(table))
        if response.levels:
            yield f"{must} be one of the two levels that the linked file has", np.isnan(values)
        if response.has_trials:
            broken = (values < 0) | (values > trials) | not_a_count(trials)
            yield f"{must} be two counts of zero or more, the successes and the failures", broken
            yield f"zero: {response.name}", trials == 0
        with np.errstate(all="ignore"):
            y = values / trials
        yield f"{must} be {family.support} for the {family.name} family", ~family.allows(y)


@dataclass(frozen=True)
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
    def response(self) -> ResponseReader:
        return InRange(self.family)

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
