"""A solver for the estimating equations of M-quantile regression with Huber's function.

    sum_i w_i psi_q(r_i / s) x_i = 0,    s = median |r_i| / MAD_CONSTANT

Here r is the residual and s the scale. At the order q, psi_q(z) clips z to [-b, b], and multiplies it by q if it is
positive and by 1 - q if not. The points -b s, 0 and b s divide the residuals into four "sides", numbered 0 to 3. A unit
on side 1 or 2 is "inside", and the others are "clipped".

Once each unit's side is known, the equations are linear in the coefficients and in s. So Newton's method ends at the
exact solution in a few steps, and a step need only account for the units that changed side. Two safeguards keep it from
cycling, as plain reweighting can. A step that overshoots is cut back to the minimum of the convex loss, and a scale
that does not converge is bracketed.

The cross-products of the units on each side do not depend on q, so a `HuberPath` carries them from one order to the
next. The loop itself is compiled, and is in `huber_newton`.
"""

import math

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array, read_only
from simstudy.errors import FitError
from simstudy.models.robust import huber_newton as newton
from simstudy.models.robust.medians import middle_pair

_MAX_STEPS = 1_000
"""The limit on Newton steps. A fit normally takes a few, so one that reaches the limit has failed."""
_FLOOR_FRACTION = 1e-10
"""A scale below this fraction of the mean |y| is 0 apart from rounding error."""
_MIN_FLOOR = 1e-150
"""The smallest scale for a response that is all 0. Its square is still above 0 in floating point."""
_ZERO_CURVATURE = 1e-13
"""An eigenvalue of the Hessian up to this value is rounding error, and counts as 0."""
_ZERO_SLOPE = 0.01
"""In a direction without curvature, a slope up to this fraction of the step tolerance is rounding error."""
_WINDOW_DIVISOR = 4
"""The median is first sought below the mean |residual| divided by this."""


def scale_floor(y: Array) -> float:
    """Return the smallest residual scale that a robust fit to `y` may use, in place of a scale of 0.

    A scale of 0 arises when more than half of the sample lies exactly on one regression plane.
    """
    return max(_FLOOR_FRACTION * float(np.abs(y).mean()), _MIN_FLOOR)


def huber_weights(residuals: Array, bound: float) -> Array:
    """Return Huber's weight min(1, bound / |r|) for each residual r."""
    return np.asarray(bound / np.maximum(np.abs(residuals), bound))


class HuberEquations:
    """The M-quantile estimating equations of one sample.

    `rows` holds the orthonormal basis of the model matrix, with shape (coefficients, units), and `b` is Huber's tuning
    constant. A solution is one array: the coordinates in that basis, followed by the scale.
    """

    def __init__(self, rows: Array, y: Array, weights: Array, b: float) -> None:
        # Every other type of array would compile the kernels again.
        self.rows, self.y, self.weights = (
            read_only(np.ascontiguousarray(values, dtype=float).view()) for values in (rows, y, weights)
        )
        self.b = float(b)
        self.y_norm = math.sqrt(y @ y)
        self.floor = scale_floor(y)

    def scale_of(self, residuals: Array) -> float:
        """Return the robust scale median |r| / MAD_CONSTANT, but at least `floor`."""
        magnitudes = np.abs(residuals)
        middle = middle_pair(magnitudes, 0.0, float(magnitudes.mean()) / _WINDOW_DIVISOR)
        return max(sum(middle) / (2 * MAD_CONSTANT), self.floor)


class HuberPath:
    """Solves the equations at one order after another, beginning near the solution `start`.

    Each fit takes over the sums of the one before it, and corrects them for the units that change side. So the orders
    should come in sequence, and the last bits of a solution depend on those that came before it on the path.
    """

    def __init__(self, equations: HuberEquations, start: Array) -> None:
        self._equations = equations
        rows, bound = equations.rows, equations.b * start[-1]
        self._coordinates = np.array(start[:-1])
        self._residuals = residuals = equations.y - self._coordinates @ rows
        self._sides = (residuals >= -bound).astype(np.int8) + (residuals > 0) + (residuals > bound)
        weights = equations.weights * (self._sides == np.arange(4)[:, None])
        self._cross_products = np.array([rows * weights[side] @ rows.T for side in (1, 2)])
        weights[1:3] *= residuals
        self._moments = weights @ rows.T

    def solve(self, order: float, start: Array) -> Array:
        """Solve the equations at the M-quantile order `order`, between 0 and 1, from the starting solution `start`."""
        equations = self._equations
        data = (equations.rows, equations.y, equations.weights)
        fit = (self._coordinates, self._sides, self._cross_products, self._moments, self._residuals)
        constants = (float(order), equations.b, equations.floor, equations.y_norm, _MAX_STEPS)
        solution, size = np.array(start, dtype=float), len(self._coordinates)
        system, progress = np.empty((size + 4, size)), np.empty(newton.PROGRESS_SIZE)
        arguments = (*data, *fit, *constants, solution, system, progress)
        status = newton.newton_solve(*arguments, newton.NO_STEP)
        while status == newton.SINGULAR:
            status = newton.newton_solve(*arguments, _singular_step(system, progress[-1], equations.y_norm))
        if status == newton.FAILED:
            raise FitError(f"the M-quantile fit at order {order:.3g} did not converge in {_MAX_STEPS:,} steps")
        return solution


def _singular_step(system: Array, tolerance: float, long_step: float) -> int:
    """Fill in the step of a `system` of `newton_solve` whose Hessian is singular, and return the kind of step.

    Too few residuals are unclipped then. If the loss falls along a direction without curvature, the step goes the
    distance `long_step` that way. The line search then stops where further units become unclipped.
    """
    hessian, right_sides, results = system[:-4], system[-4:-2], system[-2:]
    curvatures, axes = np.linalg.eigh(hessian)
    is_curved = curvatures > _ZERO_CURVATURE
    flat, curved = axes[:, ~is_curved], axes[:, is_curved]
    downhill = flat @ (right_sides[0] @ flat)
    steepness = math.sqrt(downhill @ downhill)
    if steepness > _ZERO_SLOPE * tolerance:
        results[0], results[1] = downhill * (long_step / steepness), 0.0
        return newton.FLAT_STEP
    results[:] = right_sides @ (curved / curvatures[is_curved]) @ curved.T
    return newton.CURVED_STEP
