"""Integer sample sizes for the strata."""

import heapq
import math

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import DesignError


def allocate(measures: Array, sizes: Array, total: int, minimum: int) -> Array:
    """The integers n_h that minimise sum measure_h^2 / n_h, within min(minimum, N_h) <= n_h <= N_h.

    With measure N_h S_h that is Neyman's allocation. Giving each next unit to the stratum whose term it lowers
    most is exact, because every term is convex (Wright 2017).
    """
    floor = np.minimum(max(minimum, 1), sizes)
    if total > sizes.sum():
        raise DesignError(f"a sample of {total:,} is larger than the population of {sizes.sum():,} units.")
    if total < floor.sum():
        raise DesignError(
            f"a sample of {total:,} is too small: {len(sizes):,} strata with a minimum of {max(minimum, 1)} each need "
            f"{floor.sum():,} units. Raise `size`, lower `minimum` or use fewer strata."
        )
    taken, room, weight = floor.tolist(), sizes.tolist(), measures.tolist()

    def claim(stratum: int) -> tuple[float, float, int]:
        # Ties, as between strata without variance, go by population size.
        scale = -1 / math.sqrt(taken[stratum] * (taken[stratum] + 1))
        return weight[stratum] * scale, room[stratum] * scale, stratum

    claims = [claim(stratum) for stratum in range(len(room)) if taken[stratum] < room[stratum]]
    heapq.heapify(claims)
    for _ in range(total - sum(taken)):
        stratum = heapq.heappop(claims)[2]
        taken[stratum] += 1
        if taken[stratum] < room[stratum]:
            heapq.heappush(claims, claim(stratum))
    return np.array(taken)
