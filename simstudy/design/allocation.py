"""Optimal allocation of a fixed total sample size to strata, in whole numbers."""

import heapq
import math

import numpy as np

from simstudy.base.arrays import Array
from simstudy.errors import DesignError


def allocate(measures: Array, stratum_sizes: Array, total: int, minimum: int) -> Array:
    """Allocate a sample of `total` units to the strata, and return each stratum's sample size n_h.

    The n_h are the integers that minimise sum measure_h^2 / n_h, subject to min(minimum, N_h) <= n_h <= N_h, where N_h
    is the stratum's size. A `minimum` of 0 counts as 1. With the measure N_h S_h, this is Neyman allocation.

    Each further unit goes to the stratum whose term it lowers most. That gives the exact optimum, because every term is
    convex (Wright 2017).
    """
    min_sizes = np.minimum(max(minimum, 1), stratum_sizes)
    if total > stratum_sizes.sum():
        raise DesignError(
            f"a sample of {total:,} is larger than the population of {stratum_sizes.sum():,} units. Lower `size`."
        )
    if total < min_sizes.sum():
        raise DesignError(
            f"a sample of {total:,} is too small: {len(stratum_sizes):,} strata with a minimum of {max(minimum, 1)} "
            f"each need {min_sizes.sum():,} units. Raise `size`, lower `minimum` or use fewer strata."
        )
    sample_sizes, max_sizes, measure_of = min_sizes.tolist(), stratum_sizes.tolist(), measures.tolist()

    def priority(stratum: int) -> tuple[float, float, int]:
        """Return a sort key that is lowest for the stratum that gains most from one more unit."""
        # Ties, such as those between strata with zero variance, are broken by population size.
        scale = -1 / math.sqrt(sample_sizes[stratum] * (sample_sizes[stratum] + 1))
        return measure_of[stratum] * scale, max_sizes[stratum] * scale, stratum

    queue = [priority(stratum) for stratum in range(len(max_sizes)) if sample_sizes[stratum] < max_sizes[stratum]]
    heapq.heapify(queue)
    for _ in range(total - sum(sample_sizes)):
        stratum = heapq.heappop(queue)[2]
        sample_sizes[stratum] += 1
        if sample_sizes[stratum] < max_sizes[stratum]:
            heapq.heappush(queue, priority(stratum))
    return np.array(sample_sizes)
