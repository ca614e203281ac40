"""Excel workbooks. They cannot be split, so the driver reads them whole."""

import datetime
import io
import zipfile
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd
import pyarrow as pa

from linkspark.errors import InputError, did_you_mean
from linkspark.read.dialect import comment_rows, header_row
from linkspark.read.footers import footer_rows, marked, without_blank_rows
from linkspark.read.totals import learn_totals
from linkspark.read.whole_files import optional_library, refuse_large

_ASIAN_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
"""Built-in formats of dates and times that openpyxl does not know, and would leave as days since 1899."""
_LONGEST_DURATION = datetime.timedelta(days=366)
_ROWS_SEEN = 200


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
        book._date_formats.update(n for n, style in enumerate(book._cell_styles) if style.numFmtId in _ASIAN_DATES)
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs state a size that is too small, which would hide rows.
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        heads = {page.title: list(page.iter_rows(max_row=_ROWS_SEEN, values_only=True)) for page in pages}
    except Exception:  # Its errors are of many kinds, and may quote values.
        raise InputError("The workbook is damaged.") from None
    filled = [title for title, rows in heads.items() if any(map(any, rows))]
    used = [title for title in filled if not _is_prose(heads[title])] or filled
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"The workbook has no sheet {sheet!r}.{did_you_mean(sheet, book.sheetnames)}")
    if sheet is None and not used:
        raise InputError("The workbook has no visible sheet with data.")
    if sheet is None and len(used) > 1:
        raise InputError(f"The workbook has {len(used)} sheets with data. Set sheet to one of {book.sheetnames}.")
    try:
        cells = book[sheet or used[0]].iter_rows(min_row=1 + (skip_rows or 0), values_only=True)
        stored = [row for row in cells if any(cell is not None for cell in row)]
    except Exception:  # As above.
        raise InputError("The sheet is damaged, or is a chart.") from None
    if not stored:
        raise InputError("The sheet is empty.")
    body = pd.DataFrame({place: _texts(cells, book.epoch) for place, cells in enumerate(zip_longest(*stored))})
    head, header = body.head(300).to_numpy().tolist(), 0
    if skip_rows is None:
        header = comment_rows(head)
        header += header_row(head[header:])
    columns = [pa.array(column.iloc[header + 1 :], pa.string()) for _, column in body.items()]
    table = without_blank_rows(pa.table(columns, [name.strip() for name in body.iloc[header]]))
    totals = learn_totals(table)
    warnings = totals.warnings(table.column_names)
    if sheet is None and used != filled:
        warnings.append(f"Of the sheets {filled}, only {used[0]!r} is a table, and it was read. Set sheet to choose.")
    return marked(table, footer_rows(table, totals.rows(table))), warnings


def _is_prose(rows: Sequence[Sequence[Any]]) -> bool:
    """A sheet of notes has no row with two cells, and no figure."""
    cells = [[cell for cell in row if cell is not None] for row in rows]
    return all(len(row) < 2 and all(isinstance(cell, str) for cell in row) for row in cells)


def _texts(cells: Sequence[Any], epoch: datetime.datetime) -> list[str]:
    """One column. Durations count days. Under a format of the time of day, one of a day or more comes as a date."""
    kinds = set(map(type, cells))
    moments = [cell for cell in cells if isinstance(cell, datetime.datetime)]
    overflows = datetime.time in kinds and moments and max(moments) < epoch + _LONGEST_DURATION
    if datetime.timedelta in kinds or overflows:
        to_days = optional_library("openpyxl.utils.datetime", "Excel").to_excel
        timed = (datetime.time, datetime.timedelta, datetime.datetime)
        cells = [to_days(cell, epoch) if isinstance(cell, timed) else cell for cell in cells]
    return list(map(_text, cells))


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float) and cell.is_integer():
        # Excel keeps 15 digits. A longer key must show as rounded.
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.16E}"
    return "" if cell is None else str(cell)
