"""The whole sample under `reweight_by`: the linked rows, and those without a response or only in the register."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import TABLE_ROWS, Bag
from linkspark.engine.segments import Segments
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.meeting import Met, if_any, meet
from linkspark.prepare.blocks.row_counts import count_faults, refuse_faults
from linkspark.prepare.blocks.surplus import rounded
from linkspark.prepare.columns.checking import (
    FOOTER_FAULT,
    IMPOSSIBLE,
    NOT_IN_UNIVERSE,
    UNLINKED,
    UNLINKED_APART,
    flag,
    has_fault,
    lacks,
    with_column,
    without_fault,
)
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.study.columns import PREDICTOR, StudyColumns
from linkspark.prepare.study.subpopulation import SUBPOPULATION

LINKED, IN_FIT = "§linked", "§in_fit"
_FINGERPRINT = "§fingerprint"

ResponseColumns = Mapping[str, str]
"""The file's name for each column of the response, by the formula's."""


@frozen
class WholeSample:
    tables: Bag[pa.Table]
    """The study's columns, with LINKED and IN_FIT. Linked rows that lack a predictor are rejected, and not here."""
    linked: int
    unlinked: int


@frozen
class _SampleCounts(Sums):
    linked: int
    unlinked: int
    impossible: Stats
    """By fault."""
    lacking: Stats
    """By predictor."""


def has_no_response(response: ResponseColumns, table: pa.Table) -> Array:
    """A response that is there but cannot be read still shows that the row was linked."""
    empty = np.zeros(len(table), bool)
    for target, column in response.items():
        unreadable = has_fault(table, f"not a number: {column}") | has_fault(table, f"not finite: {column}")
        empty |= lacks(table, target) & ~unreadable
    # A sound row has its response, though it may lack a column of it, as wage in ifelse(works, wage, 0).
    return empty & ~without_fault(table) & ~has_fault(table, FOOTER_FAULT)


def set_aside(response: ResponseColumns, in_blocks: bool, table: pa.Table) -> pa.Table:
    """An unlinked row stays in its block, since a block-mate's wrong link may have brought its response."""
    unlinked = has_no_response(response, table) & ~has_fault(table, NOT_IN_UNIVERSE)
    return with_column(
        table, roles.FAULT, pc.if_else(unlinked, UNLINKED if in_blocks else UNLINKED_APART, table[roles.FAULT])
    )


def whole_sample(
    rows: Bag[pa.Table],
    response: ResponseColumns,
    source: TypedSource,
    columns: StudyColumns,
    register: TypedSource | None,
    only_inside: bool,
) -> WholeSample:
    """`rows` are the checked rows of the input, `source`."""
    targets = [name for name in source.targets if roles.is_of_study(name) and not name.startswith(SUBPOPULATION)]
    own = rows.flat_map(partial(_sampled_rows, response, targets, only_inside)).keep()
    counts = own.sum(_count)
    if not (counts and counts.linked):
        raise InputError(f"No row was linked: none has the response {', '.join(map(repr, response.values()))}.")
    if register is None:
        _refuse_holes(counts, "")
        return WholeSample(own, counts.linked, counts.unlinked)

    registered = register.checked().map(columns.with_outside).map(columns.with_holes_marked)
    registered = registered.map(partial(_register_rows, targets, only_inside))
    linked = own.flat_map(lambda table: if_any(table.filter(flag(table, LINKED)))).map(partial(_fingerprinted, targets))
    buckets = -(-register.prescan.rows // TABLE_ROWS)
    met = meet(_FINGERPRINT, buckets, linked, registered.map(partial(_fingerprinted, targets))).keep()
    tables = met.flat_map(_linked_and_the_rest).keep()
    whole = tables.sum(_count)
    _refuse_holes(whole, " of the register")
    if strangers := met.sum(_count_strangers):
        raise InputError(
            f"{strangers:,} linked rows have no row in the register with the same reweight_by and design columns. "
            "It must hold the linked rows as well as the others."
        )
    met.release()
    own.release()
    return WholeSample(tables, whole.linked, whole.unlinked)


def _predictors(table: pa.Table) -> list[str]:
    return [name for name in table.column_names if name.startswith(PREDICTOR)]


def _flagged(table: pa.Table, targets: list[str], linked: Array, in_fit: Array) -> pa.Table:
    chosen = table.select([*targets, roles.FAULT])
    return chosen.append_column(LINKED, pa.array(linked)).append_column(IN_FIT, pa.array(in_fit))


def _sampled_rows(response: ResponseColumns, targets: list[str], only_inside: bool, table: pa.Table) -> list[pa.Table]:
    linked, left_out = ~has_no_response(response, table), _not_sampled(table, only_inside)
    for name in _predictors(table):
        left_out = left_out | (linked & lacks(table, name))
    return if_any(_flagged(table, targets, linked, linked & without_fault(table)).filter(~left_out))


def _not_sampled(table: pa.Table, only_inside: bool) -> Array:
    return has_fault(table, FOOTER_FAULT) | (only_inside & flag(table, roles.BASE_OUTSIDE))


def _register_rows(targets: list[str], only_inside: bool, table: pa.Table) -> pa.Table:
    nobody = np.zeros(len(table), bool)
    return _flagged(table, targets, nobody, nobody).filter(~_not_sampled(table, only_inside))


def _fingerprinted(targets: list[str], table: pa.Table) -> pa.Table:
    """Rows that agree in these columns are alike to the model of being linked, so no id is needed."""
    values = pa.table([np.zeros(len(table)), *(rounded(table[name]) for name in targets)], ["", *targets])
    return table.append_column(_FINGERPRINT, pa.array(row_hashes(values, targets).view(np.int64)))


def _linked_and_the_rest(met: Met) -> list[pa.Table]:
    """Of each set of like rows in the register, as many are dropped as were linked."""
    linked, register = met
    if linked is None or register is None:
        return [table for table in met if table is not None]
    register = register.sort_by(_FINGERPRINT)
    prints, taken = register[_FINGERPRINT].to_numpy(), np.sort(linked[_FINGERPRINT].to_numpy())
    alike = Segments.of_runs(prints)
    place = np.arange(len(prints)) - alike.spread(alike.starts)
    links = np.searchsorted(taken, prints, side="right") - np.searchsorted(taken, prints)
    return [linked, *if_any(register.filter(place >= links))]


def _count_strangers(met: Met) -> int:
    linked, register = (np.zeros(0) if table is None else table[_FINGERPRINT].to_numpy() for table in met)
    return int(np.sum(~np.isin(linked, register)))


def _count(table: pa.Table) -> _SampleCounts:
    linked = flag(table, LINKED)
    impossible = {reason: rows for reason, rows in count_faults(table).items() if reason.startswith(IMPOSSIBLE)}
    lacking = {name.removeprefix(PREDICTOR): int(lacks(table, name).sum()) for name in _predictors(table)}
    return _SampleCounts(int(linked.sum()), int((~linked).sum()), impossible, lacking)


def _refuse_holes(counts: _SampleCounts, where: str) -> None:
    refuse_faults(counts.impossible, "drop", where)
    for name, rows in counts.lacking.items():
        if rows:
            raise InputError(
                f"Column {name!r} (reweight_by) is missing in {rows:,} of the {counts.unlinked:,} unlinked rows"
                f"{where}. A predictor of being linked must be known whether or not the row was linked. Leave it "
                "out, or fill it in, as with a level 'unknown'."
            )
