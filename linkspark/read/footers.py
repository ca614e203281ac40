"""Rows of a text file or a sheet that are not records: blank rows, and notes and totals below the data."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.read.values import FOOTER

MAX_FOOTER_ROWS = 20
_TOTAL = r"^\s*(?i:(grand )?totals?|sum|summe|(ins)?gesamt|totaal|totale|totalt):?\s*$"


def without_blank_rows(batch: Any) -> Any:
    """A row with nothing in any column is no record."""
    blank = np.ones(len(batch), bool)
    for column in batch.columns:
        blank &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not blank.any():
            return batch
    return batch.filter(~blank)


def with_footer_marked(table: pa.Table, notes: int = 0) -> pa.Table:
    """The end of a file, with FOOTER in each cell of its footer, so that the checks count and reject those rows.

    `notes` more lines followed, which did not fit the table.
    """
    records = len(table)
    while records > max(1, len(table) - MAX_FOOTER_ROWS) and _ends_in_footer(table.slice(0, records)):
        records -= 1
    marks = pa.array([FOOTER] * (len(table) - records + notes), pa.string())
    if not len(marks):
        return table
    return pa.concat_tables([table.slice(0, records), pa.table([marks] * table.num_columns, table.column_names)])


def _ends_in_footer(table: pa.Table) -> bool:
    cells = [column[-1].as_py().strip() for column in table.columns]
    filled = [position for position, cell in enumerate(cells) if cell]
    if filled == [0] and len(cells) > 2 and " " in cells[0]:
        return True
    # Where other rows say "total" too, it is a category.
    totals = pc.match_substring_regex(table.columns[filled[0]], _TOTAL)
    return bool(totals[-1].as_py() and pc.sum(totals).as_py() == 1)
