"""Solving sum w psi_q(r / s) x = 0 together with s = median |r| / MAD_CONSTANT.

Once it is known on which side of -bs, 0 and bs each residual lies, the equations are linear in the coefficients and
in s. So Newton's method ends exactly, in a few steps, and a step need only account for the units that changed side.
Two guards keep it from cycling, as plain reweighting can: a step that overshoots is cut back to the minimum of the
convex loss, and if the scale does not settle it is bracketed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from simstudy.base.arrays import MAD_CONSTANT, Array, read_only
from simstudy.errors import FitError
from simstudy.models.robust.huber_passes import middle_pair, move_units, scale_change, sides_of

_TOLERANCE = 1e-9
"""The scale is solved when it would change by no more than this share."""
_STEP_TOLERANCE = 100 * _TOLERANCE
"""A step shorter than this share of the scale solves the coefficients; it is looser, as a step sums over all units."""
_BOLD_STEPS = 8
"""Steps in which coefficients and scale move together. After these the scale waits for the coefficients."""
_MOST_STEPS = 1_000
"""A fit normally takes a few steps, so one that takes so many has failed."""
_NOISE = 1e-14
"""A step under this share of the response's length is rounding error."""
_FLOOR_SHARE = 1e-10
"""A scale under this share of the mean |y| is 0 but for rounding error."""
_LEAST_FLOOR = 1e-150
"""This is the floor for a response that is all 0; its square is still above 0."""
_WINDOWS_IN_GUESS = 500
"""The median is first sought within a guessed scale over this, because few values there need ordering."""
_WINDOWS_IN_MEAN = 4
"""Without a guess, the median is first sought within the mean |r| over this."""
_LARGEST_FALL = 0.75
"""The scale falls by at most this share in one step, so that enough units stay inside."""
_LARGEST_RISE = 3
"""Until it is bracketed, the scale rises by at most so many times itself in one step."""
_BOLD_OVERSHOOT = 0.5
"""A bold step may end uphill by this share of its first slope, which spares most line searches."""
_LEAST_PIVOT = 1e-4
"""A Cholesky factor with a pivot no larger than this is too near singular to solve with."""
_NO_CURVATURE = 1e-13
"""An eigenvalue of the Hessian up to this is rounding error."""
_NO_SLOPE = 0.01
"""A slope without curvature is rounding error up to this share of the tolerance."""
_PLAIN_TURNS = 4
"""After so many changes of the scale without a bracket, each is stretched twice as much as the last."""
_MOST_DOUBLINGS = 40
"""The stretch doubles at most so often, which keeps it finite."""
_TURNS_TO_HALVE = 3
"""A bracket that has not halved in so many turns is bisected, so that it is sure to close."""


def scale_floor(y: Array) -> float:
    """Return what stands in for a scale of 0, which arises when over half the sample lies on one plane."""
    return max(_FLOOR_SHARE * float(np.abs(y).mean()), _LEAST_FLOOR)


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
        self._rows = read_only(np.ascontiguousarray(rows))
        self._weights = read_only(weights)
        self._y = y
        self._b = float(b)
        self._size = math.sqrt(y @ y)
        self._noise = _NOISE * self._size
        self.floor = scale_floor(y)

    def scale_of(self, residuals: Array, guess: float = 0.0) -> float:
        sizes = np.abs(residuals)
        width = guess / _WINDOWS_IN_GUESS or float(sizes.mean()) / _WINDOWS_IN_MEAN
        middle = middle_pair(sizes, MAD_CONSTANT * guess, width)
        return max(sum(middle) / (2 * MAD_CONSTANT), self.floor)

    def solve(self, order: float, start: Array) -> Array:
        rows = self._rows
        coordinates = start[:-1]
        scale = max(float(start[-1]), self.floor)
        bracket = _Bracket()
        # By side: the weight of a residual that is inside, and the pull of one that is clipped, per unit of scale.
        by_side = np.array([[0, 1 - order, order, 0], [(order - 1) * self._b, 0, 0, order * self._b]])
        system = self._system(self._y - coordinates @ rows, scale, by_side)
        for attempt in range(_MOST_STEPS):
            is_bold = attempt < _BOLD_STEPS
            if not is_bold:  # afresh, so that rounding errors do not build up as the scale shrinks
                system = self._system(self._y - coordinates @ rows, scale, by_side)
            gradient = system.gradient(scale)
            tolerance = _STEP_TOLERANCE * scale + self._noise
            step, drift, is_flat = _newton(system.sums[:-2], gradient, system.sums[-1], tolerance, self._size)
            is_solved = math.sqrt(step @ step) <= tolerance
            move = step @ rows
            residuals = system.residuals - move
            change = 0.0
            full_step = step
            if is_solved or (is_bold and not is_flat):
                drifted = drift @ rows
                change = scale_change(residuals, drifted, scale, _TOLERANCE)
                if is_solved:
                    change = bracket.confine(scale, change)
                change = max(change, self.floor - scale, -_LARGEST_FALL * scale)
                if is_solved and abs(change) <= _TOLERANCE * scale:
                    return np.concatenate([coordinates + step, [scale]])
                residuals = blas.daxpy(drifted, residuals, a=-change)
                full_step = step + change * drift
            after = self._moved(system, residuals, full_step, scale + change, by_side)
            overshoot = -full_step @ after.gradient(scale + change)
            allowed_share = _BOLD_OVERSHOOT if is_bold else 0.0
            if is_flat or (not is_solved and overshoot > allowed_share * abs(step @ gradient)):
                slope = float(step @ gradient)
                curvature = float(step @ system.sums[:-2] @ step)
                length = self._best_length(system.residuals, move, scale, by_side[0], slope, curvature)
                full_step = length * step
                change = 0.0
                after = self._moved(system, system.residuals - length * move, full_step, scale, by_side)
            elif not after.changed:
                new_scale = scale + change
                if abs(self.scale_of(residuals, new_scale) / new_scale - 1) <= _TOLERANCE:
                    return np.concatenate([coordinates + full_step, [new_scale]])  # exact
            system = after
            coordinates = coordinates + full_step
            scale = scale + change
        raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MOST_STEPS:,} steps")

    def _system(self, residuals: Array, scale: float, by_side: Array) -> _System:
        sides = sides_of(residuals, self._b * scale)
        inside, clipped = by_side.take(sides, axis=1) * self._weights
        weighted = self._rows * inside
        sums = np.vstack([weighted @ self._rows.T, weighted @ residuals, self._rows @ clipped])
        return _System(residuals, sides, sums)

    def _moved(self, system: _System, residuals: Array, step: Array, scale: float, by_side: Array) -> _System:
        sides = sides_of(residuals, self._b * scale)
        sums = system.sums.copy()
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
        borders = np.arange(3)[:, None]  # border k lies between the sides k and k + 1
        crosses = (np.minimum(before, after) <= borders) & (borders < np.maximum(before, after))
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
    if not failed and min(factor.diagonal().tolist()) > _LEAST_PIVOT:
        return solution[:, 0], solution[:, 1], False
    # Too few units lie inside. Go far down any slope without curvature; the line search stops at the next unit.
    curvatures, axes = np.linalg.eigh(hessian)
    is_curved = curvatures > _NO_CURVATURE
    flat, curved = axes[:, curvatures <= _NO_CURVATURE], axes[:, is_curved]
    downhill = flat @ (gradient @ flat)
    steepness = math.sqrt(downhill @ downhill)
    if steepness > _NO_SLOPE * tolerance:
        return downhill * (far / steepness), np.zeros(len(gradient)), True
    step, drift = ((curved / curvatures[is_curved]) @ curved.T @ sides).T
    return step, drift, False


class _Bracket:
    """Scales known to be too small and too large."""

    def __init__(self) -> None:
        self._low, self._high = 0.0, math.inf
        self._width = math.inf
        self._turns = 0

    def confine(self, scale: float, change: float) -> float:
        """The proposed change if it makes progress inside the bracket, else the one that bisects it."""
        if abs(change) <= _TOLERANCE * scale:
            return change
        if change > 0:
            self._low = scale
        else:
            self._high = scale
        self._turns += 1
        if self._low == 0 or self._high == math.inf:
            doublings = min(max(self._turns - _PLAIN_TURNS, 0), _MOST_DOUBLINGS)
            return min(change * 2.0**doublings, _LARGEST_RISE * scale)
        is_slow = False
        if self._turns % _TURNS_TO_HALVE == 0:
            is_slow = self._high - self._low > self._width / 2
            self._width = self._high - self._low
        if is_slow or not self._low < scale + change < self._high:
            return (self._low + self._high) / 2 - scale
        return change
