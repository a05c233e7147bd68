"""The expected terms of Foster, Greer and Thorbecke's (1984) indicators, when T(y) is normal."""

import math

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups
from simstudy.models.transformations.expectations import normal_density
from simstudy.models.transformations.transforms import LEAST_SD, BoxCox, Log, Root, Transform

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_BLOCK = 16_384
_REACH = 7.5
"""The integral covers so many standard deviations on either side, beyond which lies under 1e-13 of the mass."""


def expected_poverty(
    transform: Transform, power: int, lines: float | Array, mean: Array, sd: Array, groups: Groups
) -> Array:
    """E (1 - y / line)^power 1(y < line), with T(y) ~ N(mean, sd[group]^2). One line has closed forms up to power 1."""
    if not isinstance(lines, np.ndarray) and power < 2:
        if power == 0:
            return transform.chance_below(lines, mean, sd, groups)
        return 1 - transform.expected(mean, sd, groups, ceiling=lines) / lines
    spread = groups.spread(np.maximum(sd, LEAST_SD))
    ends, floor = _span(transform, np.broadcast_to(lines, mean.shape))
    low, high = (np.clip((end - mean) / spread, -_REACH, _REACH) for end in ends)
    if power == 0:
        values = ndtr(high) - ndtr(low)
    else:
        values = np.zeros(len(mean))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = low + (high - low) * (node + 1) / 2
            gap = np.maximum(1 - transform.inverse(mean + spread * z) / lines, 0)
            values += weight * (high - low) / 2 * gap**power * normal_density(z)
    return np.asarray(values + floor * ndtr(low) * (1 + transform.shift / lines) ** power)


def lognormal_poverty(log: Log, line: float, mean: Array, sd: Array, groups: Groups) -> dict[str, Array]:
    """The head count's and the gap's terms together, which share most of their work. Blocks stay in the cache."""
    below, gap = np.empty((2, len(mean)))
    sd = np.maximum(sd, LEAST_SD)
    ceiling = line + log.shift
    for start in range(0, len(mean), _BLOCK):
        part = slice(start, start + _BLOCK)
        spread = sd[groups.codes[part]]
        z = (math.log(ceiling) - mean[part]) / spread
        ndtr(z, out=below[part])
        partial_mean = np.exp(mean[part] + spread**2 / 2) * ndtr(z - spread)
        gap[part] = (ceiling * below[part] - partial_mean) / line
    return {"below": below, "gap": gap}


def _span(transform: Transform, lines: Array) -> tuple[tuple[Array | float, Array], Array | bool]:
    """The values of t for which y is under the line and smooth; and whether y is -shift, and poor, below those."""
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
