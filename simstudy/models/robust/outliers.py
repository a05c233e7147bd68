"""How much statistical offices take off a weighted total for its outliers."""

from collections.abc import Callable

import numpy as np

from simstudy.base.arrays import Array, Groups, ratio
from simstudy.errors import FitError

_MOST_REFITS = 500
"""The limits and the fit normally settle in a few refits, so a winsorisation that takes so many has failed."""
_FULL_REFITS = 50
"""After so many refits the weights move by half steps, which end a cycle."""
_TOLERANCE = 1e-10
"""The winsorisation has settled when no excess moves by more than this share of the largest weighted value."""


def conditional_bias(values: Array, weights: Array, strata: Groups, domains: Groups) -> Array:
    """(min B + max B) / 2 for each domain, after Beaumont, Haziza and Ruiz-Gazen (2013).

    B_i = n_h / (n_h - 1) (w_i - 1) (z_i - the stratum's mean of z), where z is the value inside the domain and 0
    outside it. A unit that is alone in its stratum has nothing to be compared with, and gets B = 0.
    """
    sizes = strata.sizes
    reach = strata.spread(ratio(sizes, sizes - 1.0)) * np.maximum(weights - 1, 0)
    stratum, domain, pair_of_unit = strata.pairs(domains)
    means = np.bincount(pair_of_unit, values) / sizes[stratum]
    inside = reach * (values - means[pair_of_unit])
    # Outside the domain z is 0, so the unit of the stratum with the largest weight has the most extreme B.
    largest_reach = _by_group(np.maximum, pair_of_unit, reach, len(stratum))
    outside = -means * _largest_of_the_others(largest_reach, stratum)
    owners = np.concatenate([domains.codes, domain])
    biases = np.concatenate([inside, outside])
    lowest, highest = (_by_group(extreme, owners, biases, len(domains)) for extreme in (np.minimum, np.maximum))
    return np.asarray((lowest + highest) / 2)


def _by_group(extreme: np.ufunc, codes: Array, values: Array, count: int) -> Array:
    """The least or the largest value in each group, counting 0 among them."""
    found = np.zeros(count)
    extreme.at(found, codes, values)
    return found


def _largest_of_the_others(values: Array, groups: Array) -> Array:
    count = int(groups.max()) + 1
    largest = _by_group(np.maximum, groups, values, count)[groups]
    is_top = values == largest
    second = _by_group(np.maximum, groups, values * ~is_top, count)[groups]
    return np.where(is_top & (np.bincount(groups, is_top)[groups] == 1), second, largest)


def winsorised_excess(y: Array, weights: Array, cells: Groups, predict: Callable[[Array], Array]) -> Array:
    """Each unit's (Z - L)+, where Z = (w - 1) (y - mu), after Kokic and Bell (1994) with Clark's rule for L.

    `predict` gives mu for the units, from a fit in which each of them has this further weight.
    """
    trust = np.ones(len(y))
    scale = float(np.abs(weights * y).max())
    before = np.full(len(y), np.inf)
    for refit in range(_MOST_REFITS):
        influence = np.maximum(weights - 1, 0) * np.maximum(y - predict(trust), 0)
        excess = np.maximum(influence - cells.spread(_limits(influence, cells)), 0)
        if np.abs(excess - before).max() <= _TOLERANCE * scale:
            return np.asarray(excess)
        before = excess
        wanted = 1 - ratio(excess, influence)
        trust = wanted if refit < _FULL_REFITS else (trust + wanted) / 2
    raise FitError("the winsorisation did not settle")


def _limits(influence: Array, cells: Groups) -> Array:
    """L: in each cell, the largest of (Z_(1) + ... + Z_(k)) / (k + 1), with Z sorted downwards.

    It solves L = sum (Z - L)+, and Newton's method reaches that from below in a few exact steps.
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
