"""Duan's (1983) smearing estimator: a back-transformation that uses the residuals in place of normal errors."""

import math

import numpy as np

from simstudy.base.arrays import Array, Groups
from simstudy.models.transformations.transforms import Log, Root, Transform

_MAX_TABLE_POINTS = 200
"""A group with more distinct means than this is interpolated, since each mean costs a pass over the residuals."""


def smearing_estimates(transform: Transform, mean: Array, sd: Array, groups: Groups, residuals: Array) -> Array:
    """Return each unit's smearing estimate of y: the average of T^-1(mean + sd r) over the standardised residuals r.

    `mean` has a value for each unit, on the transformed scale. `sd` has one for each group in `groups`.
    """
    if isinstance(transform, Root):  # the binomial theorem leaves only the residuals' moments
        degree = transform.degree
        scale = groups.spread(sd)
        terms = (
            math.comb(degree, k) * np.mean(residuals**k) * mean ** (degree - k) * scale**k for k in range(degree + 1)
        )
        return np.asarray(sum(terms) - transform.shift)
    if isinstance(transform, Log):
        factors = np.exp(np.outer(sd, residuals)).mean(axis=1)
        return np.asarray(np.exp(mean) * groups.spread(factors) - transform.shift)
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    values = np.empty(len(mean))
    for units, scale in zip(groups.members(), sd, strict=True):
        points = np.unique(mean[units])
        if len(points) > _MAX_TABLE_POINTS:  # half the points are quantiles, and half are evenly spaced
            shares = np.linspace(0, 1, _MAX_TABLE_POINTS // 2)
            points = np.unique([*np.quantile(points, shares), *np.linspace(points[0], points[-1], len(shares))])
        table = transform.inverse(points[:, None] + scale * residuals).mean(axis=1)
        values[units] = PchipInterpolator(points, table)(mean[units]) if len(points) > 1 else table
    return values
