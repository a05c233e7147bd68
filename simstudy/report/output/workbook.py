"""Tables as an Excel workbook."""

import io
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from simstudy.base.extras import require

SHEET_ROWS = 1_048_576
"""Excel's limit on the rows of a sheet, the heading among them."""


def workbook_library() -> ModuleType:
    return require("openpyxl", "files", "An Excel workbook")


def workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """Return the bytes of a workbook with these sheets. A table that is too long for one goes on in the next."""
    book = workbook_library().Workbook(write_only=True)
    rows_per_sheet = SHEET_ROWS - 1
    for title, data in tables.items():
        starts = range(0, max(len(data), 1), rows_per_sheet)
        for number, start in enumerate(starts, 1):
            sheet = book.create_sheet(f"{title} {number}" if start else title)
            _fill(sheet, data[start : start + rows_per_sheet])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _fill(sheet: Any, data: pd.DataFrame) -> None:
    library = workbook_library()

    def text(value: str, is_heading: bool = False) -> Any:
        cell = library.cell.WriteOnlyCell(sheet, library.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", value))
        cell.data_type = "s"  # else a label that starts with = is a formula
        if is_heading:
            cell.font = library.styles.Font(bold=True)
        return cell

    for position, (name, values) in enumerate(data.items(), 1):
        width = max(len(value) for value in [str(name), *values.unique()] if isinstance(value, str))
        sheet.column_dimensions[library.utils.get_column_letter(position)].width = min(max(width + 2, 12), 60)
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{library.utils.get_column_letter(data.shape[1])}{len(data) + 1}"
    sheet.append([text(str(name), is_heading=True) for name in data.columns])
    for row in data.astype(object).where(data.notna(), None).to_numpy().tolist():
        sheet.append([text(cell) if isinstance(cell, str) else cell for cell in row])
