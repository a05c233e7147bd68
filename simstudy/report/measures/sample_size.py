"""The sample size at which an estimator's RRMSE reaches a target, from scenarios over `design.size`.

A domain's MSE is a squared bias plus a variance that is proportional to 1 / n - 1 / N, where n is the domain's expected
sample size. So between two simulated sizes the MSE is interpolated linearly in that factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from simstudy.base.arrays import Array, ratio
from simstudy.report.measures.bounds import critical_value, domain_bounds, relative_mcse, root_bias
from simstudy.report.measures.largest_value import largest_true_value
from simstudy.report.measures.metrics import Measure
from simstudy.report.measures.part_summary import PartSummary

INTERPOLATED, EXTRAPOLATED, SMALLEST_SUFFICES = "interpolated", "extrapolated", "at this size or less"
_INTERVAL_LEVEL = 0.05
_EXTRAPOLATION_STEPS = (1, 1.1, 1.3, 1.6, 2, 3)
"""The multiples of the largest simulated size among which an extrapolated size is looked for."""
_SIZE_TOLERANCE = 5e-4
_SAME_SAMPLE = 0.02
"""A domain's expected sample size counts as unchanged if it grows by less than this share."""
_SLOW_FALL = 0.25
"""An MSE does not fall with the sample if it loses less than this share of what a pure variance would lose."""
_AGREEMENT = 3
"""Values that are within this many standard errors of each other may be averaged."""
_MIN_REMAINING = 0.05
"""An extrapolated MSE is at least this share of what a pure variance would be."""


class RequiredSize(NamedTuple):
    size: float
    """NaN if the target is not reached."""
    how: str
    lower: float = np.nan
    """The lower end of a 95% Monte Carlo interval, or NaN if it is below the smallest simulated size."""
    upper: float = np.nan
    """The upper end of that interval, or NaN if it is beyond the range of extrapolation."""
    largest_simulated: float = np.nan


@dataclass(frozen=True)
class SizeCurve:
    """One estimator's squared RRMSE by domain, at each of the simulated sample sizes in rising order."""

    sizes: Array
    mse: Sequence[Measure]
    sample_sizes: Array
    """The expected sample size of each domain (columns) at each simulated size (rows)."""
    population_sizes: Array
    replicates: int

    @staticmethod
    def of(estimator: str, parts: dict[float, PartSummary]) -> "SizeCurve | None":
        """Build the curve from the summaries by sample size, leaving out those in which the estimator is not ranked."""
        ranked = {size: part for size, part in sorted(parts.items()) if estimator in part.relative_mse}
        if not ranked:
            return None
        summaries = list(ranked.values())
        return SizeCurve(
            np.array(list(ranked), dtype=float),
            [part.relative_mse[estimator] for part in summaries],
            np.array([part.domains["sample_size"] for part in summaries], dtype=float),
            summaries[0].domains["population_size"].to_numpy(dtype=float),
            min(len(part.relative_mse[estimator].influence) for part in summaries),
        )

    def for_mean(self, target: float, corrects_bias: bool = True) -> RequiredSize:
        """Find the size at which the mean RRMSE over the domains reaches the target."""
        critical = critical_value(1, self.replicates, _INTERVAL_LEVEL)

        def mean_rrmse(size: float, side: int = 0) -> float:
            rrmse = self.at(size).root()
            mean = rrmse._replace(value=rrmse.value + corrects_bias * np.nan_to_num(root_bias(rrmse))).mean()
            return float(mean.value * np.exp(side * critical * ratio(mean.mcse, mean.value)) if side else mean.value)

        return self._with_interval(
            target, mean_rrmse, lambda size: mean_rrmse(size, -1), lambda size: mean_rrmse(size, 1)
        )

    def for_every_domain(self, target: float) -> RequiredSize:
        """Find the size at which the largest true RRMSE of any domain reaches the target.

        The upper bound of the largest RRMSE needs no correction for the number of domains, because only the bound of
        the truly worst domain has to hold. A domain without estimates never reaches the target.
        """
        pointwise = critical_value(1, self.replicates, _INTERVAL_LEVEL)
        simultaneous = critical_value(len(self.population_sizes) + 1, self.replicates, _INTERVAL_LEVEL)

        def lowest(size: float) -> float:
            mse = self.at(size)
            mean = mse.mean()
            bounds = [domain_bounds(mse, simultaneous)[0].max(), mean.value - simultaneous * mean.mcse]
            return float(np.sqrt(np.max(bounds)))

        def highest(size: float) -> float:
            return float(np.sqrt(domain_bounds(self.at(size), pointwise)[1].max()))

        def largest(size: float) -> float:
            mse = self.at(size)
            is_positive = mse.value > 0
            if not (np.isfinite(mse.value + mse.mcse).all() and is_positive.any()):
                return float(np.sqrt(mse.value.max()))
            logs, errors = self._pooled_logs(mse)
            estimate = np.exp(largest_true_value(logs[is_positive], errors[is_positive]) / 2)
            rrmse = mse.root()
            return float(max(estimate, np.mean(rrmse.value + root_bias(rrmse))))

        return self._with_interval(target, largest, lowest, highest)

    def _pooled_logs(self, mse: Measure) -> tuple[Array, Array]:
        """Return the logarithm of each domain's MSE at one size with its standard error, using all the sizes.

        A domain that is harder than the others at one size usually is so at every size. So its distance from the mean
        is averaged over the sizes, unless the replicates show that the distances differ.
        """
        errors = np.minimum(relative_mcse(mse), 1)  # it exceeds 1 only for an MSE that is extrapolated to nearly 0
        # The logarithm of a noisy mean is too low by half its relative variance.
        logs = np.log(np.where(mse.value > 0, mse.value, np.nan)) + errors**2 / 2
        usable = np.all([item.value > 0 for item in (mse, *self.mse)], axis=0) & (errors > 0)
        if usable.sum() < 2:
            return logs, errors
        pooled = reduce(Measure.plus, (item.log() for item in self.mse)).times(1 / len(self.mse))
        difference = mse.log().minus(pooled)
        shifts = difference.value - difference.value[usable].mean()
        squares = ratio(shifts**2, (difference.mcse**2 + np.mean(difference.mcse[usable] ** 2)) / 2)
        if not squares[usable].mean() < 1 + _AGREEMENT * np.sqrt(2 / usable.sum()):
            return logs, errors
        agrees = usable & (squares < _AGREEMENT**2)
        pooled_errors = relative_mcse(Measure(np.ones(len(logs)), pooled.influence))
        return np.where(agrees, logs - shifts, logs), np.where(agrees, pooled_errors, errors)

    def at(self, size: float) -> Measure:
        """Return each domain's squared RRMSE at a sample size, by interpolation or by extrapolation."""
        if len(same := np.flatnonzero(self.sizes == size)):
            return self.mse[int(same[0])]
        left = int(np.clip(np.searchsorted(self.sizes, size) - 1, 0, len(self.sizes) - 2))
        (first, second), (before, after) = self.sizes[left : left + 2], self.sample_sizes[left : left + 2]
        expected = before + (after - before) * (size - first) / (second - first)
        start, end, factor = (self._variance_factor(values) for values in (before, after, expected))
        # A domain whose own sample does not grow can still gain from the whole sample, through a model.
        has_grown = (after > (1 + _SAME_SAMPLE) * before) & (before > 0)
        by_total = (1 / first - 1 / size) / (1 / first - 1 / second)
        step = np.where(has_grown, ratio(start - factor, start - end), by_total)
        linear = self.mse[left].times(1 - step).plus(self.mse[left + 1].times(step))
        if size < second:
            return linear
        # The slope between two noisy points is used only where it differs from that of an unbiased estimator.
        unbiased = self.mse[-1].times(np.where(has_grown, ratio(factor, end), 1.0))
        excess = linear.minus(unbiased).times(ratio(1.0, self.mse[-1].value))
        critical = critical_value(1, self.replicates)
        differs = (np.abs(excess.value) > critical * excess.mcse) | (
            abs(excess.mean().value) > critical * excess.mean().mcse
        )
        value = np.where(differs, np.maximum(linear.value, _MIN_REMAINING * unbiased.value), unbiased.value)
        return linear._replace(value=value)

    def is_above(self, target: float) -> Array:
        """Mark the domains whose RRMSE at the largest size is above the target beyond Monte Carlo error."""
        return np.asarray(domain_bounds(self.mse[-1], self._simultaneous)[0] > target**2)

    @property
    def has_same_sample(self) -> Array:
        """Marks the domains that get no more units at the largest size than at the smallest."""
        return np.asarray(self.sample_sizes[-1] <= (1 + _SAME_SAMPLE) * self.sample_sizes[0])

    @property
    def falls_slowly(self) -> Array:
        """Marks the domains whose sample grows while, beyond Monte Carlo error, their MSE hardly falls."""
        first, last = (self._variance_factor(self.sample_sizes[row]) for row in (0, -1))
        slowest = 1 - _SLOW_FALL * (1 - ratio(last, first, 1.0))
        # Such an MSE is mostly bias, and is measured far more precisely than the others, so its error is not pooled.
        remaining = _paired_ratio(self.mse[-1], self.mse[0])
        lower = remaining.value * np.exp(-self._simultaneous * ratio(remaining.mcse, remaining.value))
        return np.asarray(~self.has_same_sample & (lower > slowest))

    @cached_property
    def _simultaneous(self) -> float:
        return critical_value(len(self.population_sizes), self.replicates)

    def _variance_factor(self, sample_sizes: Array) -> Array:
        return np.asarray(np.maximum(ratio(1.0, sample_sizes) - ratio(1.0, self.population_sizes), 0))

    def _with_interval(self, target: float, *curves: Callable[[float], float]) -> RequiredSize:
        """Solve for the target on the estimated curve, and on its lower and its upper bound."""
        (size, how), (lower, lower_how), (upper, _) = (self._solve(curve, target) for curve in curves)
        if lower_how == SMALLEST_SUFFICES:
            lower = np.nan
        elif np.isnan(lower):  # even the lower bound of the RRMSE misses the target at every size
            lower = self.sizes[-1]
        lower = float(np.minimum(lower, np.nan_to_num(size, nan=np.inf)))
        return RequiredSize(size, how, lower, float(np.maximum(upper, size)), self.sizes[-1])

    def _solve(self, rrmse: Callable[[float], float], target: float) -> tuple[float, str]:
        """Return the size from which the curve stays at or below the target, and how that size was found."""

        def excess(size: float) -> float:
            return rrmse(size) - target * (1 + 1e-9)

        above = next((size for size in self.sizes[::-1] if not excess(size) <= 0), None)
        if above is None:
            return float(self.sizes[0]), SMALLEST_SUFFICES
        if above < self.sizes[-1]:
            below = self.sizes[self.sizes > above][0]
            if not np.isfinite(excess(above)):
                return float(below), SMALLEST_SUFFICES
            return float(brentq(excess, above, below, rtol=_SIZE_TOLERANCE)), INTERPOLATED
        if len(self.sizes) > 1 and np.isfinite(excess(above)):
            steps = np.minimum(above * np.array(_EXTRAPOLATION_STEPS), self.population_sizes.sum())
            for start, end in pairwise(steps):
                if end > start and excess(end) <= 0:
                    return float(brentq(excess, start, end, rtol=_SIZE_TOLERANCE)), EXTRAPOLATED
        return np.nan, f"not within {above:,.0f}"


def _paired_ratio(top: Measure, bottom: Measure) -> Measure:
    """Divide two measures from scenarios that may have different numbers of replicates."""
    quotient = ratio(top.value, bottom.value, np.nan)
    return Measure(quotient, ratio(top.minus(bottom.times(quotient)).influence, bottom.value))
