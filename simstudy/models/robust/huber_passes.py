"""The passes over the sample that a step of `HuberEquations` makes."""

import math

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array
from simstudy.base.compiled import kernel

_LEAST_RATE = 0.1
"""A unit that outruns the scale never meets it, so it gets this rate; any above 0 leaves the solution where it is."""
_WINDOWS_IN_SCALE = 200
"""The median change is first sought within the scale over this, because few values there need ordering."""
_MARGIN = 1e-4
"""A trial change keeps this share of their distance from two meetings, so that each unit has a clear side."""
_WIDENING = 4
"""A window that misses the median grows by this factor, so that a poor guess costs few passes."""
_LEAST_WIDTH = 1e-300
"""A window grows to at least this, since one of width 0 would stay so."""


@kernel
def sides_of(residuals: Array, bound: float) -> Array:
    """Return each residual's side: 0 below -bound, 1 up to 0, 2 up to bound, 3 above."""
    sides = np.empty(len(residuals), np.int8)
    for i in range(len(residuals)):
        sides[i] = int(residuals[i] >= -bound) + int(residuals[i] > 0) + int(residuals[i] > bound)
    return sides


@kernel
def move_units(
    rows: Array, weights: Array, by_side: Array, residuals: Array, before: Array, after: Array, sums: Array
) -> int:
    """Bring `sums` up to date for the units that changed side, and count those. Its rows are those of a `_System`."""
    size = len(rows)
    count = 0
    for i in range(len(residuals)):
        if before[i] != after[i]:
            count += 1
            inside = weights[i] * (by_side[0, after[i]] - by_side[0, before[i]])
            clipped = weights[i] * (by_side[1, after[i]] - by_side[1, before[i]])
            for j in range(size):
                for k in range(size):
                    sums[j, k] += inside * rows[j, i] * rows[k, i]
                sums[size, j] += inside * rows[j, i] * residuals[i]
                sums[size + 1, j] += clipped * rows[j, i]
    return count


@kernel
def scale_change(residuals: Array, drift: Array, scale: float, tolerance: float) -> float:
    """Return the change that solves for the scale.

    Each unit's |r| / MAD_CONSTANT meets the scale after some change in it, and the solution is the median of these.
    """
    gaps = np.empty(len(drift))
    rates = np.empty(len(drift))
    meetings = np.empty(len(drift))
    for i in range(len(drift)):
        gaps[i] = abs(residuals[i]) - MAD_CONSTANT * scale
        rates[i] = max(math.copysign(1.0, residuals[i]) * drift[i] + MAD_CONSTANT, _LEAST_RATE)
        meetings[i] = gaps[i] / rates[i]
    earlier, later = middle_pair(meetings, 0.0, scale / _WINDOWS_IN_SCALE)
    if not later - earlier > tolerance * scale:
        return later
    # Between the two middle meetings the median is the mean of the nearest unit on either side.
    margin = _MARGIN * (later - earlier)
    change = min(max(0.0, earlier + margin), later - margin)
    upper, above = 0, np.inf  # the nearest unit on that side, and its distance
    lower, below = 0, -np.inf
    for i in range(len(drift)):
        distance = gaps[i] - change * rates[i]
        if abs(distance) < max(above, -below):
            if 0 <= distance < above:
                upper, above = i, distance
            elif below < distance < 0:
                lower, below = i, distance
    return float(min(max((gaps[upper] + gaps[lower]) / (rates[upper] + rates[lower]), earlier), later))


@kernel
def middle_pair(values: Array, guess: float, width: float) -> tuple[float, float]:
    """The two values whose mean is the median. Only those in a window round the guess need ordering."""
    first, second = (len(values) - 1) // 2, len(values) // 2
    while width < np.inf:
        low, high = guess - width, guess + width
        under = 0
        up_to = 0
        for i in range(len(values)):
            under += values[i] < low
            up_to += values[i] <= high
        if under <= first and second < up_to:
            near = np.empty(up_to - under + 1)
            count = 0
            for i in range(len(values)):
                near[count] = values[i]
                count += (values[i] >= low) & (values[i] <= high)
            return _select(near, count, first - under), _select(near, count, second - under)
        width = max(_WIDENING * width, _LEAST_WIDTH)
    return np.nan, np.nan


@kernel
def _select(values: Array, count: int, rank: int) -> float:
    """Hoare's selection among the first so many values, which it reorders."""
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
