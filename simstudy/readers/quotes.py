"""Detection of an unclosed quote in a text file, which makes the parser read the following rows as one cell."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = re.compile(rb"\s*[-+]?[\d.,]*\d\s*")
_ROWS_COMPARED = 20
"""The number of first rows that are used to decide which columns hold numbers."""
_MAX_MARKER_LENGTH = 2
"""The greatest length at which text in a column of numbers is taken for a missing-value marker, such as NA."""


def row_with_unclosed_quote(body: bytes, columns: Sequence[pa.Array], delimiter: str) -> int | None:
    """Return the position of the first row in which an unclosed quote has drawn later rows into a cell, or None.

    `body` is the file's content under the header, and `columns` is the result of parsing it. A cell that really has
    several lines, such as an address, is not reported.
    """
    if b'"' not in body:
        return None
    rows = len(columns[0])
    has_one_line_a_row = body.count(b"\n") <= rows and body.count(b"\r") <= rows and b"\n" in body[:-1]
    if has_one_line_a_row:
        return None
    has_numbers = [
        all(_NUMBER.fullmatch(cell or b"") for cell in column[:_ROWS_COMPARED].to_pylist()) for column in columns
    ]
    faulty_rows = []
    for position, column in enumerate(columns):
        if (column[-1].as_py() or b"").endswith(b"\n") and not body.endswith(b'"\n'):
            faulty_rows.append(rows - 1)
        has_many_delimiters = pc.greater_equal(pc.count_substring(column, delimiter), len(columns) - 1)
        suspects = np.flatnonzero(
            pc.and_(has_many_delimiters, pc.match_substring_regex(column, r"[\r\n]")).fill_null(False)
        )
        for row in suspects:
            if _holds_rows(column[row].as_py(), position, delimiter.encode(), has_numbers):
                faulty_rows.append(int(row))
                break
    return int(min(faulty_rows)) if faulty_rows else None


def _holds_rows(cell: bytes, position: int, delimiter: bytes, has_numbers: list[bool]) -> bool:
    """Whether a cell with line breaks seems to contain rows of the table, as it does after an unclosed quote.

    Such a cell has the end of its row, then any complete rows, and then the start of the row whose quote closed it.
    `position` is the cell's column, and `has_numbers` says which columns hold numbers.
    """
    first, *rest = cell.splitlines()
    rest_of_row = first.split(delimiter)
    later_rows = [line.split(delimiter) for line in rest if line.strip()]
    if not later_rows or len(rest_of_row) < len(has_numbers) - position:
        return False
    following = later_rows[0]
    fields_needed = len(has_numbers) if len(later_rows) > 1 else position + 1
    if len(following) < fields_needed:
        return False
    in_number_columns = [field for field, is_number in zip(following, has_numbers, strict=False) if is_number]
    return all(_NUMBER.fullmatch(field) or len(field.strip()) <= _MAX_MARKER_LENGTH for field in in_number_columns)


def first_line_with_odd_quotes(body: bytes) -> int | None:
    """Return the position of the first line with an odd number of quotes, or None.

    When the parser has failed, that line is the likely cause.
    """
    return next((number for number, line in enumerate(body.splitlines()) if line.count(b'"') % 2), None)
