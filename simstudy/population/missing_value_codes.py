"""Warning of numbers such as 9999 or -99 that probably mean "missing", but would be treated as real values."""

import re

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.readers.table import Table

_REPEATED_DIGITS = re.compile(r"-?(([1-9])\2{2,}|9{2,}[0-9])(\.9+)?|-9{1,2}")
"""Matches numbers that look like codes for a missing value, such as -666666666, 9999, 9998 and -99."""
_CODE_DISTANCE = 3.0
"""A number that looks like a missing-value code is suspect if it lies this many ranges outside the other values."""
_EXTREME_DISTANCE = 1000.0
"""Any number is suspect, whatever its digits, if it lies this many ranges outside the other values."""
_MIN_OTHER_VALUES = 8
"""A value is judged only if there are at least this many other values to compare it with."""
_LEADING_ROWS = 1000
"""The number of leading rows that are tried first, to avoid a pass over a long column."""
_MAX_CODES = 4
"""The search for missing-value codes in a column stops once it has found this many."""


def note_sentinels(table: Table, name: str) -> None:
    """Warn if the named numeric column has extreme values that are probably codes for a missing value."""
    values = table.numbers(name)
    if not (is_finite := np.isfinite(values)).all():
        values = values[is_finite]
    if len(values) <= _MIN_OTHER_VALUES:
        return
    codes, others = _strip_codes_at_ends(values)
    if len(others) < _MIN_OTHER_VALUES or others.min() == others.max():
        return
    low, high = others.min(), others.max()

    def is_apart(value: float) -> bool:
        return bool(max(low - value, value - high) > _CODE_DISTANCE * (high - low) or value < 0 <= low)

    suspects = [code for code in codes if is_apart(code)] or _isolated_extreme(values)
    if suspects:
        rest = values[~np.isin(values, suspects)]
        shown = [f"{value:.15g}" for value in suspects]
        table.warn(
            f"{table.source}: column '{name}' has {listing(shown)} in "
            f"{table.where(np.isin(table.numbers(name), suspects))}, and otherwise runs from {rest.min():,.6g} to "
            f"{rest.max():,.6g}. If that marks a missing value, set `missing_codes: "
            f"[{', '.join(shown)}]` beside `file`."
        )


def _strip_codes_at_ends(values: Array) -> tuple[list[float], Array]:
    """Strip off the smallest and largest values for as long as they look like missing-value codes, such as -99 or 9999.

    Returns the stripped codes in ascending order, and the values that remain.
    """
    codes: list[float] = []
    while len(values) and len(codes) < _MAX_CODES:
        ends = [float(end) for end in {values.min(), values.max()} if _REPEATED_DIGITS.fullmatch(f"{end:.15g}")]
        if not ends:
            break
        codes += ends
        values = values[~np.isin(values, ends)]
    return sorted(codes), values


def _isolated_extreme(values: Array) -> list[float]:
    """Return [minimum] or [maximum] if that value lies extremely far from all the others, and otherwise []."""
    lowest, highest = values.min(), values.max()
    leading = values[:_LEADING_ROWS]
    for end in (lowest, highest):
        # The leading rows give a lower bound on the range of the other values, which usually rules this end out.
        if len(others := leading[leading != end]) and _EXTREME_DISTANCE * np.ptp(others) >= highest - lowest:
            continue
        rest = values[values != end]
        if len(rest) < _MIN_OTHER_VALUES:
            continue
        distance = min(abs(end - rest.min()), abs(end - rest.max()))
        if 0 < _EXTREME_DISTANCE * np.ptp(rest) < distance:
            return [float(end)]
    return []
