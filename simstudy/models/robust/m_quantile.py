"""M-quantile regression with Huber's function (Breckling and Chambers 1988; Chambers and Tzavidis 2006)."""

from dataclasses import dataclass

import numpy as np

from simstudy.base.arrays import Array, ReadOnly
from simstudy.models.least_squares import Basis, residual_degrees
from simstudy.models.robust.huber_equations import HuberEquations, HuberPath

ORDER_GRID = np.sort(np.concatenate([np.arange(6, 990, 45) / 1000, [0.01, 0.02, 0.5, 0.96, 0.98, 0.994]]))
"""The M-quantile orders q at which the regression is fitted, and between which each unit's order is interpolated."""
_CENTRE_INDEX = int(np.flatnonzero(ORDER_GRID == 0.5)[0])
"""The position of the order 0.5 in `ORDER_GRID`."""
_REWEIGHTINGS = 4
"""The number of rounds of reweighting before Newton's method. They gain more while the fit is far from the solution."""
_ZERO_SCALE_FACTOR = 2
"""A scale within this multiple of its lower limit has been driven down to that limit, and counts as 0."""
_ZERO_RESIDUAL_FACTOR = 1000
"""When the scale counts as 0, a residual within this multiple of the scale's lower limit counts as exactly 0."""
_MAX_STEP_RATIO = 20
"""A starting value is extrapolated only if the next step between orders is under this multiple of the last one.

A much shorter last step says little about the trend.
"""


@dataclass(frozen=True, eq=False)
class MQuantileGrid(ReadOnly):
    """The M-quantile fits of one sample at all the orders in `ORDER_GRID`."""

    solutions: Array
    """A row for each order in `ORDER_GRID`: the fit's coordinates in the orthonormal basis, followed by its scale."""
    unit_orders: Array
    """Each sampled unit's M-quantile coefficient q_i: the order at which the fit passes through its response."""


class MQuantileRegression:
    """Fits M-quantile regressions of one response at any order, with Huber's tuning constant `b_psi`.

    A "solution" is one array: the fit's coordinates in the orthonormal basis, followed by its scale. Each order starts
    from the solutions at its neighbours, always by the same path, so a result depends on the sample alone.
    """

    def __init__(self, basis: Basis, y: Array, b_psi: float, weights: Array | None = None) -> None:
        residual_degrees(basis)  # raises FitError if there are too few units
        self._basis = basis
        self._rows = basis.vectors.T
        self._y = y
        self._b = b_psi
        self._weights = np.ones(len(y)) if weights is None else weights / weights.mean()
        self._equations = HuberEquations(self._rows, y, self._weights, b_psi)

    def coefficients(self, solutions: Array) -> Array:
        """Convert one solution, or a row for each of several, to coefficients of the model matrix's columns."""
        return np.asarray(solutions[..., :-1] @ self._basis.to_coefficients.T)

    def has_zero_scale(self, solution: Array) -> bool:
        """Whether the solution's scale is effectively 0, as when over half of the units are fitted exactly."""
        return bool(solution[-1] <= _ZERO_SCALE_FACTOR * self._equations.floor)

    def centre(self) -> Array:
        """Return the solution at the order 0.5, which is Huber's M-regression."""
        coordinates = self._basis.coordinates(self._y)
        for _ in range(_REWEIGHTINGS):
            residuals = self._y - coordinates @ self._rows
            bound = self._b * self._equations.scale_of(residuals)
            weighted = self._rows * (self._weights * bound / np.maximum(np.abs(residuals), bound))
            coordinates = coordinates + np.linalg.lstsq(weighted @ self._rows.T, weighted @ residuals, rcond=None)[0]
        scale = self._equations.scale_of(self._y - coordinates @ self._rows)
        start = np.append(coordinates, scale)
        return HuberPath(self._equations, start).solve(0.5, start)

    def grid(self, centre: Array) -> MQuantileGrid:
        """Fit every order in `ORDER_GRID`, working outwards from `centre`, the solution at the order 0.5."""
        solutions = np.empty((len(ORDER_GRID), len(centre)))
        solutions[_CENTRE_INDEX] = centre
        logits = np.log(ORDER_GRID / (1 - ORDER_GRID))
        for indices in (range(_CENTRE_INDEX, len(ORDER_GRID)), range(_CENTRE_INDEX, -1, -1)):
            path = HuberPath(self._equations, centre)
            for second_last, last, index in zip([indices[0], *indices], indices, indices[1:], strict=False):
                start = solutions[last].copy()
                if second_last != last:  # extrapolate from the last two solutions, linearly in the logit of the order
                    step_ratio = (logits[index] - logits[last]) / (logits[last] - logits[second_last])
                    if step_ratio < _MAX_STEP_RATIO:
                        start += step_ratio * (solutions[last] - solutions[second_last])
                        start[-1] = max(start[-1], solutions[last, -1] / 2)
                solutions[index] = path.solve(ORDER_GRID[index], start)
        return MQuantileGrid(solutions, self._unit_orders(solutions))

    def at(self, orders: Array, grid: MQuantileGrid) -> Array:
        """Return a row with the solution at each of `orders`. Each fit starts from an interpolation in `grid`."""
        distinct, inverse = np.unique(orders, return_inverse=True)
        starts = np.column_stack([np.interp(distinct, ORDER_GRID, column) for column in grid.solutions.T])
        solutions = starts.copy()
        if len(new := np.flatnonzero(~np.isin(distinct, ORDER_GRID))):
            path = HuberPath(self._equations, starts[new[0]])
            solutions[new] = [path.solve(distinct[index], starts[index]) for index in new]
        return np.asarray(solutions[inverse])

    def _unit_orders(self, solutions: Array) -> Array:
        """Return each unit's M-quantile order, given the solutions at all the orders in `ORDER_GRID`.

        The order is interpolated linearly between the two fits that give the unit its smallest positive residual and
        its largest non-positive one.
        """
        residuals = self._y - solutions[:, :-1] @ self._rows
        for row, solution in zip(residuals, solutions, strict=True):
            if self.has_zero_scale(solution):
                row[np.abs(row) < _ZERO_RESIDUAL_FACTOR * self._equations.floor] = 0
        # A reciprocal is largest for the smallest positive residual, and lowest for the largest non-positive one.
        with np.errstate(divide="ignore"):
            reciprocals = np.ascontiguousarray(-1 / (0.0 - residuals).T)
        units = np.arange(len(self._y))
        lower = len(ORDER_GRID) - 1 - reciprocals[:, ::-1].argmax(axis=1)
        upper = reciprocals.argmin(axis=1)
        above, below = residuals[lower, units], residuals[upper, units]
        with np.errstate(invalid="ignore", divide="ignore"):
            between = ORDER_GRID[lower] + (ORDER_GRID[upper] - ORDER_GRID[lower]) * above / (above - below)
        # A unit that lies on one side of every fit takes the order of the nearest.
        orders = np.where(below > 0, ORDER_GRID[lower], between)
        orders = np.where(above <= 0, ORDER_GRID[upper], orders)
        return np.asarray(orders.clip(ORDER_GRID[0], ORDER_GRID[-1]))
