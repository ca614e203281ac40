"""Excel workbooks. They cannot be split, so the driver reads them whole."""

import datetime
import io
import zipfile
from typing import Any

import pandas as pd
import pyarrow as pa

from linkspark.errors import InputError, did_you_mean
from linkspark.read.dialect import header_row
from linkspark.read.footers import footer_rows, marked, without_blank_rows
from linkspark.read.totals import learn_totals
from linkspark.read.whole_files import optional_library, refuse_large


def read_workbook(content: bytes, sheet: str | None, skip_rows: int | None) -> tuple[pa.Table, list[str]]:
    """One sheet as text, since a cell's type says little about its column; and the warnings about it."""
    openpyxl = optional_library("openpyxl", "Excel")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise InputError("The file is not an .xlsx workbook. Save an older .xls file as .xlsx or CSV.") from None
    refuse_large(unpacked, "Excel")
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs state a size that is too small, which would hide rows.
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        used = [p.title for p in pages if any(map(any, p.iter_rows(max_row=200, values_only=True)))]
    except Exception:  # Its errors are of many kinds, and may quote values.
        raise InputError("The workbook is damaged.") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"The workbook has no sheet {sheet!r}.{did_you_mean(sheet, book.sheetnames)}")
    if sheet is None and not used:
        raise InputError("The workbook has no visible sheet with data.")
    if sheet is None and len(used) > 1:
        raise InputError(f"The workbook has {len(used)} sheets with data. Set sheet to one of {book.sheetnames}.")
    try:
        cells = book[sheet or used[0]].iter_rows(min_row=1 + (skip_rows or 0), values_only=True)
        rows = [[_text(cell) for cell in row] for row in cells if any(cell is not None for cell in row)]
    except Exception:  # As above.
        raise InputError("The sheet is damaged, or is a chart.") from None
    if not rows:
        raise InputError("The sheet is empty.")
    body = pd.DataFrame(rows).fillna("")
    header = 0 if skip_rows is not None else header_row(body.head(300).to_numpy().tolist())
    columns = [pa.array(column.iloc[header + 1 :], pa.string()) for _, column in body.items()]
    table = without_blank_rows(pa.table(columns, [name.strip() for name in body.iloc[header]]))
    totals = learn_totals(table)
    return marked(table, footer_rows(table, totals.rows(table))), totals.warnings(table.column_names)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        # Excel keeps 15 digits. A longer key must show as rounded.
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.16E}"
    return "" if cell is None else str(cell)
