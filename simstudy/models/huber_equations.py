"""Solving sum w psi_q(r / s) x = 0 together with s = median |r| / 0.6745.

Once it is known on which side of -bs, 0 and bs each residual lies, the equations are linear in the coefficients and
in s. So Newton's method ends exactly, in a few steps, and a step need only account for the units that changed side.
Two guards keep it from cycling, as plain reweighting can: a step that overshoots is cut back to the minimum of the
convex loss, and if the scale does not settle it is bracketed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from simstudy.base.arrays import Array
from simstudy.errors import FitError

MAD_CONSTANT = 0.6745
_TOLERANCE = 1e-9
_BOLD_STEPS = 8
"""Steps in which coefficients and scale move together. After these the scale waits for the coefficients."""
_MOST_STEPS = 1_000


class _System(NamedTuple):
    """The equations at some residuals, linear for as long as no unit changes side."""

    residuals: Array
    sides: Array
    hessian: Array
    inside_sum: Array
    pull: Array

    def gradient(self, scale: float) -> Array:
        return self.inside_sum + scale * self.pull


class HuberEquations:
    """`rows` are orthonormal, one for each coefficient. A solution is its coordinates followed by the scale."""

    def __init__(self, rows: Array, y: Array, weights: Array, b: float) -> None:
        self._rows, self._y, self._weights, self._b = rows, y, weights, b
        self._middle, self._size = len(y) // 2, math.sqrt(y @ y)
        self._noise = 1e-14 * self._size
        self.floor = max(1e-10 * float(np.abs(y).mean()), 1e-150)
        """Stands in for a scale of 0, which arises when over half the sample lies on one plane."""

    def scale_of(self, residuals: Array) -> float:
        sizes = np.abs(residuals)
        sizes.partition(self._middle)
        median = sizes[self._middle] if len(sizes) % 2 else (sizes[self._middle] + sizes[: self._middle].max()) / 2
        return max(float(median) / MAD_CONSTANT, self.floor)

    def solve(self, order: float, start: Array) -> Array:
        rows, coordinates, scale, bracket = self._rows, start[:-1], max(float(start[-1]), self.floor), _Bracket()
        # By side: the weight of a residual that is inside, and the pull of one that is clipped, per unit of scale.
        by_side = np.array([[0, 1 - order, order, 0], [(order - 1) * self._b, 0, 0, order * self._b]])
        system = self._system(self._y - coordinates @ rows, scale, by_side)
        for attempt in range(_MOST_STEPS):
            if not (
                is_bold := attempt < _BOLD_STEPS
            ):  # afresh, so that rounding errors do not build up as the scale shrinks
                system = self._system(self._y - coordinates @ rows, scale, by_side)
            gradient, tolerance = system.gradient(scale), 100 * _TOLERANCE * scale + self._noise
            step, drift, is_flat = _newton(system.hessian, gradient, system.pull, tolerance, self._size)
            is_solved, move = math.sqrt(step @ step) <= tolerance, step @ rows
            residuals, change, full_step = system.residuals - move, 0.0, step
            if is_solved or (is_bold and not is_flat):
                drifted = drift @ rows
                change = self._scale_change(residuals, drifted, scale)
                change = max(bracket.confine(scale, change) if is_solved else change, self.floor - scale, -0.75 * scale)
                if is_solved and abs(change) <= _TOLERANCE * scale:
                    return np.concatenate([coordinates + step, [scale]])
                residuals, full_step = residuals - change * drifted, step + change * drift
            after = self._moved(system, residuals, full_step, scale + change, by_side)
            overshoot = -full_step @ after.gradient(scale + change)
            if is_flat or (not is_solved and overshoot > 0.5 * is_bold * abs(step @ gradient)):
                slope, curvature = float(step @ gradient), float(step @ system.hessian @ step)
                length = self._best_length(system.residuals, move, scale, by_side[0], slope, curvature)
                full_step, change = length * step, 0.0
                after = self._moved(system, system.residuals - length * move, full_step, scale, by_side)
            elif after.pull is system.pull and abs(self.scale_of(residuals) / (scale + change) - 1) <= _TOLERANCE:
                return np.concatenate([coordinates + full_step, [scale + change]])  # no unit changed side: exact
            system, coordinates, scale = after, coordinates + full_step, scale + change
        raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MOST_STEPS:,} steps")

    def _system(self, residuals: Array, scale: float, by_side: Array) -> _System:
        sides = self._sides(residuals, scale)
        inside, clipped = by_side.take(sides, axis=1) * self._weights
        weighted = self._rows * inside
        return _System(residuals, sides, weighted @ self._rows.T, weighted @ residuals, self._rows @ clipped)

    def _moved(self, system: _System, residuals: Array, step: Array, scale: float, by_side: Array) -> _System:
        sides, inside_sum = self._sides(residuals, scale), system.inside_sum - system.hessian @ step
        units = (sides != system.sides).nonzero()[0]
        if not len(units):
            return _System(residuals, sides, system.hessian, inside_sum, system.pull)
        changes = by_side.take(sides[units], axis=1) - by_side.take(system.sides[units], axis=1)
        inside, clipped = changes * self._weights[units]
        rows = self._rows.take(units, axis=1)
        weighted = rows * inside
        hessian, pull = system.hessian + weighted @ rows.T, system.pull + rows @ clipped
        return _System(residuals, sides, hessian, inside_sum + weighted @ residuals[units], pull)

    def _sides(self, residuals: Array, scale: float) -> Array:
        """0 below -bs, 1 up to 0, 2 up to bs, 3 above."""
        sides = (residuals > 0).view(np.int8)
        sides += (residuals > self._b * scale).view(np.int8)
        sides += (residuals >= -self._b * scale).view(np.int8)
        return sides

    def _scale_change(self, residuals: Array, drift: Array, scale: float) -> float:
        """Each unit's |r| / 0.6745 meets the scale after some change in it. The median change solves for the scale."""
        gaps, rates = np.abs(residuals), np.copysign(1.0, residuals)
        gaps -= MAD_CONSTANT * scale
        rates *= drift
        rates += MAD_CONSTANT
        # A unit that outruns the scale never meets it. Any positive rate leaves the solution where it is.
        meetings = gaps / np.maximum(rates, 0.1, out=rates)
        ranked = np.partition(meetings, self._middle)
        later = float(ranked[self._middle])
        earlier = later if len(gaps) % 2 else float(ranked[: self._middle].max())
        if later - earlier <= _TOLERANCE * scale:
            return later
        # Between the two middle meetings the median is the mean of the nearest unit on either side.
        margin = 1e-4 * (later - earlier)
        with np.errstate(divide="ignore"):
            nearness = 1 / (gaps - min(max(0.0, earlier + margin), later - margin) * rates)
        upper, lower = nearness.argmax(), nearness.argmin()
        return min(max(float((gaps[upper] + gaps[lower]) / (rates[upper] + rates[lower])), earlier), later)

    def _best_length(
        self, residuals: Array, move: Array, scale: float, inside: Array, slope: float, curvature: float
    ) -> float:
        """How much of a Newton step minimises the loss. Its slope is linear between the points where units cross."""
        units = (self._sides(residuals, scale) != self._sides(residuals - move, scale)).nonzero()[0]
        residuals, move, bound = residuals[units], move[units], self._b * scale
        lengths = (residuals - np.array([[-bound], [0], [bound]])) / move
        bends = -np.diff(inside)[:, None] * (self._weights[units] * move * np.abs(move))
        before, after = (self._sides(end, scale) for end in (residuals, residuals - move))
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
