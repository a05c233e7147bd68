"""M-quantile regression with Huber's function (Breckling and Chambers 1988; Chambers and Tzavidis 2006)."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ReadOnly
from simstudy.models.least_squares import Basis, residual_degrees
from simstudy.models.robust.huber_equations import HuberEquations

GRID = np.sort(np.concatenate([np.arange(6, 990, 45) / 1000, [0.01, 0.02, 0.5, 0.96, 0.98, 0.994]]))
_CENTRE = int(np.flatnonzero(GRID == 0.5)[0])


@dataclass(frozen=True, eq=False)
class MQuantileGrid(ReadOnly):
    solutions: Array
    """For each order of the grid: coordinates in the basis, then the scale."""
    unit_orders: Array


class MQuantileRegression:
    """Each order starts from its neighbours, always by the same path, so a result depends on the sample alone."""

    def __init__(self, basis: Basis, y: Array, b_psi: float, weights: Array | None = None) -> None:
        residual_degrees(basis)
        self._basis, self._rows, self._y, self._b = basis, basis.vectors.T, y, b_psi
        self._weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self._equations = HuberEquations(self._rows, y, self._weights, b_psi)

    def coefficients(self, solutions: Array) -> Array:
        return np.asarray(solutions[..., :-1] @ self._basis.to_coefficients.T)

    def has_zero_scale(self, solution: Array) -> bool:
        return bool(solution[-1] <= 2 * self._equations.floor)

    def centre(self) -> Array:
        """The solution at order 0.5: Huber's M-regression."""
        coordinates = self._basis.coordinates(self._y)
        for _ in range(4):  # least squares can be far off, where reweighting gains more than Newton
            residuals = self._y - coordinates @ self._rows
            bound = self._b * self._equations.scale_of(residuals)
            weighted = self._rows * (self._weights * bound / np.maximum(np.abs(residuals), bound))
            coordinates = coordinates + np.linalg.lstsq(weighted @ self._rows.T, weighted @ residuals, rcond=None)[0]
        scale = self._equations.scale_of(self._y - coordinates @ self._rows)
        return self._equations.solve(0.5, np.append(coordinates, scale))

    def grid(self, centre: Array) -> MQuantileGrid:
        solutions = np.empty((len(GRID), len(centre)))
        solutions[_CENTRE] = centre
        logits = np.log(GRID / (1 - GRID))
        for path in (range(_CENTRE, len(GRID)), range(_CENTRE, -1, -1)):
            for before, last, index in zip([path[0], *path], path, path[1:], strict=False):
                start = solutions[last].copy()
                if before != last and (stride := (logits[index] - logits[last]) / (logits[last] - logits[before])) < 20:
                    start += stride * (solutions[last] - solutions[before])
                    start[-1] = max(start[-1], solutions[last, -1] / 2)
                solutions[index] = self._equations.solve(GRID[index], start)
        return MQuantileGrid(solutions, self._unit_orders(solutions))

    def at(self, orders: Array, grid: MQuantileGrid) -> Array:
        """Solutions at any orders, each started from the grid."""
        distinct, inverse = np.unique(orders, return_inverse=True)
        starts = np.column_stack([np.interp(distinct, GRID, column) for column in grid.solutions.T])
        solutions = [
            start if q in GRID else self._equations.solve(q, start) for q, start in zip(distinct, starts, strict=True)
        ]
        return np.asarray(np.array(solutions)[inverse])

    def _unit_orders(self, solutions: Array) -> Array:
        """Interpolated between the fits with a unit's smallest positive and largest non-positive residual."""
        residuals = self._y - solutions[:, :-1] @ self._rows
        for row, solution in zip(residuals, solutions, strict=True):
            if self.has_zero_scale(solution):  # on the plane, whatever rounding says
                row[np.abs(row) < 1000 * self._equations.floor] = 0
        # A reciprocal is largest for the smallest positive residual, and lowest for the largest non-positive one.
        with np.errstate(divide="ignore"):
            closeness = np.ascontiguousarray(-1 / (0.0 - residuals).T)
        units = np.arange(len(self._y))
        lower, upper = len(GRID) - 1 - closeness[:, ::-1].argmax(axis=1), closeness.argmin(axis=1)
        above, below = residuals[lower, units], residuals[upper, units]
        with np.errstate(invalid="ignore", divide="ignore"):
            between = GRID[lower] + (GRID[upper] - GRID[lower]) * above / (above - below)
        return np.asarray(
            np.where(above <= 0, GRID[upper], np.where(below > 0, GRID[lower], between)).clip(GRID[0], GRID[-1])
        )
