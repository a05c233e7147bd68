"""Excel and OpenDocument workbooks."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing
from simstudy.tables.cells import Cells, Written, cell_text, from_objects
from simstudy.tables.header import SEARCHED_ROWS, chosen_parts, find_header
from simstudy.tables.packing import check_archive_size


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    header: int
    """The position of the header among the rows."""
    found: int
    """How many of the wanted names the header holds."""


def read_workbook(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    calamine = require("python_calamine", "files", f"Reading {path.name}")
    check_archive_size(path)
    book = calamine.CalamineWorkbook.from_path(str(path))
    sheets = {}
    for name in chosen_parts(book.sheet_names, options.sheet, path):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        start = [[cell_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS] if row]
        if start:
            header, (found, _) = find_header(start, wanted)
            sheets[name] = _Sheet(rows, header, found)
    if not sheets:
        raise DataError(f"{path} is empty.")
    name = max(sheets, key=lambda sheet: sheets[sheet].found)
    rows, header, found = sheets[name]
    if len(book.sheet_names) > 1 or header:
        notes.tell(f"{path}: read the sheet '{name}', with its header in row {header + 1}.")
    rivals = [repr(other) for other in sheets if other != name and sheets[other].found == found]
    if found and rivals:
        notes.warn(f"{path}: {listing(rivals)} has the same columns, and is not read. Choose with `sheet`.")
    columns = [_column(cells) for cells in zip(*rows[header + 1 :], strict=True)]
    return Cells([cell_text(cell) for cell in rows[header]] if columns else [], columns, header + 2)


def _column(cells: tuple[Any, ...]) -> Written:
    if all(cell == "" or isinstance(cell, int | float) for cell in cells):
        return Written(pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64()))
    return from_objects(list(cells))
