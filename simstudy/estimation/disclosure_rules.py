"""The threshold rule and the p% rule, which decide whether a cell of a table is confidential.

They are the usual rules for primary suppression (Hundepool et al. 2012, Statistical Disclosure Control, chapter 4).
"""

from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.config.schema import ConfidentialConfig

TOO_FEW = "too_few"
DOMINATED = "dominated"


class Contributions(NamedTuple):
    """What the rules need to know of the units in each cell. Every array has one value for each cell."""

    contributors: Array
    largest: Array
    """The largest absolute contribution, without its design weight (x1). It is 0 in a cell without contributors."""
    second_largest: Array
    """The second largest absolute contribution, without its design weight (x2), or 0 if there is none."""
    weighted_total: Array
    """The design-weighted sum of the contributions."""
    absolute_total: Array
    """The design-weighted sum of the contributions' absolute values."""


def contributions_of(values: Array, weights: Array, cells: Groups) -> Contributions:
    """Summarise the units' `values` in each cell. `weights` are the units' design weights."""
    amounts = np.abs(values)
    in_order = np.append(amounts[np.lexsort((-amounts, cells.codes))], [0.0, 0.0])
    starts = np.cumsum(cells.sizes) - cells.sizes
    largest, second = (np.where(cells.sizes > rank, in_order[starts + rank], 0.0) for rank in (0, 1))
    return Contributions(cells.sizes, largest, second, cells.sum(weights * values), cells.sum(weights * amounts))


def marks_of(cells: Contributions, totals: list[Array], rules: ConfidentialConfig) -> Array:
    """Return `too_few`, `dominated` or an empty text for each cell.

    `totals` has each estimator's estimates of the cells' totals. The p% rule takes the smallest of them as T, so that a
    cell is hidden for all estimators or for none. Where no estimator has a total, it takes the design-weighted sum.
    What positive and negative contributions cancel is added back, so that T estimates the sum of absolute values.
    """
    is_dominated = np.zeros(len(cells.contributors), dtype=bool)
    if rules.p is not None:
        smallest = np.fmin.reduce(np.abs([np.full(len(is_dominated), np.nan), *totals]))
        cancelled = cells.absolute_total - np.abs(cells.weighted_total)
        total = np.where(np.isnan(smallest), cells.absolute_total, smallest + cancelled)
        is_dominated = 100 * (total - cells.largest - cells.second_largest) < rules.p * cells.largest
    has_too_few = (cells.contributors > 0) & (cells.contributors < rules.contributors)
    return np.select([has_too_few, is_dominated], [TOO_FEW, DOMINATED], "")


def strictest(marks: list[Array]) -> Array:
    """Combine several marks for the same cells. `too_few` comes before `dominated`."""
    stacked = np.array(marks)
    return np.select([(stacked == mark).any(axis=0) for mark in (TOO_FEW, DOMINATED)], [TOO_FEW, DOMINATED], "")
