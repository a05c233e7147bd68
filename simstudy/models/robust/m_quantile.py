"""M-quantile regression with Huber's function (Breckling and Chambers 1988; Chambers and Tzavidis 2006)."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ReadOnly
from simstudy.models.least_squares import Basis, residual_degrees
from simstudy.models.robust.huber_equations import HuberEquations

GRID = np.sort(np.concatenate([np.arange(6, 990, 45) / 1000, [0.01, 0.02, 0.5, 0.96, 0.98, 0.994]]))
_CENTRE = int(np.flatnonzero(GRID == 0.5)[0])
_REWEIGHTINGS = 4
"""So many rounds of reweighting come first, since they gain more than Newton's where least squares is far off."""
_ZERO_SCALE = 2
"""A scale within so many times its floor has been driven down to it."""
_ON_PLANE = 1000
"""Under a scale of 0, a residual within so many times the floor is on the plane, whatever rounding says."""
_LONGEST_STRIDE = 20
"""A start is extrapolated less than so many times the last stride, since a short one says little of the trend."""


@dataclass(frozen=True, eq=False)
class MQuantileGrid(ReadOnly):
    solutions: Array
    """For each order of the grid: coordinates in the basis, then the scale."""
    unit_orders: Array


class MQuantileRegression:
    """Each order starts from its neighbours, always by the same path, so a result depends on the sample alone."""

    def __init__(self, basis: Basis, y: Array, b_psi: float, weights: Array | None = None) -> None:
        residual_degrees(basis)
        self._basis = basis
        self._rows = basis.vectors.T
        self._y = y
        self._b = b_psi
        self._weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self._equations = HuberEquations(self._rows, y, self._weights, b_psi)

    def coefficients(self, solutions: Array) -> Array:
        return np.asarray(solutions[..., :-1] @ self._basis.to_coefficients.T)

    def has_zero_scale(self, solution: Array) -> bool:
        return bool(solution[-1] <= _ZERO_SCALE * self._equations.floor)

    def centre(self) -> Array:
        """The solution at order 0.5: Huber's M-regression."""
        coordinates = self._basis.coordinates(self._y)
        for _ in range(_REWEIGHTINGS):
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
                if before != last:
                    stride = (logits[index] - logits[last]) / (logits[last] - logits[before])
                    if stride < _LONGEST_STRIDE:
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
        """Return each unit's order, between the fits with its smallest positive and largest non-positive residual."""
        residuals = self._y - solutions[:, :-1] @ self._rows
        for row, solution in zip(residuals, solutions, strict=True):
            if self.has_zero_scale(solution):
                row[np.abs(row) < _ON_PLANE * self._equations.floor] = 0
        # A reciprocal is largest for the smallest positive residual, and lowest for the largest non-positive one.
        with np.errstate(divide="ignore"):
            closeness = np.ascontiguousarray(-1 / (0.0 - residuals).T)
        units = np.arange(len(self._y))
        lower = len(GRID) - 1 - closeness[:, ::-1].argmax(axis=1)
        upper = closeness.argmin(axis=1)
        above, below = residuals[lower, units], residuals[upper, units]
        with np.errstate(invalid="ignore", divide="ignore"):
            between = GRID[lower] + (GRID[upper] - GRID[lower]) * above / (above - below)
        # A unit that lies on one side of every fit takes the order of the nearest.
        orders = np.where(below > 0, GRID[lower], between)
        orders = np.where(above <= 0, GRID[upper], orders)
        return np.asarray(orders.clip(GRID[0], GRID[-1]))
