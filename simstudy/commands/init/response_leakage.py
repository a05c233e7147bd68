"""Detecting columns that leak the response: they are computed from it, so they cannot be known before the survey."""

import itertools
from collections.abc import Mapping

import numpy as np

from simstudy.base.arrays import Array
from simstudy.commands.init.association import rank_correlation

_MAX_COLUMNS_PAIRED = 12
"""The number of columns that are tried in pairs. It is limited because the pairs grow with its square."""
_MIN_ROWS = 10
"""The number of complete rows that is needed to judge whether a column leaks the response."""
_SAME_ORDER_CORRELATION = 0.9995
"""A column leaks the response if their rank correlation exceeds this in absolute value."""
_ROUNDING_TOLERANCE = 0.002
"""The relative error allowed in an exact multiple, because the file's values are rounded."""


def leaking_columns(y: Array, columns: Mapping[str, Array]) -> dict[str, str]:
    """Return the columns that leak the response `y`, each with a clause that says how.

    If two columns give the response only together, the one that comes later in the file is returned.
    """
    reasons = {}
    for name, x in columns.items():
        if reason := _how_column_leaks(y, x):
            reasons[name] = reason
    others = [name for name in columns if name not in reasons][:_MAX_COLUMNS_PAIRED]
    for first, second in itertools.combinations(others, 2):
        if first not in reasons and second not in reasons and _pair_leaks(y, columns[first], columns[second]):
            reasons[second] = f"with '{first}' it gives the response exactly"
    return reasons


def _how_column_leaks(y: Array, x: Array) -> str | None:
    """Return a clause that says how the column `x` by itself leaks the response `y`, or None if it does not."""
    is_complete = np.isfinite(x + y)
    x, y = x[is_complete], y[is_complete]
    if len(y) < _MIN_ROWS or not (np.ptp(x) and np.ptp(y)):
        return None
    if _is_multiple(y, x):
        return "it is the response in another unit"
    never_falls = (np.diff(x[np.lexsort((x, y))]) >= 0).all()
    if never_falls or abs(rank_correlation(x, y)) > _SAME_ORDER_CORRELATION:
        return "it ranks the units as the response does"
    return None


def _pair_leaks(y: Array, a: Array, b: Array) -> bool:
    """Whether y is a multiple of the sum, difference, product or ratio of a and b, or of a grown at the rate b."""
    with np.errstate(all="ignore"):
        return any(_is_multiple(y, x) for x in (a + b, a - b, a * b, a / b, b / a, a * (1 + b), a * (1 + b / 100)))


def _is_multiple(y: Array, x: Array) -> bool:
    """Whether y is a constant multiple of x, up to rounding, in over 95% of the rows in which both are non-zero."""
    known = np.isfinite(x + y) & (y != 0) & (x != 0)
    if known.sum() < max(_MIN_ROWS, np.count_nonzero(np.nan_to_num(y)) / 2):
        return False
    ratios = y[known] / x[known]
    return bool(np.mean(np.abs(ratios / np.median(ratios) - 1) < _ROUNDING_TOLERANCE) > 0.95)
