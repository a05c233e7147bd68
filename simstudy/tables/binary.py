"""Parquet, workbooks, and the files of Stata, SPSS, SAS and R. None of these readers runs code from a file."""

import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, listing, suggestion
from simstudy.extras import require
from simstudy.tables.cells import Cells, from_pandas
from simstudy.tables.header import SEARCHED_ROWS, find_header
from simstudy.tables.numbers import spell

Reader = Callable[[Path, FileConfig, Collection[str], list[str]], Cells]
_READSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def _parquet(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    table = pq.read_table(path)
    return Cells(table.column_names, [column.combine_chunks() for column in table.columns])


def _workbook(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    book = require("python_calamine", "files", f"Reading {path.name}").CalamineWorkbook.from_path(str(path))
    sheets = {}
    for name in _chosen(book.sheet_names, options, path):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        if start := [[_cell_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS] if row]:
            sheets[name] = (rows, *find_header(start, wanted))
    if not sheets:
        raise DataError(f"{path} is empty.")
    name = max(sheets, key=lambda sheet: sheets[sheet][2][0])
    rows, header, _ = sheets[name]
    if len(book.sheet_names) > 1 or header:
        notes.append(f"{path}: read the sheet '{name}', with its header in row {header + 1}.")
    columns = []
    for cells in zip(*rows[header + 1 :], strict=True):
        if all(cell == "" or isinstance(cell, int | float) for cell in cells):
            columns.append(pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64()))
        else:
            columns.append(pa.array([_cell_text(cell) for cell in cells], pa.string()))
    return Cells([_cell_text(cell) for cell in rows[header]] if columns else [], columns, header + 2)


def _cell_text(cell: object) -> str:
    return spell(cell) if isinstance(cell, float) else str(cell)


def _statistical(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    read = getattr(require("pyreadstat", "files", f"Reading {path.name}"), _READSTAT[path.suffix.lower()])
    data, meta = read(str(path), encoding=options.encoding)
    for name, labels in meta.variable_value_labels.items():
        # Codes that merely number their labels, as factors and `encode` leave them, mean nothing themselves.
        are_positions = sorted(labels) in (list(range(len(labels))), list(range(1, len(labels) + 1)))
        use_labels = are_positions if options.value_labels is None else options.value_labels
        if is_labelled := use_labels and bool(data[name].dropna().isin(labels).all()):
            data[name] = data[name].map(labels)
        if name in wanted:
            notes.append(f"{path}: '{name}' is read as {'labels' if is_labelled else 'codes'} (`value_labels`).")
    singles = [
        name for name, kind in meta.readstat_variable_types.items() if kind == "float" and data[name].dtype == float
    ]
    return from_pandas(data.astype(dict.fromkeys(singles, "float32")))


def _r_data(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    rdata = require("rdata", "files", f"Reading {path.name}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes that it does not know, such as tbl_df
        parsed = rdata.parser.parse_file(path)
        content: Any = rdata.conversion.convert(parsed, default_encoding=options.encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    names = _chosen(list(frames), options, path)
    if len(names) != 1:
        problem = f"several data frames, {listing(names)}. Name one with `sheet`" if names else "no data frame"
        raise DataError(f"{path} holds {problem}.")
    return from_pandas(frames[names[0]])


def _chosen(names: list[str], options: FileConfig, path: Path) -> list[str]:
    if options.sheet is not None and options.sheet not in names:
        raise DataError(f"{path} has no '{options.sheet}'. {suggestion(options.sheet, names)}")
    return [options.sheet] if options.sheet else names


def _pickle(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    raise DataError(f"{path}: a pickle can run code, so simstudy reads none. Save the data as Parquet or CSV.")


READERS: dict[str, Reader] = {
    **dict.fromkeys((".parquet", ".pq"), _parquet),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _workbook),
    **dict.fromkeys(_READSTAT, _statistical),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _r_data),
    **dict.fromkeys((".pkl", ".pickle", ".joblib"), _pickle),
}
