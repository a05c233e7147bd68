"""Reading Excel and OpenDocument workbooks."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from simstudy.base.extras import require
from simstudy.base.notes import Notes
from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing
from simstudy.readers.archives import check_archive_size
from simstudy.readers.header import (
    Header,
    among_wanted,
    candidate_sheets,
    find_header,
    header_advice,
    names_with_short_forms,
    rows_to_search,
)
from simstudy.readers.raw_table import RawColumn, RawTable, cell_text, from_objects


class _Sheet(NamedTuple):
    """One sheet of a workbook, with the header that was found in it."""

    rows: list[list[Any]]
    first_rows: list[list[str]]
    """The rows in which the header is sought, as text."""
    header: Header


def read_workbook(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> RawTable:
    """Read one sheet of a workbook: the one that `sheet` names, or else the first with the most `wanted` columns."""
    calamine = require("python_calamine", "files", f"Reading {path.name}")
    check_archive_size(path)
    book = calamine.CalamineWorkbook.from_path(str(path))
    sheets = {}
    for name in candidate_sheets(book.sheet_names, options.sheet, path):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        first_rows = [[cell_text(cell) for cell in row] for row in rows[: rows_to_search(options)] if row]
        if first_rows:
            sheets[name] = _Sheet(rows, first_rows, find_header(first_rows, wanted, options))
    if not sheets:
        raise DataError(f"{path} is empty.")
    name = max(sheets, key=lambda sheet: sheets[sheet].header.wanted_count)
    rows, first_rows, header = sheets.pop(name)
    has_other_sheets = len(book.sheet_names) > 1
    if has_other_sheets or header.start or options.header_rows:
        notes.tell(f"{path}: read the sheet '{name}', with its header in {header.place}.")
    header.note_skipped(path, notes)
    equally_good = [
        repr(other_name) for other_name, sheet in sheets.items() if sheet.header.wanted_count == header.wanted_count
    ]
    if header.wanted_count and equally_good:
        notes.warn(f"{path}: {listing(equally_good)} has the same columns, and is not read. Choose with `sheet`.")
    columns = [_raw_column(cells) for cells in zip(*rows[header.data_start :], strict=True)]
    if not columns:
        return RawTable([], [])
    return RawTable(
        names_with_short_forms(first_rows, header, wanted, path, notes),
        columns,
        first_row=header.data_start + 1,
        header_end=header.end,
        sheet=name if has_other_sheets else None,
        advice=_other_sheet_advice(name, header, sheets, wanted) | header_advice(first_rows, header, wanted),
    )


def _other_sheet_advice(
    sheet_read: str, header: Header, other_sheets: dict[str, _Sheet], wanted: Collection[str]
) -> dict[str, str]:
    """Return advice for each wanted column that is only on a sheet that was not read. The advice names that sheet."""
    advice = {}
    for name in wanted:
        sheets_with_column = [
            other_name for other_name, sheet in other_sheets.items() if among_wanted(sheet.header.names, [name])
        ]
        if not sheets_with_column or among_wanted(header.names, [name]):
            continue
        names_there = other_sheets[sheets_with_column[0]].header.names
        only_here = [
            repr(column) for column in among_wanted(header.names, wanted) if not among_wanted(names_there, [column])
        ]
        advice[name] = (
            f"'{name}' is on the sheet '{sheets_with_column[0]}', "
            f"and {listing(only_here)} on the sheet '{sheet_read}'. "
            "A table is read from one sheet, so bring its columns together on one."
        )
    return advice


def _raw_column(cells: tuple[Any, ...]) -> RawColumn:
    """Convert the cells of one column of a sheet: to floats if all are numbers or empty, and otherwise to text."""
    if all(cell == "" or isinstance(cell, int | float) for cell in cells):
        return RawColumn(pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64()))
    return from_objects(list(cells))
