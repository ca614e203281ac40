"""The design is learned from the rows that have weight. Where it cannot code another row, one of those stands in."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.selection import Counts, Scan
from linkspark.engine.stats import Stats
from linkspark.formula.design import Design
from linkspark.formula.expressions import state_key, stateful_calls
from linkspark.formula.factor import Factor
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import flag, with_column, without_fault
from linkspark.prepare.groups import group_hashes
from linkspark.prepare.study.subpopulation import UNCODED
from linkspark.read.choosing import if_else

_FAR_WIDTHS = 5
"""A number that lies beyond the range inside by so many times that range is taken for a code, such as 999999."""


def is_far_from(values: Array, low: float, high: float) -> Array:
    return np.abs(values - (low + high) / 2) > (_FAR_WIDTHS + 0.5) * (high - low)


def with_stand_in(
    table: pa.Table, stand_in: pa.Table, rows: Mapping[str, Array], marks: Sequence[str] = (roles.HAS_STAND_IN,)
) -> pa.Table:
    """In each column that is named, those rows get the value of the first row of `stand_in`, and those marks."""
    for name, chosen in rows.items():
        if chosen.any() and name in table.column_names:
            value = stand_in[name][0].cast(table[name].type)
            table = with_column(table, name, if_else(chosen, value, table[name]))
            for mark in marks:
                table = with_column(table, mark, flag(table, mark) | chosen)
    return table


def by_file(pieces: Sequence[pa.Table]) -> list[pa.Table]:
    """A bucket's many pieces, as one table for each set of columns."""
    alike: dict[tuple[str, ...], list[pa.Table]] = {}
    for piece in pieces:
        alike.setdefault(tuple(piece.column_names), []).append(piece)
    return [pa.concat_tables(tables, promote_options="default") for tables in alike.values()]


@frozen
class StandIns:
    design: Design
    inside: pa.Table
    """Some rows that have weight."""
    groups: Sequence[tuple[Sequence[Factor], Array]]
    """The factors of the formula's strata() and of `curves_by`, each with the hashes of the groups inside."""
    linked: Sequence[str]
    """The model's columns that came by the link."""

    @classmethod
    def learn(cls, design: Design, inside: pa.Table, scan: Scan, linked: Sequence[str]) -> "StandIns":
        kinds = [factors for factors in (design.formula.strata, design.formula.curves) if factors]
        found = scan(partial(_count_groups, design, kinds)) if kinds else {}
        return cls(design, inside, [(kinds[place], counts.values) for place, counts in found.items()], linked)

    def in_bucket(self, group: tuple[int, list[pa.Table]]) -> tuple[int, list[pa.Table]]:
        return group[0], [self.placed(table) for table in by_file(group[1])]

    def placed(self, table: pa.Table) -> pa.Table:
        """Only the columns at fault change, so that the row's link can still be judged by the others."""
        outside = flag(table, roles.OUTSIDE) & without_fault(table)
        if not outside.any():
            return table
        table = with_stand_in(table, self.inside, dict(self._codes(table, outside & flag(table, roles.BASE_OUTSIDE))))
        # Factors may share a column, so that mending one can spoil another.
        for _ in range(len(self.design.formula.factors) + 1):
            found: dict[str, Array] = {}
            for factors, is_coded in self.coded(table.filter(outside)):
                for name in (name for factor in factors for name in factor.column_kinds() if not is_coded.all()):
                    found.setdefault(name, np.zeros(len(table), bool))[outside] |= ~is_coded
            if not found:
                break
            table = with_stand_in(table, self.inside, found)
            if UNCODED in table.column_names:
                of_base = [rows for name, rows in found.items() if name not in self.linked]
                table = with_column(table, UNCODED, np.any([flag(table, UNCODED), *of_base], axis=0))
        return table

    def _codes(self, table: pa.Table, outside: Array) -> Iterator[tuple[str, Array]]:
        """They would swamp the starting values, or overflow a mean."""
        for name in (*self.design.formula.column_kinds(), roles.OFFSET):
            if name in table.column_names and name not in self.linked and pa.types.is_floating(table[name].type):
                ends = [end.as_py() for end in pc.min_max(self.inside[name]).values()]
                if None not in ends:
                    yield name, outside & is_far_from(table[name].to_numpy(), *ends)

    def coded(self, table: pa.Table) -> Iterator[tuple[Sequence[Factor], Array]]:
        """Factors, and the rows in which the design knows their values."""

        def has_columns(factors: Sequence[Factor]) -> bool:
            """A register has only the base record's."""
            return all(name in table.column_names for factor in factors for name in factor.column_kinds())

        for factor in self.design.formula.factors.values():
            if has_columns([factor]):
                yield [factor], can_code(self.design, factor, table)
        for factors, hashes in self.groups:
            if has_columns(factors):
                yield factors, np.isin(group_hashes(factors, self.design, table), hashes)


def can_code(design: Design, factor: Factor, table: pa.Table) -> Array:
    """By row: whether its level is known, or its value is finite and within the bounds of any spline."""
    known = np.ones(len(table), bool)
    for call in stateful_calls(factor.tree):
        if "lower_bound" in (state := design.states[state_key(call)]) and known.any():
            values = factor.numbers(table.filter(known), design.states, call.args[0])
            known[known] = (state["lower_bound"] <= values) & (values <= state["upper_bound"])
    if not known.any() or (factor.column and factor.name not in design.levels):
        return known
    table = table if known.all() else table.filter(known)
    if factor.name in design.levels:
        known[known] = np.asarray(design.known_levels(factor, table).is_valid())
    else:
        known[known] = np.isfinite(factor.numeric_columns(table, design.states)[1]).all(axis=1)
    return known


def _count_groups(design: Design, kinds: Sequence[Sequence[Factor]], table: pa.Table) -> Stats:
    return {place: Counts.of(group_hashes(factors, design, table)) for place, factors in enumerate(kinds)}
