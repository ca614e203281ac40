"""The variables that the weights are made for, and how they reach a shard.

Terms that read only linked columns are packed together as the response, and the others as the design. Wrong links then
swap nothing but the response, so block sums stand for the decoys, unless a term reads both files.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array, dense
from linkspark.engine.selection import Scan
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.expressions import source_text
from linkspark.formula.factor import ColumnKind, Factor
from linkspark.formula.formula import Formula
from linkspark.formula.grammar import Grammar
from linkspark.formula.learning import OwnOrders, learn_design
from linkspark.formula.response import Response
from linkspark.formula.syntax import sides
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns.conversion import Request
from linkspark.prepare.columns.text_response import TypedResponse
from linkspark.prepare.responses import DecideTypes, ResponsePacker, ResponseReader
from linkspark.prepare.study.stand_ins import can_code

WEIGHT = "link_weight"
_Term = tuple[str, ...]


@frozen
class LinkedTerms(Response):
    """Any terms, in the place of a response."""

    formula: Formula | None = None
    orders: OwnOrders = field(default_factory=dict)

    def column_kinds(self) -> dict[str, ColumnKind]:
        assert self.formula
        return self.formula.column_kinds()


@frozen
class Listed:
    """The variables as the user wrote them."""

    formula: Formula
    first: tuple[str, ...]
    """The columns that came by the link if nothing else says: those of the first variable, or of a left side."""

    @classmethod
    def parse(cls, text: str) -> "Listed":
        left: list[Factor] = []
        text = text.strip().removeprefix("~")
        if not text.strip():
            raise InputError('List the variables that the weights are for, as in "income + age + C(region)".')
        if sides(text, Grammar.R).left:
            response = Formula.parse(text).response
            assert response
            left = list(response.parts.values())
            written = [f"`{part.column}`" if part.column else f"I({source_text(part.tree)})" for part in left]
            text = " + ".join([*written, text.partition("~")[2].strip()])
        formula = Formula.parse(f"{WEIGHT} ~ {text}")
        if special := next(iter(formula.specials), formula.cluster and "cluster"):
            raise InputError(f"The variables of link weights cannot have {special}(). List its column by itself.")
        if not formula.factors:
            raise InputError("The variables of link weights name no column.")
        first = left or [formula.factors[name] for name in formula.written_order if name in formula.factors][:1]
        return cls(formula, tuple(dict.fromkeys(name for factor in first for name in factor.column_kinds())))

    def columns_of(self, term: _Term) -> set[str]:
        return {column for name in term for column in self.formula.factors[name].column_kinds()}

    def split(self, linked: Collection[str]) -> Formula:
        """The terms that read only these columns are its response."""
        terms = [term for term in self.formula.terms if term]
        own = self._with_terms([term for term in terms if self.columns_of(term) <= set(linked)])
        parts = {f"term {name}": factor for name, factor in own.factors.items()}
        response = LinkedTerms(next(iter(own.factors), ""), parts, formula=own)
        return replace(self._with_terms([term for term in terms if term not in own.terms]), response=response)

    def _with_terms(self, terms: Sequence[_Term]) -> Formula:
        whole, names, chosen = self.formula, {name for term in terms for name in term}, ((), *terms)
        return replace(
            whole,
            response=None,
            terms=chosen,
            earlier_terms=chosen,
            factors={name: factor for name, factor in whole.factors.items() if name in names},
            written_order=tuple(name for name in whole.written_order if name in names),
            subtracted=(),
            divided=tuple(name for name in whole.divided if name in names),
        )


@frozen
class LinkedTermsPacker(ResponsePacker):
    linked: Design
    shift: Array
    """Subtracted from its columns, so that their squares keep their digits."""

    def of_linked(self, table: pa.Table, trials: Array) -> dict[str, Any]:
        """The response is the linked terms' columns, after their intercept."""
        if not len(table):
            return {"y": np.zeros(0), "response": np.zeros((0, len(self.shift))), "key": np.zeros(0, np.uint64)}
        columns = dense(self.linked.matrix(table, self.shift))
        first = min(1, len(self.shift) - 1)
        # A generated id is hashed too, as rows may share the hash of their values. Decoys have no id.
        key = row_hashes(table, [roles.ID]) if roles.ID in table.column_names else None
        return {"y": columns[:, first] + self.shift[first], "response": columns, "key": key}

    def can_code(self, table: pa.Table) -> Array:
        factors = self.linked.formula.factors.values()
        return np.asarray(np.all([can_code(self.linked, factor, table) for factor in factors], axis=0))

    def warnings(self) -> Iterator[str]:
        yield from (f"{name} has only one level." for name, levels in self.linked.levels.items() if len(levels) == 1)


@frozen
class LinkedTermsReader(ResponseReader):
    split: Formula

    def formula(self, formula: Formula, settings: Mapping[str, Any]) -> Formula:
        return self.split

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        linked, response = decide(requests), formula.response
        assert isinstance(response, LinkedTerms) and response.formula
        own = response.formula.with_logical_columns(linked.logical_columns)
        response = replace(response, formula=own, orders=linked.ordered_levels)
        return TypedResponse(replace(formula, response=response), linked)

    def packer(self, design: Design, scan: Scan, sample: pa.Table, is_for_fit: bool) -> LinkedTermsPacker:
        response = design.formula.response
        assert isinstance(response, LinkedTerms) and response.formula
        linked = learn_design(response.formula, scan, sample, response.orders)[0]
        shift = np.median(dense(linked.matrix(sample)), axis=0) * linked.full_columns
        shift[0] = 0.0
        return LinkedTermsPacker(design, linked, shift)
