"""Each unit's expected contribution to the poverty indicators of Foster, Greer and Thorbecke (1984).

The transformed response T(y) is taken to be normal.
"""

import math

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.models.transformations.expectations import normal_density
from simstudy.models.transformations.transforms import MIN_SD, BoxCox, Log, Root, Transform, unit_sds

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_BLOCK_UNITS = 16_384
"""The number of units that are processed at once: few enough to stay in the processor's cache."""
_INTEGRATION_SDS = 7.5
"""The integral covers this number of standard deviations on either side. Less than 1e-13 of the mass lies beyond."""


def expected_poverty(
    transform: Transform, power: int, lines: float | Array, mean: Array, sd: Array, groups: Groups
) -> Array:
    """Return each unit's expected poverty term, E[(1 - y / line)^power 1(y < line)].

    The power is 0 for the head count, 1 for the poverty gap and 2 for the squared gap. Unit i has T(y) ~ N(mean[i],
    sd[g]^2), where g is its group. `lines` is one poverty line for all, or one for each unit. With a single line and a
    power up to 1, the transformation's own expectations give the result. Otherwise a power above 0 is integrated by
    Gauss-Legendre quadrature.
    """
    if not isinstance(lines, np.ndarray) and power < 2:
        if power == 0:
            return transform.probability_below(lines, mean, sd, groups)
        return 1 - transform.expected(mean, sd, groups, ceiling=lines) / lines
    unit_sd = unit_sds(sd, groups)
    ends, is_poor_below_range = _range_below_line(transform, np.broadcast_to(lines, mean.shape))
    low, high = (np.clip((end - mean) / unit_sd, -_INTEGRATION_SDS, _INTEGRATION_SDS) for end in ends)
    if power == 0:
        values = ndtr(high) - ndtr(low)
    else:
        values = np.zeros(len(mean))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = low + (high - low) * (node + 1) / 2
            gap = np.maximum(1 - transform.inverse(mean + unit_sd * z) / lines, 0)
            values += weight * (high - low) / 2 * gap**power * normal_density(z)
    return np.asarray(values + is_poor_below_range * ndtr(low) * (1 + transform.shift / lines) ** power)


def lognormal_poverty(log: Log, line: float, mean: Array, sd: Array, groups: Groups) -> dict[str, Array]:
    """Return each unit's expected head count ("below") and poverty gap ("gap") under a log transformation.

    Unit i has log(y + shift) ~ N(mean[i], sd[g]^2), where g is its group. The two are computed together because they
    share most of their work.
    """
    below, gap = np.empty((2, len(mean)))
    sd = np.maximum(sd, MIN_SD)
    shifted_line = line + log.shift
    for start in range(0, len(mean), _BLOCK_UNITS):
        block = slice(start, start + _BLOCK_UNITS)
        unit_sd = sd[groups.codes[block]]
        z = (math.log(shifted_line) - mean[block]) / unit_sd
        ndtr(z, out=below[block])
        partial_mean = np.exp(mean[block] + unit_sd**2 / 2) * ndtr(z - unit_sd)
        gap[block] = (shifted_line * below[block] - partial_mean) / line
    return {"below": below, "gap": gap}


def _range_below_line(transform: Transform, lines: Array) -> tuple[tuple[Array | float, Array], Array | bool]:
    """Return the range (low, high) of transformed values t in which y is below the poverty line and smooth in t.

    The second result says whether values of t below that range also count as poor, with y = -shift. That happens only
    for Box-Cox with lambda > 0.
    """
    if isinstance(transform, Root):
        if transform.degree != 2:
            return (-np.inf, transform.forward(lines)), False
        high = transform.forward(np.maximum(lines, -transform.shift))
        return (-high, high), False
    is_reachable = lines + transform.shift > 0
    safe_lines = np.where(is_reachable, lines, 1 - transform.shift)
    high = np.where(is_reachable, transform.forward(safe_lines), -np.inf)
    if not isinstance(transform, BoxCox):
        return (-np.inf, high), False
    if transform.power > 0:
        return (np.minimum(-1 / transform.power, high), high), is_reachable
    return (-np.inf, np.where(lines + transform.shift > transform.cap, np.inf, high)), False
