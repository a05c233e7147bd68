"""A sample's response, reduced to a few dozen points from which any smooth transformation of it follows."""

import math
from functools import cache

import numpy as np

from simstudy.base.arrays import Array

_FEWEST_POINTS = 8
"""Even a response with next to no range gets so many points."""
_POINTS_PER_LOG = 5
"""Each unit of half the range of the logs adds so many points, which keeps about eight digits."""
_MOST_POINTS = 200
"""No more points are used than this, since each costs a row as long as the sample."""
_LEAST_HALF_RANGE = 1e-9
"""Half the range of the logs counts as at least this, so that a constant response can be divided by it."""


class ResponseCurve:
    """For f smooth in v = log(y + shift), f at the units is `to_polynomial @ f(points) @ polynomials`.

    That is Chebyshev interpolation, with enough points for about eight digits. A search for lambda can therefore
    project the polynomials once, and try each lambda at a cost that does not depend on the sample size.
    """

    def __init__(self, y: Array, shift: float) -> None:
        logs = np.log(y + shift)
        middle = (logs.max() + logs.min()) / 2
        half = max((logs.max() - logs.min()) / 2, _LEAST_HALF_RANGE)
        count = min(_FEWEST_POINTS + math.ceil(_POINTS_PER_LOG * half), _MOST_POINTS)
        nodes, self.to_polynomial = _chebyshev(count)
        self.shift = shift
        self.points = middle + half * nodes
        self.polynomials = rows = np.empty((len(nodes), len(y)))
        rows[0] = 1
        rows[1] = (logs - middle) / half
        doubled = 2 * rows[1]
        for degree in range(2, len(rows)):
            np.multiply(doubled, rows[degree - 1], out=rows[degree])
            rows[degree] -= rows[degree - 2]
        self._averaging = rows.sum(axis=1) @ self.to_polynomial / len(y)
        self.mean_log = self.mean(self.points)

    def mean(self, values: Array) -> float:
        """Return the mean over the units of the function that has these values at the points."""
        return float(self._averaging @ values)


@cache
def _chebyshev(count: int) -> tuple[Array, Array]:
    angles = np.pi * (np.arange(count) + 0.5) / count
    to_polynomial = np.cos(np.arange(count)[:, None] * angles) * 2 / count
    to_polynomial[0] /= 2
    return np.cos(angles), to_polynomial
