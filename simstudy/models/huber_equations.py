"""Solving sum w psi_q(r / s) x = 0 together with s = median |r| / 0.6745.

Once it is known on which side of -bs, 0 and bs each residual lies, the equations are linear in the coefficients and
in s. So Newton's method ends exactly, in a few steps, and a step need only account for the units that changed side.
Two guards keep it from cycling, as plain reweighting can: a step that overshoots is cut back to the minimum of the
convex loss, and if the scale does not settle it is bracketed.
"""

import math

import numpy as np
from scipy.linalg import lapack

from simstudy.arrays import Array
from simstudy.errors import FitError

MAD_CONSTANT = 0.6745
_TOLERANCE = 1e-9
_BOLD_STEPS = 8
"""Steps in which coefficients and scale move together. After these the scale waits for the coefficients."""
_MOST_STEPS = 1_000


class HuberEquations:
    """`rows` are orthonormal, one for each coefficient. A solution is its coordinates followed by the scale."""

    def __init__(self, rows: Array, y: Array, weights: Array, b: float) -> None:
        self._rows, self._y, self._weights, self._b = rows, y, weights, b
        self._with_residuals = np.vstack([rows, y])
        self._middle, self._noise = len(y) // 2, 1e-14 * math.sqrt(y @ y)
        self.floor = max(1e-10 * float(np.abs(y).mean()), 1e-300)
        """Stands in for a scale of 0, which arises when over half the sample lies on one plane."""

    def scale_of(self, residuals: Array) -> float:
        sizes = np.abs(residuals)
        sizes.partition(self._middle)
        median = sizes[self._middle] if len(sizes) % 2 else (sizes[self._middle] + sizes[: self._middle].max()) / 2
        return max(float(median) / MAD_CONSTANT, self.floor)

    def solve(self, order: float, start: Array) -> Array:
        rows, stacked, scale = self._rows, self._with_residuals, max(float(start[-1]), self.floor)
        stacked[-1] = residuals = self._y - start[:-1] @ rows
        # By side: the weight of a residual that is inside, and the pull of one that is clipped, per unit of scale.
        by_side = np.array([[0, 1 - order, order, 0], [(order - 1) * self._b, 0, 0, order * self._b]])
        sides = self._sides(residuals, scale)
        inside, clipped = by_side.take(sides, axis=1) * self._weights
        products, pull = (rows * inside) @ stacked.T, rows @ clipped
        offset, bracket = np.zeros(len(rows)), _Bracket()
        gradient = products[:, -1] + scale * pull

        for attempt in range(_MOST_STEPS):
            step, drift = _solve(products[:, :-1], gradient, pull)
            is_solved = math.sqrt(step @ step) <= 100 * _TOLERANCE * scale + self._noise
            moved, change, drifted = residuals - step @ rows, 0.0, 0.0
            if attempt < _BOLD_STEPS or is_solved:
                drifted = drift @ rows
                change = max(self._scale_change(moved, drifted, scale), self.floor - scale, -0.75 * scale)
                if is_solved:
                    change = bracket.confine(scale, change)
                    if abs(change) <= _TOLERANCE * scale:
                        return np.concatenate([start[:-1] + offset + step, [scale]])
            target, full_step = moved - change * drifted, step + change * drift
            new_sides = self._sides(target, scale + change)
            new_products, new_pull, changed = self._updated(products, pull, sides, new_sides, by_side)
            new_gradient = (
                new_products[:, -1] + (scale + change) * new_pull - new_products[:, :-1] @ (offset + full_step)
            )

            overshoot = 0.0 if attempt >= _BOLD_STEPS else 0.5
            if changed and not is_solved and full_step @ new_gradient < -overshoot * abs(step @ gradient):
                length = self._best_length(residuals, residuals - moved, scale, by_side[0], float(step @ gradient))
                target, full_step, change = residuals + length * (moved - residuals), length * step, 0.0
                new_sides = self._sides(target, scale)
                new_products, new_pull, changed = self._updated(products, pull, sides, new_sides, by_side)
                new_gradient = new_products[:, -1] + scale * new_pull - new_products[:, :-1] @ (offset + full_step)
                changed = True
            residuals, offset, scale = target, offset + full_step, scale + change
            sides, products, pull, gradient = new_sides, new_products, new_pull, new_gradient
            if not changed and abs(self.scale_of(residuals) - scale) <= _TOLERANCE * scale:
                return np.concatenate([start[:-1] + offset, [scale]])
        raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MOST_STEPS:,} steps")

    def _sides(self, residuals: Array, scale: float) -> Array:
        """0 below -bs, 1 up to 0, 2 up to bs, 3 above."""
        sides = (residuals > 0).view(np.int8)
        sides += (residuals > self._b * scale).view(np.int8)
        sides += (residuals >= -self._b * scale).view(np.int8)
        return sides

    def _updated(
        self, products: Array, pull: Array, old: Array, new: Array, by_side: Array
    ) -> tuple[Array, Array, bool]:
        units = (old != new).nonzero()[0]
        if not len(units):
            return products, pull, False
        inside, clipped = (by_side.take(new[units], axis=1) - by_side.take(old[units], axis=1)) * self._weights[units]
        stacked = self._with_residuals.take(units, axis=1)
        return products + (stacked[:-1] * inside) @ stacked.T, pull + stacked[:-1] @ clipped, True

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

    def _best_length(self, residuals: Array, move: Array, scale: float, inside: Array, slope: float) -> float:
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
        curvatures = np.cumsum(np.concatenate([[slope], bends[crosses][order]]))
        slopes = slope - np.concatenate([[0], np.cumsum(curvatures * np.diff(points))])
        if not (slopes < 0).any():
            return 1.0
        last = max(int((slopes < 0).argmax()) - 1, 0)
        return float(points[last] + slopes[last] / curvatures[last])


def _solve(hessian: Array, gradient: Array, pull: Array) -> Array:
    """The Newton step at this scale, and how the solution drifts with the scale."""
    sides = np.array([gradient, pull]).T
    factor, solution, failed = lapack.dposv(hessian, sides)
    if failed or min(factor.diagonal().tolist()) < 1e-6:  # too few units inside: the line search finds the next
        solution = np.linalg.solve(hessian + 1e-10 * np.eye(len(hessian)), sides)
    return np.asarray(solution.T)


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
            return change * max(1, self._turns - 20) if change > 0 else change
        is_slow = self._turns % 3 == 0 and self._high - self._low > self._width / 2
        if self._turns % 3 == 0:
            self._width = self._high - self._low
        if is_slow or not self._low < scale + change < self._high:
            return (self._low + self._high) / 2 - scale
        return change
