"""What every file format is read into. A reader reports what the file holds, and guesses nothing about a column."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.base.arrays import Array
from simstudy.readers.numbers import spell


@dataclass(frozen=True)
class Written:
    """A column as its file has it."""

    values: pa.Array
    stored: Array | None = None
    """Among text, the cells that the file holds as numbers, and NaN elsewhere. They have no decimal mark."""
    labels: Mapping[Any, str] = field(default_factory=dict)
    """The label of each code that has one."""
    labels_lead: bool = True
    """Whether the program that wrote the file shows labels rather than codes."""
    fault: str | None = None
    """Why the column cannot be read. That matters only if the study uses it."""

    @staticmethod
    def unreadable(rows: int, fault: str) -> "Written":
        return Written(pa.nulls(rows, pa.string()), fault=fault)


@dataclass(frozen=True)
class Cells:
    header: list[str]
    columns: list[Written]
    first_row: int = 1
    likely_decimal: str | None = "."
    encoding: str | None = None
    """The encoding of the columns that are still bytes, if it is known."""
    header_end: int | None = None
    """The number of the header's last row, in a format that has such rows."""
    sheet: str | None = None
    """The sheet that was read, if the file has others."""
    advice: dict[str, str] = field(default_factory=dict)
    """What to do about a wanted name that the header lacks or repeats."""


def from_pandas(data: pd.DataFrame) -> Cells:
    return Cells([str(name) for name in data.columns], [from_series(values) for _, values in data.items()])


def from_series(values: "pd.Series[Any]") -> Written:
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        if not all(map(pd.api.types.is_scalar, values)):
            return Written.unreadable(len(values), "its cells are not single numbers or texts")
        return from_objects([None if pd.isna(value) else value for value in values])
    return Written(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)


def from_objects(cells: list[Any]) -> Written:
    """Make a column of numbers, texts and None, in any mixture."""
    stored = np.array([float(cell) if isinstance(cell, numbers.Real) else np.nan for cell in cells], dtype=float)
    return Written(pa.array([None if cell is None else cell_text(cell) for cell in cells], pa.string()), stored)


def cell_text(cell: object) -> str:
    return spell(cell) if isinstance(cell, float) else str(cell)
