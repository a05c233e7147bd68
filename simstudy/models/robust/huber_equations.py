"""A solver for the estimating equations of M-quantile regression with Huber's function.

    sum_i w_i psi_q(r_i / s) x_i = 0,    s = median |r_i| / MAD_CONSTANT

Here r is the residual and s the scale. At the order q, psi_q(z) clips z to [-b, b], and multiplies it by q if it is
positive and by 1 - q if not. The points -b s, 0 and b s divide the residuals into four "sides", numbered 0 to 3. A unit
on side 1 or 2 is "inside", and the others are "clipped".

Once each unit's side is known, the equations are linear in the coefficients and in s. So Newton's method ends at the
exact solution in a few steps, and a step need only account for the units that changed side. Two safeguards keep it from
cycling, as plain reweighting can. A step that overshoots is cut back to the minimum of the convex loss, and a scale
that does not converge is bracketed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from simstudy.base.arrays import MAD_CONSTANT, Array, read_only
from simstudy.errors import FitError
from simstudy.models.robust.huber_kernels import middle_pair, residual_sides, scale_change, update_sums

_SCALE_TOLERANCE = 1e-9
"""The scale has converged when it would change by no more than this fraction of itself."""
_STEP_TOLERANCE = 100 * _SCALE_TOLERANCE
"""The coefficients have converged when a step is shorter than this fraction of the scale.

This is looser than the tolerance for the scale, because a step sums over all units.
"""
_JOINT_STEPS = 8
"""The number of first steps that move the coefficients and the scale together.

After these, the scale changes only when the coefficients have converged for its current value.
"""
_MAX_STEPS = 1_000
"""The limit on Newton steps. A fit normally takes a few, so one that reaches the limit has failed."""
_ROUNDING_FRACTION = 1e-14
"""A step below this fraction of the response's Euclidean norm is rounding error."""
_FLOOR_FRACTION = 1e-10
"""A scale below this fraction of the mean |y| is 0 apart from rounding error."""
_MIN_FLOOR = 1e-150
"""The smallest scale for a response that is all 0. Its square is still above 0 in floating point."""
_GUESS_WINDOW_DIVISOR = 500
"""The median is first sought in a window whose half-width is the guessed scale divided by this.

A narrow window holds few values that need ordering.
"""
_MEAN_WINDOW_DIVISOR = 4
"""Without a guessed scale, the median is first sought below the mean |residual| divided by this."""
_MAX_SCALE_FALL = 0.75
"""The scale falls by at most this fraction in one step, so that enough residuals stay unclipped."""
_MAX_SCALE_RISE = 3
"""Until it is bracketed, the scale rises by at most this multiple of itself in one step."""
_JOINT_OVERSHOOT = 0.5
"""A joint step of coefficients and scale may end uphill, by up to this fraction of its initial downhill slope.

That spares most line searches.
"""
_MIN_PIVOT = 1e-4
"""A Cholesky factor with a pivot at or below this value is too nearly singular to solve with."""
_ZERO_CURVATURE = 1e-13
"""An eigenvalue of the Hessian up to this value is rounding error, and counts as 0."""
_ZERO_SLOPE = 0.01
"""In a direction without curvature, a slope up to this fraction of the step tolerance is rounding error."""
_UPDATES_BEFORE_DOUBLING = 4
"""After this number of scale updates without a bracket, the updates are multiplied by 2, 4, 8 and so on."""
_MAX_DOUBLINGS = 40
"""The limit on the doublings of the multiplier of a scale update, which keeps it finite."""
_UPDATES_TO_HALVE = 3
"""A bracket that has not halved in this number of scale updates is bisected, so that it is sure to close."""


def scale_floor(y: Array) -> float:
    """Return the smallest residual scale that a robust fit to `y` may use, in place of a scale of 0.

    A scale of 0 arises when more than half of the sample lies exactly on one regression plane.
    """
    return max(_FLOOR_FRACTION * float(np.abs(y).mean()), _MIN_FLOOR)


def huber_weights(residuals: Array, bound: float) -> Array:
    """Return Huber's weight min(1, bound / |r|) for each residual r."""
    return np.asarray(bound / np.maximum(np.abs(residuals), bound))


class _LinearSystem(NamedTuple):
    """The M-quantile equations at the current residuals. They are linear for as long as no unit changes side."""

    residuals: Array
    sides: Array
    """Each unit's side, from 0 to 3, as `residual_sides` gives it."""
    sums: Array
    """The weighted sums over the units that make up the equations, with shape (coefficients + 2, coefficients).

    The first rows are the Hessian. The next is the sum of x r over the unclipped units. The last is the contribution of
    the clipped units, for a scale of 1.
    """
    changed: int = -1
    """The number of units that changed side in the step that led here, or -1 if the sums were computed afresh."""

    def gradient(self, scale: float) -> Array:
        """Return the left-hand side of the equations times the scale, which is the downhill gradient of the loss."""
        return np.asarray(self.sums[-2] + scale * self.sums[-1])


class HuberEquations:
    """The M-quantile estimating equations of one sample, which can be solved at any order.

    `rows` holds the orthonormal basis of the model matrix, with shape (coefficients, units), and `b` is Huber's tuning
    constant. A solution is one array: the coordinates in that basis, followed by the scale.
    """

    def __init__(self, rows: Array, y: Array, weights: Array, b: float) -> None:
        self._rows = read_only(np.ascontiguousarray(rows))
        self._weights = read_only(weights)
        self._y = y
        self._b = float(b)
        self._y_norm = math.sqrt(y @ y)
        self._rounding_error = _ROUNDING_FRACTION * self._y_norm
        self.floor = scale_floor(y)

    def scale_of(self, residuals: Array, guess: float = 0.0) -> float:
        """Return the robust scale median |r| / MAD_CONSTANT, but at least `floor`. A close `guess` only saves time."""
        magnitudes = np.abs(residuals)
        width = guess / _GUESS_WINDOW_DIVISOR or float(magnitudes.mean()) / _MEAN_WINDOW_DIVISOR
        middle = middle_pair(magnitudes, MAD_CONSTANT * guess, width)
        return max(sum(middle) / (2 * MAD_CONSTANT), self.floor)

    def solve(self, order: float, start: Array) -> Array:
        """Solve the equations at the M-quantile order `order`, between 0 and 1.

        Both `start` and the result hold the coordinates followed by the scale.
        """
        rows = self._rows
        coordinates = start[:-1]
        scale = max(float(start[-1]), self.floor)
        bracket = _ScaleBracket()
        # A column for each side. Row 0 is the weight of an unclipped residual, and row 1 is psi_q of a clipped one.
        by_side = np.array([[0, 1 - order, order, 0], [(order - 1) * self._b, 0, 0, order * self._b]])
        system = self._build_system(self._y - coordinates @ rows, scale, by_side)
        for iteration in range(_MAX_STEPS):
            is_joint = iteration < _JOINT_STEPS
            if not is_joint:  # recompute the sums, so that rounding errors do not build up as the scale shrinks
                system = self._build_system(self._y - coordinates @ rows, scale, by_side)
            gradient = system.gradient(scale)
            tolerance = _STEP_TOLERANCE * scale + self._rounding_error
            step, d_coordinates, is_linear = _newton_step(
                system.sums[:-2], gradient, system.sums[-1], tolerance, self._y_norm
            )
            is_solved = math.sqrt(step @ step) <= tolerance
            fitted_change = step @ rows
            residuals = system.residuals - fitted_change
            change = 0.0
            full_step = step
            if is_solved or (is_joint and not is_linear):
                d_fitted = d_coordinates @ rows
                change = scale_change(residuals, d_fitted, scale, _SCALE_TOLERANCE)
                if is_solved:
                    change = bracket.confine(scale, change)
                change = max(change, self.floor - scale, -_MAX_SCALE_FALL * scale)
                if is_solved and abs(change) <= _SCALE_TOLERANCE * scale:
                    return np.concatenate([coordinates + step, [scale]])
                residuals = blas.daxpy(d_fitted, residuals, a=-change)
                full_step = step + change * d_coordinates
            next_system = self._update_system(system, residuals, full_step, scale + change, by_side)
            overshoot = -full_step @ next_system.gradient(scale + change)
            allowed_share = _JOINT_OVERSHOOT if is_joint else 0.0
            if is_linear or (not is_solved and overshoot > allowed_share * abs(step @ gradient)):
                slope = float(step @ gradient)
                curvature = float(step @ system.sums[:-2] @ step)
                length = self._line_search(system.residuals, fitted_change, scale, by_side[0], slope, curvature)
                full_step = length * step
                change = 0.0
                residuals = system.residuals - length * fitted_change
                next_system = self._update_system(system, residuals, full_step, scale, by_side)
            elif not next_system.changed:
                new_scale = scale + change
                if abs(self.scale_of(residuals, new_scale) / new_scale - 1) <= _SCALE_TOLERANCE:
                    return np.concatenate([coordinates + full_step, [new_scale]])  # no unit changed side: exact
            system = next_system
            coordinates = coordinates + full_step
            scale = scale + change
        raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MAX_STEPS:,} steps")

    def _build_system(self, residuals: Array, scale: float, by_side: Array) -> _LinearSystem:
        """Compute the M-quantile equations from all the units, at these residuals and this scale."""
        sides = residual_sides(residuals, self._b * scale)
        inside, clipped = by_side.take(sides, axis=1) * self._weights
        weighted = self._rows * inside
        sums = np.vstack([weighted @ self._rows.T, weighted @ residuals, self._rows @ clipped])
        return _LinearSystem(residuals, sides, sums)

    def _update_system(
        self, system: _LinearSystem, residuals: Array, step: Array, scale: float, by_side: Array
    ) -> _LinearSystem:
        """Return the equations after the coordinates have moved by `step`, to the new `residuals` and `scale`.

        Only the units that changed side are added to the sums again.
        """
        sides = residual_sides(residuals, self._b * scale)
        sums = system.sums.copy()
        sums[-2] -= sums[:-2] @ step
        changed = update_sums(self._rows, self._weights, by_side, residuals, system.sides, sides, sums)
        return _LinearSystem(residuals, sides, sums, changed)

    def _line_search(
        self, residuals: Array, fitted_change: Array, scale: float, side_weights: Array, slope: float, curvature: float
    ) -> float:
        """Return the fraction of a Newton step, from 0 to 1, that minimises the loss.

        The full step subtracts `fitted_change` from the residuals. `side_weights` is the weight of an unclipped
        residual on each side. `slope` and `curvature` are the downhill slope and the curvature of the loss at the
        start. The slope is linear between the points where a unit changes side, so the minimum is exact.
        """
        bound = self._b * scale
        units = (residual_sides(residuals, bound) != residual_sides(residuals - fitted_change, bound)).nonzero()[0]
        residuals, fitted_change = residuals[units], fitted_change[units]
        lengths = (residuals - np.array([[-bound], [0], [bound]])) / fitted_change
        unit_curvatures = self._weights[units] * fitted_change * np.abs(fitted_change)
        curvature_changes = -np.diff(side_weights)[:, None] * unit_curvatures
        before, after = (residual_sides(end, bound) for end in (residuals, residuals - fitted_change))
        borders = np.arange(3)[:, None]  # border k lies between the sides k and k + 1
        crosses = (np.minimum(before, after) <= borders) & (borders < np.maximum(before, after))
        order = np.argsort(lengths[crosses])
        points = np.concatenate([[0], lengths[crosses][order], [1]])
        curvatures = np.cumsum(np.concatenate([[curvature], curvature_changes[crosses][order]]))
        slopes = slope - np.concatenate([[0], np.cumsum(curvatures * np.diff(points))])
        if not (slopes < 0).any():
            return 1.0
        last = max(int((slopes < 0).argmax()) - 1, 0)
        return float(points[last] + slopes[last] / curvatures[last])


def _newton_step(
    hessian: Array, gradient: Array, clipped_sum: Array, tolerance: float, long_step: float
) -> tuple[Array, Array, bool]:
    """Return Newton's step at a fixed scale, the solution's derivative in the scale, and whether the loss is linear.

    `clipped_sum` is the contribution of the clipped units to the gradient, for a scale of 1. If the loss falls along a
    direction without curvature, the step goes the distance `long_step` that way, and the third result is True. The
    caller must then shorten it by a line search.
    """
    right_sides = np.array([gradient, clipped_sum]).T
    factor, solution, failed = lapack.dposv(hessian, right_sides)
    if not failed and min(factor.diagonal().tolist()) > _MIN_PIVOT:
        return solution[:, 0], solution[:, 1], False
    # Too few residuals are unclipped, so the Hessian is singular. Go far down any slope without curvature: the line
    # search will stop where further units become unclipped.
    curvatures, axes = np.linalg.eigh(hessian)
    is_curved = curvatures > _ZERO_CURVATURE
    flat, curved = axes[:, curvatures <= _ZERO_CURVATURE], axes[:, is_curved]
    downhill = flat @ (gradient @ flat)
    steepness = math.sqrt(downhill @ downhill)
    if steepness > _ZERO_SLOPE * tolerance:
        return downhill * (long_step / steepness), np.zeros(len(gradient)), True
    step, d_coordinates = ((curved / curvatures[is_curved]) @ curved.T @ right_sides).T
    return step, d_coordinates, False


class _ScaleBracket:
    """The interval that is known to contain the solution for the scale. It keeps the scale updates from cycling."""

    def __init__(self) -> None:
        self._low, self._high = 0.0, math.inf
        self._width = math.inf
        self._updates = 0

    def confine(self, scale: float, change: float) -> float:
        """Narrow the bracket with a proposed change of the scale, and return the change to make.

        That is the proposal if it makes progress inside the bracket, and otherwise the change that bisects the bracket.
        While one end is still unknown, repeated proposals are lengthened to find it.
        """
        if abs(change) <= _SCALE_TOLERANCE * scale:
            return change
        if change > 0:
            self._low = scale
        else:
            self._high = scale
        self._updates += 1
        if self._low == 0 or self._high == math.inf:
            doublings = min(max(self._updates - _UPDATES_BEFORE_DOUBLING, 0), _MAX_DOUBLINGS)
            return min(change * 2.0**doublings, _MAX_SCALE_RISE * scale)
        is_slow = False
        if self._updates % _UPDATES_TO_HALVE == 0:
            is_slow = self._high - self._low > self._width / 2
            self._width = self._high - self._low
        if is_slow or not self._low < scale + change < self._high:
            return (self._low + self._high) / 2 - scale
        return change
