"""Rows outside the subpopulation, which may hold blanks and codes for "not in universe".

Nothing is estimated from their covariates, but their responses may be what a wrong link brought to a row inside.
So they stay in their blocks wherever they can, with an inside row's values standing in for those that are unusable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Largest, Stats, Sums
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.row_counts import RowSample
from linkspark.prepare.columns.checking import (
    BLANK_OUTSIDE,
    FOOTER_FAULT,
    IMPOSSIBLE,
    NOT_IN_UNIVERSE,
    RowChecks,
    flag,
    has_fault,
    lacks,
    with_column,
    without_fault,
)
from linkspark.prepare.study.columns import PREDICTOR, STAND_IN_MARKS
from linkspark.prepare.study.stand_ins import is_far_from, with_stand_in
from linkspark.prepare.study.subpopulation import Subpopulation

_RESPONSE = "§response"
_COMMON_ROWS = 20
"""A response that so many rows outside share, and no row inside has, is a code. If it is far out, two will do."""


@frozen
class _Responses(Sums):
    rows: int
    sample: RowSample
    ends: Largest

    @classmethod
    def of(cls, table: pa.Table, values: Array) -> "_Responses | None":
        if not len(table):
            return None
        sample = RowSample.of(table.append_column(_RESPONSE, pa.array(values)))
        return cls(len(table), sample, Largest(np.array([-values.min(), values.max()])))

    @property
    def range(self) -> Array:
        return self.ends.value * [-1, 1]


@frozen
class _Census(Sums):
    inside: _Responses | None
    outside: _Responses | None
    """Of the base records outside, those with a number for a response."""
    rows_outside: int
    undecided: int
    lacking_predictors: int


@frozen
class Outsiders:
    subpopulation: Subpopulation
    checks: RowChecks
    """Of all but the study's columns."""
    base: Sequence[str]
    linked: Sequence[str]
    """The model's columns on each side of the link."""
    stand_in: pa.Table | None = None
    """One row from inside."""
    codes: tuple[float, ...] = ()
    have_no_responses: bool = False
    """Whether none of them has one. They are then not of the linkage's universe, and are not missed links."""
    are_apart: bool = False
    """Whether the model of being linked is fitted without them."""
    warnings: tuple[str, ...] = ()

    def learn(self, rows: Bag[pa.Table], may_be_apart: bool) -> "Outsiders":
        """In one scan, and a second if some response may be a code."""
        census = rows.sum(self._census)
        if not census.inside:
            return self
        outside, codes = census.outside, self._codes(rows, census)
        have_none = census.rows_outside > 0 and (not outside or sum(codes.values()) == outside.rows)
        return replace(
            self,
            stand_in=census.inside.sample.rows.slice(0, 1),
            codes=tuple(codes),
            have_no_responses=have_none,
            are_apart=may_be_apart and (have_none or census.lacking_predictors > 0),
            warnings=tuple(self._warnings(census, sum(codes.values()))),
        )

    def in_register(self, checks: RowChecks) -> "Outsiders":
        return Outsiders(self.subpopulation, of_model(checks), self.base, (), self.stand_in)

    def _responses(self, table: pa.Table) -> Array:
        if not (self.checks.response and len(table)):
            return np.zeros(len(table))
        response = self.checks.formulas[0].response
        assert response
        return response.values(table)

    def _census(self, table: pa.Table) -> _Census:
        table = table.filter(~has_fault(table, FOOTER_FAULT))
        values, outside = self._responses(table), flag(table, roles.BASE_OUTSIDE)
        inside, answered = without_fault(table) & ~flag(table, roles.OUTSIDE), outside & np.isfinite(values)
        return _Census(
            _Responses.of(table.filter(inside), values[inside]),
            _Responses.of(table.select([roles.ROW_HASH]).filter(answered), values[answered]),
            int(outside.sum()),
            int(np.sum(np.isnan(self.subpopulation.truth(table)) & np.isfinite(values))),
            int(np.sum(_lacks_predictor(table) & outside)),
        )

    def _codes(self, rows: Bag[pa.Table], census: _Census) -> dict[float, int]:
        """With their rows. Had wrong links drawn on those rows, some row inside would have the same response."""
        if not (census.inside and census.outside):
            return {}
        values, counts = np.unique(census.outside.sample.rows[_RESPONSE].to_numpy(), return_counts=True)
        ends = census.outside.range
        suspects = np.union1d(values[counts > 1], ends[is_far_from(ends, *census.inside.range)])
        suspects = np.setdiff1d(suspects, census.inside.sample.rows[_RESPONSE].to_numpy())
        if not len(suspects):
            return {}

        def count(table: pa.Table) -> Stats:
            found = self._responses(table)
            place = np.minimum(np.searchsorted(suspects, found), len(suspects) - 1)
            is_suspect, outside = suspects[place] == found, flag(table, roles.BASE_OUTSIDE)
            return {side: np.bincount(place[is_suspect & (outside == side)], None, len(suspects)) for side in (0, 1)}

        held = rows.sum(count)
        is_far = is_far_from(suspects, *census.inside.range)
        is_code = (held[0] == 0) & (held[1] >= np.where(is_far, 2, _COMMON_ROWS))
        return dict(zip(suspects[is_code].tolist(), held[1][is_code].tolist(), strict=True))

    def _warnings(self, census: _Census, coded: int) -> Iterator[str]:
        assert census.inside
        if census.undecided:
            yield f"{census.undecided:,} rows lack a value that subpopulation needs, and count as outside it."
        if not census.outside or census.outside.rows < _COMMON_ROWS:
            return
        (low, high), (lowest, highest) = census.inside.range, census.outside.range
        if coded < census.outside.rows and (highest < low or high < lowest) and low < high:
            yield (
                "The responses inside the subpopulation and outside it do not overlap, as wrong links would make them. "
                "If its condition uses a column that came by the link, name that in linked_columns."
            )

    def excused(self, table: pa.Table) -> pa.Table:
        """Each row outside becomes usable, or gets a fault that does not stop the job."""
        if self.stand_in is None:
            return table
        by_base, is_data = flag(table, roles.BASE_OUTSIDE), ~has_fault(table, FOOTER_FAULT)
        if self.are_apart:
            table = with_stand_in(table, self.stand_in, dict.fromkeys(_predictors(table), by_base), marks=())
        is_code = by_base & (np.isin(self._responses(table), self.codes) | self.have_no_responses) & is_data
        faulty = flag(table, roles.OUTSIDE) & ~without_fault(table) & is_data & ~is_code
        if faulty.any():
            order = np.argsort(np.argsort(faulty, kind="stable"))
            table = pa.concat_tables([table.filter(~faulty), self._mended(table.filter(faulty))]).take(order)
        return with_column(table, roles.FAULT, pc.if_else(is_code, NOT_IN_UNIVERSE, table[roles.FAULT]))

    def _mended(self, table: pa.Table) -> pa.Table:
        """A record gets stand-ins only if it is outside whatever it is linked to, so that no decoy uses them."""
        assert self.stand_in is not None
        by_base, first_fault = flag(table, roles.BASE_OUTSIDE), table[roles.FAULT]
        by_link = self.subpopulation.linked_is_outside(table) if self.linked else np.zeros(len(table), bool)
        table = self.checks.rechecked(table)
        sides = (self.base, by_base, STAND_IN_MARKS[:1]), (self.linked, by_link, STAND_IN_MARKS)
        for names, is_outside, marks in sides:
            chosen = dict.fromkeys(names, is_outside & ~without_fault(table))
            table = self.checks.rechecked(with_stand_in(table, self.stand_in, chosen, marks))
        is_code = by_base & np.asarray(pc.starts_with(table[roles.FAULT], IMPOSSIBLE).fill_null(False))
        is_usable = without_fault(table) & ~_lacks_predictor(table)
        excuse = pa.array(np.where(is_code, NOT_IN_UNIVERSE, BLANK_OUTSIDE), pa.string(), mask=is_usable)
        return with_column(table, roles.FAULT, pc.if_else(by_base | by_link, excuse, first_fault))


def of_model(checks: RowChecks) -> RowChecks:
    return replace(checks, conversions=[one for one in checks.conversions if not roles.is_of_study(one.request.target)])


def _predictors(table: pa.Table) -> list[str]:
    return [name for name in table.column_names if name.startswith(PREDICTOR)]


def _lacks_predictor(table: pa.Table) -> Array:
    return np.any([np.zeros(len(table), bool), *(lacks(table, name) for name in _predictors(table))], axis=0)
