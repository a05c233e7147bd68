"""The built-in indicators.

Quantiles and inequality measures take the values `y` of one area as a matrix with shape (populations, units), and
return a value for each row. Each row is sorted upwards, and holds one pseudo-population, or the only sample or
population. `weights` has the same shape, or is None for equal weights.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.user_code import reduce_with_user_code

RowFunction = Callable[[Array, Array | None, float], Array]
"""A function that computes an indicator for each row of sorted values, from (values, weights or None, poverty line)."""
_POSITION_DECIMALS = 9
"""A quantile's position among the units is rounded to this number of decimals, so that 0.07 of 100 is exactly 7."""
_TIE_TOLERANCE = 1e-12
"""A cumulative weight counts as equal to its target if it is within this fraction of the total weight."""


@dataclass(frozen=True)
class SumIndicator:
    """An indicator that is a weighted sum or mean of one term for each unit, so that its expectation is exact."""

    name: str
    term: Literal["value", "below", "gap", "squared gap"]
    """Each unit's term: y itself, whether y is below the poverty line, its relative poverty gap, or that squared."""
    is_mean: bool = True
    """Whether the terms are averaged over the area. Otherwise they are summed."""

    def terms(self, y: Array, threshold: float | Array) -> Array:
        """Return each unit's term of the sum. `threshold` is one poverty line for all, or one for each unit."""
        if self.term == "value":
            return y
        if self.term == "below":
            return (y < threshold).astype(float)
        gaps = y / threshold
        np.maximum(np.subtract(1, gaps, out=gaps), 0, out=gaps)
        return gaps if self.power == 1 else gaps**self.power

    @property
    def power(self) -> int:
        """The power alpha of Foster, Greer and Thorbecke (1984): 1 for the poverty gap, 2 for its square, else 0."""
        return {"gap": 1, "squared gap": 2}.get(self.term, 0)


@dataclass(frozen=True)
class ShapeIndicator:
    """An indicator that depends on an area's whole distribution, such as a quantile or the Gini coefficient."""

    name: str
    compute: RowFunction
    """The function that computes the indicator for each row of a matrix of sorted values."""
    source: str = ""
    """The hash of a plugin's source code. It is empty for a built-in indicator."""
    function: Callable[..., float] | None = None
    """The function that a plugin registered, or None for a built-in indicator."""
    share: float | None = None
    """For a quantile, the proportion of the units that lie below it; otherwise None."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the indicator, with a plugin's code if it has any, so that a worker process can load it."""
        fields = (self.name, self.compute, self.source, self.function, self.share)
        return reduce_with_user_code(ShapeIndicator, fields) if self.function else (ShapeIndicator, fields)


Indicator = SumIndicator | ShapeIndicator


def step_quantile(y: Array, weights: Array | None, share: float) -> Array:
    """Return the quantile of each sorted row of `y`: the first value whose cumulative weight reaches `share` of all.

    If the cumulative weight equals that share exactly, the result is the mean of this value and the next.
    """
    last = y.shape[1] - 1
    if weights is None:
        position = round(share * y.shape[1], _POSITION_DECIMALS)
        return np.asarray((y[:, math.ceil(position) - 1] + y[:, min(math.floor(position), last)]) / 2)
    cumulative = weights.cumsum(axis=1)
    total = cumulative[:, -1:]
    target = share * total
    tolerance = _TIE_TOLERANCE * total
    ends = [(cumulative < target - tolerance).sum(axis=1), (cumulative <= target + tolerance).sum(axis=1)]
    first, second = (y[np.arange(len(y)), np.minimum(end, last)] for end in ends)
    return np.asarray((first + second) / 2)


def quantile(y: Array, weights: Array | None, threshold: float, share: float) -> Array:
    """Return the quantile at the proportion `share` of each sorted row of `y`. `threshold` is not used.

    Without weights it is R's type 7. With weights it is `step_quantile`.
    """
    if weights is not None:
        return step_quantile(y, weights, share)
    below, fraction = divmod(share * (y.shape[1] - 1), 1)
    lower, upper = y[:, int(below)], y[:, min(int(below) + 1, y.shape[1] - 1)]
    return np.asarray(lower + fraction * (upper - lower))


def gini(y: Array, weights: Array | None, threshold: float) -> Array:
    """Return the Gini coefficient of each sorted row of `y`. `threshold` is not used.

    It is 1 minus twice the area under the Lorenz curve, by the trapezoid rule.
    """
    if weights is None:
        size = y.shape[1]
        return 1 - ratio(y @ np.arange(2 * size - 1.0, 0, -2), size * y.sum(axis=1), np.nan)
    amounts = weights * y
    doubled_area = (weights * (2 * amounts.cumsum(axis=1) - amounts)).sum(axis=1)
    return 1 - ratio(doubled_area, weights.sum(axis=1) * amounts.sum(axis=1), np.nan)


def quintile_share(y: Array, weights: Array | None, threshold: float) -> Array:
    """Return the quintile share ratio of each sorted row of `y`. `threshold` is not used.

    It is the mean of the values above the 80% quantile, divided by the mean of those at or below the 20% quantile.
    """

    def mean_of(is_included: Array) -> Array:
        included_weights = is_included * (1.0 if weights is None else weights)
        return ratio(np.einsum("ij,ij->i", included_weights, y), included_weights.sum(axis=1), np.nan)

    size = y.shape[1]
    low, high = step_quantile(y, weights, 0.2), step_quantile(y, weights, 0.8)
    bottom, top = math.ceil(size / 5), math.ceil(4 * size / 5)
    # Without weights, and without ties at the cuts, the two fifths are slices.
    if weights is None and top < size and (y[:, bottom] > low).all() and (y[:, top] > high).all():
        return ratio(y[:, top:].mean(axis=1), y[:, :bottom].mean(axis=1), np.nan)
    return ratio(mean_of(y > high[:, None]), mean_of(y <= low[:, None]), np.nan)


def _quantile_indicator(name: str, share: float) -> ShapeIndicator:
    return ShapeIndicator(name, partial(quantile, share=share), share=share)


TOTAL = SumIndicator("total", "value", is_mean=False)
RATIO = SumIndicator("ratio", "value")
"""The indicator that labels the estimates of a config's `ratios`, each of which divides one total by another."""
BUILT_IN: dict[str, Indicator] = {
    indicator.name: indicator
    for indicator in (
        TOTAL,
        SumIndicator("mean", "value"),
        SumIndicator("head_count", "below"),
        SumIndicator("poverty_gap", "gap"),
        SumIndicator("squared_poverty_gap", "squared gap"),
        ShapeIndicator("gini", gini),
        ShapeIndicator("quintile_share", quintile_share),
        _quantile_indicator("median", 0.5),
    )
}
SUMS = tuple(name for name, indicator in BUILT_IN.items() if isinstance(indicator, SumIndicator))
"""The names of the built-in indicators that are sums or means of one term for each unit."""
RATES = ("head_count", "poverty_gap", "squared_poverty_gap", "gini")
"""The names of the indicators that lie between 0 and 1, unless some responses are negative."""


def is_rate(indicator: Indicator, y: Array) -> bool:
    """Whether the indicator lies between 0 and 1: by its definition, or as the mean of a response `y` of 0s and 1s."""
    return indicator.name in RATES or (indicator.name == "mean" and bool(((y == 0) | (y == 1)).all()))


def find_built_in(name: str) -> Indicator | None:
    """Return the built-in indicator with this name, such as "gini" or "quantile_10", or None if there is none."""
    match = re.fullmatch(r"quantile_(\d{1,2}(?:\.\d+)?)", name)
    if match and float(match[1]) > 0:
        return _quantile_indicator(name, float(match[1]) / 100)
    return BUILT_IN.get(name)
