"""E min(exp(v(t)), cap) for normal t, where no closed form exists, for a whole register at once.

The expectation is smooth in the mean and the variance of t. So it is integrated on a small table of both, and each
unit reads its value off a cubic. The table is refined until the cubics are good to five digits at their worst.
"""

import math
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups, to_polynomial
from simstudy.errors import FitError

_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_TO_CUBIC = to_polynomial(range(-1, 3))
_TOLERANCE = 1e-5
"""The cubics' largest relative error, which is far below any sampling error."""
_NEAR = 12
"""Within so many standard deviations of a kink, Gauss-Hermite quadrature is not to be trusted."""
_BAND = 1.2
"""Standard deviations within this ratio share a table."""
_DENSE_CELLS = 2_000
"""A table with fewer cells than this covers the whole range, because its rows are then found without a search."""
_BLOCK = 12_000
"""Units read off the table at once: few enough to stay in the processor's cache."""
_NO_SPREAD = 1e-12
"""Standard deviations under this share of the largest mean change nothing, so no integral is taken."""
_UNITS_AVERAGED = 200
"""About so many evenly spaced units are enough to tell what an ordinary one is."""
_FLOOR_SHARE = 1e-4
"""Values under this share of an ordinary unit's matter to no total, so they need no relative accuracy."""
_STEPS_PER_SD = 8
"""The first table has so many cells to a standard deviation, the scale on which the expectation can bend."""
_MOST_TABLES = 8
"""The table is made at most so many times, and the last is used however good it is."""
_REFINEMENT = (1.3, 4.0)
"""Each table is finer than the last by a factor in this range, so that it is worth making and is not huge."""
_REFINEMENT_MARGIN = 1.1
"""A table is made this much finer than its error predicts, so that it is likely to be the last."""
_CUBIC_ERROR = 0.024
"""A cubic's largest error between its middle nodes is 3/128 of the fourth difference, here rounded up."""
_SAME_VARIANCE = 1e-9
"""Variances within this share of their middle are one, and need no interpolation."""
_NODE_LIMITS = (0.0003, 0.015, 0.05, 0.1)
"""Interpolating in the variance takes one more node for each of these that its relative half range passes."""
_SDS_BELOW = 8
"""The panels start so many standard deviations below the lowest mean, where the density is negligible."""
_SDS_ABOVE = 14
"""The panels reach further above the highest mean, because the exponential tilts the integrand that way."""
_NEGLIGIBLE_LOG = 25
"""Values whose log lies this far below the lowest mean's add nothing to an integral."""
_PANEL_PROBES = 200
"""The curve is probed at so many points to place the panels, whose edges need not be exact."""
_PANEL_SDS = 2.5
"""A panel spans at most so many standard deviations of t, so that its nodes follow the density."""
_PANEL_LOGS = 3
"""The exponentials' logs change by at most this within a panel, so that its nodes follow them too."""
_LOWEST_EXPONENT = -300
"""Exponents are raised to this, because an exponential that underflows is slow."""


class Curve(Protocol):
    @property
    def power(self) -> float: ...

    @property
    def singularity(self) -> complex: ...

    def from_log(self, v: Array) -> Array: ...

    def to_log(self, t: Array) -> Array: ...

    def slope(self, v: Array) -> Array: ...


def normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


def expected_exponential(curve: Curve, mean: Array, sd: Array, groups: Groups, cap: float) -> Array:
    """Return each unit's expectation. Unit i has t ~ N(mean[i], sd[g]^2), where g is its group."""
    if sd.max() <= _NO_SPREAD * max(mean.max(), -mean.min()):
        return np.asarray(np.minimum(np.exp(curve.to_log(mean)), cap))
    if sd.max() <= _BAND * sd.min():
        return _from_table(curve, mean, sd, groups, cap)
    values = np.empty(len(mean))
    bands = np.floor(np.log(sd / sd.min()) / math.log(_BAND))
    for band in np.unique(bands):
        inside = bands == band
        units = np.flatnonzero(groups.spread(inside))
        if len(units):
            members = Groups((np.cumsum(inside) - 1)[groups.codes[units]], ("",) * int(inside.sum()))
            values[units] = _from_table(curve, mean[units], sd[inside], members, cap)
    return values


def _from_table(curve: Curve, mean: Array, sd: Array, groups: Groups, cap: float) -> Array:
    lowest, highest = mean.min(), mean.max()
    variances, blend = _variance_nodes(sd**2)
    some_means = mean[:: max(1, len(mean) // _UNITS_AVERAGED)]
    ordinary = max(some_means.mean(), _lower_bound(curve) + sd.max())
    floor = _FLOOR_SHARE * min(float(np.exp(curve.to_log(np.array(ordinary)))), cap)
    step = sd.min() / _STEPS_PER_SD
    for attempt in range(1, _MOST_TABLES + 1):
        is_dense = (highest - lowest) / step < _DENSE_CELLS
        if is_dense:
            cells = np.arange(int((highest - lowest) * (1 / step)) + 1)
            points = np.arange(-1, len(cells) + 3)
            stencil = cells[:, None] + np.arange(5)
        else:  # a few units lie far out, so only the cells that hold any are tabulated
            cells = np.unique(np.floor((mean - lowest) * (1 / step)))
            points, stencil = np.unique(cells[:, None] + np.arange(-1, 4), return_inverse=True)
            stencil = stencil.reshape(-1, 5)
        table = integrate(curve, lowest + step * points, np.sqrt(variances), cap) + floor
        if not np.isfinite(table).all():
            raise FitError("a prediction overflows on the original scale")
        around = table[0][stencil]
        fourth_differences = around @ np.array([1.0, -4, 6, -4, 1])
        error = (_CUBIC_ERROR * np.abs(fourth_differences) / around[:, 1]).max()
        if error <= _TOLERANCE or attempt == _MOST_TABLES:
            break
        least, most = _REFINEMENT
        step /= min(most, max(least, _REFINEMENT_MARGIN * (error / _TOLERANCE) ** 0.25))
    # For a log-like curve the log of the expectation is linear in the variance.
    by_group = np.exp(blend @ np.log(table)) - floor
    cubics = by_group[:, stencil[:, :4]].reshape(-1, 4) @ _TO_CUBIC.T
    values = np.empty(len(mean))
    for start in range(0, len(mean), _BLOCK):
        block = slice(start, start + _BLOCK)
        position = (mean[block] - lowest) * (1 / step)
        cell = np.floor(position)
        position -= cell
        row = cell.astype(np.intp) if is_dense else np.searchsorted(cells, cell)
        row += groups.codes[block] * len(cells)
        cubic, square, linear, constant = cubics.take(row, axis=0).T
        value = np.multiply(cubic, position, out=values[block])
        value += square
        value *= position
        value += linear
        value *= position
        value += constant
    return values


def _variance_nodes(variances: Array) -> tuple[Array, Array]:
    """Chebyshev nodes that span the variances, and the weights that interpolate from them to each variance."""
    middle = (variances.max() + variances.min()) / 2
    half = (variances.max() - variances.min()) / 2
    if half <= _SAME_VARIANCE * middle:
        return np.array([middle]), np.ones((len(variances), 1))
    count = 2 + sum(half > limit * middle for limit in _NODE_LIMITS)
    nodes, to_coefficients = _chebyshev(count)
    return middle + half * nodes, np.vander((variances - middle) / half, count) @ to_coefficients


@cache
def _chebyshev(count: int) -> tuple[Array, Array]:
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return nodes, np.linalg.inv(np.vander(nodes))


def _lower_bound(curve: Curve) -> float:
    singularity = complex(curve.singularity)
    return singularity.real if singularity.imag == 0 and curve.power > 0 else -math.inf


def integrate(curve: Curve, means: Array, sds: Array, cap: float) -> Array:
    """The expectation for each of a few similar standard deviations (rows) and each mean (columns)."""
    values = np.empty((len(sds), len(means)))
    remaining = np.ones(len(means), dtype=bool)
    top = float(curve.from_log(np.array(math.log(cap)))) if cap < math.inf else math.inf
    for kink in (top, curve.singularity):
        near = remaining & (np.abs(means - kink) < _NEAR * sds.max())
        if near.any():
            values[:, near] = _by_panels(curve, means[near], sds, cap, top)
            remaining &= ~near
    t = means[remaining, None] + sds[:, None, None] * _HERMITE_NODES
    values[:, remaining] = np.minimum(np.exp(curve.to_log(t)), cap) @ _HERMITE_WEIGHTS / math.sqrt(2 * math.pi)
    return values


def _by_panels(curve: Curve, means: Array, sds: Array, cap: float, top: float) -> Array:
    """Gauss-Legendre panels in v = log(y + shift), where the integrand has no kink, plus the mass at the cap."""
    capped = cap * ndtr((means - top) / sds[:, None]) if cap < math.inf else np.zeros((len(sds), len(means)))
    sd = sds.max()
    bound = _lower_bound(curve)
    start = max(means.min() - _SDS_BELOW * sd, bound)
    stop = min(max(means.max(), bound) + _SDS_ABOVE * sd, top)
    if start >= stop:
        return np.asarray(capped)
    lowest_mean = min(max(means.min(), bound + sd), stop)
    negligible = float(curve.to_log(np.array(lowest_mean))) - _NEGLIGIBLE_LOG
    v = np.clip(curve.to_log(np.linspace(start, stop, _PANEL_PROBES)), negligible, math.log(cap))
    for_density = np.diff(curve.from_log(v)) / (_PANEL_SDS * sds.min())
    for_exponentials = np.diff(v) * (1 + abs(curve.power)) / _PANEL_LOGS
    panels = np.maximum(for_density, for_exponentials)
    progress = np.concatenate([[0], np.cumsum(panels)])
    edges = np.interp(np.linspace(0, progress[-1], math.ceil(progress[-1]) + 1), progress, v)
    halves = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + halves * (1 + _LEGENDRE_NODES)).ravel()
    weights = (halves * _LEGENDRE_WEIGHTS).ravel() * np.exp(nodes) * curve.slope(nodes)
    exponents = (curve.from_log(nodes) - means[:, None]) ** 2 * (-0.5 / sds**2)[:, None, None]
    densities = np.exp(np.maximum(exponents, _LOWEST_EXPONENT, out=exponents), out=exponents)
    return np.asarray(densities @ weights / (math.sqrt(2 * math.pi) * sds[:, None]) + capped)
