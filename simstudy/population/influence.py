"""Removing the units that dominate a regression (Smith et al. 2021, section 5.2)."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.models.least_squares import cooks_distances, orthonormal_basis


def most_influential(x: Array, y: Array, count: int) -> list[int]:
    """Take out the unit with the largest Cook's distance and refit, `count` times. Returns their positions."""
    remaining, removed = np.arange(len(y)), []
    for _ in range(count):
        worst = int(np.argmax(cooks_distances(orthonormal_basis(x[remaining]), y[remaining])))
        removed.append(int(remaining[worst]))
        remaining = np.delete(remaining, worst)
    return removed
