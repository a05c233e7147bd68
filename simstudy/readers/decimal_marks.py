"""Evidence on whether a column of text has decimal points or decimal commas.

Only the columns that the study uses as numbers count as evidence.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array
from simstudy.readers.column_types import Column

_LIKE_THOUSANDS = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"
"""A pattern for a number such as 1.234, whose point may be a decimal mark or a thousands separator."""
_FIRST_ROWS = 1000
"""The number of first rows that are checked before the whole column. They nearly always show the decimal mark."""
_MAX_LENGTH_WITHOUT_SEPARATOR = 4
"""The most characters that a whole number can have without a thousands separator, in a column that uses separators."""


def differing_values(first: Array, second: Array) -> Array:
    """Return a mask of the positions at which two arrays differ, counting NaN as 0."""
    return np.asarray(np.nan_to_num(first) != np.nan_to_num(second))


def evident_decimal_mark(column: Column) -> str | None:
    """Return the decimal mark, "." or ",", that a text column's values prove it to have, or else None."""
    if not column.is_text or column.kind != "numbers":
        return None
    if column.plain is not None:
        if column.stored is None and _proves_decimal_point(column.values[:_FIRST_ROWS]):
            return "."
        return "." if _has_point(column.values) and _proves_decimal_point(column.number_text) else None
    marks = [mark for mark in ".," if not column.read(mark)[1].any()]
    return marks[0] if len(marks) == 1 else None


def may_be_thousands(column: Column) -> Array:
    """Return a mask of the cells, such as 1.234, whose point could be a thousands separator.

    The column must hold numbers as Python reads them, without commas, spaces or currency signs. No cell is marked if
    any other, such as 1.5, proves that the point is a decimal mark.
    """
    first_rows = column.take(np.arange(min(len(column.values), _FIRST_ROWS)))
    if (
        _proves_decimal_point(first_rows.number_text)
        or not _has_point(column.values)
        or _proves_decimal_point(column.number_text)
    ):
        return np.zeros(len(column.values), dtype=bool)
    return np.asarray(pc.match_substring(column.number_text, ".").fill_null(False))


def _has_point(text: pa.Array) -> bool:
    """Whether the text may contain a point.

    This quick test searches the array's whole buffer, even if it is a slice.
    """
    characters = text.buffers()[2]
    return characters is not None and b"." in characters.to_pybytes()


def _proves_decimal_point(text: pa.Array) -> bool:
    """Whether some cell has a point that cannot be a thousands separator, as in 1.5 or 1234.567."""
    with_point = text.filter(pc.match_substring(text, "."))
    return not pc.all(pc.match_substring_regex(with_point, _LIKE_THOUSANDS), min_count=0).as_py()


def suggests_thousands_separator(column: Column, doubtful: Array) -> bool:
    """Whether the points in the `doubtful` cells are likely to be thousands separators, as when 8.470 occurs with 850.

    A program that pads decimals with zeros, as in 8.470, would also have written 850 as 850.000.
    """
    text = column.number_text
    whole_numbers = text.filter(pa.array(~doubtful)).drop_null()
    if not pc.any(pc.not_equal(whole_numbers, "0")).as_py():
        return False
    if pc.max(pc.utf8_length(whole_numbers)).as_py() > _MAX_LENGTH_WITHOUT_SEPARATOR:
        return False
    return bool(pc.any(pc.ends_with(text.filter(pa.array(doubtful)), "0")).as_py())
