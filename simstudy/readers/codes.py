"""Normalising and sorting codes, such as those of domains, and finding codes that are nearly the same."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal

_MISSING_MARKER = re.compile(
    r"[-\W_]*|x+|c|s|n\.?[ad]\.?|n/a|#.*[!?]|nan|null|none|<na>|missing|conf\.?|confidential|suppressed|unknown|\.[a-z]"
)
_WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))(?:[.,](?:0{1,2}|0{4,}))?")
_R_SCIENTIFIC = re.compile(r"-?[1-9](\.\d+)?e\+\d\d")
_SORT_PADDING_WIDTH = 20
"""The width to which numbers inside a label are padded, so that they sort by value. No real code has more digits."""


def normalise_codes(values: list[str]) -> list[str]:
    """Return a column's codes in a standard spelling.

    If all are whole numbers, forms such as 4711.0 and 1e+05 become plain digits. Otherwise only the accents are
    normalised (NFC), so 47.0 keeps its decimal in a column that also has 47.1.
    """
    whole_numbers = []
    for value in values:
        if whole := _WHOLE_NUMBER.fullmatch(value):
            whole_numbers.append(whole[1])
        elif _R_SCIENTIFIC.fullmatch(value) and Decimal(value) == int(Decimal(value)):
            whole_numbers.append(str(int(Decimal(value))))
        else:
            return [unicodedata.normalize("NFC", value) for value in values]
    return whole_numbers


def natural_order(labels: Collection[str]) -> list[str]:
    """Sort labels by value if all are numbers, and otherwise as text in which "d2" comes before "d10"."""
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(labels, key=lambda label: (float(label), label))

    def padded(label: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORT_PADDING_WIDTH), label)

    return sorted(labels, key=lambda label: (padded(label), label))


def is_missing_marker(text: str) -> bool:
    """Whether the text is a usual marker for a missing or suppressed value, such as "n/a", "x" or ".."."""
    return bool(_MISSING_MARKER.fullmatch(text.casefold()))


def _comparison_key(code: str) -> str:
    """Return a simplified form of a code, which is equal for codes that differ only in how they were typed.

    It ignores letter case, accents, spaces, quotes, invisible characters, and zeros that do not change a number's
    value.
    """
    if not code.isascii():
        code = "".join(
            letter
            for letter in unicodedata.normalize("NFKD", code)
            if unicodedata.category(letter) != "Cf" and not "\u0300" <= letter <= "\u036f"
        )
    code = re.sub(r"""[\s'"\x00-\x1f]""", "", code.casefold())
    if number := re.fullmatch(r"(-?)0*(\d+)(?:[.,](\d*?)0*)?", code):
        return f"{number[1]}{number[2]}.{number[3] or ''}"
    return code


def near_duplicates(codes: Iterable[str]) -> list[list[str]]:
    """Return the sets of codes that differ only in how they were typed, such as in letter case or leading zeros."""
    by_key: dict[str, list[str]] = {}
    for code in codes:
        by_key.setdefault(_comparison_key(code), []).append(code)
    return [group for group in by_key.values() if len(group) > 1]


def near_duplicate_of(code: str, known: Iterable[str]) -> str | None:
    """Return a known code that differs from `code` only in how it was typed, such as in letter case, or else None."""
    key = _comparison_key(code)
    return next((candidate for candidate in known if candidate != code and _comparison_key(candidate) == key), None)
