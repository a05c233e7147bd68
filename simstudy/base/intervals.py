"""The intervals that `estimate` publishes, and that a study judges."""

import numpy as np
from scipy.special import expit, logit, ndtri

from simstudy.base.arrays import Array

USUAL_LEVEL = 0.95
NORMAL_95 = 1.959963984540054


def normal_reach(level: float) -> float:
    """How many standard errors an interval of this level reaches to either side."""
    return NORMAL_95 if level == USUAL_LEVEL else float(ndtri((1 + level) / 2))


def published_interval(
    estimates: Array, mse: Array, own: Array | None, is_rate: bool, level: float = USUAL_LEVEL
) -> Array:
    """The lower and the upper ends: the estimator's own where it has any, and else those that follow from the MSE.

    A negative MSE gives an interval of no width. A rate's interval is made on the logit scale, and stays inside 0 to 1.
    """
    half_widths = np.multiply.outer([-1, 1], normal_reach(level) * np.sqrt(np.maximum(mse, 0)))
    ends = estimates + half_widths
    if is_rate:
        with np.errstate(all="ignore"):
            by_logit = expit(logit(estimates) + half_widths / (estimates * (1 - estimates)))
        ends = np.where((estimates > 0) & (estimates < 1), by_logit, ends)
    if own is not None:
        ends = np.where(np.isnan(own), ends, own)
    return np.where((estimates >= 0) & (estimates <= 1), np.clip(ends, 0, 1), ends) if is_rate else ends
