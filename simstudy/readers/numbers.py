"""Numbers as people write them: decimal commas, thousands separators, currency, per cent and accounting signs."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array

MISSING_MARKS = ("", ".", "#N/A")
"""These mean missing in any column."""
MISSING_NUMBERS = (*MISSING_MARKS, "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
"""These mean missing among numbers only: NA is also Namibia and Naples."""
_BLANKS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_SPACES = _BLANKS + "'\N{RIGHT SINGLE QUOTATION MARK}"
_BOOLEANS = {"TRUE": "1", "True": "1", "true": "1", "FALSE": "0", "False": "0", "false": "0"}
_DASHES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}"
_CURRENCY_CODES = (
    "EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RSD|TRY|UAH|RUB|CAD|AUD|NZD|JPY|CNY|KRW|INR|IDR|BRL|MXN|ZAR"
)
_UNIT = rf"(?:[A-Z]{{1,2}})?\p{{Sc}}|%|{_CURRENCY_CODES}|[kK]r\.?|zł|Kč|Ft|lei|Fr\."
_SAME_UNIT = {"EUR": "€", "USD": "$", "US$": "$", "GBP": "£", "kr.": "kr", "Kr": "kr", "Kr.": "kr"}
_VALUES_TRIED = 100
"""So many values are cast first, because a cast that fails goes through every value before it says so."""


def blank(text: pa.Array, marks: tuple[str, ...]) -> pa.Array:
    """The text with these marks as nulls."""
    is_mark = pc.is_in(text, pa.array(marks, text.type))
    return pc.if_else(is_mark, pa.scalar(None, text.type), text) if pc.any(is_mark).as_py() else text


def parse_plain(text: pa.Array) -> Array | None:
    """Parse the quick way, for numbers as programs write them. Returns None if any value is written otherwise."""
    try:
        pc.cast(text[:_VALUES_TRIED], pa.float64())
        return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def parse(text: pa.Array, decimal: str) -> Array:
    """The numbers under one decimal mark; NaN where a value is missing or is no such number."""
    values = _parse_bare(text, decimal)
    others = np.flatnonzero(np.isnan(values) & np.asarray(text.is_valid()))
    if len(others):
        values = values.copy()
        values[others] = _parse_bare(_without_signs(text.take(others)), decimal)
    return values


def _parse_bare(text: pa.Array, decimal: str) -> Array:
    separators = f"[{_SPACES}{',' if decimal == '.' else '.'}]"
    in_lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(\d+|[1-9]\d{{0,2}}({separators}\d{{3}})+{in_lakhs})"
    pattern = rf"^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    spelled_out = pc.index_in(text, pa.array(list(_BOOLEANS), text.type))
    text = pc.coalesce(pa.array(list(_BOOLEANS.values()), text.type).take(spelled_out), text)
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, pa.scalar(None, text.type))
    text = pc.replace_substring(pc.replace_substring_regex(text, rf"{separators}|^\+", ""), decimal, ".")
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def _without_signs(text: pa.Array) -> pa.Array:
    """(€ 12) and 12- become -12, and 12% becomes 12e-2, as a spreadsheet stores them."""
    gap = f"[{_BLANKS}]*"
    is_per_cent = pc.match_substring(text, "%")
    for pattern, replacement in (
        (f"[{_DASHES}]", "-"),
        (rf"^(?:{_UNIT}){gap}-$|^-{gap}(?:{_UNIT})$", "0"),  # the accounting format's zero
        (rf"^([-+({_BLANKS}]*)(?:{_UNIT}){gap}(.*)$|^(.*?){gap}(?:{_UNIT})([-){_BLANKS}]*)$", r"\1\2\3\4"),
        (r"(\d[.,])-+$", r"\1"),  # 1.200,- is a whole amount
        (rf"^\({gap}(.*?){gap}\)$|^(.*\d){gap}-$", r"-\1\2"),
        (rf"^([-+])[{_BLANKS}]+", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement, max_replacements=1)
    return pc.if_else(is_per_cent, pc.binary_join_element_wise(text, "e-2", ""), text)


def units_of(text: pa.Array) -> pa.Array:
    """Each value's currency or per cent sign, or null."""
    units = pc.struct_field(pc.extract_regex(text, f"(?P<unit>{_UNIT})"), "unit")
    same = pa.array(list(_SAME_UNIT.values())).take(pc.index_in(units, pa.array(list(_SAME_UNIT))))
    return pc.coalesce(same, units)


def has_accounting_signs(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, rf"\)|\d[{_BLANKS}]*[-{_DASHES}]$")).as_py())


def has_leading_zeros(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text.filter(pc.starts_with(text, "0")), r"^0\d")).as_py())


def spell(number: float) -> str:
    """A number as a code: 4711.0 is 4711."""
    return str(int(number)) if float(number).is_integer() else str(number)
