"""Compiled medians, from which a Huber fit takes its scale."""

import math

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array
from simstudy.base.compiled import kernel

_MIN_RATE = 0.1
"""The lower limit on the rate at which a growing scale catches up with a unit's |residual|.

A residual that grows faster than the scale would never be met. Any limit above 0 leaves the solution unchanged.
"""
_WINDOW_DIVISOR = 200
"""The median change of the scale is first sought in a window whose half-width is the scale divided by this.

A narrow window holds few values that need ordering.
"""
_CROSSING_MARGIN = 1e-4
"""A trial change of the scale stays this fraction of their distance inside the two middle crossing points.

Each unit is then clearly above or below the median.
"""
_WIDENING = 4
"""A search window that misses the median grows by this factor, so that a poor guess costs few passes."""
_MIN_WIDTH = 1e-300
"""A search window grows to at least this half-width, since multiplying would leave a width of 0 unchanged."""


@kernel
def scale_change(residuals: Array, d_fitted: Array, scale: float, tolerance: float) -> float:
    """Return the change in the scale s that solves s = median |r| / MAD_CONSTANT, when the residuals r move with s.

    `d_fitted` is the derivative of each unit's fitted value with respect to s. Each unit has a crossing point: the
    change at which its |r| / MAD_CONSTANT equals the scale. The solution is the median of these points. The two middle
    ones count as equal if they are within `tolerance` times the scale.
    """
    excesses = np.empty(len(d_fitted))
    rates = np.empty(len(d_fitted))
    crossings = np.empty(len(d_fitted))
    for i in range(len(d_fitted)):
        excesses[i] = abs(residuals[i]) - MAD_CONSTANT * scale
        rates[i] = max(math.copysign(1.0, residuals[i]) * d_fitted[i] + MAD_CONSTANT, _MIN_RATE)
        crossings[i] = excesses[i] / rates[i]
    earlier, later = middle_pair(crossings, 0.0, scale / _WINDOW_DIVISOR)
    if not later - earlier > tolerance * scale:
        return later
    # Between the two middle crossing points, the median is the mean of the nearest unit on either side.
    margin = _CROSSING_MARGIN * (later - earlier)
    change = min(max(0.0, earlier + margin), later - margin)
    upper, above = 0, np.inf  # the nearest unit on that side, and its distance
    lower, below = 0, -np.inf
    for i in range(len(d_fitted)):
        distance = excesses[i] - change * rates[i]
        if abs(distance) < max(above, -below):
            if 0 <= distance < above:
                upper, above = i, distance
            elif below < distance < 0:
                lower, below = i, distance
    return float(min(max((excesses[upper] + excesses[lower]) / (rates[upper] + rates[lower]), earlier), later))


@kernel
def middle_pair(values: Array, guess: float, width: float) -> tuple[float, float]:
    """Return the two middle order statistics of `values`, whose mean is the median. They are equal for an odd count.

    Only the values within `width` of `guess` are ordered, and this window is widened until it holds both. The results
    are NaN if it never does, as when the values are NaN.
    """
    first, second = (len(values) - 1) // 2, len(values) // 2
    while width < np.inf:
        low, high = guess - width, guess + width
        count_below = 0
        count_up_to = 0
        for i in range(len(values)):
            count_below += values[i] < low
            count_up_to += values[i] <= high
        if count_below <= first and second < count_up_to:
            in_window = np.empty(count_up_to - count_below + 1)
            count = count_below - count_below  # a literal 0 would have the selection compiled a second time
            for i in range(len(values)):
                in_window[count] = values[i]
                count += (values[i] >= low) & (values[i] <= high)
            lower = _order_statistic(in_window, count, first - count_below)
            upper = _order_statistic(in_window, count, second - count_below)
            return lower, upper
        width = max(_WIDENING * width, _MIN_WIDTH)
    return np.nan, np.nan


@kernel
def _order_statistic(values: Array, count: int, rank: int) -> float:
    """Return the order statistic `rank`, counted from 0, of the first `count` values. It reorders them in place.

    This is Hoare's selection algorithm.
    """
    left, right = 0, count - 1
    while left < right:
        pivot = values[rank]
        i, j = left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            left = i
        if rank < i:
            right = j
    return float(values[rank])
