"""Numbers as people write them: decimal commas, thousands separators and marks for missing."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.arrays import Array

MISSING_MARKS = ("", ".", "#N/A")
"""Missing in any column."""
MISSING_NUMBERS = (*MISSING_MARKS, "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>")
"""Missing among numbers only: NA is also Namibia and Naples."""
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_BOOLEANS = {"TRUE": "1", "True": "1", "true": "1", "FALSE": "0", "False": "0", "false": "0"}


def blank(text: pa.Array, marks: tuple[str, ...]) -> pa.Array:
    """The text with these marks as nulls."""
    return pc.if_else(pc.is_in(text, pa.array(marks, text.type)), pa.scalar(None, text.type), text)


def parse_plain(text: pa.Array) -> Array | None:
    """The quick way, for numbers as programs write them. None if any value is written otherwise."""
    try:
        return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def parse(text: pa.Array, decimal: str) -> Array:
    """The numbers under one decimal mark; NaN where a value is missing or is no such number."""
    separators = f"[{_SPACES}{',' if decimal == '.' else '.'}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separators}\d{{3}})+)"
    pattern = rf"^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    spelled_out = pc.index_in(text, pa.array(list(_BOOLEANS), text.type))
    text = pc.coalesce(pa.array(list(_BOOLEANS.values()), text.type).take(spelled_out), text)
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, pa.scalar(None, text.type))
    text = pc.replace_substring(pc.replace_substring_regex(text, rf"{separators}|^\+", ""), decimal, ".")
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def has_leading_zeros(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, r"^0\d")).as_py())


def spell(number: float) -> str:
    """A number as a code: 4711.0 is 4711."""
    return str(int(number)) if float(number).is_integer() else str(number)
