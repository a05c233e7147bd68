"""Chebyshev interpolation over a sample's responses, which makes the search for a transformation's lambda fast."""

import math
from functools import cache

import numpy as np

from simstudy.base.arrays import Array

_MIN_POINTS = 8
"""The smallest number of interpolation points, which a response with almost no range gets."""
_POINTS_PER_LOG = 5
"""The number of points added per unit of half the range of log(y + shift). It keeps about eight digits."""
_MAX_POINTS = 200
"""The limit on the number of interpolation points, since each costs a row as long as the sample."""
_MIN_HALF_RANGE = 1e-9
"""The lower limit on half the range of the logs, so that a constant response causes no division by 0."""


class ResponseCurve:
    """Represents any smooth function of a sample's responses by its values at a few dozen interpolation points.

    If f is smooth in v = log(y + shift), its values at the units are `to_polynomial @ f(points) @ polynomials`. That is
    Chebyshev interpolation, with enough points for about eight digits. A search for lambda can therefore project the
    polynomials once, and try each lambda at a cost that does not depend on the sample size.
    """

    def __init__(self, y: Array, shift: float) -> None:
        logs = np.log(y + shift)
        middle = (logs.max() + logs.min()) / 2
        half_range = max((logs.max() - logs.min()) / 2, _MIN_HALF_RANGE)
        count = min(_MIN_POINTS + math.ceil(_POINTS_PER_LOG * half_range), _MAX_POINTS)
        nodes, self.interpolation_matrix = _chebyshev_transform(count)
        self.shift = shift
        self.points = middle + half_range * nodes
        """The interpolation points, as values of log(y + shift)."""
        self.polynomials = rows = np.empty((len(nodes), len(y)))
        """The Chebyshev polynomials at the units, with shape (points, units). Row k has degree k."""
        rows[0] = 1
        rows[1] = (logs - middle) / half_range
        doubled = 2 * rows[1]
        for degree in range(2, len(rows)):
            np.multiply(doubled, rows[degree - 1], out=rows[degree])
            rows[degree] -= rows[degree - 2]
        self._averaging = rows.sum(axis=1) @ self.interpolation_matrix / len(y)
        self.mean_log = self.mean(self.points)
        """The mean of log(y + shift) over the units."""

    def mean(self, values: Array) -> float:
        """Return the sample mean of a smooth function of the response, given its values at the interpolation points."""
        return float(self._averaging @ values)


@cache
def _chebyshev_transform(count: int) -> tuple[Array, Array]:
    """Return `count` Chebyshev nodes on [-1, 1], and the matrix that turns values there into Chebyshev coefficients."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    interpolation_matrix = np.cos(np.arange(count)[:, None] * angles) * 2 / count
    interpolation_matrix[0] /= 2
    return np.cos(angles), interpolation_matrix
