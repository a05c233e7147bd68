"""Numbers that stand for a missing value, and would be taken at their word."""

import re

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import listing
from simstudy.readers.table import Table

_REPEATED_DIGITS = re.compile(r"-?(([1-9])\2{2,}|9{2,}[0-9])(\.9+)?|-9{1,2}")
"""As in -666666666, 9999, 9998 and -99."""
_APART = 3.0
"""A value of that look is suspect if it lies so many times the others' range outside it."""
_FAR_APART = 1000.0
"""From so many times their range, any value is."""
_FEWEST_OTHERS = 8
_FIRST_LOOK = 1000
_MOST_MARKS = 4


def note_sentinels(table: Table, name: str) -> None:
    values = table.numbers(name)
    if not (is_finite := np.isfinite(values)).all():
        values = values[is_finite]
    if len(values) <= _FEWEST_OTHERS:
        return
    marks, others = _marks_at_the_ends(values)
    if len(others) < _FEWEST_OTHERS or others.min() == others.max():
        return
    low, high = others.min(), others.max()

    def is_apart(value: float) -> bool:
        return bool(max(low - value, value - high) > _APART * (high - low) or value < 0 <= low)

    suspects = [mark for mark in marks if is_apart(mark)] or _far_apart(values)
    if suspects:
        rest = values[~np.isin(values, suspects)]
        shown = [f"{value:.15g}" for value in suspects]
        table.warn(
            f"{table.source}: column '{name}' has {listing(shown)} in "
            f"{table.where(np.isin(table.numbers(name), suspects))}, and otherwise runs from {rest.min():,.6g} to "
            f"{rest.max():,.6g}. If that marks a missing value, set `missing_codes: "
            f"[{', '.join(shown)}]` beside `file`."
        )


def _marks_at_the_ends(values: Array) -> tuple[list[float], Array]:
    """The least and the largest values, for as long as they look like marks; and the values that are left."""
    marks: list[float] = []
    while len(values) and len(marks) < _MOST_MARKS:
        ends = [float(end) for end in {values.min(), values.max()} if _REPEATED_DIGITS.fullmatch(f"{end:.15g}")]
        if not ends:
            break
        marks += ends
        values = values[~np.isin(values, ends)]
    return sorted(marks), values


def _far_apart(values: Array) -> list[float]:
    ends, some = (values.min(), values.max()), values[:_FIRST_LOOK]
    for end in ends:
        # The others' range is at least that of some of them, which mostly settles it without a pass over all.
        if len(others := some[some != end]) and _FAR_APART * np.ptp(others) >= ends[1] - ends[0]:
            continue
        rest = values[values != end]
        if len(rest) >= _FEWEST_OTHERS and 0 < _FAR_APART * np.ptp(rest) < min(
            abs(end - rest.min()), abs(end - rest.max())
        ):
            return [float(end)]
    return []
