"""Excel and OpenDocument workbooks."""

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
    chosen_parts,
    find_header,
    header_advice,
    rows_to_search,
    short_names,
)
from simstudy.readers.raw_table import Cells, Written, cell_text, from_objects


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    start: list[list[str]]
    """The first rows, as text."""
    header: Header


def read_workbook(path: Path, options: FileConfig, wanted: Collection[str], notes: Notes) -> Cells:
    calamine = require("python_calamine", "files", f"Reading {path.name}")
    check_archive_size(path)
    book = calamine.CalamineWorkbook.from_path(str(path))
    sheets = {}
    for name in chosen_parts(book.sheet_names, options.sheet, path):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        start = [[cell_text(cell) for cell in row] for row in rows[: rows_to_search(options)] if row]
        if start:
            sheets[name] = _Sheet(rows, start, find_header(start, wanted, options))
    if not sheets:
        raise DataError(f"{path} is empty.")
    name = max(sheets, key=lambda sheet: sheets[sheet].header.found)
    rows, start, header = sheets.pop(name)
    has_others = len(book.sheet_names) > 1
    if has_others or header.start or options.header_rows:
        notes.tell(f"{path}: read the sheet '{name}', with its header in {header.place}.")
    header.note_skipped(path, notes)
    rivals = [repr(other) for other, sheet in sheets.items() if sheet.header.found == header.found]
    if header.found and rivals:
        notes.warn(f"{path}: {listing(rivals)} has the same columns, and is not read. Choose with `sheet`.")
    columns = [_column(cells) for cells in zip(*rows[header.data_start :], strict=True)]
    if not columns:
        return Cells([], [])
    return Cells(
        short_names(start, header, wanted, path, notes),
        columns,
        first_row=header.data_start + 1,
        header_end=header.end,
        sheet=name if has_others else None,
        advice=_on_other_sheets(name, header, sheets, wanted) | header_advice(start, header, wanted),
    )


def _on_other_sheets(read: str, header: Header, others: dict[str, _Sheet], wanted: Collection[str]) -> dict[str, str]:
    """For each wanted name that only other sheets have, say where it is."""
    advice = {}
    for name in wanted:
        homes = [other for other, sheet in others.items() if among_wanted(sheet.header.names, [name])]
        if not homes or among_wanted(header.names, [name]):
            continue
        there = others[homes[0]].header.names
        only_here = [repr(own) for own in among_wanted(header.names, wanted) if not among_wanted(there, [own])]
        advice[name] = (
            f"'{name}' is on the sheet '{homes[0]}', and {listing(only_here)} on the sheet '{read}'. "
            "A table is read from one sheet, so bring its columns together on one."
        )
    return advice


def _column(cells: tuple[Any, ...]) -> Written:
    if all(cell == "" or isinstance(cell, int | float) for cell in cells):
        return Written(pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64()))
    return from_objects(list(cells))
