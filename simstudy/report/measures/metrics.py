"""Performance measures and their Monte Carlo standard errors, by the delta method (Morris, White and Crowther 2019).

Arrays of errors (estimate minus true value) are replicates by domains, with NaN where there is no estimate. Relative
measures are in per cent of the absolute true value, and are NaN where the true value is 0.
"""

from typing import NamedTuple

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import DEFAULT_LEVEL


class Measure(NamedTuple):
    """A performance measure's value in each domain, with each replicate's influence on it.

    The influences give the Monte Carlo standard error, and the methods carry them through arithmetic by the delta
    method. After `mean`, there is a single value, and one influence for each replicate.
    """

    value: Array
    influence: Array
    """Each replicate's contribution to the Monte Carlo error of `value`, as replicates by domains.

    It is centred, is 0 where there is no estimate, and is scaled so that its sum of squares is the Monte Carlo
    variance.
    """

    @property
    def mcse(self) -> Array:
        """The Monte Carlo standard error of `value`."""
        return np.where(np.isnan(self.value), np.nan, np.sqrt((self.influence**2).sum(axis=0)))

    def times(self, factor: Array | float) -> "Measure":
        """Return this measure multiplied by a constant."""
        return Measure(self.value * factor, self.influence * factor)

    def root(self) -> "Measure":
        """Return the square root of this measure, with NaN where it is negative."""
        root = np.sqrt(np.where(self.value < 0, np.nan, self.value))
        return Measure(root, ratio(self.influence, 2 * root))

    def over(self, other: "Measure") -> "Measure":
        """Return this measure divided by `other`, paired by replicate, with NaN where `other` is 0."""
        quotient = ratio(self.value, other.value, np.nan)
        return Measure(quotient, ratio(self.influence - quotient * other.influence, other.value))

    def minus(self, other: "Measure") -> "Measure":
        """Return this measure minus `other`, paired by replicate.

        If one of them has more replicates, its extra replicates are taken to be the last ones.
        """
        influence = np.zeros((max(len(self.influence), len(other.influence)), *self.influence.shape[1:]))
        influence[: len(self.influence)] += self.influence
        influence[: len(other.influence)] -= other.influence
        return Measure(self.value - other.value, influence)

    def plus(self, other: "Measure") -> "Measure":
        """Return the sum of this measure and `other`, paired by replicate as in `minus`."""
        return self.minus(other.times(-1.0))

    def log(self) -> "Measure":
        """Return the natural logarithm of this measure.

        On this scale, a value inflated by one extreme replicate is still large compared with its Monte Carlo error.
        """
        value = np.maximum(self.value, 1e-12)
        return Measure(np.log(value), self.influence / value)

    def by_population(self, count: int | None) -> "Measure":
        """Return this measure with its influences summed within each of `count` pseudo-populations.

        The replicates use the pseudo-populations in turn, and those that share one are not independent. The measure is
        unchanged if `count` is None, or if no two replicates share a pseudo-population.
        """
        if not count or len(self.influence) <= count:
            return self
        sums = np.array([self.influence[population::count].sum(axis=0) for population in range(count)])
        return Measure(self.value, sums * np.sqrt(count / (count - 1)))

    def absolute(self) -> "Measure":
        """Return the absolute value of this measure."""
        return self.times(np.where(self.value < 0, -1.0, 1.0))

    def mean(self) -> "Measure":
        """Return the mean of this measure over the domains that have a value."""
        known = ~np.isnan(self.value)
        if not known.any():
            return Measure(np.array(np.nan), np.zeros(len(self.influence)))
        return Measure(np.array(self.value[known].mean()), self.influence[:, known].mean(axis=1))


def average(values: Array) -> Measure:
    """Return the mean of `values` over the replicates (rows) in each domain, ignoring NaN."""
    known = ~np.isnan(values)
    count = known.sum(axis=0)
    mean = ratio(np.where(known, values, 0).sum(axis=0), count, np.nan)
    return Measure(mean, np.where(known, values - mean, 0) * ratio(1.0, np.sqrt(count * (count - 1.0)), np.nan))


def percent_factors(truth: Array) -> Array:
    """Return the factors that express errors in per cent of the true values: 100 / |truth|, or NaN where that is 0."""
    return ratio(100.0, np.abs(truth), np.nan)


def absolute(errors: Array) -> dict[str, Measure]:
    """Return the `bias`, `mse` and `rmse` of each domain in the units of the response, rather than in per cent."""
    mse = average(errors**2)
    return {"bias": average(errors), "mse": mse, "rmse": mse.root()}


def relative_bias(errors: Array, truth: Array) -> Measure:
    """Return each domain's mean error, in per cent of its true value."""
    return average(errors * percent_factors(truth))


def relative_se(errors: Array, truth: Array) -> Measure:
    """Return the standard deviation of each domain's estimates (divisor R - 1), in per cent of its true value."""
    relative = errors * percent_factors(truth)
    count = (~np.isnan(errors)).sum(axis=0)
    return average((relative - average(relative).value) ** 2).times(ratio(count, count - 1.0, np.nan)).root()


def rrmse(errors: Array, truth: Array) -> Measure:
    """Return each domain's relative root mean squared error, in per cent of its true value."""
    return average((errors * percent_factors(truth)) ** 2).root()


def efficiency(errors: Array, baseline: Array, truth: Array) -> Measure:
    """Return each domain's MSE in per cent of the baseline estimator's, on the replicates that both have.

    `baseline` holds the errors of the baseline estimator.
    """
    both = np.where(np.isnan(errors + baseline), np.nan, percent_factors(truth))
    reference = average((baseline * both) ** 2)
    # Where the baseline is exact, as in a fully sampled domain, its MSE is rounding error.
    reference = reference._replace(value=np.where(reference.value < 1e-20, 0.0, reference.value))
    return average((errors * both) ** 2).over(reference).times(100.0)


def interval_score(lower: Array, upper: Array, level: float = DEFAULT_LEVEL) -> Array:
    """Return the interval score of Gneiting and Raftery (2007), for limits from which the true value was subtracted.

    The score is the interval's width, plus 2 / (1 - level) times the distance by which it misses the true value.
    """
    return np.asarray(upper - lower + round(2 / (1 - level), 9) * (np.maximum(lower, 0) + np.maximum(-upper, 0)))
