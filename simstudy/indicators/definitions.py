"""The built-in indicators. Each takes rows of sorted values, one row for each pseudo-population."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from simstudy.base.arrays import Array, ratio
from simstudy.base.user_code import with_its_code

Rows = Callable[[Array, Array | None, float], Array]
"""(sorted values, their weights or None, threshold) -> a number for each row."""
_PLACE_DECIMALS = 9
"""A quantile's place among the units is rounded to so many decimals, so that 0.07 of 100 is exactly a tie."""
_TIE_SLACK = 1e-12
"""A cumulative weight within this share of the total from its goal is a tie, whatever rounding says."""


@dataclass(frozen=True)
class SumIndicator:
    """A weighted sum or mean of one term for each unit, so that its expectation can be taken exactly."""

    name: str
    term: Literal["value", "below", "gap", "squared gap"]
    is_mean: bool = True

    def terms(self, y: Array, threshold: float | Array) -> Array:
        if self.term == "value":
            return y
        if self.term == "below":
            return (y < threshold).astype(float)
        gaps = y / threshold
        np.maximum(np.subtract(1, gaps, out=gaps), 0, out=gaps)
        return gaps if self.power == 1 else gaps**self.power

    @property
    def power(self) -> int:
        """Foster, Greer and Thorbecke's (1984) alpha."""
        return {"gap": 1, "squared gap": 2}.get(self.term, 0)


@dataclass(frozen=True)
class ShapeIndicator:
    """An indicator that depends on an area's whole distribution."""

    name: str
    compute: Rows
    source: str = ""
    """A plugin's source hash."""
    function: Callable[..., float] | None = None
    """A plugin's own function."""
    share: float | None = None
    """For a quantile, the share of the units that lie below it."""

    def __reduce__(self) -> tuple[Any, ...]:
        fields = (self.name, self.compute, self.source, self.function, self.share)
        return with_its_code(ShapeIndicator, fields) if self.function else (ShapeIndicator, fields)


Indicator = SumIndicator | ShapeIndicator


def step_quantile(y: Array, weights: Array | None, share: float) -> Array:
    """The first value whose cumulative weight reaches the share; the mean of two at a tie."""
    last = y.shape[1] - 1
    if weights is None:
        place = round(share * y.shape[1], _PLACE_DECIMALS)
        return np.asarray((y[:, math.ceil(place) - 1] + y[:, min(math.floor(place), last)]) / 2)
    cumulative = weights.cumsum(axis=1)
    total = cumulative[:, -1:]
    goal = share * total
    slack = _TIE_SLACK * total
    ends = [(cumulative < goal - slack).sum(axis=1), (cumulative <= goal + slack).sum(axis=1)]
    first, second = (y[np.arange(len(y)), np.minimum(end, last)] for end in ends)
    return np.asarray((first + second) / 2)


def quantile(y: Array, weights: Array | None, threshold: float, share: float) -> Array:
    """Return the quantile of R's type 7; with weights, the step quantile."""
    if weights is not None:
        return step_quantile(y, weights, share)
    below, fraction = divmod(share * (y.shape[1] - 1), 1)
    lower, upper = y[:, int(below)], y[:, min(int(below) + 1, y.shape[1] - 1)]
    return np.asarray(lower + fraction * (upper - lower))


def gini(y: Array, weights: Array | None, threshold: float) -> Array:
    """The Gini coefficient is 1 - 2 x the trapezoid area under the Lorenz curve."""
    if weights is None:
        size = y.shape[1]
        return 1 - ratio(y @ np.arange(2 * size - 1.0, 0, -2), size * y.sum(axis=1), np.nan)
    amounts = weights * y
    doubled_area = (weights * (2 * amounts.cumsum(axis=1) - amounts)).sum(axis=1)
    return 1 - ratio(doubled_area, weights.sum(axis=1) * amounts.sum(axis=1), np.nan)


def quintile_share(y: Array, weights: Array | None, threshold: float) -> Array:
    """The quintile share ratio is mean(y > q80) / mean(y <= q20)."""

    def mean_of(chosen: Array) -> Array:
        counted = chosen * (1.0 if weights is None else weights)
        return ratio(np.einsum("ij,ij->i", counted, y), counted.sum(axis=1), np.nan)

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
"""What a table calls the figures of its `ratios`."""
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
RATES = ("head_count", "poverty_gap", "squared_poverty_gap", "gini")
"""The indicators that lie between 0 and 1, unless some responses are negative."""


def is_rate(indicator: Indicator, y: Array) -> bool:
    """Whether it lies between 0 and 1: by its definition, or as the mean of a response of 0 and 1."""
    return indicator.name in RATES or (indicator.name == "mean" and bool(((y == 0) | (y == 1)).all()))


def built_in(name: str) -> Indicator | None:
    match = re.fullmatch(r"quantile_(\d{1,2}(?:\.\d+)?)", name)
    if match and float(match[1]) > 0:
        return _quantile_indicator(name, float(match[1]) / 100)
    return BUILT_IN.get(name)
