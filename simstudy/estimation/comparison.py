"""Tests of an estimator's estimates against unbiased estimates, after Brown, Chambers, Heady and Heasman (2001).

The original tests trust each domain's direct variance, and on skewed data they reject even the true totals. The
versions here ignore differences that are too small to matter, and limit the influence of any single domain. They can
reject an estimator, but they cannot rank two estimators.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import NORMAL_95

TOLERANCE = 0.03
"""The share of an estimate by which it may differ from the unbiased estimate. Only the excess is tested."""
LEVEL = 0.05
"""The significance level of the checks. Each p-value is compared with half of it."""
_CRITICAL_Z = 2.58
"""The number of standard errors beyond which one area's difference is significant (two-sided, at 1%)."""
_MAX_DEGREES_OF_FREEDOM = 1e6
"""The finite value that replaces infinite degrees of freedom in Student's t distribution."""
_MAX_AREA_Z = 2.0
"""The cap on each area's difference, in standard errors, in the test that the areas err in one direction."""
MIN_DOMAINS = 3
"""A comparison appears in the table of checks only if it covers at least this many domains."""
COLUMNS = [
    *("estimator", "indicator", "domains", "intercept", "slope", "line_p", "chi_squared", "chi_squared_p", "overlap"),
    *("total_gap", "total_p", "contradicted", "alarm"),
]
"""The columns of the table of checks against the sample."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """One estimator's estimates of one indicator, tested against unbiased estimates from the same sample.

    The unbiased estimates are called references. Each array has one value for each area.
    """

    indicator: str
    estimates: Array
    mse: Array
    references: Array
    """The unbiased estimates, with NaN for an area that is not compared."""
    variances: Array
    """The sampling variances of the references."""
    area_weights: Array
    """Each area's weight in the sum over all areas: its population size for a mean, and 1 for a total."""
    total_variance: float | None = None
    """The variance of the weighted sum of the references, or None if the references are independent."""
    uses_own_predictions: bool = False
    """Whether the references are the tested estimator's own predictions plus their weighted residuals."""
    degrees_of_freedom: Array | float = np.inf
    """The degrees of freedom of each area's variance. They are finite only under clusters or replicate weights."""

    @cached_property
    def is_compared(self) -> Array:
        """A boolean mask of the areas whose estimate, reference and variance are all finite."""
        return np.asarray(np.isfinite(self.estimates + self.references + self.variances))

    @cached_property
    def differences(self) -> Array:
        """Each area's estimate minus its reference, with 0 for an area that is not compared."""
        return np.where(self.is_compared, self.estimates - self.references, 0.0)

    @cached_property
    def contradicted(self) -> Array:
        """A mask of the areas whose estimate differs from its reference by significantly more than `TOLERANCE`."""
        critical_value = stdtrit(np.minimum(self.degrees_of_freedom, _MAX_DEGREES_OF_FREEDOM), ndtr(_CRITICAL_Z))
        return np.asarray(self.is_compared & (self._excess_z(self._difference_variances) > critical_value))

    @cached_property
    def relative_total_difference(self) -> float:
        """The sum of the estimates minus the sum of the references, as a share of the latter's absolute value."""
        reference_sum = abs(self._weighted_sum(self.references))
        return self._weighted_sum(self.differences) / reference_sum if reference_sum else np.nan

    @cached_property
    def line_p(self) -> float:
        """The p-value of the test that the areas' estimates are too high together, or too low together.

        Skewed residuals make most areas seem too high when none is. So the sum over all areas must also differ from its
        reference, in the same direction and by more than the tolerance. Otherwise the p-value is 1.
        """
        if not self._sum_exceeds_tolerance:
            return 1.0
        return float(min(2 * ndtr(-self._common_direction_z), 1))

    @cached_property
    def total_p(self) -> float:
        """The p-value of the test that the sum of the estimates is within the tolerance of the sum of the references.

        A sample that misses the rare large units gives references that are too low, and its variances do not show it.
        So the individual areas must also differ in the same direction as the sum. Otherwise the p-value is 1.
        """
        if not self._sum_exceeds_tolerance or self._common_direction_z <= 0:
            return 1.0
        variance = self.total_variance
        if variance is None:
            variance = self._weighted_sum(self.variances * self.area_weights)
        if not self.uses_own_predictions:
            variance += self._weighted_sum(np.nan_to_num(self.mse) * self.area_weights)
        excess = abs(self._weighted_sum(self.differences)) - TOLERANCE * abs(self._weighted_sum(self.estimates))
        return float(2 * ndtr(-excess / np.sqrt(variance))) if variance > 0 else 0.0

    @property
    def is_sum_contradicted(self) -> bool:
        """Whether the sample shows that the estimates are too high or too low over all areas together."""
        return min(self.line_p, self.total_p) < LEVEL / 2

    def row(self) -> dict[str, object]:
        """Return this comparison's row of the table of checks, with all of `COLUMNS` except `estimator`."""
        has_mse = self.is_compared & (self.mse >= 0)
        chi_squared = chi_squared_p = overlap = np.nan
        if has_mse.any():
            squares = np.minimum(self._excess_z(self.variances + self.mse)[has_mse], _CRITICAL_Z) ** 2
            chi_squared = squares.sum()
            chi_squared_p = chdtrc(len(squares), chi_squared)
            # With variance v and MSE M, take intervals of half-widths z sqrt(v) and z sqrt(M), where
            # z = 1.96 sqrt(v + M) / (sqrt v + sqrt M). They overlap exactly when this inequality holds.
            overlap = 100 * np.mean((self.differences**2 <= NORMAL_95**2 * (self.variances + self.mse))[has_mse])
        intercept, slope = _least_squares_line(self.estimates[self.is_compared], self.references[self.is_compared])
        alarm = "scattered" if chi_squared_p < LEVEL / 2 else "none"
        if self.is_sum_contradicted:
            alarm = "too high" if self._weighted_sum(self.differences) > 0 else "too low"
        return {
            "indicator": self.indicator,
            "domains": int(self.is_compared.sum()),
            "intercept": intercept,
            "slope": slope,
            "line_p": self.line_p,
            "chi_squared": chi_squared,
            "chi_squared_p": chi_squared_p,
            "overlap": overlap,
            "total_gap": 100 * self.relative_total_difference,
            "total_p": self.total_p,
            "contradicted": int(self.contradicted.sum()),
            "alarm": alarm,
        }

    @property
    def _difference_variances(self) -> Array:
        """The variance of each area's difference between its estimate and its reference.

        If the reference uses the estimator's own predictions, the difference consists of their weighted residuals
        alone. Otherwise the estimate's MSE is added.
        """
        if self.uses_own_predictions:
            return self.variances
        return np.asarray(self.variances + np.maximum(np.nan_to_num(self.mse), 0))

    def _weighted_sum(self, values: Array) -> float:
        """Return the sum of `values` times `area_weights` over the compared areas."""
        return float((values * self.area_weights)[self.is_compared].sum())

    @property
    def _sum_exceeds_tolerance(self) -> bool:
        """Whether the sums of the estimates and of the references differ by more than the tolerance."""
        return abs(self._weighted_sum(self.differences)) > TOLERANCE * abs(self._weighted_sum(self.estimates))

    def _excess_z(self, variances: Array) -> Array:
        """Return the part of each area's absolute difference that exceeds the tolerance, in standard errors."""
        return _standardised(np.maximum(np.abs(self.differences) - TOLERANCE * np.abs(self.estimates), 0), variances)

    @cached_property
    def _common_direction_z(self) -> float:
        """The test statistic for whether the areas differ from their references in the same direction as their sum.

        It is standard normal if the areas differ in that direction by exactly the tolerance, and tends to be negative
        if they differ by less.
        """
        excesses = np.sign(self._weighted_sum(self.differences)) * self.differences - TOLERANCE * np.abs(self.estimates)
        scores = _standardised(excesses, self._difference_variances)[self.is_compared]
        scores = np.clip(scores, -_MAX_AREA_Z, _MAX_AREA_Z)
        return float(scores.sum() / np.sqrt(scores @ scores)) if scores.any() else 0.0


def _standardised(differences: Array, variances: Array) -> Array:
    """Divide the differences by their standard errors.

    Where the variance is 0, as in a census, any difference is certain, so a non-zero difference becomes infinite.
    """
    standard_errors = np.sqrt(np.maximum(variances, 0))
    without_error = np.where(differences == 0, 0, np.copysign(np.inf, differences))
    return np.where(standard_errors > 0, ratio(differences, standard_errors), without_error)


def _least_squares_line(x: Array, y: Array) -> tuple[float, float]:
    """Return the intercept and slope of the least squares regression of `y` on `x`, or NaNs if `x` does not vary."""
    if not len(x) or np.ptp(x) <= 1e-12 * np.abs(x).max():
        return np.nan, np.nan
    slope = float((x - x.mean()) @ (y - y.mean()) / np.sum((x - x.mean()) ** 2))
    return float(y.mean() - slope * x.mean()), slope
