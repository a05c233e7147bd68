"""A quote that is opened and never closed, which swallows the rows after it into one cell."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = re.compile(rb"\s*[-+]?[\d.,]*\d\s*")
_ROWS_COMPARED = 20
"""The first so many rows are enough to tell which columns hold numbers."""
_LONGEST_MARK = 2
"""A field among numbers that is no longer than this may be a mark for missing, such as NA."""


def swallowing_row(body: bytes, columns: Sequence[pa.Array], delimiter: str) -> int | None:
    """The position of the first row with a cell that holds other rows. An address on two lines is no such cell."""
    if b'"' not in body:
        return None
    rows = len(columns[0])
    has_one_line_a_row = body.count(b"\n") <= rows and body.count(b"\r") <= rows and b"\n" in body[:-1]
    if has_one_line_a_row:
        return None
    has_numbers = [
        all(_NUMBER.fullmatch(cell or b"") for cell in column[:_ROWS_COMPARED].to_pylist()) for column in columns
    ]
    found = []
    for position, column in enumerate(columns):
        if (column[-1].as_py() or b"").endswith(b"\n") and not body.endswith(b'"\n'):
            found.append(rows - 1)
        is_long = pc.greater_equal(pc.count_substring(column, delimiter), len(columns) - 1)
        suspects = np.flatnonzero(pc.and_(is_long, pc.match_substring_regex(column, r"[\r\n]")).fill_null(False))
        for row in suspects:
            if _holds_rows(column[row].as_py(), position, delimiter.encode(), has_numbers):
                found.append(int(row))
                break
    return int(min(found)) if found else None


def _holds_rows(cell: bytes, position: int, delimiter: bytes, has_numbers: list[bool]) -> bool:
    """Whether a cell holds the end of its own row, then whole rows, then the start of the row whose quote closed it."""
    first, *rest = cell.splitlines()
    own = first.split(delimiter)
    others = [line.split(delimiter) for line in rest if line.strip()]
    if not others or len(own) < len(has_numbers) - position:
        return False
    following = others[0]
    fields_needed = len(has_numbers) if len(others) > 1 else position + 1
    if len(following) < fields_needed:
        return False
    in_number_columns = [field for field, is_number in zip(following, has_numbers, strict=False) if is_number]
    return all(_NUMBER.fullmatch(field) or len(field.strip()) <= _LONGEST_MARK for field in in_number_columns)


def first_odd_line(body: bytes) -> int | None:
    """Where to look when the parser has given up: the position of the first line with an odd number of quotes."""
    return next((number for number, line in enumerate(body.splitlines()) if line.count(b'"') % 2), None)
