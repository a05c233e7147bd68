"""The nested error model of Battese, Harter and Fuller (1988), fitted by REML.

    y = X beta + u_d + e,    Var(u_d) = sigma2_u,    Var(e) = sigma2_e

Z is the matrix of domain indicators, V the covariance of y, H the hat matrix of least squares, and P the REML
projection V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1. The "criterion" is -2 times the REML log-likelihood, up to a constant.

With beta and sigma2_e profiled out, one parameter is left: the variance ratio sigma2_u / sigma2_e. Everything that the
criterion needs on a grid of ratios is computed once for each sample, from domain sums. Each response then costs one
projection, and the optimum found is the global one. Between grid points the criterion is interpolated by a polynomial.
The criterion is analytic in the log of the ratio, so the result agrees with a direct search to about seven digits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array, Groups, ReadOnly, interpolation_matrix, ratio
from simstudy.models.least_squares import Basis, orthonormal_basis, residual_degrees

_GRID_STEP = 0.3
"""The grid's spacing in log(1 + variance ratio / ratio unit). It is fine enough to interpolate to seven digits."""
_GRID_POINTS = 82
"""The number of grid points. They reach a ratio of about 10^10 / (largest domain size), where no shrinkage is left."""
_RATIO_UNIT = 0.25
"""The grid's ratio unit is this value divided by the largest domain size.

That keeps the criterion defined at the slightly negative ratios that interpolation near 0 needs.
"""
_INTERPOLATION_RADIUS = 5
"""The number of grid points on either side of the best one that the interpolation uses.

The grid is extended by this many points at both ends, so also below a ratio of 0, where the criterion is still defined.
"""
_GRID_RATIOS = np.expm1(_GRID_STEP * np.arange(-_INTERPOLATION_RADIUS, _GRID_POINTS + _INTERPOLATION_RADIUS))
"""The variance ratios of the extended grid, in ratio units."""
_TO_POLYNOMIAL = interpolation_matrix(range(-_INTERPOLATION_RADIUS, _INTERPOLATION_RADIUS + 1))
"""The matrix that turns the criteria around a grid point into the coefficients of their interpolating polynomial."""
_MIN_SUM_OF_SQUARES = 1e-300
"""The smallest sum of squares that is used, so that an exact fit still has a logarithm."""
_MAX_EIGEN_DOMAINS = 120
"""Up to this number of domains, one eigendecomposition is quicker than a matrix inverse at each ratio."""
_SPAN_TOLERANCE = 1e-9
"""The domains count as fixed effects if less than this fraction of their indicators lies outside the span of X."""
_ZERO_EIGENVALUE = 1e-11
"""An eigenvalue below this fraction of the largest domain size is rounding error, and counts as 0."""
_MIN_UNEXPLAINED = 1e-14
"""The lower limit on the unexplained fraction of the sum of squares, which rounding could make negative."""
_MAX_NEWTON_STEPS = 20
"""The limit on Newton steps for the interpolating polynomial. It is nearly a parabola, so far fewer are needed."""
_DOWNHILL_STEP = 0.25
"""The length of the downhill step that replaces Newton's where the polynomial is not convex, in grid steps."""
_STEP_TOLERANCE = 1e-4
"""Newton's method stops after a step shorter than this, because its next step would be below 1e-8."""


@dataclass(frozen=True, eq=False)
class NestedErrorFit(ReadOnly):
    """A fitted nested error model, y = X beta + u_d + e."""

    beta: Array
    """The coefficient of each column of the model matrix."""
    domain_effect: Array
    """The predicted random effect u_d of each domain. It is 0 for an unsampled domain."""
    shrinkage: Array
    """The shrinkage factor gamma_d of each domain: the weight, from 0 to 1, that its own sample gets."""
    sigma2_u: float
    """The variance of the domain effects."""
    sigma2_e: float
    """The variance of the unit errors."""
    dropped: tuple[int, ...] = ()
    """The positions of the columns that the sample cannot identify. Their coefficients are 0."""

    @property
    def effect_variance(self) -> Array:
        """The variance of each domain's effect given the sample, sigma2_u (1 - gamma_d)."""
        return np.asarray(self.sigma2_u * (1 - self.shrinkage))


class NestedErrorDesign:
    """Fits the nested error model to any response, for one model matrix and one set of domains.

    It holds everything that does not depend on the response, so that repeated fits are fast. With a weighted basis,
    unit i has the error variance sigma2_e / w_i.
    """

    def __init__(self, basis: Basis, domains: Groups) -> None:
        self.basis = basis
        self.domains = domains
        self.degrees = residual_degrees(basis)
        """The residual degrees of freedom, n - p."""
        weights = basis.weights
        self._sizes = domains.sizes.astype(float) if weights is None else domains.sum(weights)
        """Each domain's sample size n_d, or its sum of weights if the basis is weighted."""
        self._x_sums = domains.sum(basis.vectors if weights is None else (basis.vectors.T * weights).T)
        """The (weighted) domain sums of the basis vectors, with shape (domains, rank)."""
        # The variance ratio is not identified if the domains are among the fixed effects, or have one unit each.
        is_outside_span = (self._x_sums**2).sum() < (1 - _SPAN_TOLERANCE) * self._sizes.sum()
        self._is_identified = domains.sizes.max() > 1 and is_outside_span
        self._ratio_unit = _RATIO_UNIT / self._sizes.max()

    def criterion_of_combinations(self, rows: Array) -> Callable[[Array], float]:
        """Return a function that gives the minimal REML criterion of any linear combination of `rows`.

        `rows` has shape (responses, units). The function takes coefficients c, and returns -2 times the maximal REML
        log-likelihood of the response `c @ rows`, up to a constant. Its cost does not depend on the number of units.
        """
        vectors, weights = self.basis.vectors, self.basis.weights
        residuals = (rows @ (vectors if weights is None else (vectors.T * weights).T)) @ vectors.T
        np.subtract(rows, residuals, out=residuals)
        if weights is not None:
            residuals *= (root_weights := np.sqrt(weights))
        products = residuals @ residuals.T
        if weights is not None:
            residuals *= root_weights
        residual_sums = self.domains.sum(residuals.T)
        return lambda c: self._best_ratio(float(c @ products @ c), residual_sums @ c)[1]

    def fit(self, y: Array) -> NestedErrorFit:
        """Fit the model to the response `y` by REML."""
        coordinates, sum_of_squares, residual_sums = self._least_squares(y)
        variance_ratio, _ = self._best_ratio(sum_of_squares, residual_sums)
        gamma_over_n = variance_ratio / (1 + variance_ratio * self._sizes)
        gradient = (gamma_over_n * residual_sums) @ self._x_sums
        gls_correction = np.linalg.solve(self._information(gamma_over_n), gradient)
        unexplained = float(sum_of_squares - gamma_over_n @ residual_sums**2 - gradient @ gls_correction)
        sigma2_e = max(unexplained, 0.0) / self.degrees
        beta = self.basis.to_coefficients @ (coordinates - gls_correction)
        effect = gamma_over_n * (residual_sums + self._x_sums @ gls_correction)
        shrinkage = gamma_over_n * self._sizes
        return NestedErrorFit(beta, effect, shrinkage, variance_ratio * sigma2_e, sigma2_e, self.basis.dropped)

    def weighted_shrinkage(self, sigma2_u: float, sigma2_e: float) -> Array:
        """Return each domain's survey-weighted shrinkage factor, gamma_w = sigma2_u / (sigma2_u + delta^2 sigma2_e).

        Here delta^2 = sum w^2 / (sum w)^2, over the domain's sampled units.
        """
        return ratio(sigma2_u * self._effective_sizes, sigma2_u * self._effective_sizes + sigma2_e)

    def fit_by_moments(self, y: Array, sigma2_u: float, sigma2_e: float) -> NestedErrorFit:
        """Estimate the coefficients and the domain effects with survey weights, for given variance components.

        This is the method of You and Rao (2002), as in Bocci and Smith (16) and (18).
        """
        coordinates, _, residual_sums = self._least_squares(y)
        shrinkage = self.weighted_shrinkage(sigma2_u, sigma2_e)
        gamma_over_n = ratio(shrinkage, self._sizes)
        gls_correction = np.linalg.solve(self._information(gamma_over_n), (gamma_over_n * residual_sums) @ self._x_sums)
        beta = self.basis.to_coefficients @ (coordinates - gls_correction)
        effect = gamma_over_n * (residual_sums + self._x_sums @ gls_correction)
        return NestedErrorFit(beta, effect, shrinkage, sigma2_u, sigma2_e)

    def beta_covariance_root(self, fit: NestedErrorFit) -> Array:
        """Return a square root L of the covariance of the estimated coefficients: L L' = (X' V^-1 X)^-1."""
        return np.asarray(math.sqrt(fit.sigma2_e) * self.basis.to_coefficients @ self._whitener(fit))

    def component_covariance(self, fit: NestedErrorFit) -> Array:
        """Return the 2 by 2 covariance matrix of the estimates of (sigma2_u, sigma2_e).

        It is the inverse of the REML information tr(P V_k P V_l) / 2, where V_k is the derivative of V with respect to
        the k-th variance. If the sample cannot identify sigma2_u, its row and column are 0.
        """
        if fit.sigma2_e == 0:
            return np.zeros((2, 2))
        variance_ratio = fit.sigma2_u / fit.sigma2_e
        one_minus_gamma = 1 - fit.shrinkage
        # sigma2_e Z'PZ = diag(diagonal) - low_rank low_rank'
        diagonal = self._sizes * one_minus_gamma
        low_rank = (self._x_sums * one_minus_gamma[:, None]) @ self._whitener(fit)
        row_squares = (low_rank**2).sum(axis=1)
        trace_u = diagonal.sum() - row_squares.sum()
        trace_uu = diagonal @ diagonal - 2 * diagonal @ row_squares + ((low_rank.T @ low_rank) ** 2).sum()
        # The other traces follow from P V P = P and tr(P V) = n - p.
        trace_ue = trace_u - variance_ratio * trace_uu
        trace_ee = self.degrees - variance_ratio * (trace_u + trace_ue)
        if not self._is_identified:
            return np.diag([0.0, 2 * fit.sigma2_e**2 / trace_ee])
        return 2 * fit.sigma2_e**2 * np.linalg.inv([[trace_uu, trace_ue], [trace_ue, trace_ee]])

    @cached_property
    def _effective_sizes(self) -> Array:
        """Kish's effective sample size of each domain, (sum w)^2 / sum w^2."""
        weights = self.basis.weights
        return self._sizes if weights is None else ratio(self._sizes**2, self.domains.sum(weights**2))

    def _information(self, gamma_over_n: Array) -> Array:
        """Return sigma2_e X' V^-1 X in the orthonormal basis, given gamma_d / n_d for each domain."""
        return np.asarray(np.eye(self.basis.rank) - (self._x_sums.T * gamma_over_n) @ self._x_sums)

    def _whitener(self, fit: NestedErrorFit) -> Array:
        """Return a matrix A such that A A' is the inverse of sigma2_e X' V^-1 X in the orthonormal basis."""
        return np.linalg.inv(np.linalg.cholesky(self._information(ratio(fit.shrinkage, self._sizes)))).T

    def _least_squares(self, y: Array) -> tuple[Array, float, Array]:
        """Fit `y` by least squares. Return its coordinates, and the residuals' sum of squares and domain sums.

        Both sums are weighted if the basis is.
        """
        coordinates = self.basis.coordinates(y)
        residuals = y - self.basis.vectors @ coordinates
        weighted = residuals if self.basis.weights is None else self.basis.weights * residuals
        return coordinates, float(weighted @ residuals), self.domains.sum(weighted)

    @cached_property
    def _grid(self) -> tuple[Callable[[Array], Array], Array]:
        """The two parts of the REML criterion on the grid of variance ratios.

        The first is a function. It takes the domain sums of the least squares residuals, and returns how much of their
        sum of squares the domain effects explain at each ratio. The second holds the log determinants at each ratio.
        """
        ratios = self._ratio_unit * _GRID_RATIOS[:, None]
        if len(self._sizes) <= _MAX_EIGEN_DOMAINS:
            # After one eigendecomposition of Z'(I - H)Z, each ratio costs only a weighted sum.
            residual_products = np.diag(self._sizes) - self._x_sums @ self._x_sums.T
            eigenvalues, eigenvectors, _ = lapack.dsyevd(residual_products, lower=True)
            is_positive = eigenvalues > _ZERO_EIGENVALUE * self._sizes.max()
            eigenvectors = eigenvectors[:, is_positive]
            inflation = 1 + ratios * eigenvalues[is_positive]
            shares = ratios / inflation
            return lambda residual_sums: shares @ (residual_sums @ eigenvectors) ** 2, np.log(inflation).sum(axis=1)
        inflation = 1 + ratios * self._sizes
        gammas_over_n = ratios / inflation
        information = np.array([self._information(gamma_over_n) for gamma_over_n in gammas_over_n])
        inverses = np.linalg.inv(information)

        def explained(residual_sums: Array) -> Array:
            gradients = (gammas_over_n * residual_sums) @ self._x_sums
            by_coefficients = np.einsum("gi,gij,gj->g", gradients, inverses, gradients)
            return np.asarray(gammas_over_n @ residual_sums**2 + by_coefficients)

        return explained, np.log(inflation).sum(axis=1) + np.linalg.slogdet(information)[1]

    def _best_ratio(self, sum_of_squares: float, residual_sums: Array) -> tuple[float, float]:
        """Return the ratio sigma2_u / sigma2_e that minimises the REML criterion, and that minimum.

        The arguments are the sum of squares and the domain sums of the least squares residuals.
        """
        if not math.isfinite(sum_of_squares):
            return 0.0, math.inf
        if not self._is_identified or sum_of_squares <= _MIN_SUM_OF_SQUARES:
            return 0.0, self.degrees * math.log(max(sum_of_squares, _MIN_SUM_OF_SQUARES))
        explained, log_determinants = self._grid
        unexplained = np.maximum(1 - explained(residual_sums) / sum_of_squares, _MIN_UNEXPLAINED)
        criteria = self.degrees * np.log(unexplained) + log_determinants
        best = int(criteria[_INTERPOLATION_RADIUS:-_INTERPOLATION_RADIUS].argmin())
        polynomial = (_TO_POLYNOMIAL @ criteria[best : best + 2 * _INTERPOLATION_RADIUS + 1]).tolist()
        offset, lowest = _polynomial_minimum(polynomial, low=-1.0 if best else 0.0)
        variance_ratio = self._ratio_unit * math.expm1(_GRID_STEP * (best + offset))
        return variance_ratio, self.degrees * math.log(sum_of_squares) + lowest


def fit_nested_error(x: Array, y: Array, domains: Groups) -> NestedErrorFit:
    """Fit the nested error model y = X beta + u_d + e by REML, to arrays of your own.

    Args:
        x: The model matrix, with shape (units, columns). Include a column of ones for an intercept.
        y: Each unit's response.
        domains: Each unit's domain.

    Returns:
        The fit, with `beta`, `sigma2_u` and `sigma2_e`, and with `domain_effect` and `shrinkage` for each domain.

    Raises:
        FitError: If there are too few units for the coefficients and a variance.

    Example:
        Fit an intercept and a random effect to three domains of two units.

            >>> import numpy as np
            >>> import simstudy
            >>> domains = simstudy.Groups(np.array([0, 0, 1, 1, 2, 2]), ("A", "B", "C"))
            >>> y = np.array([1.0, 3.0, 4.0, 6.0, 10.0, 12.0])
            >>> fit = simstudy.fit_nested_error(np.ones((6, 1)), y, domains)
            >>> np.round([fit.beta[0], fit.sigma2_u, fit.sigma2_e], 2).tolist()
            [6.0, 20.0, 2.0]
            >>> fit.domain_effect.round(2).tolist()  # the domain means differ from 6 by -4, -1 and 5
            [-3.81, -0.95, 4.76]
    """
    return NestedErrorDesign(orthonormal_basis(x), domains).fit(y)


def _polynomial_minimum(polynomial: list[float], low: float) -> tuple[float, float]:
    """Return the position and the value of a polynomial's minimum on [low, 1], by Newton's method.

    The coefficients start with the highest power. The polynomial must be nearly a parabola.
    """
    quadratic, linear = polynomial[-3], polynomial[-2]
    position = min(max(-linear / (2 * quadratic), low), 1.0) if quadratic > 0 else 0.0
    value = 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        value = slope = half_curvature = 0.0
        for coefficient in polynomial:  # Horner's rule, with two derivatives
            half_curvature = half_curvature * position + slope
            slope = slope * position + value
            value = value * position + coefficient
        step = -slope / (2 * half_curvature) if half_curvature > 0 else -math.copysign(_DOWNHILL_STEP, slope)
        previous = position
        position = min(max(position + step, low), 1.0)
        value += slope * (position - previous) / 2
        if abs(position - previous) < _STEP_TOLERANCE:
            break
    return position, value
