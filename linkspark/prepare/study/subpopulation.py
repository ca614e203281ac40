"""The condition that chooses a subpopulation, and which of a link's two records it reads."""

import ast
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.expressions import columns_in
from linkspark.formula.factor import Factor
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Request, find_column, has_column
from linkspark.read.source import Source

SUBPOPULATION = roles.OF_STUDY + "subpopulation:"
"""A prefix. The main formula may read the same columns as another kind, or get stand-ins for them."""
UNCODED = "§uncoded"
"""Marks a base record that got stand-ins. It must not come inside by a decoy that joins it to another record."""


@frozen
class Subpopulation:
    condition: Factor
    linked: frozenset[str] = frozenset()
    """Those of its columns that came by the link, and so choose other rows where the link is wrong."""

    @classmethod
    def parse(cls, text: str, source: Source) -> "Subpopulation":
        try:
            formula = Formula.parse("1", with_response=False)
            return cls(formula.with_offset(f"`{text}`" if text in source.schema.names else text).offsets[0])
        except InputError as error:
            raise InputError(f"subpopulation: {error}") from None

    def requests(self, source: Source, names: Collection[str] | None = None) -> list[Request]:
        return [
            Request(SUBPOPULATION + name, find_column(name, source, "subpopulation"), kind, required=False)
            for name, kind in self.condition.column_kinds("number").items()
            if names is None or name in names
        ]

    def requests_in_register(self, source: Source) -> list[Request]:
        """What it lacks must have come with the responses."""
        kinds = self.condition.column_kinds()
        return self.requests(source, [name for name in kinds if name not in self.linked and has_column(source, name)])

    def reads_only(self, targets: Collection[str]) -> bool:
        return all(SUBPOPULATION + name in targets for name in self.condition.column_kinds())

    def with_linked(self, targets: Collection[str]) -> "Subpopulation":
        names = self.condition.column_kinds()
        return replace(self, linked=frozenset(name for name in names if SUBPOPULATION + name in targets))

    def truth(self, table: pa.Table) -> Array:
        """1 inside, 0 outside, and NaN where a missing value leaves it open."""
        return self._truth(self.condition.tree, table)

    def base_is_outside(self, table: pa.Table) -> Array:
        """Whatever it is linked to. As in R's subset, so it is if a missing value leaves that open."""
        known = {name.removeprefix(SUBPOPULATION) for name in table.column_names if name.startswith(SUBPOPULATION)}
        parts = [part for part in self._parts() if set(columns_in(part)) <= known - self.linked]
        return _any([self._truth(part, table) != 1 for part in parts], len(table))

    def linked_is_outside(self, table: pa.Table) -> Array:
        """The same for the linked record. One that is missing is not outside, but unknown."""
        parts = [part for part in self._parts() if self.linked.issuperset(columns_in(part))]
        return _any([self._truth(part, table) == 0 for part in parts], len(table))

    def holds_beyond(self, targets: Collection[str], table: pa.Table) -> Array:
        """Whether those of its parts hold that read any other column."""
        parts = [
            part for part in self._parts() if any(SUBPOPULATION + name not in targets for name in columns_in(part))
        ]
        return ~_any([self._truth(part, table) != 1 for part in parts], len(table))

    def straddles(self, in_pool: Collection[str]) -> bool:
        """Whether some part reads both a pool's columns and others, and so must be asked of each pair of records."""
        sides = ({SUBPOPULATION + name in in_pool for name in columns_in(part)} for part in self._parts())
        return any(len(read) > 1 for read in sides)

    def _parts(self, tree: ast.expr | None = None) -> Iterator[ast.expr]:
        """Those that & joins, each as a truth value."""
        tree = tree or self.condition.tree
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitAnd):
            yield from (*self._parts(tree.left), *self._parts(tree.right))
        elif columns_in(tree):
            yield ast.BinOp(tree, ast.BitAnd(), ast.Constant(True))

    def _truth(self, part: ast.expr, table: pa.Table) -> Array:
        truth = self.condition.numbers(under(SUBPOPULATION, table), {}, part) if len(table) else np.zeros(0)
        if not (np.isin(truth, (0, 1)) | np.isnan(truth)).all():
            raise InputError(f"subpopulation must be true or false, but {self.condition.name!r} is not.")
        return truth


def _any(conditions: Sequence[Array], rows: int) -> Array:
    return np.any([np.zeros(rows, bool), *conditions], axis=0)


def under(prefix: str, table: pa.Table) -> pa.Table:
    """Those columns, named as their formula names them."""
    names = [name for name in table.column_names if name.startswith(prefix)]
    if not names:  # Any column keeps the number of rows.
        return table.select([roles.FAULT])
    return table.select(names).rename_columns([name.removeprefix(prefix) for name in names])
