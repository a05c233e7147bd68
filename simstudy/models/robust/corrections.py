"""What the design-weighted residuals say of a robust fit, taken in as far as it can be believed."""

import numpy as np

from simstudy.base.arrays import Array, Groups

_LARGEST_TERM = 0.002
"""One unit may move the total by this share of it; in a small sample, by an average unit's share."""
_LEAST_FACTOR = 0.2
_LEASH = 1.5
"""A domain may lie so many standard errors from its own difference estimator (Efron and Morris 1972)."""


def tail_of(excesses: Array, predicted: float, whole: float) -> float:
    """What the total must gain to bring back the tail that a robust fit leaves out.

    `excesses` are (w - 1)(y - fit), of the units whose response is not 0. The fit's total is `predicted` over the
    unsampled units, and `whole` over all.
    """
    if predicted <= 0 or not len(excesses):
        return 0.0
    bound = max(_LARGEST_TERM, 1 / len(excesses)) * whole
    return max(float(np.clip(excesses, -bound, bound).sum()), (_LEAST_FACTOR - 1) * predicted)


def tilt(amounts: Array, floor: float) -> Array:
    """How much of the tail a unit takes for each unit of its amount. It is the large ones that make a total's tail."""
    return np.asarray(np.sqrt(np.sqrt(amounts + floor)))


def with_tail(amounts: Array, tilts: Array, rate: float) -> Array:
    return np.asarray(amounts * np.maximum(1 + rate * tilts, _LEAST_FACTOR))


def leash(residuals: Array, spreads: Array, weights: Array, domains: Groups) -> Array:
    """What each domain's total must gain to lie near enough to its difference estimator.

    A few units can agree by chance, so the standard error is the larger of the domain's own and the pooled one, in
    which a unit's error is proportional to its spread.
    """
    reach = np.maximum(weights - 1, 0)
    own = domains.sum(weights * reach * residuals**2)
    pooled = domains.sum(weights * reach * spreads**2) * np.mean((residuals / spreads) ** 2)
    allowed = _LEASH * np.sqrt(np.maximum(own, pooled))
    gaps = domains.sum(reach * residuals)
    return np.asarray(gaps - np.clip(gaps, -allowed, allowed))
