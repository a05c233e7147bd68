"""Brown, Chambers, Heady and Heasman's (2001) checks of model estimates against the direct ones.

They can reject a model, though not rank two.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from simstudy.base.arrays import Array
from simstudy.base.intervals import NORMAL_95

_COLUMNS = [
    "estimator",
    "indicator",
    "domains",
    "intercept",
    "slope",
    "line_p",
    "chi_squared",
    "chi_squared_p",
    "overlap",
]


def brown_checks(estimates: pd.DataFrame, direct: pd.DataFrame) -> pd.DataFrame:
    """On the domains whose direct estimate has a variance. An estimator that is the direct one has nothing to check."""
    rows = estimates.merge(direct).dropna(subset=["estimate", "direct"]).query("direct_variance > 0")
    checks = []
    for (name, indicator), own in rows.groupby(["estimator", "indicator"], sort=False):
        t, v, m, mse = (own[column].to_numpy() for column in ("direct", "direct_variance", "estimate", "mse"))
        if len(own) >= 3 and not np.allclose(t, m, rtol=1e-9):
            known = ~np.isnan(mse)
            checks.append((name, indicator, len(own), *_line(t, m), *_distances(*(a[known] for a in (t, v, m, mse)))))
    return pd.DataFrame(checks, columns=_COLUMNS)


def _line(t: Array, m: Array) -> tuple[float, float, float]:
    """The regression of t on m, and the p-value of intercept 0 with slope 1.

    The domains' variances differ widely, so the test uses MacKinnon and White's (1985) third covariance.
    """
    if np.ptp(m) <= 1e-12 * np.abs(m).max():
        return np.nan, np.nan, np.nan
    x = np.column_stack([np.ones(len(m)), (m - m.mean()) / m.std()])
    projection = np.linalg.pinv(x)
    gap = projection @ (t - m)
    residuals = (t - m - x @ gap) / np.maximum(1 - np.einsum("ij,ji->i", x, projection), 1e-9)
    statistic = gap @ np.linalg.pinv((projection * residuals**2) @ projection.T) @ gap / 2
    slope = gap[1] / m.std()
    return float(gap[0] - slope * m.mean()), float(1 + slope), float(fdtrc(2, len(m) - 2, statistic))


def _distances(t: Array, v: Array, m: Array, mse: Array) -> tuple[float, float, float]:
    """The sum of squared standardised gaps, its p-value, and the per cent of domains whose intervals overlap."""
    if not len(t):
        return np.nan, np.nan, np.nan
    squares = (m - t) ** 2 / (v + mse)
    # Intervals of z sqrt(v) and z sqrt(M), with z = 1.96 sqrt(v + M) / (sqrt v + sqrt M), meet if it is under 1.96^2.
    return float(squares.sum()), float(chdtrc(len(t), squares.sum())), 100 * float((squares <= NORMAL_95**2).mean())
