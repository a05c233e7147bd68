"""Tables as an Excel workbook."""

import io
from collections.abc import Mapping
from types import ModuleType

import pandas as pd

from simstudy.extras import require


def workbook_library() -> ModuleType:
    return require("openpyxl", "files", "An Excel workbook")


def workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    library = workbook_library()
    book, buffer = library.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, data in sheets.items():
        sheet = book.create_sheet(title)
        for row in [list(data.columns), *data.astype(object).where(data.notna(), None).to_numpy().tolist()]:
            sheet.append(
                [
                    library.cell.cell.ILLEGAL_CHARACTERS_RE.sub("", cell) if isinstance(cell, str) else cell
                    for cell in row
                ]
            )
        for column in sheet.columns:
            for cell in (cell for cell in column if isinstance(cell.value, str)):
                cell.data_type = "s"  # else a label that starts with = is a formula
            column[0].font = library.styles.Font(bold=True)
            width = max(len(cell.value) for cell in column if isinstance(cell.value, str))
            sheet.column_dimensions[column[0].column_letter].width = min(max(width + 2, 12), 60)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
    book.save(buffer)
    return buffer.getvalue()
