"""Measures of how closely a column is associated with the response."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, weighted_median


def as_amounts(values: Array) -> Array:
    """Return a predictor's values as the study will use them: with 0 in place of missing and negative values."""
    return np.asarray(np.maximum(np.nan_to_num(values), 0))


def two_digits(value: float) -> float:
    """Round to two significant digits."""
    return float(f"{value:.2g}")


def share_explained(y: Array, x: Array, weights: Array) -> float:
    """Return the share of y's spread that a ratio model, y = slope * x, explains.

    The spread is the weighted sum of absolute deviations from the median of y, and the slope minimises the weighted
    absolute residuals. The result is 1 for a perfect fit, and negative if the median fits better. It is -inf if x has
    no positive value or y is constant.
    """
    x = as_amounts(x)
    is_positive = x > 0
    spread = weights @ np.abs(y - weighted_median(y, weights))
    if not (is_positive.any() and spread):
        return -np.inf
    slope = weighted_median(y[is_positive] / x[is_positive], (weights * x)[is_positive])
    return float(1 - weights @ np.abs(y - slope * x) / spread)


def rank_correlation(x: Array, y: Array) -> float:
    """Return Spearman's correlation over the rows that have both values, or 0 if it is undefined."""
    return _correlation(_ranks(x, y))


def rank_correlation_within(x: Array, y: Array, groups: Array) -> float:
    """Return the rank correlation of x and y within groups, by centring the ranks on each group's mean."""
    ranks = _ranks(x, y)
    return _correlation(ranks - ranks.groupby(groups[ranks.index]).transform("mean"))


def share_explained_by_groups(x: Array, y: Array) -> float:
    """Return the share of the variance of y's ranks that is explained by treating each value of x as a group.

    It is an adjusted R-squared, so it is about 0 for an unrelated x, however many groups there are.
    """
    ranks = _ranks(x, y)
    degrees_of_freedom = len(ranks) - ranks["x"].nunique()
    variance = np.var(ranks["y"].to_numpy(), ddof=1) if degrees_of_freedom > 0 else 0
    if not variance:
        return 0.0
    residuals = ranks["y"] - ranks.groupby("x")["y"].transform("mean")
    return float(1 - (residuals**2).sum() / degrees_of_freedom / variance)


def _ranks(x: Array, y: Array) -> pd.DataFrame:
    return pd.DataFrame({"x": x, "y": y}).dropna().rank()


def _correlation(pair: pd.DataFrame) -> float:
    return float(np.nan_to_num(pair.corr().to_numpy()[0, 1]))
