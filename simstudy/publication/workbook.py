"""Writing the results of `estimate` as an Excel workbook."""

import io
import re
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import pandas as pd

from simstudy.base.extras import require
from simstudy.publication.rounded_tables import PublishedIndicator
from simstudy.report.figures.canvas import render
from simstudy.report.figures.fonts import users_fonts
from simstudy.report.parts import Rounded

MAX_SHEET_ROWS = 1_048_576
"""Excel's limit on the number of rows in a sheet, including the row of headings."""
_FORBIDDEN_IN_TITLES = r"[\\/*?:\[\]'\x00-\x1f]"
_MAX_TITLE_LENGTH = 28
"""The longest sheet title used. Excel allows 31 characters, and a repeated title has a number added."""


def workbook_library() -> ModuleType:
    """Import and return openpyxl. If it is missing, raise an error that says how to install it."""
    return require("openpyxl", "files", "An Excel workbook")


def workbook(
    tables: Mapping[str, pd.DataFrame], indicators: Sequence[PublishedIndicator] = (), remark: str = ""
) -> bytes:
    """Return the contents of an Excel file with a sheet for each data table, then one for each published indicator.

    A table that is too long for one sheet continues on further sheets. The workbook opens at the first indicator's
    sheet. `remark` is added to the indicators' captions and charts.
    """
    book = workbook_library().Workbook(write_only=True)
    rows_per_sheet = MAX_SHEET_ROWS - 1
    for title, data in tables.items():
        starts = range(0, max(len(data), 1), rows_per_sheet)
        for number, start in enumerate(starts, 1):
            sheet = book.create_sheet(f"{title} {number}" if start else title)
            _write_data_sheet(sheet, data[start : start + rows_per_sheet])
    first_indicator_sheet = len(book.sheetnames)
    for indicator in indicators:
        title = re.sub(_FORBIDDEN_IN_TITLES, " ", indicator.title)[:_MAX_TITLE_LENGTH]
        _write_indicator_sheet(book.create_sheet(title), indicator, remark)
    if indicators:
        book.active = first_indicator_sheet
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _text_cell(sheet: Any, value: str, is_heading: bool = False) -> Any:
    """Return a cell that shows `value` as plain text, without the characters that Excel forbids."""
    library = workbook_library()
    cell = library.cell.WriteOnlyCell(sheet, library.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", value))
    cell.data_type = "s"  # otherwise Excel would run a label that starts with = as a formula
    if is_heading:
        cell.font = library.styles.Font(bold=True)
    return cell


def _write_indicator_sheet(sheet: Any, indicator: PublishedIndicator, remark: str) -> None:
    """Write an indicator's rounded tables to a sheet, one below the other, with its chart beside them.

    The values are stored as numbers. Their cell format shows the right number of decimals and any mark of
    unreliability.
    """
    library = workbook_library()

    def cell_of(value: Any) -> Any:
        if not isinstance(value, Rounded):
            return _text_cell(sheet, value) if isinstance(value, str) else None
        cell = library.cell.WriteOnlyCell(sheet, value.value)
        cell.number_format = f"#,##{0:.{value.decimals}f}" + (f'"{value.mark}"' if value.mark else "")
        return cell

    width = max((table.data.shape[1] for table in indicator.tables), default=1)
    for position in range(1, width + 1):
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = 16
    if indicator.chart:
        image = library.drawing.image.Image(io.BytesIO(render(indicator.chart.draw, remark, users_fonts())[0]))
        image.width, image.height = image.width // 2, image.height // 2
        sheet.add_image(image, f"{library.utils.get_column_letter(width + 2)}3")
    rows_left = MAX_SHEET_ROWS
    for table in indicator.tables:
        rows_left -= len(table.data) + 3  # with the caption, the headings and a blank row
        if rows_left < 0:  # nothing is lost, because the sheet "estimates" has every row
            break
        sheet.append([_text_cell(sheet, f"{table.caption} {remark}".strip(), is_heading=True)])
        sheet.append([_text_cell(sheet, str(name), is_heading=True) for name in table.data.columns])
        for row in table.data.to_numpy().tolist():
            sheet.append([cell_of(value) for value in row])
        sheet.append([])


def _write_data_sheet(sheet: Any, data: pd.DataFrame) -> None:
    """Write an unrounded table to a sheet, with a frozen row of headings and a filter on each column."""
    library = workbook_library()
    text = partial(_text_cell, sheet)
    for position, (name, values) in enumerate(data.items(), 1):
        width = max(len(value) for value in [str(name), *values.unique()] if isinstance(value, str))
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = min(max(width + 2, 12), 60)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{library.utils.get_column_letter(data.shape[1])}{len(data) + 1}"
    sheet.append([text(str(name), is_heading=True) for name in data.columns])
    for row in data.astype(object).where(data.notna(), None).to_numpy().tolist():
        sheet.append([text(cell) if isinstance(cell, str) else cell for cell in row])
