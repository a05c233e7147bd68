"""A summary of the data that were read, as plain records for `check`, the manifest and the report."""

from collections.abc import Collection
from typing import Any

import numpy as np

from simstudy.errors import listing
from simstudy.readers.table import Table

_LEVELS_SHOWN = 8
"""The number of a column's levels that the summary lists, so that they fit on one line."""


def summarise(table: Table, numbers: Collection[str], codes: Collection[str], id_column: str | None) -> dict[str, Any]:
    """Summarise the columns that the study uses, and list the steps that removed rows.

    `numbers` and `codes` name the columns that are used in each way. A numeric column gets its range and median, and a
    coded one its levels, over the rows that remain. Missing values are counted before `missing: drop` removes them.
    """
    used = [name for name in table.columns if name in numbers or name in codes or name == id_column]
    columns = []
    for name in used:
        row: dict[str, Any] = {"column": name, "gaps": table.gaps.get(name, table.columns[name].values.null_count)}
        if name == id_column:
            row |= {"kind": "id", "levels": f"{len(table):,} distinct"}
        elif name in numbers:
            row |= {"kind": "number"} | _range_and_median(table.numbers(name))
        else:
            labels = table.codes(name).labels
            row |= {"kind": "label" if table.columns[name].shows_labels else "code"}
            row |= {"levels": f"{len(labels):,}: {listing(labels, _LEVELS_SHOWN)}"}
        columns.append(row)
    return {"columns": columns, "steps": [step._asdict() for step in table.steps]}


def _range_and_median(values: np.ndarray) -> dict[str, float]:
    """Return the minimum, median and maximum of the finite values, or an empty dict if there are none."""
    values = values[np.isfinite(values)]
    if not len(values):
        return {}
    middle = len(values) // 2
    values.partition(middle)
    median = values[middle] if len(values) % 2 else (values[middle] + values[:middle].max()) / 2
    return {"least": float(values.min()), "median": float(median), "largest": float(values.max())}
