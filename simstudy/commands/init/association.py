"""How closely a column follows the response."""

import numpy as np
import pandas as pd

from simstudy.base.arrays import Array, weighted_median


def as_amounts(values: Array) -> Array:
    """Return a predictor as the study will have it, with 0 for a gap or a negative value."""
    return np.asarray(np.maximum(np.nan_to_num(values), 0))


def two_digits(value: float) -> float:
    """Round to two significant digits."""
    return float(f"{value:.2g}")


def explained(y: Array, x: Array, weights: Array) -> float:
    """Return the share of the absolute deviations from the median that the best multiple of x removes."""
    x = as_amounts(x)
    is_positive = x > 0
    spread = weights @ np.abs(y - weighted_median(y, weights))
    if not (is_positive.any() and spread):
        return -np.inf
    slope = weighted_median(y[is_positive] / x[is_positive], (weights * x)[is_positive])
    return float(1 - weights @ np.abs(y - slope * x) / spread)


def rank_correlation(x: Array, y: Array) -> float:
    return _correlation(_ranks(x, y))


def rank_correlation_within(x: Array, y: Array, groups: Array) -> float:
    """Return the rank correlation that is left without the differences between the groups."""
    ranks = _ranks(x, y)
    return _correlation(ranks - ranks.groupby(groups[ranks.index]).transform("mean"))


def explained_as_groups(x: Array, y: Array) -> float:
    """Return the share of the variance of y's ranks that lies between the values of x, beyond what chance gives."""
    ranks = _ranks(x, y)
    freedom = len(ranks) - ranks["x"].nunique()
    variance = np.var(ranks["y"].to_numpy(), ddof=1) if freedom > 0 else 0
    if not variance:
        return 0.0
    residuals = ranks["y"] - ranks.groupby("x")["y"].transform("mean")
    return float(1 - (residuals**2).sum() / freedom / variance)


def _ranks(x: Array, y: Array) -> pd.DataFrame:
    return pd.DataFrame({"x": x, "y": y}).dropna().rank()


def _correlation(pair: pd.DataFrame) -> float:
    return float(np.nan_to_num(pair.corr().to_numpy()[0, 1]))
