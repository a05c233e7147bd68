"""Tables as an Excel workbook."""

import io
import re
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import pandas as pd

from simstudy.base.extras import require
from simstudy.publication.rounded_tables import Exhibit
from simstudy.report.figures.canvas import render
from simstudy.report.figures.fonts import users_fonts
from simstudy.report.parts import Rounded

SHEET_ROWS = 1_048_576
"""Excel's limit on the rows of a sheet, the heading among them."""
_NOT_IN_TITLES = r"[\\/*?:\[\]'\x00-\x1f]"
_LONGEST_TITLE = 28
"""Excel allows 31 letters, and a repeated title gets a number."""


def workbook_library() -> ModuleType:
    return require("openpyxl", "files", "An Excel workbook")


def workbook(tables: Mapping[str, pd.DataFrame], exhibits: Sequence[Exhibit] = (), remark: str = "") -> bytes:
    """A sheet for each table, or several if it is too long; and then one for each exhibit, at which the book opens."""
    book = workbook_library().Workbook(write_only=True)
    rows_per_sheet = SHEET_ROWS - 1
    for title, data in tables.items():
        starts = range(0, max(len(data), 1), rows_per_sheet)
        for number, start in enumerate(starts, 1):
            sheet = book.create_sheet(f"{title} {number}" if start else title)
            _fill(sheet, data[start : start + rows_per_sheet])
    first = len(book.sheetnames)
    for exhibit in exhibits:
        _lay_out(book.create_sheet(re.sub(_NOT_IN_TITLES, " ", exhibit.title)[:_LONGEST_TITLE]), exhibit, remark)
    if exhibits:
        book.active = first
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _text(sheet: Any, value: str, is_heading: bool = False) -> Any:
    library = workbook_library()
    cell = library.cell.WriteOnlyCell(sheet, library.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", value))
    cell.data_type = "s"  # else a label that starts with = is a formula
    if is_heading:
        cell.font = library.styles.Font(bold=True)
    return cell


def _lay_out(sheet: Any, exhibit: Exhibit, remark: str) -> None:
    """Its figures stay numbers, whose format shows the digits and the mark."""
    library = workbook_library()

    def cell_of(value: Any) -> Any:
        if not isinstance(value, Rounded):
            return _text(sheet, value) if isinstance(value, str) else None
        cell = library.cell.WriteOnlyCell(sheet, value.value)
        cell.number_format = f"#,##{0:.{value.decimals}f}" + (f'"{value.mark}"' if value.mark else "")
        return cell

    width = max((table.data.shape[1] for table in exhibit.tables), default=1)
    for position in range(1, width + 1):
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = 16
    if exhibit.chart:
        image = library.drawing.image.Image(io.BytesIO(render(exhibit.chart.draw, remark, users_fonts())[0]))
        image.width, image.height = image.width // 2, image.height // 2
        sheet.add_image(image, f"{library.utils.get_column_letter(width + 2)}3")
    room = SHEET_ROWS
    for table in exhibit.tables:
        if (room := room - len(table.data) - 3) < 0:  # the sheet of estimates has them all
            break
        sheet.append([_text(sheet, f"{table.caption} {remark}".strip(), is_heading=True)])
        sheet.append([_text(sheet, str(name), is_heading=True) for name in table.data.columns])
        for row in table.data.to_numpy().tolist():
            sheet.append([cell_of(value) for value in row])
        sheet.append([])


def _fill(sheet: Any, data: pd.DataFrame) -> None:
    library = workbook_library()
    text = partial(_text, sheet)
    for position, (name, values) in enumerate(data.items(), 1):
        width = max(len(value) for value in [str(name), *values.unique()] if isinstance(value, str))
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = min(max(width + 2, 12), 60)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{library.utils.get_column_letter(data.shape[1])}{len(data) + 1}"
    sheet.append([text(str(name), is_heading=True) for name in data.columns])
    for row in data.astype(object).where(data.notna(), None).to_numpy().tolist():
        sheet.append([text(cell) if isinstance(cell, str) else cell for cell in row])
