"""A table's estimating function. A pair of records adds a divisor W, and functions T of its response, to its cell.

W is the linked record's trials, or one, times the base record's exposure. T is the response or, for a category, an
indicator of each level.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.selection import Scan
from linkspark.engine.shard import Pool, Shard
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.inference.cells.terms import CellEquations
from linkspark.linkage.events.stated import Outcomes
from linkspark.models.table.cells import LEVEL, Cells, cell_keys, grouping_names
from linkspark.prepare.columns.checking import Fault
from linkspark.prepare.columns.conversion import Conversion, Request
from linkspark.prepare.columns.text_response import TypedResponse
from linkspark.prepare.responses import DecideTypes, ResponsePacker, ResponseReader


@frozen
class TableEquations(CellEquations):
    cells: Cells
    level_codes: Array | None
    """The value of `y` for each level of a categorical response."""
    has_exposure: bool
    """If so, the offset is its logarithm."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells.keys), 2 if self.level_codes is None else 1 + len(self.level_codes)

    @property
    def shown(self) -> list[int]:
        """The functions that have figures. A category's last is all levels together, which is the divisor."""
        return [1] if self.level_codes is None else [*range(1, self.shape[1]), 0]

    def cell_of(self, base: Shard | Pool) -> Array:
        assert base.cell is not None
        return self.cells.numbers(base.cell)

    def fitted(self, base: Shard | Pool) -> Array | None:
        return np.exp(base.offset) if self.has_exposure else None

    def responses(self, rows: Shard) -> Array:
        values = rows.y[None] if self.level_codes is None else rows.y == self.level_codes[:, None]
        return np.vstack([rows.weight, values * rows.weight])

    def scores(self, fitted: Array | None, responses: Array) -> Array:
        return responses if fitted is None else np.vstack([responses[0] * fitted, responses[1:]])

    def read_events(self, shard: Shard) -> Outcomes:
        """Where the link is the event."""
        return Outcomes(shard.y, shard.weight, self.fitted(shard))


@frozen
class _CellPacker(ResponsePacker):
    shape: tuple[int, ...]

    def of_linked(self, table: pa.Table, trials: Array) -> dict[str, Any]:
        return super().of_linked(table, trials) | self.of_covariates(table)

    def of_covariates(self, table: pa.Table) -> dict[str, Any]:
        return {"cell": cell_keys(table, self.shape)}


@frozen
class CellReader(ResponseReader):
    """Every row gets its cell from its groupings, a register's and a decoy's as well as a link's."""

    of_number: ResponseReader
    shape: tuple[int, ...]
    may_be_constant = True

    def formula(self, formula: Formula, settings: Mapping[str, Any]) -> Formula:
        return replace(formula, groupings=grouping_names(len(self.shape)))

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        if LEVEL in formula.response_columns:
            return TypedResponse(formula, decide(requests))
        return self.of_number.typed(decide, requests, schema, formula, has_trials)

    def faults(self, formula: Formula, table: pa.Table, columns: Mapping[str, Conversion]) -> Iterator[Fault]:
        return self.of_number.faults(formula, table, columns)

    def packer(self, design: Design, scan: Scan, sample: pa.Table, is_for_fit: bool) -> ResponsePacker:
        return _CellPacker(design, self.shape)
