"""Rows of a text file or a sheet that are not records: blank rows, totals, and notes below the data."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.read.totals import TOTAL
from linkspark.read.values import FOOTER

MAX_NOTES = 1_000
"""Query tools append a few dozen lines. Far more than that is damaged data."""


def without_blank_rows(batch: Any) -> Any:
    """A row with nothing in any column is no record."""
    blank = np.ones(len(batch), bool)
    for column in batch.columns:
        blank &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not blank.any():
            return batch
    return batch.filter(~blank)


def footer_rows(table: pa.Table, totals: Array) -> Array:
    """`totals`, with the notes and totals that end a file added."""
    found = totals.copy()
    for row in range(len(table) - 1, max(0, len(table) - 1 - MAX_NOTES), -1):
        if not (totals[row] or _ends_in_footer(table.slice(0, row + 1))):
            break
        found[row] = True
    return found


def marked(table: pa.Table, rows: Array, notes: int = 0) -> pa.Table:
    """With FOOTER in each cell of these rows, so that the checks count and reject them.

    `notes` more lines followed, which did not fit the table.
    """
    if rows.any():
        table = pa.table([pc.if_else(rows, FOOTER, column) for column in table.columns], table.column_names)
    if notes:
        table = pa.concat_tables([table, pa.table([pa.repeat(FOOTER, notes)] * table.num_columns, table.column_names)])
    return table


def _ends_in_footer(table: pa.Table) -> bool:
    cells = [column[-1].as_py().strip() for column in table.columns]
    filled = [position for position, cell in enumerate(cells) if cell]
    if filled == [0] and len(cells) > 2 and (" " in cells[0] or not any(map(str.isalnum, cells[0]))):
        return True
    # Where other rows say "total" too, it is a category.
    totals = pc.match_substring_regex(table.columns[filled[0]], TOTAL)
    return bool(totals[-1].as_py() and pc.sum(totals).as_py() == 1)
