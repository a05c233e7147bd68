"""Newton's method for the M-quantile equations, compiled. `huber_equations` states the equations and the sides.

The kernels share these arrays, which together describe the current fit:

- `rows`: the orthonormal basis, of shape (coefficients, units).
- `coordinates`: the fit's coordinates in that basis.
- `sides`: each unit's side, from 0 to 3.
- `cross_products`: the sums of w x x' on the sides 1 and 2, of shape (2, coefficients, coefficients).
- `moments`: a row for each side. It is the sum of w x r on the sides 1 and 2, and that of w x on the clipped sides.
- `residuals`: each unit's residual.

They use plain loops, because those compile much faster than NumPy's array expressions.
"""

import math

import numpy as np

from simstudy.base.arrays import MAD_CONSTANT, Array
from simstudy.base.compiled import kernel
from simstudy.models.robust.medians import middle_pair, scale_change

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
_ROUNDING_FRACTION = 1e-14
"""A step below this fraction of the response's Euclidean norm is rounding error."""
_GUESS_WINDOW_DIVISOR = 500
"""The median is first sought in a window whose half-width is the guessed scale divided by this.

A narrow window holds few values that need ordering.
"""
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
_UPDATES_BEFORE_DOUBLING = 4
"""After this number of scale updates without a bracket, the updates are multiplied by 2, 4, 8 and so on."""
_MAX_DOUBLINGS = 40
"""The limit on the doublings of the multiplier of a scale update, which keeps it finite."""
_UPDATES_TO_HALVE = 3
"""A bracket that has not halved in this number of scale updates is bisected, so that it is sure to close."""

SOLVED, FAILED, SINGULAR = range(3)
"""The results of `newton_solve`."""
NO_STEP, CURVED_STEP, FLAT_STEP = range(3)
"""What the caller of `newton_solve` supplies: nothing, or the step at a singular Hessian, with or without curvature."""
PROGRESS_SIZE = 6
"""The length of the array in which `newton_solve` keeps its bracket, its number of steps and, last, its tolerance."""


@kernel
def newton_solve(
    rows: Array,
    y: Array,
    weights: Array,
    coordinates: Array,
    sides: Array,
    cross_products: Array,
    moments: Array,
    residuals: Array,
    order: float,
    b: float,
    floor: float,
    y_norm: float,
    max_steps: int,
    solution: Array,
    system: Array,
    progress: Array,
    supplied: int,
) -> int:
    """Solve the equations at one order, and return `SOLVED`, `FAILED` or `SINGULAR`.

    `solution` holds the starting coordinates and scale, and is overwritten with the result. The arrays of the current
    fit are left near that result. `floor` is the smallest scale, and `y_norm` the Euclidean norm of `y`.

    `system` has the rows of the Hessian, and then the gradient, the clipped units' part of it for a scale of 1, the
    step, and the solution's derivative in the scale. If the Hessian is `SINGULAR`, the caller must fill in those last
    two rows, and call again with the kind of step that it has `supplied`. That rare case is left to NumPy, because an
    eigendecomposition takes seconds to compile.
    """
    size, count = rows.shape
    hessian, gradient, clipped_sum = system[:size], system[size], system[size + 1]
    step, d_coordinates = system[size + 2], system[size + 3]
    shift, trial, fitted_change, d_fitted = np.empty(size), np.empty(count), np.empty(count), np.empty(count)
    scale = max(float(solution[size]), floor)
    if supplied == NO_STEP:
        progress[0] = progress[3] = progress[4] = 0.0
        progress[1] = progress[2] = np.inf
        for j in range(size):
            shift[j] = solution[j] - coordinates[j]
        _compute_residuals(rows, y, solution, residuals)
        _move(rows, weights, coordinates, sides, cross_products, moments, shift, residuals, b * scale)

    for iteration in range(int(progress[4]), max_steps):
        is_joint = iteration < _JOINT_STEPS
        tolerance = _STEP_TOLERANCE * scale + _ROUNDING_FRACTION * y_norm
        if supplied == NO_STEP:
            if not is_joint:  # so that rounding errors do not build up as the scale shrinks
                _compute_residuals(rows, y, coordinates, residuals)
                _compute_moments(rows, weights, sides, residuals, moments)
            for j in range(size):
                for k in range(size):
                    hessian[j, k] = (1 - order) * cross_products[0, j, k] + order * cross_products[1, j, k]
                clipped_sum[j] = b * (order * moments[3, j] - (1 - order) * moments[0, j])
                gradient[j] = _gradient(moments, j, order, b * scale)
            if not _cholesky_solve(system):
                solution[size], progress[4], progress[5] = scale, iteration, tolerance
                return SINGULAR
        is_linear, supplied = supplied == FLAT_STEP, NO_STEP
        is_solved = math.sqrt(_dot(step, step)) <= tolerance

        # The scale moves with the coefficients in the first steps, and afterwards only once they have converged.
        _fitted_values(rows, step, fitted_change)
        for i in range(count):
            trial[i] = residuals[i] - fitted_change[i]
        change = 0.0
        if is_solved or (is_joint and not is_linear):
            _fitted_values(rows, d_coordinates, d_fitted)
            change = scale_change(trial, d_fitted, scale, _SCALE_TOLERANCE)
            if is_solved:
                change = _confine(progress, scale, change)
            change = max(change, max(floor - scale, -_MAX_SCALE_FALL * scale))
            if is_solved and abs(change) <= _SCALE_TOLERANCE * scale:
                for j in range(size):
                    solution[j] = coordinates[j] + step[j]
                solution[size] = scale
                return SOLVED
            for i in range(count):
                trial[i] -= change * d_fitted[i]
        for j in range(size):
            shift[j] = step[j] + change * d_coordinates[j]
        bound = b * (scale + change)
        changed = _move(rows, weights, coordinates, sides, cross_products, moments, shift, trial, bound)

        slope, overshoot, curvature = _dot(step, gradient), 0.0, 0.0
        for j in range(size):
            overshoot -= shift[j] * _gradient(moments, j, order, bound)
            for k in range(size):
                curvature += step[j] * hessian[j, k] * step[k]
        allowed_share = _JOINT_OVERSHOOT if is_joint else 0.0
        if is_linear or (not is_solved and overshoot > allowed_share * abs(slope)):
            length = _line_search(residuals, fitted_change, weights, b * scale, order, slope, curvature)
            for j in range(size):
                shift[j] = length * step[j] - shift[j]
            for i in range(count):
                residuals[i] -= length * fitted_change[i]
            _move(rows, weights, coordinates, sides, cross_products, moments, shift, residuals, b * scale)
            continue
        for i in range(count):
            residuals[i], trial[i] = trial[i], abs(trial[i])
        scale += change
        if not changed:  # the equations were linear over the whole step, so the coefficients are exact
            lower, upper = middle_pair(trial, MAD_CONSTANT * scale, scale / _GUESS_WINDOW_DIVISOR)
            if abs(max((lower + upper) / (2 * MAD_CONSTANT), floor) / scale - 1) <= _SCALE_TOLERANCE:
                for j in range(size):
                    solution[j] = coordinates[j]
                solution[size] = scale
                return SOLVED
    return FAILED


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _gradient(moments: Array, j: int, order: float, bound: float) -> float:
    """Return the left-hand side of equation j times the scale, which is the downhill slope of the loss."""
    return float(
        (1 - order) * (moments[1, j] - bound * moments[0, j]) + order * (moments[2, j] + bound * moments[3, j])
    )


@kernel
def _fitted_values(rows: Array, coordinates: Array, fitted: Array) -> None:
    """Fill `fitted` with each unit's value under these coordinates. Any further entry of `coordinates` is ignored."""
    for i in range(len(fitted)):
        fitted[i] = 0.0
    for j in range(len(rows)):
        coordinate = coordinates[j]
        for i in range(len(fitted)):
            fitted[i] += coordinate * rows[j, i]


@kernel
def _side(residual: float, bound: float) -> int:
    """Return the side of a residual: 0 below -bound, 1 up to 0, 2 up to bound, and 3 above."""
    return int(residual >= -bound) + int(residual > 0) + int(residual > bound)


@kernel
def _move(
    rows: Array,
    weights: Array,
    coordinates: Array,
    sides: Array,
    cross_products: Array,
    moments: Array,
    shift: Array,
    residuals: Array,
    bound: float,
) -> int:
    """Add `shift` to the coordinates, and correct the sums. Returns the number of units that changed side.

    `residuals` and `bound` are those after the move. Only the units that change side are added to the sums again.
    """
    size, count = rows.shape
    for j in range(size):
        coordinates[j] += shift[j]
        for k in range(size):
            moments[1, j] -= cross_products[0, j, k] * shift[k]
            moments[2, j] -= cross_products[1, j, k] * shift[k]
    new_sides = np.empty(count, np.int8)
    for i in range(count):
        new_sides[i] = _side(residuals[i], bound)
    x = np.empty(size)
    changed = 0
    for i in range(count):
        if new_sides[i] == sides[i]:
            continue
        changed += 1
        for j in range(size):
            x[j] = rows[j, i]
        for sign in range(-1, 2, 2):  # the unit leaves its old side, and joins the new one
            side, weight = sides[i] if sign < 0 else new_sides[i], sign * weights[i]
            is_inside = side == 1 or side == 2
            for j in range(size):
                moments[side, j] += weight * x[j] * (residuals[i] if is_inside else 1.0)
                if is_inside:
                    for k in range(size):
                        cross_products[side - 1, j, k] += weight * x[j] * x[k]
        sides[i] = new_sides[i]
    return changed


@kernel
def _compute_residuals(rows: Array, y: Array, coordinates: Array, residuals: Array) -> None:
    _fitted_values(rows, coordinates, residuals)
    for i in range(len(y)):
        residuals[i] = y[i] - residuals[i]


@kernel
def _compute_moments(rows: Array, weights: Array, sides: Array, residuals: Array, moments: Array) -> None:
    for side in range(4):
        for j in range(len(rows)):
            moments[side, j] = 0.0
    for i in range(len(sides)):
        side = sides[i]
        factor = weights[i] * (residuals[i] if side == 1 or side == 2 else 1.0)
        for j in range(len(rows)):
            moments[side, j] += factor * rows[j, i]


@kernel
def _cholesky_solve(system: Array) -> bool:
    """Fill in the last two rows of the `system` of `newton_solve`, or return False if it is nearly singular."""
    size = system.shape[1]
    factor = np.empty((size + 2, size))
    for j in range(size):  # the two right-hand sides are reduced along with the Hessian
        for i in range(j, size + 2):
            remainder = system[i, j]
            for k in range(j):
                remainder -= factor[i, k] * factor[j, k]
            if i == j and not remainder > _MIN_PIVOT**2:
                return False
            factor[i, j] = math.sqrt(remainder) if i == j else remainder / factor[j, j]
    for i in range(size, size + 2):
        for j in range(size - 1, -1, -1):
            system[i + 2, j] = value = factor[i, j] / factor[j, j]
            for k in range(j):
                factor[i, k] -= factor[j, k] * value
    return True


@kernel
def _line_search(
    residuals: Array, fitted_change: Array, weights: Array, bound: float, order: float, slope: float, curvature: float
) -> float:
    """Return the fraction of a Newton step, from 0 to 1, that minimises the loss.

    The full step subtracts `fitted_change` from the residuals. `slope` and `curvature` are the downhill slope and the
    curvature of the loss at the start. The slope is linear between the points where a unit changes side, so the minimum
    is exact.
    """
    points, curvature_changes = np.empty(3 * len(residuals)), np.empty(3 * len(residuals))
    weight_changes = (1 - order, 2 * order - 1, -order)  # of an unclipped residual, from each side to the next
    count = 0
    for i in range(len(residuals)):
        before, after = _side(residuals[i], bound), _side(residuals[i] - fitted_change[i], bound)
        for border in range(min(before, after), max(before, after)):
            points[count] = (residuals[i] - (border - 1) * bound) / fitted_change[i]
            curvature_changes[count] = -weight_changes[border] * weights[i] * fitted_change[i] * abs(fitted_change[i])
            count += 1
    # The slope falls along the step. Each point inside the bracket narrows it, until it holds none.
    low, high, low_slope, high_slope = 0.0, np.inf, slope, 0.0
    for candidate in range(count, -1, -1):
        length = points[candidate] if candidate < count else 1.0
        if not low < length < high:
            continue
        value = slope - curvature * length
        for k in range(count):
            value -= curvature_changes[k] * max(length - points[k], 0.0)
        if value < 0:
            high, high_slope = length, value
        elif candidate == count:
            return 1.0
        else:
            low, low_slope = length, value
    return low + (high - low) * low_slope / (low_slope - high_slope)


@kernel
def _confine(bracket: Array, scale: float, change: float) -> float:
    """Narrow the bracket of the scale with a proposed change, and return the change to make.

    That is the proposal if it makes progress inside the bracket, and otherwise the change that bisects the bracket.
    While one end is still unknown, repeated proposals are lengthened to find it. `bracket` begins with the lower
    end, the upper end, the width when it was last checked, and the number of updates so far.
    """
    if abs(change) <= _SCALE_TOLERANCE * scale:
        return change
    bracket[0 if change > 0 else 1] = scale
    bracket[3] += 1
    low, high, updates = bracket[0], bracket[1], bracket[3]
    if low == 0 or high == np.inf:
        doublings = min(max(updates - _UPDATES_BEFORE_DOUBLING, 0.0), float(_MAX_DOUBLINGS))
        return float(min(change * 2.0**doublings, _MAX_SCALE_RISE * scale))
    is_slow = False
    if updates % _UPDATES_TO_HALVE == 0:
        is_slow = high - low > bracket[2] / 2
        bracket[2] = high - low
    if is_slow or not low < scale + change < high:
        return float((low + high) / 2 - scale)
    return change
