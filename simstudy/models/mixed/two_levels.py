"""y = Xb + u + v + e by REML, with v nested in u (Marhuenda, Molina, Morales and Rao 2017).

With b and s2e profiled out, two variance ratios are left. The criterion and its gradient need only each inner cell's
sums, so a fit is linear in the number of cells.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from simstudy.base.arrays import Array, Groups, ReadOnly
from simstudy.errors import FitError
from simstudy.models.least_squares import EXACT_FIT, Basis, residual_degrees

_STARTS = ((0.5, 0.5), (0.05, 3.0), (3.0, 0.05), (3.0, 3.0))
"""The search starts from the best of these points, since either level, both or neither may matter much."""
_LARGEST = 22.0
"""The search moves in log(1 + ratio x a typical group's size), up to this, where no shrinkage is left."""
_SEARCH_OPTIONS = {"ftol": 1e-12, "gtol": 1e-5}
"""The search is told to go on well past `_FLAT`, which then judges where it stopped."""
_FLAT = 1e-2
"""The search has arrived when no gradient that points inside the bounds is above this."""


@dataclass(frozen=True, eq=False)
class TwoLevelFit(ReadOnly):
    beta: Array
    outer_effect: Array
    """The predicted u of each outer cell."""
    inner_effect: Array
    """The predicted v of each inner cell."""
    shrinkage: Array
    """g: the weight on each inner cell's own data."""
    outer_variance: Array
    """V: what remains uncertain of each u."""
    sigma2_outer: float
    sigma2_inner: float
    sigma2_e: float
    criterion: float
    """-2 times the REML log-likelihood, less a constant."""


class TwoLevelDesign:
    """`inner` groups the units, and `outer` the inner cells. Either may have groups without a unit."""

    def __init__(self, basis: Basis, inner: Groups, outer: Groups) -> None:
        self._basis = basis
        self._inner, self._outer = inner, outer
        self.degrees = residual_degrees(basis)
        self._sizes = inner.sizes.astype(float)
        self._x_sums = inner.sum(basis.vectors)
        sampled_cells = np.array([np.count_nonzero(outer.sum(self._sizes)), np.count_nonzero(self._sizes)])
        self._typical = len(inner.codes) / sampled_cells

    @property
    def is_identified(self) -> bool:
        cells = self._outer.sum(self._sizes > 0)
        return bool(self._sizes.max() > 1 and cells.max() > 1 and np.count_nonzero(cells) > 1)

    def criterion_within(self, rows: Array) -> Callable[[Array], float]:
        """As a function of c: the least criterion of the response c @ rows."""

        def criterion(c: Array) -> float:
            y = c @ rows
            return self.fit(y).criterion if np.isfinite(y).all() else math.inf

        return criterion

    def fit(self, y: Array) -> TwoLevelFit:
        coordinates = self._basis.coordinates(y)
        residuals = y - self._basis.vectors @ coordinates
        length = math.sqrt(residuals @ residuals)
        if not length > EXACT_FIT * math.sqrt(y @ y):
            raise FitError("the model fits the sample exactly, so it has no variances")
        sums = np.column_stack([self._x_sums, self._inner.sum(residuals) / length])
        at = cache(lambda *point: self._evaluate(sums, np.expm1(point) / self._typical))
        best = self._search(at)
        outer_ratio, inner_ratio = np.expm1(best) / self._typical
        criterion, _, root, outer_rows, inner_rows = at(*best)
        correction = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
        to_residual = length * np.append(-correction, 1)
        sigma2_e = (length * root[-1, -1]) ** 2 / self.degrees
        precisions = self._sizes / (1 + inner_ratio * self._sizes)  # a, times s2e
        return TwoLevelFit(
            beta=self._basis.to_coefficients @ (coordinates + length * correction),
            outer_effect=outer_ratio * outer_rows @ to_residual,
            inner_effect=inner_ratio * inner_rows @ to_residual,
            shrinkage=inner_ratio * precisions,
            outer_variance=sigma2_e * outer_ratio / (1 + outer_ratio * self._outer.sum(precisions)),
            sigma2_outer=float(sigma2_e * outer_ratio),
            sigma2_inner=float(sigma2_e * inner_ratio),
            sigma2_e=sigma2_e,
            criterion=criterion + 2 * self.degrees * math.log(length),
        )

    def _search(self, at: Callable[..., tuple[float, Array, Array, Array, Array]]) -> Array:
        def objective(point: Array) -> tuple[float, Array]:
            value, gradient, *_ = at(*point)
            return value, gradient * np.exp(point) / self._typical

        start = min(_STARTS, key=lambda point: at(*point)[0])
        bounds = [(0, _LARGEST)] * 2
        found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH_OPTIONS)
        if np.abs(np.clip(found.x - found.jac, 0, _LARGEST) - found.x).max() > _FLAT:
            raise FitError("the search for the two variances did not converge")
        return np.asarray(found.x)

    def _evaluate(self, sums: Array, ratios: Array) -> tuple[float, Array, Array, Array, Array]:
        """The criterion; its gradient; the root of [X y]' W [X y]; and Z' W [X y] for each level. W is s2e / V."""
        outer = self._outer
        outer_ratio, inner_ratio = ratios
        kept = 1 / (1 + inner_ratio * self._sizes)
        precisions = self._sizes * kept
        damped = sums * kept[:, None]
        outer_precisions = outer.sum(precisions)
        outer_sums = outer.sum(damped)
        outer_kept = 1 / (1 + outer_ratio * outer_precisions)
        outer_rows = outer_sums * outer_kept[:, None]
        inner_rows = damped - (outer_ratio * precisions)[:, None] * outer.spread(outer_rows)
        products = np.eye(sums.shape[1]) - inner_ratio * sums.T @ damped - outer_ratio * outer_sums.T @ outer_rows
        root, failure = lapack.dpotrf(products, lower=True)
        if failure:
            raise FitError("the cells leave no variance within them, so the second level cannot be fitted")
        counts = np.append(np.ones(len(root) - 1), self.degrees)
        criterion = 2 * counts @ np.log(root.diagonal()) - np.log(kept).sum() - np.log(outer_kept).sum()
        whitener = lapack.dtrtri(root, lower=True)[0].T
        traces = [outer_precisions @ outer_kept, precisions @ (1 - outer_ratio * precisions * outer.spread(outer_kept))]
        explained = [((rows @ whitener) ** 2).sum(axis=0) @ counts for rows in (outer_rows, inner_rows)]
        return float(criterion), np.subtract(traces, explained), root, outer_rows, inner_rows
