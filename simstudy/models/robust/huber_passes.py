"""The passes over the sample that a step of `HuberEquations` makes."""

import math

import numpy as np

from simstudy.base.arrays import Array
from simstudy.base.compiled import kernel

MAD_CONSTANT = 0.6745


@kernel
def sides_of(residuals: Array, bound: float) -> Array:
    """0 below -bound, 1 up to 0, 2 up to bound, 3 above."""
    sides = np.empty(len(residuals), np.int8)
    for i in range(len(residuals)):
        sides[i] = int(residuals[i] >= -bound) + int(residuals[i] > 0) + int(residuals[i] > bound)
    return sides


@kernel
def move_units(
    rows: Array, weights: Array, by_side: Array, residuals: Array, before: Array, after: Array, sums: Array
) -> int:
    """Bring `sums` up to date for the units that changed side, and count those. Its rows are those of a `_System`."""
    size, count = len(rows), 0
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
    """Each unit's |r| / 0.6745 meets the scale after some change in it. The median change solves for the scale."""
    gaps, rates, meetings = np.empty(len(drift)), np.empty(len(drift)), np.empty(len(drift))
    for i in range(len(drift)):
        gaps[i] = abs(residuals[i]) - MAD_CONSTANT * scale
        # A unit that outruns the scale never meets it. Any positive rate leaves the solution where it is.
        rates[i] = max(math.copysign(1.0, residuals[i]) * drift[i] + MAD_CONSTANT, 0.1)
        meetings[i] = gaps[i] / rates[i]
    earlier, later = middle_pair(meetings, 0.0, scale / 200)
    if not later - earlier > tolerance * scale:
        return later
    # Between the two middle meetings the median is the mean of the nearest unit on either side.
    margin = 1e-4 * (later - earlier)
    change, upper, lower, above, below = min(max(0.0, earlier + margin), later - margin), 0, 0, np.inf, -np.inf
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
        low, high, under, up_to = guess - width, guess + width, 0, 0
        for i in range(len(values)):
            under += values[i] < low
            up_to += values[i] <= high
        if under <= first and second < up_to:
            near, count = np.empty(up_to - under + 1), 0
            for i in range(len(values)):
                near[count] = values[i]
                count += (values[i] >= low) & (values[i] <= high)
            return _select(near, count, first - under), _select(near, count, second - under)
        width = max(4 * width, 1e-300)
    return np.nan, np.nan


@kernel
def _select(values: Array, count: int, rank: int) -> float:
    """Hoare's selection among the first so many values, which it reorders."""
    left, right = 0, count - 1
    while left < right:
        pivot, i, j = values[rank], left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        left, right = i if j < rank else left, j if rank < i else right
    return float(values[rank])
