"""The tables that users get: a row for each row used, and a row for each row rejected."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Conversion
from linkspark.read.source import ROW_ID
from linkspark.records.assessment import column
from linkspark.records.unjudged import blanked

_NUMBER = pa.float64()
_RECORD_TYPES = {
    "block_size": pa.int64(),
    "response": _NUMBER,
    "fitted": _NUMBER,
    "mismatch_offset": _NUMBER,
    "p_value": _NUMBER,
    "flagged": pa.bool_(),
    "mismatch_probability": _NUMBER,
    "repaired_response": _NUMBER,
    "source_id": None,
    "expected_response": _NUMBER,
    "recovery_bound": _NUMBER,
}


@frozen
class Labels:
    """Input columns that an output table repeats, under the input's names."""

    targets: tuple[str, ...]
    fields: tuple[pa.Field, ...]

    @classmethod
    def of(cls, conversions: Sequence[Conversion], reserved: Sequence[str], generated_id: bool) -> "Labels":
        found = {ROW_ID: (roles.ID, pa.int64())} if generated_id else {}
        taken, seen = {name.casefold() for name in [*reserved, *found]}, set()
        for conversion in sorted(conversions, key=lambda conversion: conversion.request.target != roles.ID):
            if (name := conversion.request.column) not in seen:
                seen.add(name)
                while name.casefold() in taken:
                    name += "_input"
                taken.add(name.casefold())
                found[name] = (
                    conversion.request.target,
                    _NUMBER if conversion.is_number else conversion.type,
                )
        return cls(
            tuple(target for target, _ in found.values()),
            tuple(pa.field(n, t) for n, (_, t) in found.items()),
        )

    def columns(self, table: pa.Table) -> list[pa.ChunkedArray]:
        return [table[target] for target in self.targets]


def record_labels(conversions: Sequence[Conversion], reserved: Sequence[str]) -> Labels:
    """The id and the blocking columns."""
    wanted = {roles.ID, *roles.key_names(len(conversions))}
    kept = [conversion for conversion in conversions if conversion.request.target in wanted]
    generated = all(conversion.request.target != roles.ID for conversion in kept)
    return Labels.of(kept, reserved, generated)


@frozen
class RecordTable:
    labels: Labels
    with_trials: bool

    @classmethod
    def of(cls, conversions: Sequence[Conversion], with_trials: bool) -> "RecordTable":
        return cls(record_labels(conversions, [*_RECORD_TYPES, "repaired_trials"]), with_trials)

    @property
    def schema(self) -> pa.Schema:
        own = [pa.field(name, kind or self.labels.fields[0].type) for name, kind in _RECORD_TYPES.items()]
        return pa.schema([*self.labels.fields, *own, *([("repaired_trials", _NUMBER)] if self.with_trials else [])])

    def __call__(self, table: pa.Table) -> pa.Table:
        trials, new_trials = column(table, "trials"), column(table, "new_trials")

        def as_given(y: np.ndarray, trials: np.ndarray) -> np.ndarray:
            """Successes over trials, times trials, is not always a whole number again."""
            counts = y * trials
            return np.where(np.abs(counts - counts.round()) < 1e-9, counts.round(), counts) if self.with_trials else y

        made = {
            "response": as_given(column(table, "y"), trials),
            "fitted": column(table, "mu") * trials,
            "repaired_response": as_given(column(table, "new_y"), new_trials),
            "expected_response": column(table, "expected_y") * trials,
            "repaired_trials": new_trials,
        }
        columns = self.labels.columns(table)
        for field in list(self.schema)[len(columns) :]:
            if field.name == "source_id":
                columns.append(table[f"new_{roles.ID}"])
            else:
                values = made[field.name] if field.name in made else column(table, field.name)
                columns.append(pa.array(values, field.type, from_pandas=True))
        return blanked(pa.table(columns, schema=self.schema), table)


@frozen
class RejectedTable:
    labels: Labels

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.labels.fields, ("reason", pa.string())])

    def __call__(self, table: pa.Table) -> pa.Table:
        if not len(table):  # A bucket of the register's rows alone lacks some columns.
            return self.schema.empty_table()
        return pa.table([*self.labels.columns(table), table[roles.FAULT]], schema=self.schema)
