"""Solving sum w psi_q(r / s) x = 0 together with s = median |r| / 0.6745.

Once it is known on which side of -bs, 0 and bs each residual lies, the equations are linear in the coefficients and
in s. So Newton's method ends exactly, in a few steps, and a step need only account for the units that changed side.
Two guards keep it from cycling, as plain reweighting can: a step that overshoots is cut back to the minimum of the
convex loss, and if the scale does not settle it is bracketed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from simstudy.base.arrays import Array, read_only
from simstudy.errors import FitError
from simstudy.models.robust.huber_passes import MAD_CONSTANT, middle_pair, move_units, scale_change, sides_of

_TOLERANCE = 1e-9
_BOLD_STEPS = 8
"""Steps in which coefficients and scale move together. After these the scale waits for the coefficients."""
_MOST_STEPS = 1_000


class _System(NamedTuple):
    """The equations at some residuals, linear for as long as no unit changes side."""

    residuals: Array
    sides: Array
    sums: Array
    """The Hessian's rows; then the sum over the units inside; then the pull of the others, per unit of scale."""
    changed: int = -1
    """How many units changed side on the way here."""

    def gradient(self, scale: float) -> Array:
        return np.asarray(self.sums[-2] + scale * self.sums[-1])


class HuberEquations:
    """`rows` are orthonormal, one for each coefficient. A solution is its coordinates followed by the scale."""

    def __init__(self, rows: Array, y: Array, weights: Array, b: float) -> None:
        self._rows, self._weights = read_only(np.ascontiguousarray(rows)), read_only(weights)
        self._y, self._b, self._size = y, float(b), math.sqrt(y @ y)
        self._noise = 1e-14 * self._size
        self.floor = max(1e-10 * float(np.abs(y).mean()), 1e-150)
        """Stands in for a scale of 0, which arises when over half the sample lies on one plane."""

    def scale_of(self, residuals: Array, guess: float = 0.0) -> float:
        sizes = np.abs(residuals)
        middle = middle_pair(sizes, MAD_CONSTANT * guess, guess / 500 or float(sizes.mean()) / 4)
        return max(sum(middle) / (2 * MAD_CONSTANT), self.floor)

    def solve(self, order: float, start: Array) -> Array:
        rows, coordinates, scale, bracket = self._rows, start[:-1], max(float(start[-1]), self.floor), _Bracket()
        # By side: the weight of a residual that is inside, and the pull of one that is clipped, per unit of scale.
        by_side = np.array([[0, 1 - order, order, 0], [(order - 1) * self._b, 0, 0, order * self._b]])
        system = self._system(self._y - coordinates @ rows, scale, by_side)
        for attempt in range(_MOST_STEPS):
            is_bold = attempt < _BOLD_STEPS
            if not is_bold:  # afresh, so that rounding errors do not build up as the scale shrinks
                system = self._system(self._y - coordinates @ rows, scale, by_side)
            gradient, tolerance = system.gradient(scale), 100 * _TOLERANCE * scale + self._noise
            step, drift, is_flat = _newton(system.sums[:-2], gradient, system.sums[-1], tolerance, self._size)
            is_solved, move = math.sqrt(step @ step) <= tolerance, step @ rows
            residuals, change, full_step = system.residuals - move, 0.0, step
            if is_solved or (is_bold and not is_flat):
                drifted = drift @ rows
                change = scale_change(residuals, drifted, scale, _TOLERANCE)
                change = max(bracket.confine(scale, change) if is_solved else change, self.floor - scale, -0.75 * scale)
                if is_solved and abs(change) <= _TOLERANCE * scale:
                    return np.concatenate([coordinates + step, [scale]])
                residuals, full_step = blas.daxpy(drifted, residuals, a=-change), step + change * drift
            after = self._moved(system, residuals, full_step, scale + change, by_side)
            overshoot = -full_step @ after.gradient(scale + change)
            if is_flat or (not is_solved and overshoot > 0.5 * is_bold * abs(step @ gradient)):
                slope, curvature = float(step @ gradient), float(step @ system.sums[:-2] @ step)
                length = self._best_length(system.residuals, move, scale, by_side[0], slope, curvature)
                full_step, change = length * step, 0.0
                after = self._moved(system, system.residuals - length * move, full_step, scale, by_side)
            elif (
                not after.changed and abs(self.scale_of(residuals, scale + change) / (scale + change) - 1) <= _TOLERANCE
            ):
                return np.concatenate([coordinates + full_step, [scale + change]])  # exact
            system, coordinates, scale = after, coordinates + full_step, scale + change
        raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MOST_STEPS:,} steps")

    def _system(self, residuals: Array, scale: float, by_side: Array) -> _System:
        sides = sides_of(residuals, self._b * scale)
        inside, clipped = by_side.take(sides, axis=1) * self._weights
        weighted = self._rows * inside
        return _System(
            residuals, sides, np.vstack([weighted @ self._rows.T, weighted @ residuals, self._rows @ clipped])
        )

    def _moved(self, system: _System, residuals: Array, step: Array, scale: float, by_side: Array) -> _System:
        sides, sums = sides_of(residuals, self._b * scale), system.sums.copy()
        sums[-2] -= sums[:-2] @ step
        changed = move_units(self._rows, self._weights, by_side, residuals, system.sides, sides, sums)
        return _System(residuals, sides, sums, changed)

    def _best_length(
        self, residuals: Array, move: Array, scale: float, inside: Array, slope: float, curvature: float
    ) -> float:
        """How much of a Newton step minimises the loss. Its slope is linear between the points where units cross."""
        bound = self._b * scale
        units = (sides_of(residuals, bound) != sides_of(residuals - move, bound)).nonzero()[0]
        residuals, move = residuals[units], move[units]
        lengths = (residuals - np.array([[-bound], [0], [bound]])) / move
        bends = -np.diff(inside)[:, None] * (self._weights[units] * move * np.abs(move))
        before, after = (sides_of(end, bound) for end in (residuals, residuals - move))
        crosses = (np.minimum(before, after) <= np.arange(3)[:, None]) & (
            np.arange(3)[:, None] < np.maximum(before, after)
        )
        order = np.argsort(lengths[crosses])
        points = np.concatenate([[0], lengths[crosses][order], [1]])
        curvatures = np.cumsum(np.concatenate([[curvature], bends[crosses][order]]))
        slopes = slope - np.concatenate([[0], np.cumsum(curvatures * np.diff(points))])
        if not (slopes < 0).any():
            return 1.0
        last = max(int((slopes < 0).argmax()) - 1, 0)
        return float(points[last] + slopes[last] / curvatures[last])


def _newton(hessian: Array, gradient: Array, pull: Array, tolerance: float, far: float) -> tuple[Array, Array, bool]:
    """The step at this scale, how the solution drifts with the scale, and whether the loss has no curvature there."""
    sides = np.array([gradient, pull]).T
    factor, solution, failed = lapack.dposv(hessian, sides)
    if not failed and min(factor.diagonal().tolist()) > 1e-4:
        return solution[:, 0], solution[:, 1], False
    # Too few units lie inside. Go far down any slope without curvature; the line search stops at the next unit.
    curvatures, axes = np.linalg.eigh(hessian)
    flat, curved = axes[:, curvatures <= 1e-13], axes[:, curvatures > 1e-13]
    downhill = flat @ (gradient @ flat)
    if (steepness := math.sqrt(downhill @ downhill)) > 0.01 * tolerance:
        return downhill * (far / steepness), np.zeros(len(gradient)), True
    step, drift = ((curved / curvatures[curvatures > 1e-13]) @ curved.T @ sides).T
    return step, drift, False


class _Bracket:
    """Scales known to be too small and too large."""

    def __init__(self) -> None:
        self._low, self._high, self._width, self._turns = 0.0, math.inf, math.inf, 0

    def confine(self, scale: float, change: float) -> float:
        """The proposed change if it makes progress inside the bracket, else the one that bisects it."""
        if abs(change) <= _TOLERANCE * scale:
            return change
        self._low, self._high = (scale, self._high) if change > 0 else (self._low, scale)
        self._turns += 1
        if self._low == 0 or self._high == math.inf:
            return min(change * 2.0 ** min(max(self._turns - 4, 0), 40), 3 * scale)  # bolder until it is bracketed
        is_slow = self._turns % 3 == 0 and self._high - self._low > self._width / 2
        if self._turns % 3 == 0:
            self._width = self._high - self._low
        if is_slow or not self._low < scale + change < self._high:
            return (self._low + self._high) / 2 - scale
        return change
