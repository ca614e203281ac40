"""Fitted means for new rows, with intervals."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.models.catalogue import model_named
from linkspark.models.model import Model
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import without_fault
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.prepare.packing import SHARD_ROWS
from linkspark.publish.writers import Rows
from linkspark.read.source import Source
from linkspark.records.records import Labels

_LABEL = "§label"


class Predictor(Protocol):
    """From checked rows to their predictions."""

    @property
    def schema(self) -> pa.Schema: ...

    def __call__(self, table: pa.Table) -> pa.Table: ...


MakePredictor: TypeAlias = Callable[[Design, Array, Labels], Predictor]
"""Given the design, those of its columns that have coefficients, and the rows' labels."""


@frozen
class MeanPredictor:
    model: Model
    beta: Array
    covariance: Array
    critical: float
    design: Design
    columns: Array
    labels: Labels

    @property
    def schema(self) -> pa.Schema:
        numbers = [(name, pa.float64()) for name in self.model.predicted_columns(self.design)]
        return pa.schema([*self.labels.fields, *numbers, ("reason", pa.string())])

    def __call__(self, table: pa.Table) -> pa.Table:
        usable = without_fault(table)
        values = np.full((len(self.model.predicted_columns(self.design)), len(table)), np.nan)
        if usable.any():
            values[:, usable] = self._means_with_limits(table.filter(usable))
        absent = ~np.isfinite(values[0])
        reasons = pc.if_else(absent & usable, "the model has no finite mean here", table[roles.FAULT])
        numbers = [pa.array(part, mask=absent) for part in values]
        return pa.table([*self.labels.columns(table), *numbers, reasons], schema=self.schema)

    def _means_with_limits(self, rows: pa.Table) -> Array:
        x = self.design.matrix(rows)[:, self.columns]
        offset = rows[roles.OFFSET].to_numpy() if roles.OFFSET in rows.column_names else 0
        return self.model.predict(x, offset, self.beta, self.covariance, self.critical)


def predictions(
    model: Mapping[str, Any], make: MakePredictor, source: Source, engine: Engine
) -> tuple[Rows, dict[str, int]]:
    """The table, and counts of its rows. Every row is tried now, so that an unseen category is raised here."""
    try:
        design, settings = Design.from_json(model["design"]), model["settings"]
        kinds = kinds_as_fitted(design, model["design"]["column_kinds"])
        offset, id_name = settings["offset"], settings["id"]
        columns = model_named(model["family"], model["link"]).columns(design, model["terms"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError("The model file is damaged: its design does not fit its terms.") from None
    requests = roles.covariate_requests(source, design.formula, offset)
    requests = [replace(request, kind=kinds.get(request.target, request.kind)) for request in requests]
    label = _id_request(source, id_name)
    if not (requests or label):
        requests = [Request(_LABEL, source.schema.names[0], "key", required=False)]
    typed = decide_types(source, [*label, *requests], "input")
    taken = make(design, columns, Labels.of([], [], generated_id=False)).schema.names
    predictor = make(design, columns, Labels.of(typed.conversions, taken, generated_id=not label))
    checked = typed.checked(formulas=[design.formula], generated_id=not label)
    tables = checked.flat_map(lambda t: (t.slice(first, SHARD_ROWS) for first in range(0, len(t), SHARD_ROWS)))
    tables = tables.map(predictor).keep()
    counts = tables.sum(lambda table: {"rows": len(table), "predicted": table["reason"].null_count})
    return Rows(engine, tables, predictor.schema), counts


def kinds_as_fitted(design: Design, fitted: Mapping[str, Any]) -> dict[str, Any]:
    """Columns are read as they were for the fit. Levels that were text stay text, even if these rows have only 1.0."""
    kinds = dict(fitted)
    for name, levels in design.levels.items():
        column = design.formula.factors[name].column
        if column and kinds[column] == "category" and pa.array(levels).type == pa.string():
            kinds[column] = "key"
    return kinds


def _id_request(source: Source, name: str | None) -> list[Request]:
    """New data need not have the id, and may repeat it."""
    try:
        return [Request(_LABEL, find_column(name, source, "id"), "key", required=False)] if name else []
    except InputError:
        return []
