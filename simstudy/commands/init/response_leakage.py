"""Columns that give the response away, and so cannot be known before the survey."""

import itertools
from collections.abc import Mapping

import numpy as np

from simstudy.base.arrays import Array
from simstudy.commands.init.association import rank_correlation

_MOST_PAIRED = 12
"""Only so many columns are tried in pairs, since the pairs grow with their square."""
_FEWEST_ROWS = 10
_SAME_ORDER = 0.9995
_ROUNDING = 0.002
"""A multiple may be off by this share, because the file's values are rounded."""


def disguises(y: Array, columns: Mapping[str, Array]) -> dict[str, str]:
    """Return the columns that give the response away, and how. Of a pair that does, it is the later one in the file."""
    found = {}
    for name, x in columns.items():
        if why := _alone(y, x):
            found[name] = why
    others = [name for name in columns if name not in found][:_MOST_PAIRED]
    for first, second in itertools.combinations(others, 2):
        if first not in found and second not in found and _together(y, columns[first], columns[second]):
            found[second] = f"with '{first}' it gives the response exactly"
    return found


def _alone(y: Array, x: Array) -> str | None:
    both = np.isfinite(x + y)
    x, y = x[both], y[both]
    if len(y) < _FEWEST_ROWS or not (np.ptp(x) and np.ptp(y)):
        return None
    if _is_multiple(y, x):
        return "it is the response in another unit"
    never_falls = (np.diff(x[np.lexsort((x, y))]) >= 0).all()
    if never_falls or abs(rank_correlation(x, y)) > _SAME_ORDER:
        return "it ranks the units as the response does"
    return None


def _together(y: Array, a: Array, b: Array) -> bool:
    with np.errstate(all="ignore"):
        return any(_is_multiple(y, x) for x in (a + b, a - b, a * b, a / b, b / a, a * (1 + b), a * (1 + b / 100)))


def _is_multiple(y: Array, x: Array) -> bool:
    """Whether y is a multiple of x in nineteen of twenty rows."""
    known = np.isfinite(x + y) & (y != 0) & (x != 0)
    if known.sum() < max(_FEWEST_ROWS, np.count_nonzero(np.nan_to_num(y)) / 2):
        return False
    ratios = y[known] / x[known]
    return bool(np.mean(np.abs(ratios / np.median(ratios) - 1) < _ROUNDING) > 0.95)
