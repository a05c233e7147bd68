"""Finding the units that dominate a regression, so that they can be removed (Smith et al. 2021, section 5.2)."""

import numpy as np

from simstudy.base.arrays import Array
from simstudy.models.least_squares import cooks_distances, orthonormal_basis


def most_influential(x: Array, y: Array, count: int) -> list[int]:
    """Return the positions of the `count` most influential units in the least squares regression of `y` on `x`.

    The unit with the largest Cook's distance is removed and the model is refitted, `count` times over.
    """
    remaining, removed = np.arange(len(y)), []
    for _ in range(count):
        worst = int(np.argmax(cooks_distances(orthonormal_basis(x[remaining]), y[remaining])))
        removed.append(int(remaining[worst]))
        remaining = np.delete(remaining, worst)
    return removed
