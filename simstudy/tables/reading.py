"""One way in for every data file, and for a DataFrame that stands for one."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.config.schema import FileConfig
from simstudy.errors import DataError, SimstudyError, suggestion
from simstudy.tables.binary import READERS
from simstudy.tables.cells import Cells, from_pandas
from simstudy.tables.delimited import read_delimited
from simstudy.tables.header import match_names
from simstudy.tables.numbers import MISSING_MARKS, blank
from simstudy.tables.table import Table


def read_table(options: FileConfig, wanted: Collection[str], role: str) -> Table:
    """`wanted` are the columns that the config names. `role` is what messages call a DataFrame."""
    notes: list[str] = []
    if isinstance(options.file, Path):
        source, cells = str(options.file), _read_file(options.file, options, wanted, notes)
    elif isinstance(options.file, pd.DataFrame):
        source, cells = f"the {role} DataFrame", from_pandas(_with_index(options.file, wanted))
    else:
        raise DataError(f"the {role} must be the path of a file or a pandas DataFrame.")
    names = match_names(cells.header, wanted, source, notes)
    columns = {
        name: _clean(column, options.missing_codes)
        for name, column in zip(names, cells.columns, strict=True)
        if name and not pa.types.is_nested(column.type)
    }
    if not columns or not len(cells.columns[0]):
        raise DataError(f"{source} has no rows.")
    rows = np.arange(len(cells.columns[0])) + cells.first_row
    table = Table(source, columns, rows, options.decimal, cells.likely_decimal)
    table.notes = notes
    suspects = np.flatnonzero(np.logical_and.reduce([np.asarray(column.is_null()) for column in columns.values()]))
    # A row of marks for missing is a unit, which `missing` decides about. Only a row without anything is skipped.
    written = [column.take(suspects).to_pylist() for name, column in zip(names, cells.columns, strict=True) if name]
    is_empty = [all(cell is None or not str(cell).strip() for cell in row) for row in zip(*written, strict=True)]
    if any(is_empty):
        table.keep(np.delete(np.arange(len(table)), suspects[is_empty]))
    if not len(table):
        raise DataError(f"{source} has no rows.")
    return table


def _read_file(path: Path, options: FileConfig, wanted: Collection[str], notes: list[str]) -> Cells:
    if not path.exists():
        nearby = [other.name for other in path.parent.glob(f"*{path.suffix}")] if path.parent.is_dir() else []
        raise DataError(f"{path}: no such file. {suggestion(path.name, nearby) if nearby else ''}".strip())
    try:
        return READERS.get(path.suffix.lower(), read_delimited)(path, options, wanted, notes)
    except (SimstudyError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0].rstrip(".") or "it is damaged"
        raise DataError(f"{path}: cannot be read: {cause}.") from error


def _with_index(data: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    named = [name for name in data.index.names if name in wanted and name not in data.columns]
    return data.reset_index(named) if named else data


def _clean(column: pa.Array, missing_codes: tuple[str, ...]) -> pa.Array:
    """The column as trimmed text or as numbers, with nulls for missing values."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_boolean(column.type):
        return column.cast(pa.int8())
    if pa.types.is_float32(column.type):  # by its shortest spelling, or the code 47.1 would be 47.099998
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_binary(column.type) or pa.types.is_duration(column.type):
        column = pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        is_missing = pc.or_kleene(
            pc.is_nan(column), pc.is_in(column.cast(pa.string()), pa.array(missing_codes, pa.string()))
        )
        return pc.if_else(is_missing, pa.scalar(None, column.type), column)
    return blank(pc.utf8_trim_whitespace(column.cast(pa.string())), MISSING_MARKS + missing_codes)
