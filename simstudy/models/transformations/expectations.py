"""Expectations of the response under a power transformation, for a whole register at once.

With a normal t on the transformed scale and v(t) = log(y + shift), the target is E min(exp(v(t)), cap). It has no
closed form, but it is smooth in the mean and the variance of t. So it is integrated numerically on a small table of
means and variances, and each unit's value is interpolated from the table by a cubic. The table is refined until every
cubic is accurate to five digits. A "cell" of the table is the interval between two neighbouring means.
"""

import math
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from simstudy.base.arrays import Array, Groups, interpolation_matrix
from simstudy.errors import FitError

_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_TO_CUBIC = interpolation_matrix(range(-1, 3))
"""The matrix that turns the values at -1, 0, 1 and 2 into the coefficients of their cubic, highest power first."""
_TOLERANCE = 1e-5
"""The largest relative error allowed in the cubic interpolation. It is far below any sampling error."""
_KINK_SDS = 12
"""Gauss-Hermite quadrature is not used within this number of standard deviations of the cap or of a singularity."""
_MAX_SD_RATIO = 1.2
"""Groups whose standard deviations are within this ratio of each other share one table."""
_MAX_DENSE_CELLS = 2_000
"""A table with fewer cells than this covers the whole range of the means, so a cell is found without a search."""
_BLOCK_UNITS = 12_000
"""The number of units that are interpolated at once: few enough to stay in the processor's cache."""
_NEGLIGIBLE_SD = 1e-12
"""Standard deviations below this fraction of the largest |mean| have no effect, so no integral is taken."""
_UNITS_AVERAGED = 200
"""The approximate number of evenly spaced units that are averaged to find a typical mean."""
_FLOOR_FRACTION = 1e-4
"""Values below this fraction of a typical unit's value matter to no total, so they need no relative accuracy."""
_STEPS_PER_SD = 8
"""The first table's number of cells per standard deviation, which is the scale on which the expectation can bend."""
_MAX_TABLES = 8
"""The limit on the number of ever finer tables. The last one is used whatever its accuracy."""
_REFINEMENT = (1.3, 4.0)
"""The range of the factor by which each table is finer than the last, so that it is worth making but is not huge."""
_REFINEMENT_MARGIN = 1.1
"""A table is made this much finer than the estimated error requires, so that it is likely to be the last."""
_CUBIC_ERROR = 0.024
"""A cubic's largest error between its middle nodes, as a fraction of the fourth difference: 3/128, rounded up."""
_SAME_VARIANCE = 1e-9
"""Variances within this fraction of their midpoint count as equal, and need no interpolation."""
_NODE_LIMITS = (0.0003, 0.015, 0.05, 0.1)
"""Interpolation in the variance takes one more node for each of these that (half range / midpoint) exceeds."""
_SDS_BELOW = 8
"""The quadrature panels start this number of standard deviations below the lowest mean.

The density is negligible there.
"""
_SDS_ABOVE = 14
"""The quadrature panels end this number of standard deviations above the highest mean.

They reach further above than below, because the exponential moves the integrand's mass upwards.
"""
_NEGLIGIBLE_LOG = 25
"""Values whose log lies this far below the log of the value at the lowest mean add nothing to an integral."""
_PANEL_PROBES = 200
"""The number of points at which the transformation is evaluated to place the panels, whose edges need not be exact."""
_PANEL_SDS = 2.5
"""A quadrature panel spans at most this number of standard deviations of t, so that its nodes follow the density."""
_PANEL_LOGS = 3
"""The logs of the integrand's exponential factors change by at most this within a panel, so its nodes follow them."""
_MIN_EXPONENT = -300
"""The lower limit on exponents, because an exponential that underflows is slow."""


class Curve(Protocol):
    """A power transformation, as a map between v = log(y + shift) and the transformed value t.

    `transforms.Power` implements this protocol, and documents its members.
    """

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
    """Return E min(y + shift, cap) for each unit, under the power transformation `curve`.

    Unit i has the transformed value t ~ N(mean[i], sd[g]^2), where g is its group in `groups`.
    """
    if sd.max() <= _NEGLIGIBLE_SD * max(mean.max(), -mean.min()):
        return np.asarray(np.minimum(np.exp(curve.to_log(mean)), cap))
    if sd.max() <= _MAX_SD_RATIO * sd.min():
        return _interpolate_from_table(curve, mean, sd, groups, cap)
    values = np.empty(len(mean))
    bands = np.floor(np.log(sd / sd.min()) / math.log(_MAX_SD_RATIO))
    for band in np.unique(bands):
        is_in_band = bands == band
        units = np.flatnonzero(groups.spread(is_in_band))
        if len(units):
            band_groups = Groups((np.cumsum(is_in_band) - 1)[groups.codes[units]], ("",) * int(is_in_band.sum()))
            values[units] = _interpolate_from_table(curve, mean[units], sd[is_in_band], band_groups, cap)
    return values


def _interpolate_from_table(curve: Curve, mean: Array, sd: Array, groups: Groups, cap: float) -> Array:
    """Return E min(y + shift, cap) for each unit, by interpolation in one table of means and variances.

    `mean` has a value for each unit, and `sd` has one for each group. The standard deviations must be similar.
    """
    lowest, highest = mean.min(), mean.max()
    variances, variance_weights = _variance_nodes(sd**2)
    some_means = mean[:: max(1, len(mean) // _UNITS_AVERAGED)]
    typical_mean = max(some_means.mean(), _lower_bound(curve) + sd.max())
    floor = _FLOOR_FRACTION * min(float(np.exp(curve.to_log(np.array(typical_mean)))), cap)
    step = sd.min() / _STEPS_PER_SD
    for attempt in range(1, _MAX_TABLES + 1):
        is_dense = (highest - lowest) / step < _MAX_DENSE_CELLS
        if is_dense:
            cells = np.arange(int((highest - lowest) * (1 / step)) + 1)
            points = np.arange(-1, len(cells) + 3)
            stencil = cells[:, None] + np.arange(5)
        else:  # a few units lie far out, so only the cells that contain a unit are tabulated
            cells = np.unique(np.floor((mean - lowest) * (1 / step)))
            points, stencil = np.unique(cells[:, None] + np.arange(-1, 4), return_inverse=True)
            stencil = stencil.reshape(-1, 5)
        table = _integrate(curve, lowest + step * points, np.sqrt(variances), cap) + floor
        if not np.isfinite(table).all():
            raise FitError(
                "a prediction overflows when it is transformed back to the original scale. "
                "Check the auxiliary variables for extreme values, or choose another `transform`"
            )
        stencil_values = table[0][stencil]
        fourth_differences = stencil_values @ np.array([1.0, -4, 6, -4, 1])
        error = (_CUBIC_ERROR * np.abs(fourth_differences) / stencil_values[:, 1]).max()
        if error <= _TOLERANCE or attempt == _MAX_TABLES:
            break
        min_factor, max_factor = _REFINEMENT
        step /= min(max_factor, max(min_factor, _REFINEMENT_MARGIN * (error / _TOLERANCE) ** 0.25))
    # Interpolate the logs: for a transformation near the log, they are almost linear in the variance.
    by_group = np.exp(variance_weights @ np.log(table)) - floor
    cubics = by_group[:, stencil[:, :4]].reshape(-1, 4) @ _TO_CUBIC.T
    values = np.empty(len(mean))
    for start in range(0, len(mean), _BLOCK_UNITS):
        block = slice(start, start + _BLOCK_UNITS)
        position = (mean[block] - lowest) * (1 / step)
        cell = np.floor(position)
        position -= cell
        row = cell.astype(np.intp) if is_dense else np.searchsorted(cells, cell)
        row += groups.codes[block] * len(cells)
        cubic, square, linear, constant = cubics.take(row, axis=0).T
        value = np.multiply(cubic, position, out=values[block])  # Horner's rule, in place
        value += square
        value *= position
        value += linear
        value *= position
        value += constant
    return values


def _variance_nodes(variances: Array) -> tuple[Array, Array]:
    """Return Chebyshev nodes that span the variances, and the weights that interpolate from the nodes to each variance.

    The weights have shape (variances, nodes).
    """
    middle = (variances.max() + variances.min()) / 2
    half = (variances.max() - variances.min()) / 2
    if half <= _SAME_VARIANCE * middle:
        return np.array([middle]), np.ones((len(variances), 1))
    count = 2 + sum(half > limit * middle for limit in _NODE_LIMITS)
    nodes, to_coefficients = _chebyshev_interpolation(count)
    return middle + half * nodes, np.vander((variances - middle) / half, count) @ to_coefficients


@cache
def _chebyshev_interpolation(count: int) -> tuple[Array, Array]:
    """Return `count` Chebyshev nodes on [-1, 1], and the matrix that turns values there into polynomial coefficients.

    The coefficients are those of ordinary powers, highest first.
    """
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return nodes, np.linalg.inv(np.vander(nodes))


def _lower_bound(curve: Curve) -> float:
    """Return the lowest value of the transformation: -1 / lambda for Box-Cox with lambda > 0, and otherwise -inf."""
    singularity = complex(curve.singularity)
    return singularity.real if singularity.imag == 0 and curve.power > 0 else -math.inf


def _integrate(curve: Curve, means: Array, sds: Array, cap: float) -> Array:
    """Return E min(y + shift, cap) by quadrature, for a normal t with each of `sds` (rows) and `means` (columns).

    The standard deviations must be few and similar. Gauss-Hermite quadrature is used, except for the means that lie
    near the cap or near the transformation's singularity.
    """
    values = np.empty((len(sds), len(means)))
    remaining = np.ones(len(means), dtype=bool)
    t_cap = float(curve.from_log(np.array(math.log(cap)))) if cap < math.inf else math.inf
    for kink in (t_cap, curve.singularity):
        near = remaining & (np.abs(means - kink) < _KINK_SDS * sds.max())
        if near.any():
            values[:, near] = _integrate_by_panels(curve, means[near], sds, cap, t_cap)
            remaining &= ~near
    t = means[remaining, None] + sds[:, None, None] * _HERMITE_NODES
    values[:, remaining] = np.minimum(np.exp(curve.to_log(t)), cap) @ _HERMITE_WEIGHTS / math.sqrt(2 * math.pi)
    return values


def _integrate_by_panels(curve: Curve, means: Array, sds: Array, cap: float, t_cap: float) -> Array:
    """Return E min(y + shift, cap) by Gauss-Legendre quadrature, for each of `sds` (rows) and `means` (columns).

    The integral is split into panels in v = log(y + shift), where the integrand has no kink. The probability mass at
    the cap is added separately. `t_cap` is the cap on the transformed scale.
    """
    capped = cap * ndtr((means - t_cap) / sds[:, None]) if cap < math.inf else np.zeros((len(sds), len(means)))
    sd = sds.max()
    bound = _lower_bound(curve)
    start = max(means.min() - _SDS_BELOW * sd, bound)
    stop = min(max(means.max(), bound) + _SDS_ABOVE * sd, t_cap)
    if start >= stop:
        return np.asarray(capped)
    lowest_mean = min(max(means.min(), bound + sd), stop)
    negligible = float(curve.to_log(np.array(lowest_mean))) - _NEGLIGIBLE_LOG
    v = np.clip(curve.to_log(np.linspace(start, stop, _PANEL_PROBES)), negligible, math.log(cap))
    for_density = np.diff(curve.from_log(v)) / (_PANEL_SDS * sds.min())
    for_exponentials = np.diff(v) * (1 + abs(curve.power)) / _PANEL_LOGS
    panels = np.maximum(for_density, for_exponentials)
    cumulative_panels = np.concatenate([[0], np.cumsum(panels)])
    edges = np.interp(np.linspace(0, cumulative_panels[-1], math.ceil(cumulative_panels[-1]) + 1), cumulative_panels, v)
    half_widths = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half_widths * (1 + _LEGENDRE_NODES)).ravel()
    weights = (half_widths * _LEGENDRE_WEIGHTS).ravel() * np.exp(nodes) * curve.slope(nodes)
    exponents = (curve.from_log(nodes) - means[:, None]) ** 2 * (-0.5 / sds**2)[:, None, None]
    densities = np.exp(np.maximum(exponents, _MIN_EXPONENT, out=exponents), out=exponents)
    return np.asarray(densities @ weights / (math.sqrt(2 * math.pi) * sds[:, None]) + capped)
