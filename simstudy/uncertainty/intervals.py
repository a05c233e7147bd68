"""The MSE and the 95% interval of the neighbour bootstrap."""

import numpy as np
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio

_MOST_DEGREES = 20
"""However many populations are drawn, they all rest on the tail of one sample."""


def over_populations(estimates: Array, errors: Array, truths: Array, per_population: int) -> tuple[Array, Array]:
    """The MSE, and the interval's two ends, from draws (the first axis) that share a population in short runs.

    The real population is one of many that could be, and a rare one has a huge unit that no sample saw. Pooling the
    squared errors would let those few speak for all, so the root MSE is each population's own, averaged. The interval
    does pool them, on the log scale where the figure is positive: such a unit can raise a total, and none lowers it.
    """
    with np.errstate(all="ignore"):
        is_relative = ~(truths <= 0).any(axis=0)
        level = np.where(is_relative, np.median(truths, axis=0), 1.0)
        squares = (errors / np.where(is_relative, truths, 1.0)) ** 2
        runs = np.split(squares, range(per_population, len(squares), per_population))
        mse = (level * _mean(np.sqrt([_mean(run) for run in runs]))) ** 2

        reach = stdtrit(min(max(len(runs) - 1, 1), _MOST_DEGREES), 0.975)
        factor = np.exp(reach * np.sqrt(_mean(np.log1p(errors / truths) ** 2)))
        half_width = reach * level * np.sqrt(_mean(squares))
        is_logged = is_relative & (estimates > 0) & ~(errors + truths <= 0).any(axis=0)
        logged, plain = [estimates / factor, estimates * factor], [estimates - half_width, estimates + half_width]
    return mse, np.where(is_logged, logged, plain)


def _mean(values: Array) -> Array:
    known = ~np.isnan(values)
    return ratio(np.where(known, values, 0).sum(axis=0), known.sum(axis=0), np.nan)
