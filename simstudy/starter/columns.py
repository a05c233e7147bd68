"""What the columns of a file could be good for, judged against the response."""

import itertools
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, weighted_median
from simstudy.tables.table import Table

_LIKE_AN_ID = re.compile(r"(^|[\W_])(id|key|code|number|nr|no)$|^id[\W_]", re.IGNORECASE)
_LIKE_A_SIZE = re.compile(r"employ|staff|worker|persons|size|^(wp|fte|emp)$", re.IGNORECASE)
_LIKE_A_WEIGHT = re.compile(r"weight|^(w|wt|wgt|pw)$", re.IGNORECASE)
_MOST_PAIRED = 12
_MOST_CLASSES = 6
"""A column with no more values than this is a classification, and no measure."""


def find_id(table: Table, others: Collection[str]) -> str | None:
    """A complete column without repeats, that is named like an id or counts the rows."""
    for name in (name for name in table.readable() if name not in others):
        if not table.column(name).values.null_count and table.count_distinct(name) == len(table):
            values = table.numbers_if_clean(name)
            if _LIKE_AN_ID.search(name) or (values is not None and (np.diff(values) == 1).all()):
                return name
    return None


def find_weights(sample: Table, register: Table) -> str | None:
    named = [name for name in sample.readable() if _LIKE_A_WEIGHT.search(name) and name not in register]
    return named[0] if len(named) == 1 else None


def quantities(table: Table, others: Collection[str]) -> dict[str, Array]:
    """The columns that could be amounts: numbers that vary, are mostly there and are seldom negative."""
    found = {}
    for name in (name for name in table.readable() if name not in others and not _LIKE_AN_ID.search(name)):
        table.quantities.add(name)
        values = table.numbers_if_clean(name)
        if (
            values is not None
            and (values >= 0).mean() > 0.6
            and table.count_distinct(name) > 2
            and not np.isinf(values).any()
        ):
            found[name] = values
    return found


def disguises(y: Array, columns: Mapping[str, Array]) -> dict[str, str]:
    """The columns that give the response away, and how. Of a pair that does, the later one in the file."""
    found = {name: why for name, x in columns.items() if (why := _alone(y, x))}
    with np.errstate(all="ignore"):
        for first, second in itertools.combinations([name for name in columns if name not in found][:_MOST_PAIRED], 2):
            a, b = columns[first], columns[second]
            if not {first, second} & found.keys() and any(
                _is_multiple(y, x) for x in (a + b, a - b, a * b, a / b, b / a, a * (1 + b), a * (1 + b / 100))
            ):
                found[second] = f"with '{first}' it gives the response exactly"
    return found


def _alone(y: Array, x: Array) -> str | None:
    both = ~np.isnan(x + y)
    if both.sum() < 10 or not (np.ptp(x[both]) and np.ptp(y[both])):
        return None
    x, y = x[both], y[both]
    if _is_multiple(y, x):
        return "it is the response in another unit"
    if abs(rank_correlation(x, y)) > 0.9995 or (np.diff(x[np.lexsort((x, y))]) >= 0).all():
        return "it ranks the units as the response does"
    return None


def _is_multiple(y: Array, x: Array) -> bool:
    """But for rounding, in nineteen of twenty rows."""
    known = np.isfinite(x + y) & (y != 0) & (x != 0)
    if known.sum() < max(10, np.count_nonzero(np.nan_to_num(y)) / 2):
        return False
    ratios = y[known] / x[known]
    return bool(np.mean(np.abs(ratios / np.median(ratios) - 1) < 0.002) > 0.95)


def rank_correlation(x: Array, y: Array) -> float:
    ranks = pd.DataFrame({"x": x, "y": y}).dropna().rank()
    return float(np.nan_to_num(ranks.corr().to_numpy()[0, 1]))


def explained(y: Array, x: Array, weights: Array) -> float:
    """The share of the absolute deviations from the median that the best multiple of x removes."""
    x = np.maximum(np.nan_to_num(x), 0)
    if not (x > 0).any():
        return -np.inf
    slope = weighted_median(y[x > 0] / x[x > 0], (weights * x)[x > 0])
    return float(1 - weights @ np.abs(y - slope * x) / max(weights @ np.abs(y - weighted_median(y, weights)), 1e-300))


def find_size(y: Array, columns: Mapping[str, Array]) -> tuple[str, str] | None:
    """A second measure of a unit's size, and why that one."""
    correlations = {name: rank_correlation(x, y) for name, x in columns.items()}
    useful = [
        name for name, value in correlations.items() if value > 0.2 and len(np.unique(columns[name])) > _MOST_CLASSES
    ]
    named = [name for name in useful if _LIKE_A_SIZE.search(name)]
    if not useful:
        return None
    # A size class is named like the measure that it is cut from, which has more values.
    name = (
        max(named, key=lambda name: len(np.unique(columns[name])))
        if named
        else max(useful, key=correlations.__getitem__)
    )
    why = "it is named like a size, and its" if named else "of the other columns it has the highest"
    return name, f"{why} rank correlation with the response {'is' if named else 'at'} {correlations[name]:.2f}"
