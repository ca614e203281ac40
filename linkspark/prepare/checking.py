"""Row checks: a source's table becomes typed columns, and each unusable row gets its reason."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.families.family import Family
from linkspark.formula.design import numeric_columns
from linkspark.formula.expressions import Column
from linkspark.formula.formula import Formula
from linkspark.formula.learning import count_levels
from linkspark.prepare import roles
from linkspark.prepare.conversion import Conversion
from linkspark.prepare.hashing import row_hashes
from linkspark.read.values import FOOTER, is_null

IMPOSSIBLE = "impossible: "
"""Starts the faults that stop the job instead of rejecting a row."""
_LEVEL_SAMPLE = 20_000


@dataclass(frozen=True)
class RowChecks:
    conversions: Sequence[Conversion]
    formulas: Sequence[Formula] = ()
    family: Family | None = None
    """Absent for a file without responses."""
    trials: float | None = None
    generated_id: bool = False

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(conversion.request.column for conversion in self.conversions))

    def __call__(self, raw: pa.Table) -> pa.Table:
        columns, faults = {}, []
        if (first := raw[self.columns[0]]).type == pa.string():
            footer = np.asarray(pc.equal(first, FOOTER).fill_null(False))
            faults += [("a note or a total below the data", footer)] if footer.any() else []
        for conversion in self.conversions:
            column, found = conversion(raw)
            excused = self._excused(conversion, column, raw)
            if excused is not False:
                column = pc.if_else(excused, conversion.request.if_safe, column)
            columns[conversion.request.target] = column
            faults += [(f"{fault}: {conversion.request.column}", rows > excused) for fault, rows in found]
        if self.generated_id:
            columns[roles.ID] = raw[roles.ID]
        if self.trials is not None:
            columns[roles.TRIALS] = np.full(len(raw), self.trials)
        table = pa.table(columns)
        self._refuse_many_levels(table)

        # Formulas are computed on sound rows only, since a null would turn a column into objects.
        sound = ~np.logical_or.reduce([rows for _, rows in faults]) if faults else None
        for reason, rows in self._value_faults(table if sound is None else table.filter(sound)):
            if sound is not None:
                rows, among = sound.copy(), rows
                rows[sound] = among
            faults.append((reason, rows))
        return table.append_column(roles.FAULT, _first_fault(faults, len(table)))

    def _excused(self, conversion: Conversion, column: pa.Array, raw: pa.Table) -> Array | bool:
        """The safe matches that lack a number which only doubtful links need, such as a linkage score."""
        if conversion.request.if_safe is None or not conversion.is_number:
            return False
        marks = [c(raw)[0] for c in self.conversions if c.request.target in (roles.SAFE, roles.VALIDATION)]
        safe = np.logical_or.reduce([mark.to_numpy(zero_copy_only=False) == 1 for mark in marks])
        return safe & np.isnan(column.to_numpy(zero_copy_only=False))

    def _refuse_many_levels(self, table: pa.Table) -> None:
        """An id used as a category shows in the first rows, before any expensive work."""
        factors = [f for formula in self.formulas for f in formula.factors.values() if isinstance(f.data, Column)]
        labels = {conversion.request.target for conversion in self.conversions if not conversion.is_number}
        count_levels([f for f in factors if f.data.id in labels], {}, table.slice(0, _LEVEL_SAMPLE))  # type: ignore[attr-defined]

    def _value_faults(self, table: pa.Table) -> Iterator[tuple[str, Array]]:
        if not len(table):
            return
        for formula in self.formulas:
            yield from ((f"not finite: {name}", rows) for name, rows in formula.undefined(table, bool(self.family)))
        named = {conversion.request.target: repr(conversion.request.column) for conversion in self.conversions}
        given = {role: table[role].to_numpy() for role in _RULES if role in table.column_names}
        for role, numbers in given.items():
            rule, broken = _RULES[role]
            yield f"{IMPOSSIBLE}column {named.get(role)} must be {rule}", broken(numbers)
            if role in (roles.WEIGHT, roles.TRIALS):
                yield f"zero: {named.get(role, '').strip(chr(39))}", numbers == 0
        if self.family and (response := self.formulas[0].response):
            with np.errstate(all="ignore"):
                y = numeric_columns(response, table, {})[1][:, 0] / given.get(roles.TRIALS, 1.0)
            rule = f"must be {self.family.support} for the {self.family.name} family"
            yield f"{IMPOSSIBLE}the response {response.name!r} {rule}", ~self.family.allows(y)


def _not_a_flag(numbers: Array) -> Array:
    return (numbers != 0) & (numbers != 1) & ~np.isnan(numbers)


_RULES = {
    roles.WEIGHT: ("zero or more, as weights", lambda w: w < 0),
    roles.TRIALS: ("whole numbers of zero or more, as trials", lambda t: (t < 0) | (t % 1 != 0)),
    roles.RATE: ("at least 0 and below 1, as a mismatch rate", lambda rate: (rate < 0) | (rate >= 1)),
    roles.PROBABILITY: ("from 0 to 1, as probabilities", lambda p: (p < 0) | (p > 1)),
    roles.LINK_PROBABILITY: ("from 0 to 1, as probabilities", lambda p: (p < 0) | (p > 1)),
    roles.AUDIT: ("true, false or empty", _not_a_flag),
    roles.SAFE: ("true or false", _not_a_flag),
    roles.VALIDATION: ("true or false", _not_a_flag),
}


def _first_fault(faults: list[tuple[str, Array]], rows: int) -> pa.Array:
    faults = [(reason, chosen) for reason, chosen in faults if chosen.any()]
    if not faults:
        return pa.nulls(rows, pa.string())
    first = np.full(rows, -1)
    for position, (_, chosen) in reversed(list(enumerate(faults))):
        first[chosen] = position
    return pa.array([reason for reason, _ in faults]).take(pa.array(first, mask=first < 0))


def without_fault(table: pa.Table) -> Array:
    return is_null(table[roles.FAULT])


def with_row_hash(columns: Sequence[str], table: pa.Table) -> pa.Table:
    return table.append_column(roles.ROW_HASH, pa.array(row_hashes(table, columns)))


def flag(table: pa.Table, name: str) -> Array:
    """A true/false column, false where it is missing or absent."""
    if name not in table.column_names:
        return np.zeros(len(table), bool)
    return np.asarray(table[name].cast(pa.float64()).to_numpy() == 1)
