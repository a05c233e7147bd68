"""The nested error model y = Xb + u_d + e of Battese, Harter and Fuller (1988), fitted by REML.

With b and s2e profiled out, one parameter is left: the ratio s2u / s2e. All that the criterion needs on a grid of
ratios is worked out once per sample, from domain sums. A response then costs one projection, and its optimum is the
global one. Between grid points the criterion is interpolated; it is analytic in the log of the ratio, so the
interpolant's optimum agrees with a direct search to about seven digits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio, to_polynomial
from simstudy.models.least_squares import Basis, orthonormal_basis, residual_degrees

_STEP = 0.3
"""The grid's spacing in log(1 + ratio / unit), which is fine enough for the interpolant's seven digits."""
_GRID_POINTS = 82
"""So many steps reach a ratio of about 10^10 over the largest domain's size, where no shrinkage is left."""
_FIRST_RATIO = 0.25
"""The grid's unit is this over the largest domain's size, so that the criterion is defined a little below 0 too."""
_REACH = 5
"""Grid points on either side that the interpolant uses. The grid has these below 0 too, where all is still defined."""
_GROWTH = np.expm1(_STEP * np.arange(-_REACH, _GRID_POINTS + _REACH))
_TO_POLYNOMIAL = to_polynomial(range(-_REACH, _REACH + 1))
_TINY = 1e-300
"""This stands in for a sum of squares of 0, so that an exact fit has a logarithm."""
_FEW_DOMAINS = 120
"""Up to so many domains, one eigendecomposition is quicker than an inverse at each ratio."""
_SPANNED = 1e-9
"""The domains count as fixed effects when less than this share of them lies outside the model's span."""
_ZERO_EIGENVALUE = 1e-11
"""An eigenvalue under this share of the largest domain's size is rounding error."""
_LEAST_UNEXPLAINED = 1e-14
"""At least this share of the squares counts as unexplained, since rounding can make the share negative."""
_MOST_NEWTON_STEPS = 20
"""The interpolant is nearly a parabola, so its minimum takes far fewer steps than this."""
_DOWNHILL_STEP = 0.25
"""Where the interpolant is not convex, Newton's step would go uphill, so it moves this far downhill."""
_LAST_STEP = 1e-4
"""A step shorter than this is the last, because Newton's next would be below 1e-8."""


@dataclass(frozen=True, eq=False)
class NestedErrorFit(ReadOnly):
    beta: Array
    domain_effect: Array
    """The predicted u, which is 0 for an unsampled domain."""
    shrinkage: Array
    """gamma: the weight on a domain's own data."""
    sigma2_u: float
    sigma2_e: float
    dropped: tuple[int, ...] = ()
    """Columns that the sample cannot identify; their coefficients are 0."""

    @property
    def effect_variance(self) -> Array:
        """What remains uncertain of each domain's effect."""
        return np.asarray(self.sigma2_u * (1 - self.shrinkage))


class NestedErrorDesign:
    """What does not depend on the response. With a weighted basis, unit i has error variance s2e / w_i."""

    def __init__(self, basis: Basis, domains: Groups) -> None:
        self.basis = basis
        self.domains = domains
        self.degrees = residual_degrees(basis)
        weights = basis.weights
        self._mass = domains.sizes.astype(float) if weights is None else domains.sum(weights)
        self._sums = domains.sum(basis.vectors if weights is None else (basis.vectors.T * weights).T)
        # With the domains among the fixed effects, or one unit in each, the data say nothing about the ratio.
        self._is_identified = domains.sizes.max() > 1 and (self._sums**2).sum() < (1 - _SPANNED) * self._mass.sum()
        self._unit = _FIRST_RATIO / self._mass.max()

    def criterion_within(self, rows: Array) -> Callable[[Array], float]:
        """As a function of c: -2 times the maximal REML log-likelihood of the response c @ rows, less a constant."""
        vectors, weights = self.basis.vectors, self.basis.weights
        residuals = (rows @ (vectors if weights is None else (vectors.T * weights).T)) @ vectors.T
        np.subtract(rows, residuals, out=residuals)
        if weights is not None:
            residuals *= (roots := np.sqrt(weights))
        products = residuals @ residuals.T
        if weights is not None:
            residuals *= roots
        sums = self.domains.sum(residuals.T)
        return lambda c: self._best_ratio(float(c @ products @ c), sums @ c)[1]

    def fit(self, y: Array) -> NestedErrorFit:
        coordinates, squares, sums = self._project(y)
        variance_ratio, _ = self._best_ratio(squares, sums)
        pull = variance_ratio / (1 + variance_ratio * self._mass)
        gradient = (pull * sums) @ self._sums
        correction = np.linalg.solve(self._information(pull), gradient)
        sigma2_e = max(float(squares - pull @ sums**2 - gradient @ correction), 0.0) / self.degrees
        beta = self.basis.to_coefficients @ (coordinates - correction)
        effect = pull * (sums + self._sums @ correction)
        return NestedErrorFit(beta, effect, pull * self._mass, variance_ratio * sigma2_e, sigma2_e, self.basis.dropped)

    def weighted_shrinkage(self, sigma2_u: float, sigma2_e: float) -> Array:
        """gamma_w = s2u / (s2u + delta^2 s2e), with delta^2 = sum w^2 / (sum w)^2."""
        return ratio(sigma2_u * self._effective_sizes, sigma2_u * self._effective_sizes + sigma2_e)

    def fit_by_moments(self, y: Array, sigma2_u: float, sigma2_e: float) -> NestedErrorFit:
        """You and Rao (2002): survey-weighted b and u for given variances. Bocci and Smith (16) and (18)."""
        coordinates, _, sums = self._project(y)
        shrinkage = self.weighted_shrinkage(sigma2_u, sigma2_e)
        pull = ratio(shrinkage, self._mass)
        correction = np.linalg.solve(self._information(pull), (pull * sums) @ self._sums)
        beta = self.basis.to_coefficients @ (coordinates - correction)
        return NestedErrorFit(beta, pull * (sums + self._sums @ correction), shrinkage, sigma2_u, sigma2_e)

    def beta_covariance_root(self, fit: NestedErrorFit) -> Array:
        """Return the L with L L' = (X' V^-1 X)^-1."""
        return np.asarray(math.sqrt(fit.sigma2_e) * self.basis.to_coefficients @ self._whitener(fit))

    def component_covariance(self, fit: NestedErrorFit) -> Array:
        """The inverse of the REML information tr(P V_k P V_l) / 2, for (s2u, s2e)."""
        if fit.sigma2_e == 0:
            return np.zeros((2, 2))
        variance_ratio = fit.sigma2_u / fit.sigma2_e
        remaining = 1 - fit.shrinkage
        # s2e Z'PZ = diag(own) - shared shared'
        own = self._mass * remaining
        shared = (self._sums * remaining[:, None]) @ self._whitener(fit)
        lengths = (shared**2).sum(axis=1)
        trace_u = own.sum() - lengths.sum()
        u_u = own @ own - 2 * own @ lengths + ((shared.T @ shared) ** 2).sum()
        # The other traces follow from P V P = P and tr(P V) = n - p.
        u_e = trace_u - variance_ratio * u_u
        e_e = self.degrees - variance_ratio * (trace_u + u_e)
        if not self._is_identified:
            return np.diag([0.0, 2 * fit.sigma2_e**2 / e_e])
        return 2 * fit.sigma2_e**2 * np.linalg.inv([[u_u, u_e], [u_e, e_e]])

    @cached_property
    def _effective_sizes(self) -> Array:
        weights = self.basis.weights
        return self._mass if weights is None else ratio(self._mass**2, self.domains.sum(weights**2))

    def _information(self, pull: Array) -> Array:
        """s2e X' V^-1 X in the basis, given each domain's pull gamma_d / n_d."""
        return np.asarray(np.eye(self.basis.rank) - (self._sums.T * pull) @ self._sums)

    def _whitener(self, fit: NestedErrorFit) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self._information(ratio(fit.shrinkage, self._mass)))).T

    def _project(self, y: Array) -> tuple[Array, float, Array]:
        """Least squares: its coordinates, and its residuals' sum of squares and domain sums."""
        coordinates = self.basis.coordinates(y)
        residuals = y - self.basis.vectors @ coordinates
        weighted = residuals if self.basis.weights is None else self.basis.weights * residuals
        return coordinates, float(weighted @ residuals), self.domains.sum(weighted)

    @cached_property
    def _grid(self) -> tuple[Callable[[Array], Array], Array]:
        """At each ratio: how much of the residuals' sum of squares their domain sums explain; and log determinants."""
        ratios = self._unit * _GROWTH[:, None]
        if len(self._mass) <= _FEW_DOMAINS:  # one eigendecomposition of Z'(I - H)Z makes every ratio a weighted sum
            eigenvalues, axes, _ = lapack.dsyevd(np.diag(self._mass) - self._sums @ self._sums.T, lower=True)
            is_real = eigenvalues > _ZERO_EIGENVALUE * self._mass.max()
            axes = axes[:, is_real]
            inflation = 1 + ratios * eigenvalues[is_real]
            shares = ratios / inflation
            return lambda sums: shares @ (sums @ axes) ** 2, np.log(inflation).sum(axis=1)
        inflation = 1 + ratios * self._mass
        pulls = ratios / inflation
        information = np.array([self._information(pull) for pull in pulls])
        inverses = np.linalg.inv(information)

        def explained(sums: Array) -> Array:
            gradients = (pulls * sums) @ self._sums
            return np.asarray(pulls @ sums**2 + np.einsum("gi,gij,gj->g", gradients, inverses, gradients))

        return explained, np.log(inflation).sum(axis=1) + np.linalg.slogdet(information)[1]

    def _best_ratio(self, squares: float, sums: Array) -> tuple[float, float]:
        """The ratio s2u / s2e that minimises the criterion, and the minimum."""
        if not math.isfinite(squares):
            return 0.0, math.inf
        if not self._is_identified or squares <= _TINY:
            return 0.0, self.degrees * math.log(max(squares, _TINY))
        explained, log_determinants = self._grid
        unexplained = np.maximum(1 - explained(sums) / squares, _LEAST_UNEXPLAINED)
        criteria = self.degrees * np.log(unexplained) + log_determinants
        best = int(criteria[_REACH:-_REACH].argmin())
        polynomial = (_TO_POLYNOMIAL @ criteria[best : best + 2 * _REACH + 1]).tolist()
        offset, lowest = _minimum(polynomial, low=-1.0 if best else 0.0)
        return self._unit * math.expm1(_STEP * (best + offset)), self.degrees * math.log(squares) + lowest


def fit_nested_error(x: Array, y: Array, domains: Groups) -> NestedErrorFit:
    """Fit the model by REML, on any arrays."""
    return NestedErrorDesign(orthonormal_basis(x), domains).fit(y)


def _minimum(polynomial: list[float], low: float) -> tuple[float, float]:
    """Where on [low, 1] a polynomial that is nearly a parabola is lowest, and its value there."""
    quadratic, linear = polynomial[-3], polynomial[-2]
    position = min(max(-linear / (2 * quadratic), low), 1.0) if quadratic > 0 else 0.0
    value = 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        value = slope = half_curvature = 0.0
        for coefficient in polynomial:
            half_curvature = half_curvature * position + slope
            slope = slope * position + value
            value = value * position + coefficient
        step = -slope / (2 * half_curvature) if half_curvature > 0 else -math.copysign(_DOWNHILL_STEP, slope)
        previous = position
        position = min(max(position + step, low), 1.0)
        value += slope * (position - previous) / 2
        if abs(position - previous) < _LAST_STEP:
            break
    return position, value
