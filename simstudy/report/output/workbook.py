"""Tables as an Excel workbook."""

import io
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from simstudy.base.extras import require

SHEET_ROWS = 1_048_576


def workbook_library() -> ModuleType:
    return require("openpyxl", "files", "An Excel workbook")


def workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A table that is too long for one sheet goes on in the next."""
    book, buffer = workbook_library().Workbook(write_only=True), io.BytesIO()
    for title, data in tables.items():
        for number, start in enumerate(range(0, max(len(data), 1), SHEET_ROWS - 1), 1):
            _fill(book.create_sheet(f"{title} {number}" if start else title), data[start : start + SHEET_ROWS - 1])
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
