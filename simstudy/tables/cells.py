"""What every file format is read into."""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class Cells:
    """A file's columns before any cleaning."""

    header: list[str]
    columns: list[pa.Array]
    first_row: int = 1
    likely_decimal: str | None = "."


def from_pandas(data: pd.DataFrame) -> Cells:
    columns = []
    for _, values in data.items():
        try:
            column = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # numbers and text in one column
            column = pa.array([None if pd.isna(value) else str(value) for value in values], pa.string())
        columns.append(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
    return Cells([str(name) for name in data.columns], columns)
