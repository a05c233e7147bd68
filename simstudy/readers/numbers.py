"""Parsing numbers as people write them.

That covers decimal commas, thousands separators, currency and per cent signs, and accountants' negative numbers.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.base.arrays import Array

MISSING_MARKERS = ("", ".", "#N/A")
"""The texts that mean a missing value in any column."""
NUMERIC_MISSING_MARKERS = (*MISSING_MARKERS, "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
"""The texts that mean a missing value in a column of numbers. Among codes, NA can be Namibia or Naples."""
_BLANKS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_GROUP_SEPARATORS = _BLANKS + "'\N{RIGHT SINGLE QUOTATION MARK}"
"""The spaces and apostrophes that may separate thousands, whichever the decimal mark is."""
_BOOLEANS = {"TRUE": "1", "True": "1", "true": "1", "FALSE": "0", "False": "0", "false": "0"}
_DASHES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}"
_CURRENCY_CODES = (
    "EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RSD|TRY|UAH|RUB|CAD|AUD|NZD|JPY|CNY|KRW|INR|IDR|BRL|MXN|ZAR"
)
_UNIT = rf"(?:[A-Z]{{1,2}})?\p{{Sc}}|%|{_CURRENCY_CODES}|[kK]r\.?|zł|Kč|Ft|lei|Fr\."
_UNIT_SYNONYMS = {"EUR": "€", "USD": "$", "US$": "$", "GBP": "£", "kr.": "kr", "Kr": "kr", "Kr.": "kr"}
_VALUES_TRIED = 100
"""The number of first values that are cast as a trial. A cast that fails reads every value before it reports that."""


def markers_to_null(text: pa.Array, markers: tuple[str, ...]) -> pa.Array:
    """Return the text with a null in place of each cell that equals one of the markers."""
    is_marker = pc.is_in(text, pa.array(markers, text.type))
    return pc.if_else(is_marker, pa.scalar(None, text.type), text) if pc.any(is_marker).as_py() else text


def parse_plain(text: pa.Array) -> Array | None:
    """Parse plainly written numbers, such as -1234.5, quickly. Return None if any value is written in another way."""
    try:
        pc.cast(text[:_VALUES_TRIED], pa.float64())
        return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def parse(text: pa.Array, decimal: str) -> Array:
    """Parse text as numbers with the decimal mark `decimal`. A value that is missing or cannot be parsed gives NaN."""
    values = _parse_without_units(text, decimal)
    unparsed = np.flatnonzero(np.isnan(values) & np.asarray(text.is_valid()))
    if len(unparsed):
        values = values.copy()
        values[unparsed] = _parse_without_units(_strip_units_and_accounting(text.take(unparsed)), decimal)
    return values


def _parse_without_units(text: pa.Array, decimal: str) -> Array:
    """Parse numbers that may have thousands separators, but no currency or per cent sign. Other text gives NaN.

    TRUE and FALSE are read as 1 and 0, and Indian grouping, as in 12,34,567, is understood.
    """
    separators = f"[{_GROUP_SEPARATORS}{',' if decimal == '.' else '.'}]"
    in_lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(\d+|[1-9]\d{{0,2}}({separators}\d{{3}})+{in_lakhs})"
    pattern = rf"^[-+]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    boolean_positions = pc.index_in(text, pa.array(list(_BOOLEANS), text.type))
    text = pc.coalesce(pa.array(list(_BOOLEANS.values()), text.type).take(boolean_positions), text)
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, pa.scalar(None, text.type))
    text = pc.replace_substring(pc.replace_substring_regex(text, rf"{separators}|^\+", ""), decimal, ".")
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def _strip_units_and_accounting(text: pa.Array) -> pa.Array:
    """Rewrite amounts with a currency, per cent or accounting sign as the numbers that a spreadsheet would store.

    (€ 12) and 12- become -12, and 12% becomes 12e-2.
    """
    spaces = f"[{_BLANKS}]*"
    is_per_cent = pc.match_substring(text, "%")
    for pattern, replacement in (
        (f"[{_DASHES}]", "-"),
        (rf"^(?:{_UNIT}){spaces}-$|^-{spaces}(?:{_UNIT})$", "0"),  # the accounting format's zero
        (rf"^([-+({_BLANKS}]*)(?:{_UNIT}){spaces}(.*)$|^(.*?){spaces}(?:{_UNIT})([-){_BLANKS}]*)$", r"\1\2\3\4"),
        (r"(\d[.,])-+$", r"\1"),  # 1.200,- is a whole amount
        (rf"^\({spaces}(.*?){spaces}\)$|^(.*\d){spaces}-$", r"-\1\2"),
        (rf"^([-+])[{_BLANKS}]+", r"\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement, max_replacements=1)
    return pc.if_else(is_per_cent, pc.binary_join_element_wise(text, "e-2", ""), text)


def units_of(text: pa.Array) -> pa.Array:
    """Return each value's currency or per cent sign, or null if it has none. Synonyms such as EUR and € are unified."""
    units = pc.struct_field(pc.extract_regex(text, f"(?P<unit>{_UNIT})"), "unit")
    synonyms = pa.array(list(_UNIT_SYNONYMS.values())).take(pc.index_in(units, pa.array(list(_UNIT_SYNONYMS))))
    return pc.coalesce(synonyms, units)


def has_accounting_signs(text: pa.Array) -> bool:
    """Whether some value is written as accountants write a negative number: (12) or 12-."""
    return bool(pc.any(pc.match_substring_regex(text, rf"\)|\d[{_BLANKS}]*[-{_DASHES}]$")).as_py())


def has_leading_zeros(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text.filter(pc.starts_with(text, "0")), r"^0\d")).as_py())


def number_as_code(number: float) -> str:
    """Return a number as the text of a code. A whole number has no decimals, so 4711.0 becomes "4711"."""
    return str(int(number)) if float(number).is_integer() else str(number)
