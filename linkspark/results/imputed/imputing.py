"""A linked file under a fitted likelihood: read → check → shard → draw. Nothing is refitted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.engine.bags import Bag, Engine
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare import steps as prepare
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.steps import Prepared
from linkspark.publish.writers import Rows
from linkspark.records.imputation.batches import Batch, batches, beyond_repair
from linkspark.records.imputation.from_fit import MOST_BEYOND_REPAIR
from linkspark.records.imputation.parameters import Parameters
from linkspark.records.records import Labels
from linkspark.results.rows.assessment_settings import CHOICES, assessment_settings, for_columns_of, needed_by
from linkspark.results.stored import describe
from linkspark.results.stored.designs import fitted_design
from linkspark.results.stored.imputation import USE_WEIGHTS, offered, posterior_of
from linkspark.results.stored.model_records import Model
from linkspark.sources import Frames, open_sources

NUMBER, SOURCE = "imputation", "source_id"
_OF_RECORDS = ("fdr", "threshold", "top_k", "repair", "report_by", "min_cell")
IMPUTING_CHOICES = tuple(name for name in CHOICES if name not in _OF_RECORDS and not name.startswith("pairs"))
"""The settings that imputing takes. All others are the model's."""

_WORTH_A_WARNING = MOST_BEYOND_REPAIR / 20
_CLEAN = "The fit found next to no wrong links, or was told of none, so every imputation is the file as it is."
_ANOTHER_FILE = (
    "This file has other rows than the fitted one. It is taken to follow the same model and to be linked as well, "
    "which was not checked. To check it, fit this file."
)
_WITHOUT_WHERE = "The model was fitted on the rows that met a condition, where. It was not applied to this file."

Draw = tuple[int, Parameters | None, int]
"""An imputation's number from 1, its parameters, and the salt of its random numbers."""


@frozen
class ImputedTable:
    labels: Labels
    travelling: frozenset[str]
    """The targets that move with the response."""

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(NUMBER, pa.int64()), *self.labels.fields, (SOURCE, self.labels.fields[0].type)])

    def __call__(self, draws: Sequence[Draw], batch: Batch) -> Iterator[pa.Table]:
        for number, parameters, salt in draws:
            source, own = batch.sources(parameters, salt), batch.labels
            columns = [own[name].take(source) if name in self.travelling else own[name] for name in self.labels.targets]
            numbers = pa.array(np.full(len(source), number, np.int64))
            yield pa.table([numbers, *columns, own[roles.ID].take(source)], schema=self.schema)


@frozen
class ImputedFile:
    prepared: Prepared
    batches: Bag[Batch]
    table: ImputedTable
    draws: Sequence[Draw]
    warnings: list[str]

    def rows(self, draws: Sequence[Draw]) -> Rows:
        return Rows(self.prepared.engine, self.batches.flat_map(partial(self.table, draws)), self.table.schema)


def impute_file(
    model: Model, m: int, seed: int | None, chosen: Mapping[str, Any], engine: Engine, frames: Frames
) -> ImputedFile:
    """`chosen` are the user's settings, with the input's path unless it is among the frames."""
    posterior, seed = posterior_of(model), model.settings.get("seed", 0) if seed is None else seed
    for name, value, least in (("m, the number of imputations,", m, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}.")
    prepared, warnings = _prepare(model, chosen, engine, frames)
    estimate = posterior.estimate.for_file(prepared) if posterior else None
    warnings += _beyond_repair_warnings(prepared, estimate) if estimate else [_CLEAN]

    def draw(number: int) -> Draw:
        rng = np.random.default_rng([seed, number])
        return number, posterior.draw(rng).for_file(prepared) if posterior else None, int(rng.integers(2**63))

    table = _table(prepared)
    grouped = batches(prepared.shards.bag, estimate, prepared.facts.rows, prepared.facts.split_blocks).keep()
    return ImputedFile(prepared, grouped, table, [draw(n + 1) for n in range(m)], [_rule(prepared), *warnings])


def _prepare(model: Model, chosen: Mapping[str, Any], engine: Engine, frames: Frames) -> tuple[Prepared, list[str]]:
    stored, link_model = offered(model).posterior, model.link_model
    if link_model:  # The file must have the columns of this rate, which need not be that of the records.
        own = {"mismatch": stored and stored.mismatch, "match_design": stored and stored.match_design}
        link_model = link_model.model_copy(update=own)
    model = model.model_copy(update={"link_model": link_model})
    settings, fitted = assessment_settings(model, {"report_by": None, **chosen}), fitted_design(model)
    if not fitted.match:
        settings = settings.model_copy(update={"match_formula": None})
    sources = open_sources(settings.model_copy(update={"validation": None}), engine, frames)
    needed = set(chosen) | (needed_by(link_model, settings) if link_model else set())
    settings, warnings = for_columns_of(sources.linked, settings, fitted, needed)
    warnings += [_WITHOUT_WHERE] if model.settings.get("where") and not settings.where else []
    fitted = replace(fitted, study=StudyOptions())  # The rows are written out, and so must hold no stand-ins.
    checked = prepare.check(sources, replace(settings.for_preparation(), keeps_columns=True), engine, fitted)
    prepared = prepare.shard(checked)
    warnings += [_ANOTHER_FILE] if prepared.linked.prescan.rows != model.data.rows_read else []
    return prepared, warnings + describe.reading_warnings(prepared, sources)


def _modelled(prepared: Prepared) -> Formula:
    """Without the columns that only group survival curves, of which the draws know nothing."""
    return replace(prepared.design.formula, curves=())


def _table(prepared: Prepared) -> ImputedTable:
    formula, targets = _modelled(prepared), prepared.linked.targets
    assert formula.response
    travelling = {*formula.response.column_kinds(), roles.TRIALS, roles.WEIGHT} & targets.keys()
    staying = {*formula.column_kinds(), roles.OFFSET, roles.ID, *prepared.row_counts.grouping.keys} & targets.keys()
    moves = {targets[name].request.column for name in travelling}
    if both := moves & {targets[name].request.column for name in staying}:
        raise InputError(
            f"Column {min(both)!r} would have to move with the response and stay with the covariates. "
            "Give each role a copy of its own, and fit again."
        )
    kept = [conversion for name, conversion in targets.items() if name in travelling | staying]
    labels = Labels.of(kept, [NUMBER, SOURCE], roles.ID not in targets)
    return ImputedTable(labels, frozenset(travelling))


def _rule(prepared: Prepared) -> str:
    formula, targets = _modelled(prepared), prepared.linked.targets
    covariates = ", ".join(targets[name].request.column for name in formula.column_kinds())
    return (
        f"An analysis of these imputations may relate the response only to the variables of the model ({covariates}). "
        "Any other variable, interaction or curve would come out too weak: put it in the formula, and fit again."
    )


def _beyond_repair_warnings(prepared: Prepared, estimate: Parameters) -> list[str]:
    links = prepared.shards.sum(partial(beyond_repair, estimate))
    share = sum(links.values()) / prepared.facts.rows
    cause = "Some blocks lack rows, which were rejected or are only in the register"
    remedy = " For rejected rows, set missing to 'drop-block'."
    if links["alone"] > links["incomplete"]:
        cause, remedy = "Some links that link_probability puts in doubt are alone in their block", ""
    text = f"{cause}, and no permutation brings back their responses. Slopes would stay about {share:.1%} too weak."
    if share > MOST_BEYOND_REPAIR:
        raise InputError(f"This file cannot be imputed. {text}{remedy} {USE_WEIGHTS}")
    return [text] if share > _WORTH_A_WARNING else []
