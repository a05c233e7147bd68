"""The two corrections that `robust_ratio` makes to its predictions, from the design-weighted residuals.

The bias correction adds back to the grand total what a robust fit leaves out: the rare large values. Limited
translation (Efron and Morris 1972) then keeps each domain's total near its difference estimator. docs/robust_ratio.md
gives the formulas.
"""

import numpy as np

from simstudy.base.arrays import Array, Groups

_MAX_TERM_FRACTION = 0.002
"""In the bias correction, one unit may move the total by at most this fraction of it, or by 1 / n if that is more."""
_MIN_FACTOR = 0.2
"""The bias correction leaves the predicted total, and each unit's prediction, at least this fraction of its value."""
_MAX_STANDARD_ERRORS = 1.5
"""Limited translation keeps a domain within this number of standard errors of its difference estimator."""


def bias_correction(excesses: Array, unsampled_total: float, population_total: float) -> float:
    """Return the bias correction to the grand total, which adds back the large values that a robust fit leaves out.

    It is the sum of the clipped `excesses`, which hold (w - 1)(y - fit) for the sampled units whose response is not 0.
    `unsampled_total` is the fit's total over the unsampled units, and `population_total` its total over all units.
    """
    if unsampled_total <= 0 or not len(excesses):
        return 0.0
    bound = max(_MAX_TERM_FRACTION, 1 / len(excesses)) * population_total
    return max(float(np.clip(excesses, -bound, bound).sum()), (_MIN_FACTOR - 1) * unsampled_total)


def correction_weights(amounts: Array, floor: float) -> Array:
    """Return the weights (amount + floor)^(1/4), by which the units share the bias correction of the total.

    A unit's part is proportional to its prediction times this weight. Large units take relatively more, because they
    cause most of the bias.
    """
    return np.asarray(np.sqrt(np.sqrt(amounts + floor)))


def apply_bias_correction(amounts: Array, tilts: Array, rate: float) -> Array:
    """Return the predictions after the bias correction: each amount times 1 + rate * tilt.

    `tilts` comes from `tilt`, and the caller chooses `rate` to give the required total. No factor falls below
    `_MIN_FACTOR`.
    """
    return np.asarray(amounts * np.maximum(1 + rate * tilts, _MIN_FACTOR))


def limited_translation(residuals: Array, spreads: Array, weights: Array, domains: Groups) -> Array:
    """Return the limited translation adjustment to each domain's total (Efron and Morris 1972).

    It is the smallest change that brings the total within `_MAX_STANDARD_ERRORS` standard errors of its difference
    estimator, which adds sum (w - 1) * residual to the model's total. The arrays have a value for each sampled unit.

    A few units can have small residuals by accident, so the variance is the larger of the domain's estimate and a
    pooled one. The pooled one takes each unit's error standard deviation to be proportional to `spreads`.
    """
    excess_weights = np.maximum(weights - 1, 0)
    domain_variance = domains.sum(weights * excess_weights * residuals**2)
    pooled_variance = domains.sum(weights * excess_weights * spreads**2) * np.mean((residuals / spreads) ** 2)
    allowed = _MAX_STANDARD_ERRORS * np.sqrt(np.maximum(domain_variance, pooled_variance))
    differences = domains.sum(excess_weights * residuals)
    return np.asarray(differences - np.clip(differences, -allowed, allowed))
