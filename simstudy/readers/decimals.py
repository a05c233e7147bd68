"""Which decimal mark a column of text has. Only the columns that the study uses as numbers have a say."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array
from simstudy.readers.column_types import Column

_GROUPED = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
_FIRST_ROWS = 1000
"""So many rows nearly always show the decimal mark, so they are looked at before the whole column."""
_LONGEST_UNGROUPED = 4
"""A whole number with more letters than this would have had a thousands separator, if the column used any."""


def differing(first: Array, second: Array) -> Array:
    return np.asarray(np.nan_to_num(first) != np.nan_to_num(second))


def shown_mark(column: Column) -> str | None:
    """The one decimal mark under which the whole column is numbers."""
    if not column.is_text or column.kind != "numbers":
        return None
    if column.plain is not None:
        if column.stored is None and _shows_point(column.values[:_FIRST_ROWS]):
            return "."
        return "." if _has_point(column.values) and _shows_point(column.number_text) else None
    marks = [mark for mark in ".," if not column.read(mark)[1].any()]
    return marks[0] if len(marks) == 1 else None


def may_be_thousands(column: Column) -> Array:
    """Mark the cells like 1.234 among plain numbers, if no other cell shows that the point is a decimal mark."""
    start = column.take(np.arange(min(len(column.values), _FIRST_ROWS)))
    if _shows_point(start.number_text) or not _has_point(column.values) or _shows_point(column.number_text):
        return np.zeros(len(column.values), dtype=bool)
    return np.asarray(pc.match_substring(column.number_text, ".").fill_null(False))


def _has_point(text: pa.Array) -> bool:
    letters = text.buffers()[2]
    return letters is not None and b"." in letters.to_pybytes()


def _shows_point(text: pa.Array) -> bool:
    with_point = text.filter(pc.match_substring(text, "."))
    return not pc.all(pc.match_substring_regex(with_point, _GROUPED), min_count=0).as_py()


def looks_grouped(column: Column, doubtful: Array) -> bool:
    """Whether 8.470 stands beside 850. A program that pads decimals with zeros would have written 850.000."""
    text = column.number_text
    wholes = text.filter(pa.array(~doubtful)).drop_null()
    if not pc.any(pc.not_equal(wholes, "0")).as_py():
        return False
    if pc.max(pc.utf8_length(wholes)).as_py() > _LONGEST_UNGROUPED:
        return False
    return bool(pc.any(pc.ends_with(text.filter(pa.array(doubtful)), "0")).as_py())
