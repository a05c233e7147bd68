"""The two-fold nested error model of Marhuenda, Molina, Morales and Rao (2017), fitted by REML.

    y = X beta + u + v + e

Each outer cell has an effect u, and each inner cell within it has an effect v. Their variances are sigma2_outer and
sigma2_inner. The "criterion" is -2 times the REML log-likelihood, up to a constant.

With beta and sigma2_e profiled out, two variance ratios are left: sigma2_outer / sigma2_e and sigma2_inner / sigma2_e.
The criterion and its gradient need only the sums of each inner cell, so the cost of a fit is linear in the number of
cells. The search moves in log(1 + ratio * mean sample size of a cell), for each of the two levels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.least_squares import EXACT_FIT, Basis, residual_degrees

_STARTS = ((0.5, 0.5), (0.05, 3.0), (3.0, 0.05), (3.0, 3.0))
"""Candidate starting points (outer, inner), of which the best is used. Either level, both or neither may matter."""
_SEARCH_BOUND = 22.0
"""The upper bound of the search on log(1 + ratio * mean sample size of a cell). No shrinkage is left there."""
_SEARCH_OPTIONS = {"ftol": 1e-12, "gtol": 1e-5}
"""The options of L-BFGS-B. They are much stricter than `_GRADIENT_TOLERANCE`, which then decides convergence."""
_GRADIENT_TOLERANCE = 1e-2
"""The search has converged when no gradient exceeds this, apart from those that push against a bound."""


@dataclass(frozen=True, eq=False)
class TwoLevelFit(ReadOnly):
    """A fitted two-fold nested error model, y = X beta + u + v + e, with v nested in u."""

    beta: Array
    outer_effect: Array
    """The predicted effect u of each outer cell."""
    inner_effect: Array
    """The predicted effect v of each inner cell."""
    shrinkage: Array
    """The shrinkage factor of each inner cell with n sampled units: n sigma2_inner / (n sigma2_inner + sigma2_e)."""
    outer_variance: Array
    """The variance of each outer cell's effect u, given the sample."""
    sigma2_outer: float
    sigma2_inner: float
    sigma2_e: float
    criterion: float
    """The minimised criterion: -2 times the REML log-likelihood, up to a constant."""


class _Evaluation(NamedTuple):
    """The REML criterion at one pair of variance ratios, with the matrices from which the fit follows.

    W is sigma2_e times the inverse of the covariance of y, and Z holds the cell indicators of one level.
    """

    criterion: float
    gradient: Array
    """The derivatives of the criterion with respect to the outer and the inner variance ratio."""
    root: Array
    """The lower Cholesky factor of [X y]' W [X y]."""
    outer_rows: Array
    """Z' W [X y] for the outer cells, with shape (outer cells, rank + 1)."""
    inner_rows: Array
    """Z' W [X y] for the inner cells, with shape (inner cells, rank + 1)."""


class TwoLevelDesign:
    """Fits the two-fold nested error model to any response, for one model matrix and two nested groupings.

    `inner` groups the units into inner cells, and `outer` groups the inner cells into outer cells. Either may have
    cells without a sampled unit.
    """

    def __init__(self, basis: Basis, inner: Groups, outer: Groups) -> None:
        self._basis = basis
        self._inner, self._outer = inner, outer
        self.degrees = residual_degrees(basis)
        self._sizes = inner.sizes.astype(float)
        self._x_sums = inner.sum(basis.vectors)
        sampled_cells = np.array([np.count_nonzero(outer.sum(self._sizes)), np.count_nonzero(self._sizes)])
        self._mean_sizes = len(inner.codes) / sampled_cells

    @property
    def is_identified(self) -> bool:
        """Whether the sample can separate the three variances.

        That takes an inner cell with two units, an outer cell with two sampled inner cells, and two sampled outer
        cells.
        """
        sampled_inner_cells = self._outer.sum(self._sizes > 0)
        return bool(
            self._sizes.max() > 1 and sampled_inner_cells.max() > 1 and np.count_nonzero(sampled_inner_cells) > 1
        )

    def criterion_of_combinations(self, rows: Array) -> Callable[[Array], float]:
        """Return a function that gives the minimal REML criterion of any linear combination of `rows`.

        `rows` has shape (responses, units). The function takes coefficients c, and fits the response `c @ rows`.
        """

        def criterion(c: Array) -> float:
            y = c @ rows
            return self.fit(y).criterion if np.isfinite(y).all() else math.inf

        return criterion

    def fit(self, y: Array) -> TwoLevelFit:
        """Fit the model to the response `y` by REML."""
        coordinates = self._basis.coordinates(y)
        residuals = y - self._basis.vectors @ coordinates
        residual_norm = math.sqrt(residuals @ residuals)
        if not residual_norm > EXACT_FIT * math.sqrt(y @ y):
            raise FitError("the model fits the sample exactly, so its variances cannot be estimated")
        sums = np.column_stack([self._x_sums, self._inner.sum(residuals) / residual_norm])
        evaluate = cache(lambda *point: self._evaluate(sums, np.expm1(point) / self._mean_sizes))
        best = self._minimise(evaluate)
        outer_ratio, inner_ratio = np.expm1(best) / self._mean_sizes
        criterion, _, root, outer_rows, inner_rows = evaluate(*best)
        gls_correction = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
        to_residual = residual_norm * np.append(-gls_correction, 1)
        sigma2_e = (residual_norm * root[-1, -1]) ** 2 / self.degrees
        precisions = self._sizes / (1 + inner_ratio * self._sizes)  # sigma2_e / Var(v + a cell's mean error)
        return TwoLevelFit(
            beta=self._basis.to_coefficients @ (coordinates + residual_norm * gls_correction),
            outer_effect=outer_ratio * outer_rows @ to_residual,
            inner_effect=inner_ratio * inner_rows @ to_residual,
            shrinkage=inner_ratio * precisions,
            outer_variance=sigma2_e * outer_ratio / (1 + outer_ratio * self._outer.sum(precisions)),
            sigma2_outer=float(sigma2_e * outer_ratio),
            sigma2_inner=float(sigma2_e * inner_ratio),
            sigma2_e=sigma2_e,
            criterion=criterion + 2 * self.degrees * math.log(residual_norm),
        )

    def _minimise(self, evaluate: Callable[..., _Evaluation]) -> Array:
        """Return the point (outer, inner) on the scale of the search that minimises the REML criterion."""

        def objective(point: Array) -> tuple[float, Array]:
            value, gradient, *_ = evaluate(*point)
            return value, gradient * np.exp(point) / self._mean_sizes

        start = min(_STARTS, key=lambda point: evaluate(*point).criterion)
        bounds = [(0, _SEARCH_BOUND)] * 2
        result = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS)
        projected_gradient = np.clip(result.x - result.jac, 0, _SEARCH_BOUND) - result.x
        if np.abs(projected_gradient).max() > _GRADIENT_TOLERANCE:
            raise FitError("the REML search for the variances of the two levels of random effects did not converge")
        return np.asarray(result.x)

    def _evaluate(self, sums: Array, ratios: Array) -> _Evaluation:
        """Evaluate the REML criterion and its by-products at the variance ratios (outer, inner).

        `sums` holds each inner cell's sums of [X y], with shape (inner cells, rank + 1). Here X is the orthonormal
        basis, and y is the vector of least squares residuals, scaled to length 1.
        """
        outer = self._outer
        outer_ratio, inner_ratio = ratios
        inner_damping = 1 / (1 + inner_ratio * self._sizes)  # 1 minus the shrinkage factor
        precisions = self._sizes * inner_damping
        damped = sums * inner_damping[:, None]
        outer_precisions = outer.sum(precisions)
        outer_sums = outer.sum(damped)
        outer_damping = 1 / (1 + outer_ratio * outer_precisions)
        outer_rows = outer_sums * outer_damping[:, None]
        inner_rows = damped - (outer_ratio * precisions)[:, None] * outer.spread(outer_rows)
        products = np.eye(sums.shape[1]) - inner_ratio * sums.T @ damped - outer_ratio * outer_sums.T @ outer_rows
        root, failure = lapack.dpotrf(products, lower=True)
        if failure:
            raise FitError("no residual variance is left within the inner cells, so the second level cannot be fitted")
        multiplicities = np.append(np.ones(len(root) - 1), self.degrees)
        criterion = (
            2 * multiplicities @ np.log(root.diagonal()) - np.log(inner_damping).sum() - np.log(outer_damping).sum()
        )
        whitener = lapack.dtrtri(root, lower=True)[0].T
        traces = [
            outer_precisions @ outer_damping,
            precisions @ (1 - outer_ratio * precisions * outer.spread(outer_damping)),
        ]
        explained = [((rows @ whitener) ** 2).sum(axis=0) @ multiplicities for rows in (outer_rows, inner_rows)]
        return _Evaluation(float(criterion), np.subtract(traces, explained), root, outer_rows, inner_rows)
