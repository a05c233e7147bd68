"""Writing the results of `estimate` as an Excel workbook."""

import io
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import pandas as pd

from simstudy.base.extras import require
from simstudy.publication.rounded_tables import PublishedIndicator
from simstudy.report.figures.canvas import render
from simstudy.report.figures.fonts import users_fonts
from simstudy.report.parts import Rounded, Table

MAX_SHEET_ROWS = 1_048_576
"""Excel's limit on the number of rows in a sheet, including the row of headings."""
_FORBIDDEN_IN_TITLES = r"[\\/*?:\[\]'\x00-\x1f]"
_MAX_TITLE_LENGTH = 28
"""The longest sheet title used. Excel allows 31 characters, and a repeated title has a number added."""
_FONT = "Calibri"
_FONT_SIZE = 11
_TITLE_FONT_SIZE = 14
_LINE_SPACING = 1.4
_MIN_COLUMNS = 5
"""A caption is wrapped across at least this many columns."""
_MIN_COLUMN_WIDTH = 14
_MAX_COLUMN_WIDTH = 50
_ROOM_FOR_MARK = "_*"
"""In a cell's format, this leaves a space as wide as a star, so that the digits of all rows line up."""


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
        _write_indicator_sheet(book, indicator, remark)
    if indicators:
        book.active = first_indicator_sheet
    return _contents(book)


def table_workbook(
    indicators: Sequence[PublishedIndicator], remark: str, title: str | None, notes: Sequence[str]
) -> bytes:
    """Return the contents of an Excel file with only the laid-out tables, under `title` and `notes` on each sheet."""
    book = workbook_library().Workbook(write_only=True)
    for indicator in indicators:
        _write_indicator_sheet(book, indicator, remark, title, notes)
    return _contents(book)


def _contents(book: Any) -> bytes:
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _text_cell(sheet: Any, value: str, is_heading: bool = False) -> Any:
    """Return a cell that shows `value` as plain text, without the characters that Excel forbids."""
    library = workbook_library()
    cell = library.cell.WriteOnlyCell(sheet, library.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", value))
    cell.data_type = "s"  # otherwise Excel would run a label that starts with = as a formula
    if is_heading:
        cell.font = library.styles.Font(name=_FONT, size=_FONT_SIZE, bold=True)
    return cell


def _write_indicator_sheet(
    book: Any, indicator: PublishedIndicator, remark: str, title: str | None = None, notes: Sequence[str] = ()
) -> None:
    """Add a sheet with an indicator's rounded tables, one below the other, and its chart beside them.

    `title` and `notes` go above the tables. The sheet prints on the width of one page.
    """
    library = workbook_library()
    letter = library.utils.get_column_letter
    sheet = book.create_sheet(re.sub(_FORBIDDEN_IN_TITLES, " ", indicator.title)[:_MAX_TITLE_LENGTH])
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr = library.worksheet.properties.PageSetupProperties(fitToPage=True)
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    widths = _column_widths(indicator.tables)
    for position, width in enumerate(widths, 1):
        sheet.column_dimensions[letter(position)].width = width
    if indicator.chart:
        image = library.drawing.image.Image(io.BytesIO(render(indicator.chart.draw, remark, users_fonts())[0]))
        image.width, image.height = image.width // 2, image.height // 2
        sheet.add_image(image, f"{letter(len(widths) + 2)}3")
    row_count = 0

    def append(cells: list[Any]) -> None:
        nonlocal row_count
        row_count += 1
        sheet.append(cells)

    def append_paragraph(text: str, is_bold: bool = True, size: int = _FONT_SIZE) -> None:
        """Add a row whose text is wrapped across all the columns of the tables."""
        cell = _text_cell(sheet, text)
        cell.font = library.styles.Font(name=_FONT, bold=is_bold, size=size)
        cell.alignment = library.styles.Alignment(wrap_text=True, vertical="top")
        lines = len(textwrap.wrap(text, sum(widths) * _FONT_SIZE // size))
        sheet.row_dimensions[row_count + 1].height = _LINE_SPACING * size * max(lines, 1)
        sheet.merged_cells.add(f"A{row_count + 1}:{letter(len(widths))}{row_count + 1}")
        append([cell])

    if title:
        append_paragraph(title, size=_TITLE_FONT_SIZE)
    for note in notes:
        append_paragraph(note, is_bold=False)
    if row_count:
        append([])
    for table in indicator.tables:
        # A table also takes rows for its caption, its headings and a blank line.
        if row_count + len(table.data) + 3 > MAX_SHEET_ROWS:  # the sheet "estimates" still has every row
            break
        append_paragraph(f"{table.caption} {remark}".strip())
        append([_heading_cell(sheet, str(name), values) for name, values in table.data.items()])
        for row in table.data.to_numpy().tolist():
            append([_value_cell(sheet, value) for value in row])
        append([])


def _column_widths(tables: Sequence[Table]) -> list[int]:
    """Return the width in characters of each column that these tables share, so that headings and values fit."""
    widths = [_MIN_COLUMN_WIDTH] * max([_MIN_COLUMNS, *(table.data.shape[1] for table in tables)])
    for table in tables:
        for position, (name, values) in enumerate(table.data.items()):
            longest = max(len(str(value)) for value in [name, *values])
            widths[position] = min(max(widths[position], longest + 3), _MAX_COLUMN_WIDTH)
    return widths


def _heading_cell(sheet: Any, heading: str, values: Iterable[Any]) -> Any:
    """Return an underlined heading, which is aligned to the right if its column's `values` are numbers."""
    styles = workbook_library().styles
    cell = _text_cell(sheet, heading, is_heading=True)
    is_number = any(isinstance(value, Rounded) for value in values)
    cell.alignment = styles.Alignment(horizontal="right" if is_number else "left", wrap_text=True)
    cell.border = styles.Border(bottom=styles.Side("thin"))
    if is_number:
        cell.number_format = f"@{_ROOM_FOR_MARK}"
    return cell


def _value_cell(sheet: Any, value: Any) -> Any:
    """Return the cell for a label or a rounded number, or None for a missing value.

    A number is stored as a number. Its format shows its decimals and any mark of unreliability.
    """
    library = workbook_library()
    if not isinstance(value, Rounded):
        return _text_cell(sheet, value) if isinstance(value, str) else None
    if math.isnan(value.value):
        cell = _text_cell(sheet, value.mark)
        cell.alignment = library.styles.Alignment(horizontal="right")
        cell.number_format = f"@{_ROOM_FOR_MARK}"
    else:
        cell = library.cell.WriteOnlyCell(sheet, value.value)
        cell.number_format = f"#,##{0:.{value.decimals}f}" + (f'"{value.mark}"' if value.mark else _ROOM_FOR_MARK)
    return cell


def _write_data_sheet(sheet: Any, data: pd.DataFrame) -> None:
    """Write an unrounded table to a sheet, with a frozen row of headings and a filter on each column."""
    library = workbook_library()
    text = partial(_text_cell, sheet)
    for position, (name, values) in enumerate(data.items(), 1):
        width = max(len(value) for value in [str(name), *values.unique()] if isinstance(value, str))
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = min(max(width + 5, 12), 60)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{library.utils.get_column_letter(data.shape[1])}{len(data) + 1}"
    headings = [text(str(name), is_heading=True) for name in data.columns]
    for cell, dtype in zip(headings, data.dtypes, strict=True):
        if pd.api.types.is_numeric_dtype(dtype):
            cell.alignment = library.styles.Alignment(horizontal="right", indent=2)  # clear of the filter's button
    sheet.append(headings)
    for row in data.astype(object).where(data.notna(), None).to_numpy().tolist():
        sheet.append([text(cell) if isinstance(cell, str) else cell for cell in row])
