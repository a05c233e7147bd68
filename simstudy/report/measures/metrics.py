"""Performance measures and their Monte Carlo standard errors, by the delta method (Morris, White and Crowther 2019).

Arrays are replicates by domains, with NaN where there is no estimate. Relative measures are in per cent of the
truth's absolute value, and NaN where the truth is 0.
"""

from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import DEFAULT_LEVEL


class Measure(NamedTuple):
    """A figure for each domain, and each replicate's influence on it."""

    value: Array
    influence: Array
    """Centred, 0 where there is no estimate, and scaled so that its sum of squares is the Monte Carlo variance."""

    @property
    def mcse(self) -> Array:
        return np.where(np.isnan(self.value), np.nan, np.sqrt((self.influence**2).sum(axis=0)))

    def times(self, factor: Array | float) -> "Measure":
        return Measure(self.value * factor, self.influence * factor)

    def root(self) -> "Measure":
        root = np.sqrt(np.where(self.value < 0, np.nan, self.value))
        return Measure(root, ratio(self.influence, 2 * root))

    def over(self, other: "Measure") -> "Measure":
        quotient = ratio(self.value, other.value, np.nan)
        return Measure(quotient, ratio(self.influence - quotient * other.influence, other.value))

    def minus(self, other: "Measure") -> "Measure":
        """The difference, paired by replicate. The longer of the two has replicates that the other lacks."""
        influence = np.zeros((max(len(self.influence), len(other.influence)), *self.influence.shape[1:]))
        influence[: len(self.influence)] += self.influence
        influence[: len(other.influence)] -= other.influence
        return Measure(self.value - other.value, influence)

    def log(self) -> "Measure":
        """On this scale a figure that one wild replicate blew up still stands out from its own Monte Carlo error."""
        value = np.maximum(self.value, 1e-12)
        return Measure(np.log(value), self.influence / value)

    def by_population(self, count: int | None) -> "Measure":
        """When the replicates take so many populations in turn, those of one population are not independent."""
        if not count or len(self.influence) <= count:
            return self
        sums = np.array([self.influence[first::count].sum(axis=0) for first in range(count)])
        return Measure(self.value, sums * np.sqrt(count / (count - 1)))

    def absolute(self) -> "Measure":
        return self.times(np.where(self.value < 0, -1.0, 1.0))

    def mean(self) -> "Measure":
        """The mean over the domains that have a value."""
        known = ~np.isnan(self.value)
        if not known.any():
            return Measure(np.array(np.nan), np.zeros(len(self.influence)))
        return Measure(np.array(self.value[known].mean()), self.influence[:, known].mean(axis=1))


def average(values: Array) -> Measure:
    known = ~np.isnan(values)
    count = known.sum(axis=0)
    mean = ratio(np.where(known, values, 0).sum(axis=0), count, np.nan)
    return Measure(mean, np.where(known, values - mean, 0) * ratio(1.0, np.sqrt(count * (count - 1.0)), np.nan))


def percent_of(truth: Array) -> Array:
    return ratio(100.0, np.abs(truth), np.nan)


def absolute(errors: Array) -> dict[str, Measure]:
    """The measures in the response's own units."""
    mse = average(errors**2)
    return {"bias": average(errors), "mse": mse, "rmse": mse.root()}


def relative_bias(errors: Array, truth: Array) -> Measure:
    return average(errors * percent_of(truth))


def relative_se(errors: Array, truth: Array) -> Measure:
    """The estimates' standard deviation, with divisor R - 1."""
    relative = errors * percent_of(truth)
    count = (~np.isnan(errors)).sum(axis=0)
    return average((relative - average(relative).value) ** 2).times(ratio(count, count - 1.0, np.nan)).root()


def rrmse(errors: Array, truth: Array) -> Measure:
    return average((errors * percent_of(truth)) ** 2).root()


def efficiency(errors: Array, baseline: Array, truth: Array) -> Measure:
    """100 MSE / the baseline's MSE, on the replicates that both have."""
    both = np.where(np.isnan(errors + baseline), np.nan, percent_of(truth))
    reference = average((baseline * both) ** 2)
    # Where the baseline is exact, as in a fully sampled domain, its MSE is rounding error.
    reference = reference._replace(value=np.where(reference.value < 1e-20, 0.0, reference.value))
    return average((errors * both) ** 2).over(reference).times(100.0)


def interval_score(lower: Array, upper: Array, level: float = DEFAULT_LEVEL) -> Array:
    """For a truth of 0: the width, plus any miss times 2 / (1 - level) (Gneiting and Raftery 2007)."""
    return np.asarray(upper - lower + round(2 / (1 - level), 9) * (np.maximum(lower, 0) + np.maximum(-upper, 0)))
