"""Checks of an estimator's figures against unbiased ones, after Brown, Chambers, Heady and Heasman (2001).

Their own tests trust each domain's direct variance, and on skewed data reject even the true totals. These ignore gaps
too small to matter, and let no single domain decide for all. They can reject an estimator, though not rank two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.base.intervals import NORMAL_95

TOLERANCE = 0.03
"""A gap counts by how much it exceeds this share of the estimate."""
LEVEL = 0.05
_CONTRADICTION = 2.58
"""The standard errors from which one domain's gap is no chance: a normal's 99%."""
_MANY_DEGREES = 1e6
_LARGEST_VOTE = 2.0
"""In the test of a common lean, a domain's gap counts up to so many standard errors."""
FEWEST_DOMAINS = 3
COLUMNS = [
    *("estimator", "indicator", "domains", "intercept", "slope", "line_p", "chi_squared", "chi_squared_p", "overlap"),
    *("total_gap", "total_p", "contradicted", "alarm"),
]


@dataclass(frozen=True, eq=False)
class Comparison:
    """One estimator's figures for one indicator, beside unbiased ones. Arrays are by area."""

    indicator: str
    estimates: Array
    mse: Array
    references: Array
    """NaN for an area that is not compared."""
    variances: Array
    """Those of the references."""
    sizes: Array
    """What each area's figure counts for in the whole."""
    total_variance: float | None = None
    """That of the references' whole; None if they are independent."""
    is_own: bool = False
    """Whether the references are the estimator's own predictions, plus their weighted residuals."""
    degrees: Array | float = np.inf
    """The degrees of freedom of each area's variance, where clusters make them few."""

    @cached_property
    def is_compared(self) -> Array:
        return np.asarray(np.isfinite(self.estimates + self.references + self.variances))

    @cached_property
    def gaps(self) -> Array:
        """Positive where the estimate is too high."""
        return np.where(self.is_compared, self.estimates - self.references, 0.0)

    @cached_property
    def contradicted(self) -> Array:
        """Marks the areas whose own sample speaks against their estimate."""
        reach = stdtrit(np.minimum(self.degrees, _MANY_DEGREES), ndtr(_CONTRADICTION))
        return np.asarray(self.is_compared & (self._excess(self._gap_variances) > reach))

    @cached_property
    def total_gap(self) -> float:
        """The estimates' whole over the references', less 1."""
        whole = abs(self._whole(self.references))
        return self._whole(self.gaps) / whole if whole else np.nan

    @cached_property
    def line_p(self) -> float:
        """Whether the areas lean to one side together.

        Skewed residuals make most areas seem too high when none is, so the whole must lean the same way.
        """
        if not self._is_whole_off:
            return 1.0
        return float(min(2 * ndtr(-self._lean), 1))

    @cached_property
    def total_p(self) -> float:
        """Whether the whole is off.

        A sample that misses the rare large units is too low, and does not know. So the areas must lean the same way.
        """
        if not self._is_whole_off or self._lean <= 0:
            return 1.0
        variance = self._whole(self.variances * self.sizes) if self.total_variance is None else self.total_variance
        if not self.is_own:
            variance += self._whole(np.nan_to_num(self.mse) * self.sizes)
        excess = abs(self._whole(self.gaps)) - TOLERANCE * abs(self._whole(self.estimates))
        return float(2 * ndtr(-excess / np.sqrt(variance))) if variance > 0 else 0.0

    @property
    def is_whole_contradicted(self) -> bool:
        return min(self.line_p, self.total_p) < LEVEL / 2

    def row(self) -> dict[str, object]:
        """The table's columns, but for the estimator."""
        has_mse = self.is_compared & (self.mse >= 0)
        chi_squared = chi_squared_p = overlap = np.nan
        if has_mse.any():
            squares = np.minimum(self._excess(self.variances + self.mse)[has_mse], _CONTRADICTION) ** 2
            chi_squared = squares.sum()
            chi_squared_p = chdtrc(len(squares), chi_squared)
            # Intervals of z sqrt(v) and z sqrt(M), with z = 1.96 sqrt(v + M) / (sqrt v + sqrt M), meet just then.
            overlap = 100 * np.mean((self.gaps**2 <= NORMAL_95**2 * (self.variances + self.mse))[has_mse])
        intercept, slope = _line(self.estimates[self.is_compared], self.references[self.is_compared])
        alarm = "scattered" if chi_squared_p < LEVEL / 2 else "none"
        if self.is_whole_contradicted:
            alarm = "too high" if self._whole(self.gaps) > 0 else "too low"
        return {
            "indicator": self.indicator,
            "domains": int(self.is_compared.sum()),
            "intercept": intercept,
            "slope": slope,
            "line_p": self.line_p,
            "chi_squared": chi_squared,
            "chi_squared_p": chi_squared_p,
            "overlap": overlap,
            "total_gap": 100 * self.total_gap,
            "total_p": self.total_p,
            "contradicted": int(self.contradicted.sum()),
            "alarm": alarm,
        }

    @property
    def _gap_variances(self) -> Array:
        """A gap to the estimator's own predictions is their residuals alone. Another also has the estimate's error."""
        return self.variances if self.is_own else self.variances + np.maximum(np.nan_to_num(self.mse), 0)

    def _whole(self, values: Array) -> float:
        return float((values * self.sizes)[self.is_compared].sum())

    @property
    def _is_whole_off(self) -> bool:
        return abs(self._whole(self.gaps)) > TOLERANCE * abs(self._whole(self.estimates))

    def _excess(self, variances: Array) -> Array:
        """Each gap beyond the tolerance, in standard errors."""
        return _standardised(np.maximum(np.abs(self.gaps) - TOLERANCE * np.abs(self.estimates), 0), variances)

    @cached_property
    def _lean(self) -> float:
        """A standard normal if the areas lie just the tolerance to the side of the whole, and negative if less."""
        beyond = np.sign(self._whole(self.gaps)) * self.gaps - TOLERANCE * np.abs(self.estimates)
        votes = np.clip(_standardised(beyond, self._gap_variances)[self.is_compared], -_LARGEST_VOTE, _LARGEST_VOTE)
        return float(votes.sum() / np.sqrt(votes @ votes)) if votes.any() else 0.0


def _standardised(gaps: Array, variances: Array) -> Array:
    """In a census any gap is certain."""
    errors = np.sqrt(np.maximum(variances, 0))
    return np.where(errors > 0, ratio(gaps, errors), np.where(gaps == 0, 0, np.copysign(np.inf, gaps)))


def _line(x: Array, y: Array) -> tuple[float, float]:
    """The intercept and the slope of least squares."""
    if not len(x) or np.ptp(x) <= 1e-12 * np.abs(x).max():
        return np.nan, np.nan
    slope = float((x - x.mean()) @ (y - y.mean()) / np.sum((x - x.mean()) ** 2))
    return float(y.mean() - slope * x.mean()), slope
