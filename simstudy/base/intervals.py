"""Confidence intervals, as `estimate` publishes them and as a simulation study evaluates them."""

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from simstudy.base.arrays import Array

DEFAULT_LEVEL = 0.95
"""The default confidence level."""
NORMAL_95 = 1.959963984540054
"""The 97.5% quantile of the standard normal distribution."""


def normal_critical_value(level: float) -> float:
    """Return the half-width of a normal confidence interval at `level`, in standard errors: 1.96 for 0.95."""
    return NORMAL_95 if level == DEFAULT_LEVEL else float(ndtri((1 + level) / 2))


def published_interval(
    estimates: Array,
    mse: Array,
    estimator_limits: Array | None,
    is_rate: bool,
    level: float = DEFAULT_LEVEL,
    degrees: Array | None = None,
) -> Array:
    """Return the lower and upper confidence limits of the estimates, in an array of shape (2, *estimates.shape).

    `estimator_limits` are the limits that the estimator supplied, if any. They are used wherever they are not NaN.
    Elsewhere the interval is the normal one that follows from the MSE, and a negative MSE gives an interval of zero
    width. For a rate, the normal interval is made on the logit scale, and the limits stay between 0 and 1 if the
    estimate does. With `degrees` of freedom, Student's t takes the place of the normal distribution.
    """
    critical = normal_critical_value(level) if degrees is None else stdtrit(degrees, (1 + level) / 2)
    half_widths = np.multiply.outer([-1, 1], critical * np.sqrt(np.maximum(mse, 0)))
    limits = estimates + half_widths
    if is_rate:
        with np.errstate(all="ignore"):
            logit_limits = expit(logit(estimates) + half_widths / (estimates * (1 - estimates)))
        limits = np.where((estimates > 0) & (estimates < 1), logit_limits, limits)
    if estimator_limits is not None:
        limits = np.where(np.isnan(estimator_limits), limits, estimator_limits)
    return np.where((estimates >= 0) & (estimates <= 1), np.clip(limits, 0, 1), limits) if is_rate else limits
