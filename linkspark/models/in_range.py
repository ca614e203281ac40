"""The usual response: one number."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from linkspark.families.family import Family
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import IMPOSSIBLE, Fault, not_a_count
from linkspark.prepare.columns.conversion import Conversion, Request
from linkspark.prepare.columns.text_response import TypedResponse, decide_with_response
from linkspark.prepare.responses import DecideTypes, ResponseReader


@frozen
class InRange(ResponseReader):
    """A number that the family allows. For a binomial it may be a count of trials, or one of two levels."""

    family: Family
    name: str
    """The model's."""

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        binary = self.name == "binomial" and not has_trials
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
        yield f"{must} be {family.support} for the {self.name} family", ~family.allows(y)
