"""What a model adds to its result: its keys of the model file, its files, and the judging of single links."""

from dataclasses import field
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from linkspark.advice.steps import Advice
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.models.model import Model
from linkspark.prepare.steps import Prepared
from linkspark.progress import Stopwatch
from linkspark.publish.writers import Rows
from linkspark.records.imputation.parameters import ParameterPosterior, Parameters
from linkspark.records.steps import LinkOptions, Links
from linkspark.results.rows.scalar_udfs import RowModel
from linkspark.results.stored import model_records
from linkspark.results.stored.sides import why_no_records
from linkspark.settings import Settings


@frozen
class Assessment:
    """The part of a fit that comes after its coefficients."""

    records: Rows | None = None
    keys: dict[str, Any] = field(default_factory=dict)
    """For the model file, such as `links` and `link_model`."""
    warnings: list[str] = field(default_factory=list)


@frozen
class Outputs:
    """By default the coefficients are all that a model stores, and it judges no single link."""

    model: Model

    def assess(self, advice: Advice, options: LinkOptions | None, min_cell: int, clock: Stopwatch) -> Assessment:
        """Without options, no link is judged. What other files would need is stored all the same."""
        return Assessment()

    def assess_if_possible(
        self, advice: Advice, options: LinkOptions | None, settings: Settings, clock: Stopwatch
    ) -> Assessment:
        if not (reason := why_no_records(vars(settings))):
            return self.assess(advice, options, settings.min_cell, clock)
        found = self.assess(advice, None, settings.min_cell, clock)
        said = [f"There are no records, because {reason}."] if options else []
        return Assessment(None, found.keys | {"link_model": None}, found.warnings + said)

    def files(self, stored: model_records.Model) -> dict[str, pd.DataFrame]:
        """Further tables of the output folder, by their names."""
        return {}

    def refuse_assessing(self, stored: model_records.Model) -> None:
        if self.model.why_no_records:
            raise InputError(f"A {self.model.name} fit has no records, because {self.model.why_no_records}.")

    # Only a model that judges single links is asked for the next two.

    def assess_file(self, prepared: Prepared, stored: model_records.Model, options: LinkOptions) -> tuple[Links, Rows]:
        raise NotImplementedError

    def for_p_values(self, rows: RowModel, stored: model_records.Model) -> RowModel:
        return rows

    # Only a model with a likelihood is asked for the rest.

    def posterior(self, advice: Advice, fit: Fit) -> ParameterPosterior | None:
        """What imputations are drawn from, given the likelihood's fit."""
        raise NotImplementedError

    def posterior_keys(self, estimate: Parameters, prepared: Prepared) -> dict[str, Any]:
        """Its own, in the model file's `imputation.posterior`."""
        return {}

    def stored_parameters(
        self, estimate: Parameters, stored: model_records.PosteriorRecord, terms: int
    ) -> Parameters | None:
        """With what those keys hold. None if they do not fit the terms."""
        return estimate if len(estimate.beta) == terms else None


def outputs_of(model: Model) -> Outputs:
    kind: type[Outputs] = resolve_name(model.outputs)
    return kind(model)
