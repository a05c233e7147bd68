"""The raw form into which every file format is read. A reader reports what the file holds, and interprets no column."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.readers.numbers import number_as_code


@dataclass(frozen=True)
class RawColumn:
    """A column exactly as its file stores it, before its kind and its missing values are decided."""

    values: pa.Array
    stored: Array | None = None
    """For a text column, the value of each cell that the file stores as a number, and NaN for the other cells.

    Those cells need no decimal mark to be read.
    """
    labels: Mapping[Any, str] = field(default_factory=dict)
    """The value label of each code that has one."""
    prefers_labels: bool = True
    """Whether the program that wrote the file shows the value labels rather than the codes."""
    fault: str | None = None
    """The reason why the column cannot be read, if any. It is reported only if the study uses the column."""

    @staticmethod
    def unreadable(rows: int, fault: str) -> "RawColumn":
        """Return a placeholder of `rows` missing values for a column that cannot be read. `fault` says why."""
        return RawColumn(pa.nulls(rows, pa.string()), fault=fault)


@dataclass(frozen=True)
class RawTable:
    """A table exactly as its file stores it: the column names, the raw columns, and facts that messages need."""

    header: list[str]
    columns: list[RawColumn]
    first_row: int = 1
    """The number of the first data row in the file, counted from 1."""
    likely_decimal: str | None = "."
    """The decimal mark to assume if the values do not show one, or None if the format suggests neither."""
    encoding: str | None = None
    """The encoding of the columns that are still bytes, if it is known."""
    header_end: int | None = None
    """The number of the header's last row, counted from 1. It is None for a format without header rows."""
    sheet: str | None = None
    """The name of the sheet that was read, if the workbook has several."""
    advice: dict[str, str] = field(default_factory=dict)
    """Advice for messages, for each wanted column name that the header lacks or repeats."""


def from_pandas(data: pd.DataFrame) -> RawTable:
    return RawTable([str(name) for name in data.columns], [from_series(values) for _, values in data.items()])


def from_series(values: "pd.Series[Any]") -> RawColumn:
    """Convert a pandas Series to a raw column.

    A Series of mixed types becomes text, with its numbers kept beside it.
    """
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        if not all(map(pd.api.types.is_scalar, values)):
            return RawColumn.unreadable(len(values), "its cells are not single numbers or texts")
        return from_objects([None if pd.isna(value) else value for value in values])
    return RawColumn(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)


def from_objects(cells: list[Any]) -> RawColumn:
    """Make a raw text column from any mixture of numbers, texts and None, with the numbers also kept as floats."""
    stored = np.array([float(cell) if isinstance(cell, numbers.Real) else np.nan for cell in cells], dtype=float)
    return RawColumn(pa.array([None if cell is None else cell_text(cell) for cell in cells], pa.string()), stored)


def cell_text(cell: object) -> str:
    """Return a cell as text. A float that is a whole number is written without decimals."""
    return number_as_code(cell) if isinstance(cell, float) else str(cell)
