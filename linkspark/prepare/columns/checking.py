"""Row checks: a source's table becomes typed columns, and each unusable row gets its reason."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.formula.formula import Formula, dispensable_columns
from linkspark.formula.learning import count_levels
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns.conversion import Conversion
from linkspark.read.values import FOOTER, is_null

IMPOSSIBLE = "impossible: "
"""Starts the faults that stop the job instead of rejecting a row."""
FOOTER_FAULT = "a note or a total below the data"
BLANK_OUTSIDE = "outside the subpopulation, and incomplete"
NOT_IN_UNIVERSE = "outside the subpopulation, with a blank or a code for a response"
"""Such a row is nobody's wrong partner, and so is not of its block."""
UNLINKED, UNLINKED_APART = "not linked", "not linked, and in no block"
"""Under `reweight_by` such a row is neither used nor rejected. The first kind may be a block-mate's wrong partner."""
STUDY_BITS = np.uint64(0xFFFF)
_LEVEL_SAMPLE = 20_000
"""Rows in which an id that is used as a category shows, before any expensive work."""

Fault = tuple[str, Array]
"""A reason, and the rows that have it. A row is rejected for the first of its faults."""


class ResponseChecks(Protocol):
    def faults(self, formula: Formula, table: pa.Table, columns: Mapping[str, Conversion]) -> Iterator[Fault]: ...


@frozen
class RowChecks:
    conversions: Sequence[Conversion]
    formulas: Sequence[Formula] = ()
    """The model's own first. Its offsets and its trials become the columns of those roles."""
    response: ResponseChecks | None = None
    """Absent for a file without responses."""
    trials: float | None = None
    generated_id: bool = False

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(conversion.request.column for conversion in self.conversions))

    def __call__(self, raw: pa.Table) -> pa.Table:
        table, faults = self._converted(raw)
        self._refuse_many_levels(table)
        return self.judged(table, faults)

    def rechecked(self, table: pa.Table) -> pa.Table:
        """A checked table whose values have since changed."""
        dispensable = dispensable_columns(self.formulas, response=bool(self.response))
        needed = [one.request for one in self.conversions if one.request.required]
        faults = [(f"missing: {r.column}", lacks(table, r.target)) for r in needed if r.target not in dispensable]
        bare = table.drop_columns([roles.FAULT, *self._computed_roles()])
        return self.judged(bare, faults).select(table.column_names)

    def judged(self, table: pa.Table, faults: list[Fault]) -> pa.Table:
        """Converted columns, with the roles that are computed from them and each row's first fault."""
        # Formulas are computed on sound rows only, so that a row is blamed on its column and not on its term.
        sound = np.ones(len(table), bool)
        for _, rows in faults:
            sound &= ~rows
        sound_rows = table if sound.all() else table.filter(sound)
        for role, compute in self._computed_roles().items():
            numbers = compute(sound_rows) if len(sound_rows) else np.zeros(0)
            sound_rows = sound_rows.append_column(role, pa.array(numbers))
            table = table.append_column(role, pa.array(_placed(numbers, sound, np.nan)))
        if len(sound_rows):
            faults += [(reason, _placed(rows, sound, False)) for reason, rows in self._value_faults(sound_rows)]
        return table.append_column(roles.FAULT, _first_fault(faults, len(table)))

    def _converted(self, raw: pa.Table) -> tuple[pa.Table, list[Fault]]:
        columns, faults = {}, []
        if (first := raw[self.columns[0]]).type == pa.string():
            footer = np.asarray(pc.equal(first, FOOTER).fill_null(False))
            faults += [(FOOTER_FAULT, footer)] if footer.any() else []
        dispensable = dispensable_columns(self.formulas, response=bool(self.response))
        for conversion in self.conversions:
            column, found = conversion(raw)
            if conversion.request.target in dispensable:
                found = (fault for fault in found if fault[0] != "missing")
            if conversion.request.if_safe is not None and conversion.is_number:
                # Safe matches may lack a number that only doubtful links need, such as a linkage score.
                excused = self._safe_matches(raw) & np.isnan(column.to_numpy(zero_copy_only=False))
                column = pc.if_else(excused, conversion.request.if_safe, column)
                found = iter([(fault, rows & ~excused) for fault, rows in found])
            columns[conversion.request.target] = column
            faults += [(f"{fault}: {conversion.request.column}", rows) for fault, rows in found]
        if self.generated_id:
            columns[roles.ID] = raw[roles.ID]
        if self.trials is not None:
            columns[roles.TRIALS] = np.full(len(raw), self.trials)
        return pa.table(columns), faults

    def _safe_matches(self, raw: pa.Table) -> Array:
        safe = np.zeros(len(raw), bool)
        for conversion in self.conversions:
            if conversion.request.target in (roles.SAFE, roles.VALIDATION):
                safe |= conversion(raw)[0].to_numpy(zero_copy_only=False) == 1
        return safe

    def _refuse_many_levels(self, table: pa.Table) -> None:
        labels = {conversion.request.target for conversion in self.conversions if not conversion.is_number}
        factors = [factor for formula in self.formulas for factor in formula.factors.values()]
        count_levels([factor for factor in factors if factor.column in labels], {}, table.slice(0, _LEVEL_SAMPLE))

    @property
    def _left_side(self) -> Response | None:
        return self.formulas[0].response if self.response else None

    def _computed_roles(self) -> dict[str, Callable[[pa.Table], Array]]:
        computed: dict[str, Callable[[pa.Table], Array]] = {}
        if self.formulas and self.formulas[0].offsets:
            computed[roles.OFFSET] = self.formulas[0].offset
        if self._left_side and self._left_side.has_trials:
            computed[roles.TRIALS] = self._left_side.trials
        return computed

    def _value_faults(self, table: pa.Table) -> Iterator[Fault]:
        in_the_file = {f"missing: {one.request.target}": f"missing: {one.request.column}" for one in self.conversions}
        for formula in self.formulas:
            for reason, rows in formula.undefined(table, response=bool(self.response)):
                yield in_the_file.get(reason, reason), rows
        for conversion in self.conversions:
            role, column = conversion.request.target, conversion.request.column
            if role in _RULES:
                rule, is_broken = _RULES[role]
                numbers = table[role].to_numpy()
                yield f"{IMPOSSIBLE}column {column!r} must be {rule}", is_broken(numbers)
                if role in (roles.WEIGHT, roles.TRIALS):
                    yield f"zero: {column}", numbers == 0
        if self.response:
            yield from self.response.faults(self.formulas[0], table, {c.request.target: c for c in self.conversions})


def not_a_count(numbers: Array) -> Array:
    return (numbers < 0) | (numbers != np.floor(numbers))


def _not_a_flag(numbers: Array) -> Array:
    return (numbers != 0) & (numbers != 1) & ~np.isnan(numbers)


_RULES = {
    roles.WEIGHT: ("zero or more, as weights", lambda w: w < 0),
    roles.TRIALS: ("whole numbers of zero or more, as trials", not_a_count),
    roles.RATE: ("at least 0 and below 1, as a mismatch rate", lambda rate: (rate < 0) | (rate >= 1)),
    roles.MISSED_RATE: ("at least 0 and below 1, as missed_rate", lambda rate: (rate < 0) | (rate >= 1)),
    roles.FALSE_LINK_RATE: ("at least 0 and below 1, as false_link_rate", lambda rate: (rate < 0) | (rate >= 1)),
    roles.PROBABILITY: ("from 0 to 1, as probabilities", lambda p: (p < 0) | (p > 1)),
    roles.LINK_PROBABILITY: ("from 0 to 1, as probabilities", lambda p: (p < 0) | (p > 1)),
    roles.AUDIT: ("true, false or empty", _not_a_flag),
    roles.SAFE: ("true or false", _not_a_flag),
    roles.VALIDATION: ("true or false", _not_a_flag),
}


def _placed(values: Array, chosen: Array, elsewhere: float | bool) -> Array:
    """From a value for each chosen row to one for every row."""
    if len(values) == len(chosen):
        return values
    placed = np.full(len(chosen), elsewhere)
    placed[chosen] = values
    return placed


def _first_fault(faults: list[Fault], rows: int) -> pa.Array:
    faults = [(reason, chosen) for reason, chosen in faults if chosen.any()]
    if not faults:
        return pa.nulls(rows, pa.string())
    first = np.full(rows, -1)
    for position, (_, chosen) in reversed(list(enumerate(faults))):
        first[chosen] = position
    return pa.array([reason for reason, _ in faults]).take(pa.array(first, mask=first < 0))


def without_fault(table: pa.Table) -> Array:
    return is_null(table[roles.FAULT])


def has_fault(table: pa.Table, reason: str) -> Array:
    fault = table[roles.FAULT]
    return (
        np.zeros(len(table), bool)
        if fault.null_count == len(fault)
        else np.asarray(pc.equal(fault, reason).fill_null(False))
    )


def lacks(table: pa.Table, name: str) -> Array:
    column = table[name]
    return ~np.isfinite(column.to_numpy()) if pa.types.is_floating(column.type) else is_null(column)


def with_column(table: pa.Table, name: str, values: Array | pa.Array | pa.ChunkedArray) -> pa.Table:
    """In place of the one of that name, if there is one."""
    column = pa.array(values) if isinstance(values, np.ndarray) else values
    if name in table.column_names:
        return table.set_column(table.column_names.index(name), name, column)
    return table.append_column(name, column)


def with_row_hash(columns: Sequence[str], table: pa.Table) -> pa.Table:
    """A study's columns set only the last bits, so that a design does not change which decoys are drawn."""
    of_study = [name for name in columns if roles.is_of_study(name)]
    hashes = row_hashes(table, [name for name in columns if name not in of_study])
    if of_study:
        hashes = (hashes & ~STUDY_BITS) | (row_hashes(table, of_study) & STUDY_BITS)
    return table.append_column(roles.ROW_HASH, pa.array(hashes))


def flag(table: pa.Table, name: str) -> Array:
    """A true/false column, false where it is missing or absent."""
    if name not in table.column_names:
        return np.zeros(len(table), bool)
    return np.asarray(table[name].cast(pa.float64()).to_numpy() == 1)
