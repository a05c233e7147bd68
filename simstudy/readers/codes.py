"""How codes are spelled, ordered and mistaken for each other."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal

_MARK = re.compile(
    r"[-\W_]*|x+|c|s|n\.?[ad]\.?|n/a|#.*[!?]|nan|null|none|<na>|missing|conf\.?|confidential|suppressed|unknown|\.[a-z]"
)
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))(?:[.,](?:0{1,2}|0{4,}))?")
_FROM_R = re.compile(r"-?[1-9](\.\d+)?e\+\d\d")
_SORTED_DIGITS = 20
"""Digits inside a label are padded to this width, more than any code has, so that text order is order by value."""


def tidy(values: list[str]) -> list[str]:
    """Whole numbers that a program saved as 4711.0 or 1e+05 are spelled out; 47.0 beside 47.1 keeps its decimal."""
    wholes = []
    for value in values:
        if whole := _WHOLE.fullmatch(value):
            wholes.append(whole[1])
        elif _FROM_R.fullmatch(value) and Decimal(value) == int(Decimal(value)):
            wholes.append(str(int(Decimal(value))))
        else:
            return [unicodedata.normalize("NFC", value) for value in values]
    return wholes


def natural_order(labels: Collection[str]) -> list[str]:
    """Sort numbers by value; other labels by their letters, and by value where digits stand between them."""
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in labels):
        return sorted(labels, key=lambda label: (float(label), label))

    def padded(label: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORTED_DIGITS), label)

    return sorted(labels, key=lambda label: (padded(label), label))


def is_mark(text: str) -> bool:
    """Whether this is how publishers mark a value as missing or suppressed."""
    return bool(_MARK.fullmatch(text.casefold()))


def skeleton(code: str) -> str:
    """What is left without letter case, accents, spaces, quotes, invisible letters, and zeros that add no value."""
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


def twins(codes: Iterable[str]) -> list[list[str]]:
    """The sets of codes that have one skeleton."""
    alike: dict[str, list[str]] = {}
    for code in codes:
        alike.setdefault(skeleton(code), []).append(code)
    return [group for group in alike.values() if len(group) > 1]


def twin_of(code: str, known: Iterable[str]) -> str | None:
    wanted = skeleton(code)
    return next((other for other in known if other != code and skeleton(other) == wanted), None)
