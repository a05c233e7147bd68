"""Monte Carlo confidence bounds for performance measures. Every conclusion of a report rests on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from simstudy.base.arrays import Array, ratio
from simstudy.report.measures.metrics import Measure

CLAIM_LEVEL = 0.01
"""The nominal probability of a false claim of one kind in a report.

The aim is 5%. The errors of estimators are often skewed, which makes a normal approximation too optimistic, so the
tests are stricter than the aim. docs/validation.md gives the rates that result.
"""
_POOLING_REPLICATES = 100
"""With this many replicates, a domain's own Monte Carlo variance and the average over domains count equally."""
_MAX_INFLATION = 2
"""Pooling raises a standard error by this factor at most. A far smaller one belongs to an MSE that is mostly bias."""


class Bounds(NamedTuple):
    """An estimate with its lower and upper confidence bound."""

    value: float
    lower: float
    upper: float


def critical_value(comparisons: int, replicates: int, level: float = CLAIM_LEVEL) -> float:
    """Return the two-sided critical value of Student's t, with a Bonferroni correction for `comparisons` tests."""
    return float(stdtrit(max(replicates - 1, 1), 1 - level / 2 / max(comparisons, 1)))


def relative_mcse(by_domain: Measure) -> Array:
    """Return the Monte Carlo standard error of a positive measure in each domain, relative to its value.

    With few replicates, a domain whose rare large errors have not occurred yet looks both accurate and precisely
    measured. So its own relative variance is averaged with that of all domains.
    """
    variances = ratio(by_domain.mcse, by_domain.value) ** 2
    is_random = variances > 0
    if not is_random.any():
        return np.asarray(np.sqrt(variances))
    pooled_weight = _POOLING_REPLICATES / (_POOLING_REPLICATES + len(by_domain.influence))
    pooled = pooled_weight * variances[is_random].mean() + (1 - pooled_weight) * variances
    return np.asarray(np.sqrt(np.minimum(pooled, _MAX_INFLATION**2 * variances)))


def domain_bounds(by_domain: Measure, critical: float) -> tuple[Array, Array]:
    """Return the lower and the upper bound of a positive measure in each domain, computed on the log scale."""
    half_width = critical * np.fmax(relative_mcse(by_domain), ratio(by_domain.mcse, by_domain.value))
    with np.errstate(over="ignore"):  # with two or three replicates, the upper bound can be infinite
        return by_domain.value * np.exp(-half_width), by_domain.value * np.exp(half_width)


def root_bias(rrmse: Measure) -> Array:
    """Return the amount by which each domain's RRMSE is too low on average, because it is the root of a noisy mean.

    It is of the order of 1 / replicates, and it does not average out over the domains as the noise does.
    """
    return np.asarray(ratio(rrmse.mcse**2, 2 * rrmse.value))
