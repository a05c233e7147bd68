"""Outlier adjustments for design-weighted totals: the conditional bias method, and winsorisation."""

from collections.abc import Callable

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import FitError

_MAX_REFITS = 500
"""The limit on refits in winsorisation. It normally converges in a few, so reaching the limit is a failure."""
_FULL_REFITS = 50
"""After this number of refits the robustness weights move by half steps, which ends any cycle."""
_TOLERANCE = 1e-10
"""Winsorisation has converged when no unit's excess moves by more than this fraction of the largest |w y|."""


def conditional_bias(values: Array, weights: Array, strata: Groups, domains: Groups) -> Array:
    """Return the amount (min B + max B) / 2 to subtract from each domain's total to make it robust to outliers.

    B_i is the conditional bias of unit i (Beaumont, Haziza and Ruiz-Gazen 2013):

        B_i = n_h / (n_h - 1) (w_i - 1) (z_i - the stratum's mean of z)

    Here z is the value inside the domain and 0 outside it. A unit that is alone in its stratum has nothing to be
    compared with, and gets B = 0.
    """
    sizes = strata.sizes
    multipliers = strata.spread(ratio(sizes, sizes - 1.0)) * np.maximum(weights - 1, 0)
    stratum, domain, pair_of_unit = strata.pairs(domains)
    means = np.bincount(pair_of_unit, values) / sizes[stratum]
    inside_biases = multipliers * (values - means[pair_of_unit])
    # Outside the domain z is 0, so of those units in a stratum, the one with the largest weight has the most extreme B.
    largest_multipliers = _group_extremes(np.maximum, pair_of_unit, multipliers, len(stratum))
    outside_biases = -means * _largest_of_the_others(largest_multipliers, stratum)
    bias_domains = np.concatenate([domains.codes, domain])
    biases = np.concatenate([inside_biases, outside_biases])
    lowest = _group_extremes(np.minimum, bias_domains, biases, len(domains))
    highest = _group_extremes(np.maximum, bias_domains, biases, len(domains))
    return np.asarray((lowest + highest) / 2)


def _group_extremes(extreme: np.ufunc, codes: Array, values: Array, count: int) -> Array:
    """Return the minimum or the maximum of 0 and the values in each of `count` groups.

    `extreme` is np.minimum or np.maximum, and `codes` holds each value's group.
    """
    extremes = np.zeros(count)
    extreme.at(extremes, codes, values)
    return extremes


def _largest_of_the_others(values: Array, groups: Array) -> Array:
    """Return, for each value, the largest of the other values in its group, or 0 if there is none.

    The values must not be negative.
    """
    count = int(groups.max()) + 1
    largest = _group_extremes(np.maximum, groups, values, count)[groups]
    is_top = values == largest
    second = _group_extremes(np.maximum, groups, values * ~is_top, count)[groups]
    return np.where(is_top & (np.bincount(groups, is_top)[groups] == 1), second, largest)


def winsorised_excess(y: Array, weights: Array, cells: Groups, predict: Callable[[Array], Array]) -> Array:
    """Return the amount max(Z - L, 0) that winsorisation removes from each unit's weighted value.

    Z = (w - 1)(y - mu) is the unit's influence, and L is the limit of its cell. The method is after Kokic and Bell
    (1994), with Clark's rule for L. `predict` takes a robustness weight for each unit, refits with these as extra
    weights, and returns each unit's mu. The fit and the limits are updated in turn until they converge.
    """
    robust_weights = np.ones(len(y))
    scale = float(np.abs(weights * y).max())
    previous_excess = np.full(len(y), np.inf)
    for refit in range(_MAX_REFITS):
        influence = np.maximum(weights - 1, 0) * np.maximum(y - predict(robust_weights), 0)
        excess = np.maximum(influence - cells.spread(_winsorisation_limits(influence, cells)), 0)
        if np.abs(excess - previous_excess).max() <= _TOLERANCE * scale:
            return np.asarray(excess)
        previous_excess = excess
        new_weights = 1 - ratio(excess, influence)
        robust_weights = new_weights if refit < _FULL_REFITS else (robust_weights + new_weights) / 2
    raise FitError(f"the winsorisation limits did not converge in {_MAX_REFITS} refits")


def _winsorisation_limits(influence: Array, cells: Groups) -> Array:
    """Return each cell's winsorisation limit L, from the influences Z of its units (Clark's rule).

    L is the largest of (Z_(1) + ... + Z_(k)) / (k + 1) over k, with Z sorted downwards. It solves L = sum max(Z - L,
    0), and Newton's method reaches that from below in a few exact steps.
    """
    limits = np.zeros(len(cells))
    previous_count = -1
    while True:
        is_above = influence > cells.spread(limits)
        count = int(is_above.sum())
        if count == previous_count:
            return limits
        limits = np.maximum(limits, cells.sum(influence * is_above) / (1 + cells.sum(is_above)))
        previous_count = count
