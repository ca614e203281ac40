"""What the preparation asks of a model: how its response is read, checked and packed. The defaults suit one number."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.selection import Scan
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.prepare.aliasing import DroppedColumns
from linkspark.prepare.columns.checking import Fault
from linkspark.prepare.columns.conversion import Conversion, Request
from linkspark.prepare.columns.text_response import TypedResponse, decide_with_response
from linkspark.prepare.columns.typed_source import TypedSource

DecideTypes = Callable[[Sequence[Request]], TypedSource]


@frozen
class ResponsePacker:
    """Gives a shard the fields that its model reads. It holds what was learned of the whole file's responses."""

    design: Design
    """It may know more of the response than the one that the reader was given."""

    def of_linked(self, table: pa.Table, trials: Array) -> dict[str, Any]:
        """There is always `y`: one number that travels with the response, by which the rate is judged."""
        return {"y": self.design.response(table) / trials if len(table) else np.zeros(0)}

    def of_covariates(self, table: pa.Table) -> dict[str, Any]:
        """For base records that come without a response, as a register's do."""
        return {}

    def known(self, table: pa.Table) -> Iterator[Array]:
        """For each kind of group that it has learned: which rows are in one. A decoy need not be."""
        yield from ()

    def can_code(self, table: pa.Table) -> Array:
        """By row of another file: whether its response has only levels that the links have."""
        return np.ones(len(table), bool)

    def identified(
        self, shards: ShardSet, gram: Array, columns: Array, dropped: DroppedColumns
    ) -> tuple[Array, DroppedColumns]:
        """Those of the independent `columns` that the model can fit, and all that are dropped."""
        return columns, dropped

    def warnings(self) -> Iterator[str]:
        yield from ()

    def disclosure_warnings(self, min_cell: int) -> Iterator[str]:
        yield from ()


@frozen
class TwoOutcomes:
    """For the check that rejecting rows has not favoured one outcome. It applies if all `values` are 0 or 1."""

    response: Response
    advice: ClassVar[tuple[str, str]] = ("", "")
    """By outcome, for when all its rows were rejected."""

    @property
    def names(self) -> tuple[str, str]:
        return f"rows where {self.response.name} counts as 0", f"rows where {self.response.name} counts as 1"

    @property
    def rejected_by_value(self) -> tuple[str | None, str]:
        """The fault of rows that are rejected for the value of their response, and what the other rows have."""
        name = self.response.name
        return None if self.response.column else f"not finite: {name}", f"a finite {name}"

    def values(self, table: pa.Table) -> Array:
        return self.response.values(table)

    def without_zeros(self, lost: int) -> Iterator[str]:
        """Warnings for when no used row has 0, and so many rows that may have had were left out."""
        yield from ()


@frozen
class ResponseReader:
    """Its steps stand in the order in which the preparation takes them."""

    may_be_constant: ClassVar[bool] = False

    def formula(self, formula: Formula, settings: Mapping[str, Any]) -> Formula:
        """As the model takes it, given its own settings. Raises `InputError` if it cannot."""
        if formula.strata:
            raise InputError("strata() gives each stratum a baseline hazard of its own, and needs the cox family.")
        return formula

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        """Decide the linked file's types, and the response's levels if it has any."""
        return decide_with_response(decide, requests, schema, formula, binary=False)

    def faults(self, formula: Formula, table: pa.Table, columns: Mapping[str, Conversion]) -> Iterator[Fault]:
        """Of responses that are neither missing nor infinite."""
        yield from ()

    def outcomes(self, response: Response) -> TwoOutcomes:
        return TwoOutcomes(response)

    def packer(self, design: Design, scan: Scan, sample: pa.Table, is_for_fit: bool) -> ResponsePacker:
        """`scan` sums a function over the usable rows. A file that is only assessed need not allow a fit."""
        return ResponsePacker(design)
