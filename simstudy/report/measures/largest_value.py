"""An estimate of the largest of many true values, each of which is observed with a known normal error.

The largest observation is too high, because it tends to be the one with the largest error. Here the true values are
taken to come from a mixture of a few normal distributions (empirical Bayes), and the estimate is the posterior median
of their maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.base.arrays import Array

_MAX_COMPONENTS = 3
_EM_STEPS = 40
_OUTLIER_LEVEL = 0.01
_FAR_BELOW = 10
"""A value that is this many typical standard errors below the largest has no bearing on the maximum."""
_GRID_POINTS = 200
_TINY = 1e-300


class _Mixture(NamedTuple):
    criterion: float
    """The Bayesian information criterion. The mixture with the lowest is used."""
    memberships: Array
    """The posterior probability of each component (columns) for each value (rows)."""
    means: Array
    variance: float
    """The variance of the true values within a component."""


def largest_true_value(observed: Array, standard_errors: Array) -> float:
    """Estimate the largest true value from independent observations with these standard errors."""
    errors = np.maximum(standard_errors, 1e-9)
    is_near = observed >= observed.max() - _FAR_BELOW * np.median(errors)
    observed, variances = observed[is_near], errors[is_near] ** 2
    counts = range(1, min(_MAX_COMPONENTS, len(observed)) + 1)
    fits = [_fit_mixture(observed, variances, count, has_spread) for count in counts for has_spread in (False, True)]
    fit = min(fits, key=lambda fit: fit.criterion)
    # A single value that stands out from the mixture is taken as it is, because shrinking it would hide a bad domain.
    top = observed.argmax()
    excess = (observed[top] - fit.means[fit.memberships[top].argmax()]) / np.sqrt(fit.variance + variances[top])
    if excess > ndtri(1 - _OUTLIER_LEVEL / len(observed)):
        return float(observed[top])
    shrinkage = (fit.variance / (fit.variance + variances))[:, None]
    centres = fit.means + shrinkage * (observed[:, None] - fit.means)
    spreads = np.sqrt(shrinkage * variances[:, None]) + 1e-9
    grid = np.linspace(centres.min(), (centres + 4 * spreads).max(), _GRID_POINTS)
    below = [(fit.memberships * ndtr((point - centres) / spreads)).sum(axis=1).prod() for point in grid]
    return float(grid[min(int(np.searchsorted(below, 0.5)), _GRID_POINTS - 1)])


def _fit_mixture(observed: Array, variances: Array, count: int, has_spread: bool) -> _Mixture:
    """Fit a mixture with `count` components by EM. Without `has_spread`, each component is a single value."""
    means = np.quantile(observed, np.linspace(1, 0, count))
    shares = np.full(count, 1 / count)
    variance = float(observed.var()) / count**2 if has_spread else 0.0
    for _ in range(_EM_STEPS):
        precisions = 1 / (variance + variances)[:, None]
        log_densities = (
            np.log(shares + _TINY) + (np.log(precisions) - (observed[:, None] - means) ** 2 * precisions) / 2
        )
        log_likelihoods = np.logaddexp.reduce(log_densities, axis=1, keepdims=True)
        memberships = np.exp(log_densities - log_likelihoods)
        shares = memberships.mean(axis=0)
        weights = memberships * precisions
        means = observed @ weights / (weights.sum(axis=0) + _TINY)
        if has_spread:
            excesses = (observed[:, None] - means) ** 2 - variances[:, None]
            variance = max(float((weights * precisions * excesses).sum() / (weights * precisions).sum()), 0.0)
    parameters = 2 * count - 1 + has_spread
    return _Mixture(
        max(np.log(len(observed)), 2) * parameters - 2 * float(log_likelihoods.sum()), memberships, means, variance
    )
